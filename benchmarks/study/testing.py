"""How often the tests reject at the 5% level, and how often simultaneous bands cover."""

from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.study.accuracy import PAPER_MODEL, TRUTH
from benchmarks.study.report import percent, table
from benchmarks.study.runner import Runner
from bvcr import Fit, Penalty
from bvcr.simulate.claims import READMISSION
from bvcr.simulate.untied import CONTINUOUS
from bvcr.simulate.workload import constant

ROWS = 2_000
HYPOTHESES = ["time", "modifier", "joint", "zero"]
PAPER_PENALTY = Penalty(ROWS**0.125 / 500, ROWS**0.125 / 200)

# Each true surface, and the hypotheses that hold for it.
SURFACES = {
    "constant": (constant(1.0), HYPOTHESES[:3]),
    "waves along the modifier": (lambda time, modifier: 0.5 * np.sin(2 * np.pi * modifier), ["time"]),
    "waves along time": (lambda time, modifier: 0.5 * np.sin(4 * np.pi * time), ["modifier"]),
    "zero": (constant(0.0), HYPOTHESES),
    "time only": (lambda time, modifier: TRUTH(time, 0), ["modifier"]),
    "modifier only": (lambda time, modifier: np.exp(-modifier / 2), ["time"]),
    "the paper's": (TRUTH, []),
}
CLAIMS_MODEL = replace(
    READMISSION.model, causes=["readmission"], fixed=["age", "diabetes"], reference={}, background=False
)
CLAIMS_ROWS = 5_000


def rejections(label: str, fit: Fit, method: str | None = None) -> dict[str, bool]:
    results = fit.tests(method).filter(term=fit.model.varying[0]).select("hypothesis", "p").rows()
    return {f"{label} {hypothesis}": p is not None and p < 0.05 for hypothesis, p in results}


def default_replicate(surface: str, seed: int) -> dict[str, bool]:
    truth = SURFACES[surface][0]
    fit = PAPER_MODEL.fit(CONTINUOUS.with_surface(truth).table(ROWS, seed), threads=1)
    result = rejections("default", fit)
    if surface == "constant":
        grid = {axis: np.linspace(ends[0], ends[-1], 15) for axis, ends in fit[1].knots("z").items()}
        band = fit.surface("z", **grid, band="simultaneous")
        result["band"] = bool(((band["lower"] <= 1) & (band["upper"] >= 1)).all())
    return result


def claims_replicate(seed: int) -> dict[str, bool]:
    data = READMISSION.with_surface(constant(0.0)).table(CLAIMS_ROWS, seed)
    return rejections("default", CLAIMS_MODEL.fit(data, threads=1))


def paper_replicate(surface: str, seed: int) -> dict[str, bool]:
    data = CONTINUOUS.with_surface(SURFACES[surface][0]).table(ROWS, seed)
    result = rejections("wald", PAPER_MODEL.fit(data, None, threads=1))
    penalized = PAPER_MODEL.fit(data, PAPER_PENALTY, threads=1)
    for method in ("model", "sandwich", "gray"):
        result |= rejections(method, penalized, method)
    return result


def _cells(result: dict[str, np.ndarray], label: str, true_nulls: list[str]) -> list[str]:
    """True nulls are in bold."""
    cells = {name: percent(result[f"{label} {name}"]) for name in HYPOTHESES}
    return [f"**{cell}**" if name in true_nulls else cell for name, cell in cells.items()]


def run(runner: Runner, replicates: int) -> list[str]:
    """Power needs fewer replicates than a level does, and waves, for which splines grow, cost most."""
    lines, results = [], {}
    for index, (surface, (_, nulls)) in enumerate(SURFACES.items()):
        count = (6 if "waves" in surface else 10 if nulls else 2) * replicates
        results[surface] = runner.run(f"default-test-{index}", partial(default_replicate, surface), count)
        lines.append([f"untied, n = {ROWS:,}", surface, *_cells(results[surface], "default", nulls)])
    result = runner.run("claims", claims_replicate, 10 * replicates)
    lines.append([f"claims, n = {CLAIMS_ROWS:,}", "zero", *_cells(result, "default", HYPOTHESES)])
    return [
        table("The default test: % rejected", ["data", "true surface", *HYPOTHESES], lines),
        f"Simultaneous 95% bands cover the constant surface in {percent(results['constant']['band'])}% of fits.\n",
    ]


def run_paper_tests(runner: Runner, replicates: int) -> list[str]:
    lines = []
    for index, surface in enumerate(("constant", "the paper's")):
        result = runner.run(f"paper-tests-{index}", partial(paper_replicate, surface), 10 * replicates)
        for method in ("wald", "model", "sandwich", "gray"):
            lines.append([surface, method, *_cells(result, method, SURFACES[surface][1])])
    return [table("The paper's tests: % rejected", ["true surface", "method", *HYPOTHESES], lines)]
