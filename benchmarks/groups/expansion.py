"""The same models fitted by the peer on expanded rows: agreement of the answers, and the speed-up."""

from collections.abc import Iterator
from statistics import median

import numpy as np

from benchmarks.case import ROWS, Case, workload
from benchmarks.expand import Answer, fit_expanded, with_stated_knots
from benchmarks.figure import Figure, ratio
from benchmarks.measure import in_fresh_process, in_turns, peak_gigabytes, timed

# Workload, rows, and the speed-up to reach.
QUICK = [("readmission", 20_000, None), ("continuous", 1_000, None), ("registry", 3_000, None)]
SLOW = [("continuous", 4_000, 1_500), ("readmission", ROWS["readmission"], 350)]


def expand(case: Case) -> tuple[float, Answer, float]:
    return *timed(lambda: fit_expanded(case)), peak_gigabytes()


def run(full: bool) -> Iterator[Figure]:
    for name, rows, target in [*QUICK, *(SLOW if full else [])]:
        case = with_stated_knots(workload(name, rows))
        label = f"{name}, {rows:,} rows"
        fit, before = case.fit(), in_turns(5, bvcr_s=case.fit)
        seconds, theirs, peak = in_fresh_process(expand, case)  # once: it takes up to minutes
        ours = before["bvcr_s"] + in_turns(5, bvcr_s=case.fit)["bvcr_s"]
        yield ratio(
            f"{label}: speed-up over row expansion",
            at_least=target,
            peer_s=seconds,
            bvcr_s=median(ours),
            least=seconds / max(ours),
            most=seconds / min(ours),
            peer_gb=peak,
            expanded_rows=theirs.expanded_rows,
        )
        error = abs(fit.statistics()["loglik"].item() / theirs.loglik - 1)
        yield Figure(f"{label}: loglik, relative difference", error, at_most=1e-8)
        distance = np.abs((fit[case.cause].params - theirs.params) / theirs.se).max()
        yield Figure(f"{label}: estimates, largest difference", float(distance), "se", at_most=1e-3)
