"""Do intervals for risks cover, and does `cluster=` hold its level? Simulated data with known truth.

Run as `python -m benchmarks.study.risks [REPLICATES]`.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

from bvcr import FitWarning, Model, Spline
from bvcr.fit import Fit
from bvcr.model import Smoothing

Outcomes = dict[str, bool]  # of one replicate, by what is counted

SPLINE = Spline(size=4)

ROWS, TIMES = 600, [0.5, 1.5]
FIRST_EFFECT, SLOPE = 0.8, -0.5  # the log hazard ratio of z for cause 1 is FIRST_EFFECT + SLOPE · t
PROFILES = pl.DataFrame({"z": [0, 1], "w": [0.0, 0.5], "site": [0, 1]})
RISK_MODEL = Model(time="time", event="event", varying=["z"], time_spline=SPLINE, fixed=["w"], strata="site")

PATIENTS, STAYS, FACILITIES = 500, 3, 10
W_EFFECT, RATE = 0.4, 0.5
FRAILTY_MODEL = replace(RISK_MODEL, modifier="x", modifier_spline=SPLINE, cluster="patient")


def _rates(rows: pl.DataFrame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Cause 1's hazard at time 0 and its log slope, and cause 2's constant hazard."""
    z, w, site = rows.select("z", "w", "site").to_numpy().T
    first = (0.3 + 0.2 * site) * np.exp(FIRST_EFFECT * z + 0.5 * w)
    return first, SLOPE * z, 0.25 * np.exp(-0.3 * z - 0.4 * w)


def true_incidence(rows: pl.DataFrame) -> np.ndarray:
    """(rows, causes, TIMES), by Gauss–Legendre quadrature."""
    first, slope, second = (each[:, None, None] for each in _rates(rows))
    nodes, weights = np.polynomial.legendre.leggauss(20)
    time = np.outer(TIMES, nodes + 1) / 2
    growth = np.where(slope == 0, time, np.expm1(SLOPE * time) / SLOPE)
    survival = np.exp(-first * growth - second * time)
    densities = np.stack([first * np.exp(slope * time) * survival, second * survival], axis=1)
    return densities @ weights * np.array(TIMES) / 2


def competing_table(seed: int) -> pl.DataFrame:
    rng = np.random.default_rng(seed)
    rows = pl.DataFrame(
        {"z": rng.integers(0, 2, ROWS), "w": rng.normal(size=ROWS), "site": rng.integers(0, 2, ROWS)}
    )
    first, slope, second = _rates(rows)
    growth = rng.exponential(1 / first)
    with np.errstate(divide="ignore"):  # a fading hazard may never strike
        own = np.where(slope == 0, growth, np.log1p((SLOPE * growth).clip(min=-1)) / SLOPE)
    ends = np.stack([rng.uniform(0, 5, ROWS).clip(max=2), own, rng.exponential(1 / second)])
    return rows.with_columns(time=ends.min(axis=0), event=ends.argmin(axis=0))


def _covered(name: str, table: pl.DataFrame, truth: np.ndarray, *keys: str) -> Outcomes:
    lines = zip(table.iter_rows(named=True), truth.ravel(), strict=True)
    return {
        name + "".join(f", {key} {line[key]}" for key in keys): line["lower"] <= value <= line["upper"]
        for line, value in lines
    }


def incidence_replicate(seed: int, penalty: Smoothing = "auto") -> Outcomes:
    """Whether each 95% interval of `predict` and of `standardize` covers the truth."""
    table = competing_table(seed)
    fit = RISK_MODEL.fit(table, penalty, threads=1, progress=False)
    risks, averages = fit.predict(PROFILES, TIMES), fit.standardize(table, {"z": [0, 1]}, TIMES)
    off, on = (true_incidence(table.with_columns(z=value)).mean(axis=0) for value in (0, 1))
    outcomes = _covered("predict", risks, true_incidence(PROFILES), "row", "cause", "time")
    return outcomes | _covered(
        "standardize", averages, np.stack([off, on, on - off], axis=2), "kind", "z", "cause", "time"
    )


def frailty_table(seed: int) -> pl.DataFrame:
    """Each patient's stays share z, w, x and a positive stable frailty of index ½, but not a facility.

    Averaged over that frailty, the hazard is exactly RATE · exp(W_EFFECT · w), and z has no effect.
    """
    rng, rows = np.random.default_rng(seed), PATIENTS * STAYS
    patients = {
        "patient": np.arange(PATIENTS),
        "z": rng.integers(0, 2, PATIENTS),
        "w": rng.normal(size=PATIENTS),
        "x": rng.random(PATIENTS),
        "frailty": 1 / (2 * rng.normal(size=PATIENTS) ** 2),
    }
    stays = {name: values.repeat(STAYS) for name, values in patients.items()}
    time = np.sqrt(rng.exponential(size=rows) / stays.pop("frailty")) / (RATE * np.exp(W_EFFECT * stays["w"]))
    end = rng.uniform(0, 5, rows).clip(max=2)
    outcome = {"time": np.minimum(time, end), "event": (time < end).astype(int)}
    return pl.DataFrame(stays | outcome | {"site": rng.integers(0, FACILITIES, rows)})


def _without_clusters(fit: Fit) -> Fit:
    """The fit that leaving out `cluster=` gives. Only the variance differs, so nothing is fitted again."""
    fitted = fit._fitted
    causes = (
        replace(each, estimate=replace(each.estimate, score_products=None, clusters=None))
        for each in fitted.causes
    )
    return Fit(replace(fitted, causes=tuple(causes)))


def frailty_replicate(seed: int) -> Outcomes:
    """Whether 95% intervals cover, and whether the default tests reject true hypotheses at 5%."""
    robust, outcomes = FRAILTY_MODEL.fit(frailty_table(seed), threads=1, progress=False), {}
    row, risk = {"z": [1], "w": [0.0], "x": [0.5], "site": [0]}, -np.expm1(-np.array([RATE]))
    for name, fit in {"naive": _without_clusters(robust), "robust": robust}.items():
        outcomes |= _covered(f"{name}: covers w", fit.coefficients(), np.array([W_EFFECT]))
        outcomes |= _covered(f"{name}: covers the surface", fit.surface("z", 1.0, 0.5), np.zeros(1))
        outcomes |= _covered(f"{name}: covers a risk", fit.predict(row, 1.0), risk)
        for hypothesis, p in fit.tests().select("hypothesis", "p").iter_rows():
            outcomes[f"{name}: rejects {hypothesis}"] = p < 0.05
    return outcomes


def rates(replicate: Callable[[int], Outcomes], count: int) -> dict[str, float]:
    """The share of the seeds 0 to count − 1 in which each outcome is true."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)
        return pl.DataFrame([replicate(seed) for seed in range(count)]).mean().row(0, named=True)


if __name__ == "__main__":
    experiments = {
        "Risks, with the automatic penalty": incidence_replicate,
        "Risks, unpenalized": partial(incidence_replicate, penalty=None),
        "Shared frailty, with the automatic penalty": frailty_replicate,
    }
    for title, experiment in experiments.items():
        print(title)
        for outcome, share in rates(experiment, int(sys.argv[1]) if sys.argv[1:] else 1_000).items():
            print(f"{share:6.1%}  {outcome}", flush=True)
