"""Two threads against one, on many strata and on a single one."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.case import workload
from benchmarks.figure import Figure, holds, median_ratio
from benchmarks.measure import in_turns


def run(full: bool) -> Iterator[Figure]:
    readmission = workload("readmission")
    cases = {
        "readmission, many strata": readmission,
        "readmission, one stratum": readmission.changed(strata=None),
        "continuous, one stratum": workload("continuous"),
    }
    for name, case in cases.items():
        seconds = in_turns(5, one_s=partial(case.fit, threads=1), two_s=partial(case.fit, threads=2))
        yield median_ratio(f"{name}: speed-up on two threads", seconds, at_least=1.7)
        one, two = (case.fit(threads=threads)[case.cause] for threads in (1, 2))
        same = np.array_equal(one.params, two.params) and np.array_equal(one.covariance, two.covariance)
        yield holds(f"{name}: identical results", same)
