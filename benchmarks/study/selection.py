"""The paper's comparison of five ways to choose the penalty."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.study.accuracy import BOUNDED, PAPER_MODEL, measures
from benchmarks.study.report import mean, table
from benchmarks.study.runner import Runner
from bvcr import CrossValidation, Penalty
from bvcr.backends.choose import open_backend
from bvcr.cohort.clean import Columns
from bvcr.estimation.crossval import GridSearch
from bvcr.estimation.estimator import Estimator
from bvcr.model.smoothing import METHODS
from bvcr.runtime.progress import Progress
from bvcr.simulate.untied import CONTINUOUS

# Wu, Kalbfleisch, Taylor, Kang and He: by n, the training −2ℓ under dr, and the IMSE of each of METHODS.
PAPER = {
    2_000: (12_950, [0.1023, 0.1019, 0.1041, 0.1104, 0.0812]),
    3_000: (20_730, [0.0697, 0.0710, 0.0706, 0.0726, 0.0775]),
    4_000: (28_696, [0.0714, 0.0703, 0.0680, 0.0674, 0.0747]),
    5_000: (37_036, [0.0562, 0.0567, 0.0570, 0.0550, 0.0729]),
}
SHARES = [0.01, 0.0707, 0.1]  # the middle one is the largest with half its curvature


def replicate(rows: int, seed: int) -> dict[str, float]:
    """Uses the search below `Model.fit`, so that four methods share one set of 100 fits."""
    model, data = PAPER_MODEL, CONTINUOUS.table(rows, seed)
    with open_backend(data, Columns.to_fit(model), map, None, None, None) as backend:
        search = GridSearch(Estimator(backend, 0, Progress()), CrossValidation())
        chosen = {method: search.grid[np.nanargmin(search.criteria(method))] for method in METHODS}
    fits = {penalty: model.fit(data, penalty, threads=1) for penalty in set(chosen.values())}
    result = {"deviance": -2 * fits[chosen["dr"]].statistics()["loglik"].item()}
    for method, penalty in chosen.items():
        result |= measures(method, fits[penalty])
    return result


def range_replicate(rows: int, seed: int) -> dict[str, float]:
    """The IMSE near the grid's largest penalties: up to the last event, and over all of [0, 3] × [0, 5]."""
    data, result = CONTINUOUS.table(rows, seed), {}
    for share in SHARES:
        penalty = Penalty(share * rows**0.5, share * rows**0.5)
        for name, model in (("fitted", PAPER_MODEL), ("whole", BOUNDED)):
            result |= measures(f"{share} {name}", model.fit(data, penalty, threads=1))
    return result


def run_ranges(runner: Runner, replicates: int) -> list[str]:
    lines = []
    for rows in (min(PAPER), max(PAPER)):
        result = runner.run(f"ranges-{rows}", partial(range_replicate, rows), replicates)
        for share in SHARES:
            errors = [mean(result[f"{share} {name} imse"]) for name in ("fitted", "whole")]
            lines.append([f"{rows:,}", f"{share}", *errors])
    return [table("IMSE by the range scored", ["n", "μ/√n = μ̆/√n", "to the last event", "to time 3"], lines)]


def run(runner: Runner, replicates: int) -> list[str]:
    results = {rows: runner.run(f"selection-{rows}", partial(replicate, rows), replicates) for rows in PAPER}
    lines = []
    for rows, (deviance, errors) in PAPER.items():
        ours = [mean(results[rows][f"{method} imse"]) for method in METHODS]
        lines.append([f"{rows:,}", "paper", f"{deviance:,}", *(f"{error:.4f}" for error in errors)])
        lines.append(["", "bvcr", mean(results[rows]["deviance"], 0), *ours])
    _draw(results, runner.folder / "study-selection.png")
    return [table("IMSE by method of choosing the penalty", ["n", "", "−2ℓ, dr", *METHODS], lines)]


def _draw(results: dict[int, dict[str, np.ndarray]], path: Path) -> None:
    figure = Figure(figsize=(10, 2.8), layout="constrained")
    panels = figure.subplots(1, len(METHODS), sharey=True)
    thousands = np.array(list(PAPER)) / 1000
    for index, (panel, method) in enumerate(zip(panels, METHODS, strict=True)):
        imse = np.array([result[f"{method} imse"] for result in results.values()])
        error = 1.96 * imse.std(axis=1, ddof=1) / np.sqrt(imse.shape[1])
        panel.errorbar(thousands, imse.mean(axis=1), error, color="#0072b2", label="bvcr, 95% interval")
        paper = [errors[index] for _, errors in PAPER.values()]
        panel.plot(thousands, paper, "o", color="#d55e00", label="paper")
        panel.set(title=method, xlabel="n, thousands", xticks=thousands)
    panels[0].set(ylabel="IMSE", ylim=(0, None))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(path, dpi=90)
