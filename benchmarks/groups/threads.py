"""Two threads against one, on many strata and on a single one."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.case import workload
from benchmarks.figure import Figure, holds, ratio
from benchmarks.measure import best_time


def run(full: bool) -> Iterator[Figure]:
    readmission = workload("readmission")
    cases = {
        "readmission, many strata": readmission,
        "readmission, one stratum": readmission.changed(strata=None),
        "continuous, one stratum": workload("continuous"),
    }
    for name, case in cases.items():
        one_s, two_s = (best_time(partial(case.fit, threads=threads)) for threads in (1, 2))
        yield ratio(f"{name}: speed-up on two threads", at_least=1.7, one_s=one_s, two_s=two_s)
        one, two = (case.fit(threads=threads)[case.cause] for threads in (1, 2))
        same = np.array_equal(one.params, two.params) and np.array_equal(one.covariance, two.covariance)
        yield holds(f"{name}: identical results", same)
