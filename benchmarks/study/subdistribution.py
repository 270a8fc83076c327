"""The default Fine–Gray fit, on data drawn from a subdistribution model: its coverage, and its tests' level."""

from functools import partial

import numpy as np
import polars as pl

from benchmarks.study.accuracy import errors
from benchmarks.study.report import mean, percent, table
from benchmarks.study.runner import Runner
from benchmarks.study.testing import HYPOTHESES, rejections
from bvcr import Model, incidence, incidence_test
from bvcr.simulate.workload import Surface, constant

MODEL = Model(
    background=False,
    time="time",
    event="event",
    causes=[1],
    varying=["z"],
    modifier="x",
    fixed=["w"],
    hazard="subdistribution",
    censoring_by="site",
)
DAYS, DAILY_HAZARD, W_EFFECT, EXPOSED = 30, 0.012, 0.4, 0.3
COMPETING = 0.6  # the share of those spared by cause 1 who have cause 2
TIMES = np.array([7.0, 25.0])
PROFILES = pl.DataFrame({"z": [0, 1, 1], "x": [0.5, 0.2, 0.8], "w": [0.0, 0.5, -1.0]})
SURFACES: dict[str, Surface] = {  # none is above 1
    "fading": lambda time, modifier: (1 - 0.6 * modifier) * np.exp(-time / 15),
    "ridge": lambda time, modifier: np.sin(np.pi * modifier) * (1 - time / 40),
    "constant": constant(0.5),
    "zero": constant(0.0),
}
COVERED = ["surface", "w", "predict", "standardize"]
TEST_ROWS = 2_000


def draw(truth: Surface, rows: int, seed: int) -> pl.DataFrame:
    """Cause 1 by thinning. The sites differ in their censoring and in w, so `censoring_by` matters."""
    random = np.random.default_rng(seed)
    z, x, site = random.random(rows) < EXPOSED, random.random(rows), random.integers(0, 2, rows)
    w = random.normal(site - 0.5)
    ceiling, time, waiting = DAILY_HAZARD * np.exp(W_EFFECT * w + z), np.zeros(rows), np.arange(rows)
    while len(waiting):
        time[waiting] += random.exponential(size=len(waiting)) / ceiling[waiting]
        waiting = waiting[time[waiting] <= DAYS]
        kept = np.exp(z[waiting] * (truth(time[waiting], x[waiting]) - 1))
        waiting = waiting[random.random(len(waiting)) >= kept]
    competes = (time > DAYS) & (random.random(rows) < COMPETING)
    time = np.where(competes, random.exponential(15 * np.exp(-0.5 * z - 0.3 * w)), time)
    end = random.exponential(np.where(site, 25, 80)).clip(max=DAYS)
    outcome = {"time": np.minimum(time, end), "event": (time <= end) * (1 + competes)}
    return pl.DataFrame(outcome | {"z": z.astype(int), "x": x, "w": w, "site": site})


def true_risks(truth: Surface, rows: pl.DataFrame) -> np.ndarray:
    """(rows, TIMES), by quadrature."""
    z, x, w = rows.select("z", "x", "w").to_numpy().T[:, :, None, None]
    nodes, weights = np.polynomial.legendre.leggauss(20)
    time, x = np.broadcast_arrays(np.outer(TIMES, nodes + 1) / 2, x)
    hazards = DAILY_HAZARD * np.exp(z * np.broadcast_to(truth(time, x), time.shape) + W_EFFECT * w)
    return -np.expm1(-hazards @ weights * TIMES / 2)


def _covers(found: pl.DataFrame, true: np.ndarray | float) -> list[bool]:
    return list(map(bool, (found["lower"].to_numpy() <= true) & (true <= found["upper"].to_numpy())))


def coverage_replicate(surface: str, rows: int, seed: int) -> dict[str, object]:
    truth = SURFACES[surface]
    data = draw(truth, rows, seed)
    fit = MODEL.fit(data, threads=1)
    error, covered = errors(fit, truth)
    off, on = (true_risks(truth, data.with_columns(z=value)).mean(axis=0) for value in (0, 1))
    return {
        "imse": float(np.mean(error**2)),
        "surface": covered.mean(),
        "w": _covers(fit.coefficients(), W_EFFECT),
        "predict": _covers(fit.predict(PROFILES, TIMES), true_risks(truth, PROFILES).ravel()),
        "standardize": _covers(fit.standardize(data, {"z": [0, 1]}, TIMES), np.c_[off, on, on - off].ravel()),
    }


def level_replicate(surface: str, seed: int) -> dict[str, bool]:
    return rejections("default", MODEL.fit(draw(SURFACES[surface], TEST_ROWS, seed), threads=1))


def observed_replicate(seed: int) -> dict[str, object]:
    """z changes cause 2 alone. Within one site, censoring is independent of w."""
    data = draw(SURFACES["zero"], TEST_ROWS, seed).filter(site=1)
    nodes, weights = np.polynomial.hermite_e.hermegauss(30)
    true = (
        weights
        / weights.sum()
        @ true_risks(SURFACES["zero"], pl.DataFrame({"z": 0, "x": 0, "w": nodes + 0.5}))
    )
    return {
        "covers": _covers(incidence(MODEL, data, "z", TIMES), np.tile(true, 2)),
        "rejected": incidence_test(MODEL, data, "z")["p"].item() < 0.05,
    }


def run(runner: Runner, replicates: int) -> list[str]:
    coverage, levels = [], []
    for surface, rows in (("fading", 2_000), ("ridge", 10_000)):
        result = runner.run(
            f"fine-gray-{surface}", partial(coverage_replicate, surface, rows), 4 * replicates
        )
        cells = (percent(result[name].reshape(4 * replicates, -1).mean(axis=1)) for name in COVERED)
        least = min(result[name].mean(axis=0).min() for name in COVERED[2:])
        coverage.append([surface, f"{rows:,}", mean(result["imse"]), *cells, f"{100 * least:.1f}"])
    for surface in ("constant", "zero"):
        result = runner.run(f"fine-gray-{surface}", partial(level_replicate, surface), 10 * replicates)
        levels.append([surface, *(percent(result[f"default {name}"]) for name in HYPOTHESES)])
    observed = runner.run("observed", observed_replicate, 20 * replicates)
    return [
        table(
            "Fine–Gray: % covered", ["true surface", "rows", "IMSE", *COVERED, "least of any risk"], coverage
        ),
        table("Fine–Gray: % rejected", ["true surface", *HYPOTHESES], levels),
        f"Observed curves cover in {percent(observed['covers'].mean(axis=1))}% of cases, and Gray's test rejects a "
        f"true null in {percent(observed['rejected'])}%.\n",
    ]
