"""What robust variance, residuals and predictions cost, in unpenalized fits of one cause."""

from collections.abc import Callable, Iterator
from functools import partial

import polars as pl

from benchmarks.case import Case, fit_once, footprint, workload
from benchmarks.figure import Figure, ratio
from benchmarks.measure import best_time


def residual_seconds(case: Case) -> dict[str, float]:
    fit = case.fit()
    kinds = ("martingale", "score")
    return {f"{kind} residuals": best_time(partial(fit.residuals, case.table, kind)) for kind in kinds}


def prediction(case: Case) -> Callable[[], pl.DataFrame]:
    """Every row's incidence at day 30, which needs a fit of every cause."""
    return partial(case.changed(causes=None).fit().predict, case.table, times=[30], se=False)


def predict_once(case: Case) -> None:
    prediction(case)()


def on_readmission() -> Iterator[Figure]:
    case = workload("readmission")
    fit_s = case.fit_seconds()
    robust = case.changed(cluster="patient").fit_seconds() - fit_s
    for name, seconds in {"robust variance": robust, **residual_seconds(case)}.items():
        yield ratio(f"readmission, {name}: time over one fit", at_most=1, added_s=seconds, fit_s=fit_s)
    seconds = best_time(prediction(case))
    yield ratio(
        "readmission, predict at day 30: time over one fit", at_most=3, predict_s=seconds, fit_s=fit_s
    )
    both, single = footprint("readmission", predict_once), footprint("readmission", fit_once)
    yield ratio("readmission, fit and predict: peak over one fit's", predict_gb=both.peak, fit_gb=single.peak)


def untied_seconds(rows: int) -> dict[str, float]:
    case = workload("continuous", rows)
    pairs = case.changed((pl.int_range(rows) // 2).alias("patient"), cluster="patient")
    return {"robust fit": pairs.fit_seconds(), **residual_seconds(case)}


def run(full: bool) -> Iterator[Figure]:
    yield from on_readmission()
    small, large = untied_seconds(100_000), untied_seconds(1_000_000)
    for name in small:
        label = f"continuous, {name}: time at ten times the rows"
        yield ratio(label, at_most=12, large_s=large[name], small_s=small[name])
