"""What choosing the penalty costs on `readmission`, in unpenalized fits."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import bvcr
from benchmarks.case import WARM_UP_ROWS, Case, fit_once, footprint, workload
from benchmarks.figure import Figure, median_ratio, ratio
from benchmarks.measure import best_time, in_turns, timed
from bvcr.simulate.claims import READMISSION


def waves(day: np.ndarray, calendar_day: np.ndarray) -> np.ndarray:
    """Five over the calendar, which a spline of the default size cannot follow."""
    return 0.5 * np.sin(calendar_day / 10) * np.exp(-day / 30)


def cross_validate(case: Case) -> tuple[float, int]:
    """The seconds taken, and the number of candidates in the default grid."""
    seconds, fit = timed(lambda: case.fit(bvcr.CrossValidation(method="dr", folds=4)))
    return seconds, fit.tuning().height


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

    warm_up = bvcr.CrossValidation(method="dr", folds=2, grid=[bvcr.Penalty(time=1, modifier=1)])
    workload("readmission", WARM_UP_ROWS).fit(warm_up)
    tuned, single = footprint("readmission", cross_validate), footprint("readmission", fit_once)
    dr_s, candidates = tuned.result
    yield ratio("dr, 4 folds: time over one fit", at_most=100, dr_s=dr_s, fit_s=fit_s, candidates=candidates)
    yield ratio("dr, 4 folds: peak over one fit's", at_most=1.5, dr_gb=tuned.peak, fit_gb=single.peak)
