"""Do the intervals of risk ratios cover, in subgroups and from a landmark; and do those of `pool`? Simulated data."""

from collections.abc import Callable

import numpy as np
import polars as pl

from benchmarks.study import report
from benchmarks.study.risks import GIVEN, RISK_MODEL, TIMES, Outcomes, competing_table, true_risks
from benchmarks.study.runner import Runner
from bvcr import pool

IMPUTATIONS = 5
W_EFFECTS, Z_EFFECTS = (0.5, -0.4), (0.8 - 0.5 * 0.5, -0.3)  # for each cause; that of z at time 0.5
SET = {"z": [0, 1]}


def _truth(rows: pl.DataFrame, start: float = 0.0) -> np.ndarray:
    """(causes, times, lines), as `standardize` has them with ratios."""
    off, on = (true_risks(rows.with_columns(z=value), start).mean(axis=0) for value in (0, 1))
    return np.stack([off, on, on - off, on / off], axis=2)


def _covered(name: str, table: pl.DataFrame, truth: np.ndarray) -> Outcomes:
    holds = (table["lower"].to_numpy() <= truth.ravel()) & (truth.ravel() <= table["upper"].to_numpy())
    kinds = table["kind"] if "kind" in table.columns else [""] * table.height
    return {
        f"{name} {kind}|{at}": bool(each) for at, (kind, each) in enumerate(zip(kinds, holds, strict=True))
    }


def ratio_replicate(seed: int) -> Outcomes:
    table = competing_table(seed).with_columns(high=pl.col("w") > 0.5)
    fit = RISK_MODEL.fit(table, threads=1, progress=False)
    within = np.stack([_truth(table.filter(high=each)) for each in (False, True)], axis=1)
    return (
        _covered("all rows:", fit.standardize(table, SET, TIMES, ratios=True), _truth(table))
        | _covered("by:", fit.standardize(table, SET, TIMES, ratios=True, by="high"), within)
        | _covered(
            "given:", fit.standardize(table, SET, TIMES, ratios=True, given=GIVEN), _truth(table, GIVEN)
        )
    )


def impute(table: pl.DataFrame, missing: np.ndarray, rng: np.random.Generator) -> pl.DataFrame:
    """Draw w from a Bayesian regression on the other columns, the outcome, and time in place of the hazards."""
    z, site, time, event, w = table.select("z", "site", "time", "event", "w").to_numpy().T
    columns = np.column_stack([np.ones(len(w)), z, site, event == 1, event == 2, time, time * z, time * site])
    seen, inverse = columns[~missing], np.linalg.inv(columns[~missing].T @ columns[~missing])
    slopes = inverse @ seen.T @ w[~missing]
    variance = ((w[~missing] - seen @ slopes) ** 2).sum() / rng.chisquare(len(seen) - len(slopes))
    drawn = columns @ rng.multivariate_normal(slopes, variance * inverse) + rng.normal(
        0, variance**0.5, len(w)
    )
    return table.with_columns(w=np.where(missing, drawn, w))


def pooled_replicate(seed: int) -> Outcomes:
    """w is missing for 20% of the unexposed and 45% of the exposed. The fits are unpenalized."""
    table, rng = competing_table(seed), np.random.default_rng([seed, 2])
    missing = rng.random(table.height) < 0.2 + 0.25 * table["z"].to_numpy()
    answers = []
    for _ in range(IMPUTATIONS):
        filled = impute(table, missing, rng)
        fit = RISK_MODEL.fit(filled, None, threads=1, progress=False)
        answers.append(
            (fit.coefficients(), fit.surface("z", 0.5), fit.standardize(filled, SET, TIMES, ratios=True))
        )
    coefficients, surface, risks = map(pool, zip(*answers, strict=True))
    return (
        _covered("the imputed column's coefficient", coefficients, np.array(W_EFFECTS))
        | _covered("one imputation alone: that coefficient", answers[0][0], np.array(W_EFFECTS))
        | _covered("the surface", surface, np.array(Z_EFFECTS))
        | _covered("standardize:", risks, _truth(table))
    )


# Each with the multiple of the study's replicates that it gets.
EXPERIMENTS: dict[str, tuple[Callable[[int], Outcomes], int]] = {
    "Standardized risks and their ratios": (ratio_replicate, 5),
    "Pooled over imputations": (pooled_replicate, 3),
}


def run(runner: Runner, replicates: int) -> list[str]:
    tables = []
    for index, (title, (experiment, multiple)) in enumerate(EXPERIMENTS.items()):
        shares: dict[str, list[float]] = {}
        for name, each in runner.run(f"ratios-{index}", experiment, multiple * replicates).items():
            shares.setdefault(name.partition("|")[0].strip(), []).append(100 * each.mean())
        lines = [
            [name, str(len(each)), f"{np.mean(each):.1f}", f"{min(each):.1f}–{max(each):.1f}"]
            for name, each in shares.items()
        ]
        tables.append(report.table(title, ["interval", "lines", "mean coverage, %", "range"], lines))
    return tables
