"""How close the estimated surface is to the truth, and how often its intervals cover it."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from benchmarks.study.report import mean, percent, table
from benchmarks.study.runner import Runner
from bvcr import Fit, Penalty, Spline
from bvcr.simulate.untied import CONTINUOUS, LAST_MODIFIER, LAST_TIME
from bvcr.simulate.workload import Surface

TRUTH = CONTINUOUS.effects[1]["z"]
PAPER_MODEL = replace(CONTINUOUS.model, background=False)
SIZES = [2_000, 5_000, 10_000]
PENALTIES: dict[str, Any] = {
    "none": None,
    "(0.02, 0.05)": Penalty(0.02, 0.05),
    "(0.2, 0.5)": Penalty(0.2, 0.5),
    "(2, 5)": Penalty(2, 5),
}
# Bias and variance need the same points in every replicate, so these fits have fixed bounds.
BOUNDED = replace(
    PAPER_MODEL,
    time_spline=Spline(bounds=(0, LAST_TIME)),
    modifier_spline=Spline(bounds=(0, LAST_MODIFIER)),
)
AXES = {"time": np.linspace(0, LAST_TIME, 21), "modifier": np.linspace(0, LAST_MODIFIER, 21)}
FADING_ROWS = 5_000


def errors(fit: Fit, truth: Surface, **points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The errors, and whether the 95% intervals cover; by default on 101 × 101 points of the fitted range."""
    points = points or {axis: np.linspace(ends[0], ends[-1], 101) for axis, ends in fit[1].knots("z").items()}
    grid = {column.name: column.to_numpy() for column in fit.surface("z", **points).drop("term")}
    true = truth(grid["time"], grid["modifier"])
    return grid["estimate"] - true, (grid["lower"] <= true) & (true <= grid["upper"])


def measures(name: str, fit: Fit, truth: Surface = TRUTH) -> dict[str, float]:
    error, covered = errors(fit, truth)
    return {f"{name} imse": float(np.mean(error**2)), f"{name} coverage": covered.mean()}


def penalties_replicate(rows: int, seed: int) -> dict[str, Any]:
    data, result = CONTINUOUS.table(rows, seed), {}
    for name, penalty in PENALTIES.items():
        error, covered = errors(BOUNDED.fit(data, penalty, threads=1), TRUTH, **AXES)
        result |= {f"{name} error": error.round(5).tolist(), f"{name} covered": covered.astype(int).tolist()}
    return result


def defaults_replicate(rows: int, seed: int) -> dict[str, float]:
    return measures("auto", PAPER_MODEL.fit(CONTINUOUS.table(rows, seed), threads=1))


def fading(time: np.ndarray, modifier: np.ndarray) -> np.ndarray:
    return 1.5 * np.exp(-time) * (1 - modifier / 10)


def fading_replicate(seed: int) -> dict[str, float]:
    """Follow-up runs to 30, but the baseline hazard 0.3/√t puts half of the events before 1."""
    random = np.random.default_rng(seed)
    z, w = random.standard_normal((2, FADING_ROWS))
    x, edges = random.uniform(0, 5, FADING_ROWS), np.linspace(0, np.sqrt(30), 301) ** 2
    rates = np.exp(z[:, None] * fading((edges[1:] + edges[:-1]) / 2, x[:, None]) + w[:, None] / 2)
    cumulative = np.cumsum(np.pad(rates * 0.6 * np.diff(np.sqrt(edges)), [(0, 0), (1, 0)]), axis=1)
    draws = random.standard_exponential(FADING_ROWS)
    event_time = np.array([np.interp(draw, row, edges) for draw, row in zip(draws, cumulative, strict=True)])
    censoring = random.uniform(0, 30, FADING_ROWS)
    data = pl.DataFrame(
        {
            "time": np.minimum(event_time, censoring),
            "event": (event_time < censoring).astype(int),
            "z": z,
            "w": w,
            "x": x,
        }
    )
    return measures("auto", PAPER_MODEL.fit(data, threads=1), fading)


def run(runner: Runner, replicates: int) -> list[str]:
    cases = {f"the paper's, n = {rows:,}": partial(defaults_replicate, rows) for rows in SIZES}
    lines = []
    for index, (name, replicate) in enumerate(
        {**cases, f"fading, n = {FADING_ROWS:,}": fading_replicate}.items()
    ):
        result = runner.run(f"defaults-{index}", replicate, 2 * replicates)
        lines.append([name, mean(result["auto imse"]), percent(result["auto coverage"])])
    return [table("Defaults", ["surface", "IMSE", "coverage, %"], lines)]


def run_penalties(runner: Runner, replicates: int) -> list[str]:
    results = {
        rows: runner.run(f"penalties-{rows}", partial(penalties_replicate, rows), replicates)
        for rows in SIZES
    }
    _draw(results[SIZES[1]], runner.folder / "study-accuracy.png")
    lines = [[f"{rows:,}", name, *_decomposed(results[rows], name)] for rows in SIZES for name in PENALTIES]
    header = ["n", "(μ, μ̆)", "IMSE", "median IMSE", "bias²", "variance", "coverage, %"]
    return [table("Given penalties", header, lines)]


def _decomposed(result: dict[str, np.ndarray], name: str) -> list[str]:
    """An unpenalized surface may be blank in part: such points have no error, and do not cover."""
    error = result[f"{name} error"]
    imse, parts = np.nanmean(error**2, axis=1), (np.nanmean(error, axis=0) ** 2, np.nanvar(error, axis=0))
    numbers = (f"{value:.4f}" for value in (np.median(imse), *(part.mean() for part in parts)))
    return [mean(imse), *numbers, percent(result[f"{name} covered"].mean(axis=1))]


def _draw(result: dict[str, np.ndarray], path: Path) -> None:
    """Along each axis, averaged over the other."""
    figure = Figure(figsize=(10, 5.5), layout="constrained")
    panels = figure.subplots(2, 3)
    for name, colour in zip(PENALTIES, ["#999999", "#56b4e9", "#009e73", "#e69f00"], strict=True):
        error, covered = (result[f"{name} {key}"].reshape(-1, 21, 21) for key in ("error", "covered"))
        grids = np.abs(np.nanmean(error, axis=0)), np.nanvar(error, axis=0), 100 * covered.mean(axis=0)
        for row, points in enumerate(AXES.values()):
            for panel, grid in zip(panels[row], grids, strict=True):
                panel.plot(points, grid.mean(axis=1 - row), color=colour, label=name)
    for row, axis in zip(panels, AXES, strict=True):
        row[0].set(xlabel=axis, ylabel="absolute bias", yscale="log")
        row[1].set(xlabel=axis, ylabel="variance", yscale="log")
        row[2].set(xlabel=axis, ylabel="coverage, %")
        row[2].axhline(95, color="#999999", linestyle=":")
    figure.legend(
        *panels[0, 0].get_legend_handles_labels(),
        loc="outside upper center",
        ncols=len(PENALTIES),
        frameon=False,
    )
    figure.savefig(path, dpi=90)
