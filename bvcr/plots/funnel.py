"""Each group's ratio of observed to expected events, against the limits of chance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bvcr.model.types import Label
from bvcr.plots.canvas import COLOURS, GUIDE, annotate, axes, legend
from bvcr.plots.grid import Subject
from bvcr.prediction.profile import FLAGS, Profile, profile
from bvcr.results.masking import check_min_cell, mask_profile

OUTER_LEVEL = 0.998
CURVE_POINTS = 400


@dataclass(frozen=True, kw_only=True)
class FunnelOptions:
    data: Any
    by: Any = None
    within: Any = None
    norm: Any = None
    null: str = "poisson"
    level: float = 0.95
    min_cell: int | None = None
    outside: str = "error"


def funnel(subject: Subject, ax: Any, options: FunnelOptions) -> Any:
    check_min_cell(options.min_cell)
    fitted = subject.fitted.for_rows(options.outside)
    found = profile(
        fitted,
        options.data,
        options.by,
        options.level,
        options.within,
        options.null,
        min_cell=options.min_cell,
        norm=options.norm,
    )
    return draw_funnel(found, subject.cause, subject.outcome, options.min_cell, ax)


def draw_funnel(found: Profile, cause: Label, name: str, min_cell: int | None, ax: Any) -> Any:
    """The limits are those of the profile's own test, so the groups outside them are the flagged ones."""
    table = mask_profile(found.table, min_cell, found.people).select(
        "cause", "expected", "ratio", "flag", mean=found.means
    )
    table = table.filter(pl.col("cause") == cause)
    shown = table.drop_nulls("ratio")
    expected, ratio, outside = (
        shown["mean"].to_numpy(),
        shown["ratio"].to_numpy(),
        (shown["flag"] != FLAGS[1]).to_numpy(),
    )
    right = 1.04 * expected.max(initial=1)
    # A tiny group's ratio can be huge, so the highest few are drawn on the top edge.
    top = 1.08 * min(ratio.max(initial=2), max(2, 1.2 * np.quantile([1, *ratio], 0.995)))
    ax, keys = axes(ax), []
    flags = found.table.filter(pl.col("cause") == cause)["flag"]  # the masked groups count, though not drawn
    for index, (side, chosen) in enumerate({"Within": ~outside, "Outside": outside}.items()):
        label = f"{side} {100 * found.level:g}% limits ({((flags != FLAGS[1]) == bool(index)).sum():,})"
        keys.append(_dots(ax, index, label, expected[chosen], ratio[chosen], top, shown.height))
    means = np.geomspace(right / 1e4, right, CURVE_POINTS)
    for level, dashes in {OUTER_LEVEL: ":", found.level: "--"}.items():
        style = {"color": "0.15", "linewidth": 1, "linestyle": dashes, "label": f"{100 * level:g}% limits"}
        lines = [ax.plot(means, limit, **style)[0] for limit in found.nulls[cause].funnel(means, level)[::-1]]
        keys.insert(2, lines[0])
    ax.axhline(1, **GUIDE)
    ax.set(xlim=(0, right), ylim=(0, top))
    hidden = (
        f"{table.height - shown.height:,} masked or undefined, and not drawn"
        if table.height > shown.height
        else None
    )
    legend(ax, keys, hidden, loc="upper right")
    across = "Expected events" if np.allclose(expected, shown["expected"]) else "Effective expected events"
    annotate(ax, f"Observed and expected events of {name}", across, "Observed / expected")
    return ax


def _dots(ax: Any, index: int, label: str, x: np.ndarray, y: np.ndarray, top: float, crowd: int) -> Any:
    look = {"color": COLOURS[index], "linestyle": "", "markeredgewidth": 0, "clip_on": False}
    size, above = np.interp(crowd, [100, 1000, 5000], [5, 3, 2]), y > top
    ax.plot(x[above], np.full(above.sum(), top), marker="^", markersize=5, **look)
    return ax.plot(x[~above], y[~above], marker="oD"[index], markersize=size, alpha=0.7, label=label, **look)[
        0
    ]
