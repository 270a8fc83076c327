"""A thousand rare diagnosis flags among the adjusters, with `"auto"`."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl

from benchmarks import peer
from benchmarks.case import Case, footprint, workload
from benchmarks.figure import Figure, median_ratio
from benchmarks.measure import in_turns

ROWS, FLAGS, PREVALENCE = 200_000, 1_000, 0.005


def with_flags(case: Case) -> Case:
    random, rows = np.random.default_rng(1), case.table.height
    flags = [pl.Series(f"dx{index}", random.random(rows) < PREVALENCE, pl.Int8) for index in range(FLAGS)]
    return case.changed(*flags, fixed=[*case.model.fixed, *(each.name for each in flags)])


def fit_with_flags(case: Case) -> None:
    with_flags(case).fit("auto")


def run(full: bool) -> Iterator[Figure]:
    name, case = f"{ROWS:,} rows, {FLAGS:,} flags", with_flags(workload("readmission", ROWS))
    seconds = in_turns(3, bvcr_s=partial(case.fit, "auto"), peer_s=peer.from_table(workload("readmission")))
    yield median_ratio(f"{name}: time over plain Cox of readmission", seconds, at_most=0.8)
    yield Figure(f"{name}: peak", footprint("readmission", fit_with_flags, ROWS).peak, "GB", at_most=2)
