"""The default fit on surfaces that are not the paper's. No row has a background, so it can only cost accuracy."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.study.accuracy import errors
from benchmarks.study.report import mean, percent, table
from benchmarks.study.runner import Runner
from benchmarks.study.scenarios import DEVELOPMENT, HELD_OUT, MODEL, Scenario
from bvcr import Fit
from bvcr.inference.intervals import simultaneous_quantile

POINTS, BAND_POINTS = 51, 25  # on each axis
HEADER = [
    *("surface", "rows", "times", "grew, %", "IMSE", "over that with no background", "coverage, %"),
    *("the band holds, %", "its width over a plain band's"),
]

Results = dict[str, np.ndarray]


def grid(fit: Fit, points: int) -> dict[str, np.ndarray]:
    return {axis: np.linspace(ends[0], ends[-1], points) for axis, ends in fit[1].knots("z").items()}


def plain_width(fit: Fit) -> float:
    """The mean width of a simultaneous band that takes the smoothing to be free of bias."""
    estimate, table = fit._fitted.causes[0].estimate, fit.surface("z", **grid(fit, BAND_POINTS))
    rows, own = (
        estimate.design.term("z").basis_rows(*table["time", "modifier"].to_numpy().T),
        estimate.design.slices["z"],
    )
    return (
        2 * simultaneous_quantile(rows, estimate.covariance[own, own], 0.95) * table["se"].to_numpy().mean()
    )


def replicate(name: str, seed: int) -> dict[str, float]:
    scenario = (DEVELOPMENT | HELD_OUT)[name]
    rows = scenario.table(seed)
    fit, bare = (replace(MODEL, background=each).fit(rows, threads=1) for each in (None, False))
    (error, covered), (bare_error, _) = (
        errors(each, scenario.truth, **grid(each, POINTS)) for each in (fit, bare)
    )
    band = fit.surface("z", **grid(fit, BAND_POINTS), band="simultaneous")
    time, modifier, lower, upper = band["time", "modifier", "lower", "upper"].to_numpy().T
    true = scenario.truth(time, modifier)
    return {
        "imse": float(np.mean(error**2)),
        "bare imse": float(np.mean(bare_error**2)),
        "coverage": float(covered.mean()),
        "grew": max(fit.penalties()["time_size", "modifier_size"].row(0)) > MODEL.modifier_spline.size,
        "holds": bool(((lower <= true) & (true <= upper)).all()),
        "width": float(np.mean(upper - lower)),
        "plain width": plain_width(bare),
    }


def run(runner: Runner, replicates: int) -> list[str]:
    tables = []
    for title, scenarios in (("Held-out surfaces", HELD_OUT), ("Development surfaces", DEVELOPMENT)):
        results = [
            runner.run(f"surface-{title[0]}{index}", partial(replicate, name), max(3 * replicates // 10, 2))
            for index, name in enumerate(scenarios)
        ]
        lines = [_line(*case, result) for case, result in zip(scenarios.items(), results, strict=True)]
        tables.append(table(title, HEADER, [*lines, _overall(results)]))
    return tables


def _ratio(result: Results) -> float:
    return float(result["imse"].mean() / result["bare imse"].mean())


def _widening(result: Results) -> float:
    return float(result["width"].mean() / result["plain width"].mean())


def _line(name: str, scenario: Scenario, result: Results) -> list[str]:
    ratio, bare = _ratio(result), result["bare imse"]
    ratio_error = np.std(result["imse"] - ratio * bare, ddof=1) / bare.mean() / np.sqrt(len(bare))
    return [
        name,
        f"{scenario.rows:,}",
        "days" if scenario.daily else "untied",
        f"{100 * result['grew'].mean():.0f}",
        mean(result["imse"]),
        f"{ratio:.2f} ({ratio_error:.2f})",
        percent(result["coverage"]),
        f"{100 * result['holds'].mean():.0f}",
        f"{_widening(result):.2f}",
    ]


def _overall(results: list[Results]) -> list[str]:
    """The geometric means of the ratios, and the mean shares."""
    ratio, width = (np.exp(np.mean([np.log(of(each)) for each in results])) for of in (_ratio, _widening))
    coverage, holds = (
        100 * np.mean([each[name].mean() for each in results]) for name in ("coverage", "holds")
    )
    return ["all", "", "", "", "", f"{ratio:.2f}", f"{coverage:.1f}", f"{holds:.0f}", f"{width:.2f}"]
