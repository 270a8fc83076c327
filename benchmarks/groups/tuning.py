"""What choosing the penalty costs on `readmission`, in unpenalized fits."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl

import bvcr
from benchmarks.case import WARM_UP_ROWS, Case, fit_once, footprint, workload
from benchmarks.figure import Figure, median_ratio, ratio
from benchmarks.measure import best_time, in_turns, timed
from bvcr.simulate.claims import READMISSION

UNTIED_ROWS = 200_000


def waves(day: np.ndarray, calendar_day: np.ndarray) -> np.ndarray:
    """Five over the calendar, which a spline of the default size cannot follow."""
    return 0.5 * np.sin(calendar_day / 10) * np.exp(-day / 30)


def cross_validate(case: Case) -> tuple[float, int]:
    """The seconds taken, and the number of candidates in the default grid."""
    seconds, fit = timed(lambda: case.fit(bvcr.CrossValidation(method="dr", folds=4)))
    return seconds, fit.tuning().height


def backgrounds(case: Case) -> Iterator[Figure]:
    """In default fits that have none and make no check."""
    bare = case.changed(background=False)
    seconds = in_turns(7, checked_s=lambda: case.fit("auto"), bare_s=lambda: bare.fit("auto"))
    yield median_ratio("the check for a background", seconds, at_most=1.1)
    # Some early events of the first months are censored away, which makes a smooth background for the check to find.
    share = 0.5 * (1 - pl.col("discharge_date").dt.ordinal_day() / 366) * (1 - pl.col("days") / 30)
    kept = pl.Series(np.random.default_rng(0).random(case.table.height)) > share
    seasonal = case.changed(pl.when(kept).then(case.model.event).otherwise(pl.lit(case.model.censored)))
    assert seasonal.fit("auto").statistics()["background_edf"].item() is not None
    untied = workload("continuous", UNTIED_ROWS)
    for name, own, without in (
        ("daily times, asked for", case.changed(background=True), bare),
        ("daily times, found by the check", seasonal, bare),
        ("untied times, asked for", untied.changed(background=True), untied.changed(background=False)),
    ):
        seconds = in_turns(3, background_s=partial(own.fit, "auto"), bare_s=partial(without.fit, "auto"))
        yield median_ratio(f"a background, {name}", seconds, at_most=2.5)


def run(full: bool) -> Iterator[Figure]:
    case = workload("readmission")
    fit_s = case.fit_seconds()
    seconds = in_turns(5, auto_s=lambda: case.fit("auto"), fit_s=case.fit)
    yield median_ratio("auto: time over one fit", seconds, at_most=2)

    wavy = replace(case, table=READMISSION.with_surface(waves).table(case.table.height, seed=0))
    grown_s, size = best_time(lambda: wavy.fit("auto")), wavy.fit("auto").penalties()["modifier_size"].item()
    yield ratio(
        "auto, growing: time over one fit", at_most=5, auto_s=grown_s, fit_s=wavy.fit_seconds(), size=size
    )

    yield from backgrounds(case)

    warm_up = bvcr.CrossValidation(method="dr", folds=2, grid=[bvcr.Penalty(time=1, modifier=1)])
    workload("readmission", WARM_UP_ROWS).fit(warm_up)
    tuned, single = footprint("readmission", cross_validate), footprint("readmission", fit_once)
    dr_s, candidates = tuned.result
    yield ratio("dr, 4 folds: time over one fit", at_most=100, dr_s=dr_s, fit_s=fit_s, candidates=candidates)
    yield ratio("dr, 4 folds: peak over one fit's", at_most=1.5, dr_gb=tuned.peak, fit_gb=single.peak)
