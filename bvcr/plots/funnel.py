"""Each group's ratio of observed to expected events, against the limits of chance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import gammainccinv, gammaincinv

from bvcr.plots.canvas import COLOURS, GUIDE, annotate, axes, legend
from bvcr.plots.grid import Subject
from bvcr.prediction.profile import profile
from bvcr.results.masking import mask_profile

OUTER_LEVEL = 0.998


@dataclass(frozen=True, kw_only=True)
class Options:
    data: Any
    by: Any = None
    level: float = 0.95
    min_cell: int | None = None


def funnel(subject: Subject, ax: Any, options: Options) -> Any:
    table = mask_profile(profile(subject.fitted, options.data, options.by, options.level), options.min_cell)
    expected, ratio, p = table.drop_nulls("ratio").select("expected", "ratio", "p").to_numpy().T
    outside, right = p < 1 - options.level, 1.04 * expected.max(initial=1)
    ax = axes(ax)
    dots = {"linestyle": "", "markeredgewidth": 0, "markersize": 5 if len(p) < 300 else 3, "clip_on": False}
    keys = []
    for name, chosen, colour, marker in (("Within", ~outside, 0, "o"), ("Outside", outside, 1, "D")):
        label = f"{name} {100 * options.level:g}% limits ({chosen.sum():,})"
        look = {"color": COLOURS[colour], "marker": marker, "alpha": 0.5 + 0.4 * colour, "label": label}
        keys += ax.plot(expected[chosen], ratio[chosen], **look, **dots)
    for level, dashes in {OUTER_LEVEL: ":", options.level: "--"}.items():
        style = {"color": "0.15", "linewidth": 1, "linestyle": dashes, "label": f"{100 * level:g}% limits"}
        lines = [ax.plot(*limit, **style)[0] for limit in _limits(level, right)]
        keys.insert(2, lines[0])
    ax.axhline(1, **GUIDE)
    ax.set(xlim=(0, right), ylim=(0, 1.08 * ratio.max(initial=2)))
    hidden = f"{table.height - len(p):,} masked or undefined" if table.height > len(p) else None
    legend(ax, keys, hidden, loc="upper right")
    annotate(
        ax, f"Observed and expected events of {subject.outcome}", "Expected events", "Observed / expected"
    )
    return ax


def _limits(level: float, most: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """The expected counts, and the ratios, at which an observed count has an exact Poisson p of 1 − level."""
    observed, tail = np.geomspace(0.05, 2 * most + 30, 300), (1 - level) / 2
    too_many = observed[observed >= 1]
    above, below = gammaincinv(too_many, tail), gammainccinv(observed + 1, tail)
    return [(above, too_many / above), (below, observed / below)]
