"""The effects of a frailty's groups, from the lowest to the highest, each within its interval."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bvcr.plots.canvas import COLOURS, GUIDE, LITERAL, annotate, axes, fitting, legend, say_empty
from bvcr.plots.grid import Subject
from bvcr.plots.scales import Scale, ratio_axis
from bvcr.results import naming
from bvcr.results.frailties import VALUES, frailties

MOST_NAMED = 40
MOST_DRAWN = 500  # of more, this many at even ranks are drawn: no page could tell the others apart


@dataclass(frozen=True, kw_only=True)
class CaterpillarOptions:
    scale: str = "log"
    level: float = 0.95
    min_cell: int | None = None


def caterpillar(subject: Subject, ax: Any, options: CaterpillarOptions) -> Any:
    scale, whole = (
        Scale.named(options.scale, subject.fitted.model),
        frailties(subject.fitted, options.level, options.min_cell),
    )
    table, column = whole.drop_nulls("estimate").sort("estimate", maintain_order=True), whole.columns[1]
    estimate, _, lower, upper = table.select(VALUES).to_numpy().T
    apart = (lower > 0) | (upper < 0)
    drawn = np.unique(np.linspace(0, table.height - 1, min(table.height, MOST_DRAWN)).round().astype(int))
    ax, keys, size = axes(ax), [], float(np.interp(len(drawn), [20, 100, 500], [4.5, 3, 1.5]))
    if scale.ratios:
        ratio_axis(ax, "y")
    for index, (name, chosen) in enumerate({"Covers": ~apart, "Excludes": apart}.items()):
        at, look = drawn[chosen[drawn]], {"color": COLOURS[index], "linewidth": size / 3}
        ax.vlines(at + 1, scale(lower[at]), scale(upper[at]), alpha=0.55, **look)
        label = f"{name} the mean ({chosen.sum():,})"
        keys += ax.plot(at + 1, scale(estimate[at]), "oD"[index], markersize=size, label=label, **look)
    ax.axhline(scale(0.0), **GUIDE)
    if not (upper > lower).any():  # with no variance, rounding error would set the scale
        ax.set_ylim(scale(np.array([-1.0, 1.0])))
    if table.is_empty():
        say_empty(ax)
    elif table.height <= MOST_NAMED:
        names = [fitting(each, 14) for each in table[column]]
        ax.set_xticks(drawn + 1, names, rotation=90, fontsize="small", **LITERAL)
    hidden = f"{whole.height - table.height:,} masked or undefined" if whole.height > table.height else None
    legend(ax, keys, hidden, loc="upper left")
    sample = f" ({len(drawn):,} of {table.height:,} drawn)" if len(drawn) < table.height else ""
    limits = f"{scale.label}, {100 * options.level:g}% interval"
    annotate(
        ax,
        f"Frailties for {subject.outcome}",
        f"{naming.of_column(subject.fitted.model, column)}, by rank{sample}",
        limits,
    )
    return ax
