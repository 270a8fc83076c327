"""The four workloads, with their varying effects, against the peer's plain Cox fit without them."""

from collections.abc import Iterator

from benchmarks import peer
from benchmarks.case import workload
from benchmarks.figure import Figure, ratio
from benchmarks.measure import timed

TARGETS = {"readmission": 0.12, "destination": 0.12, "continuous": 1.5, "registry": 1.0}


def run(full: bool) -> Iterator[Figure]:
    for name, target in TARGETS.items():
        case = workload(name)
        ours = case.fit_seconds()
        yield Figure(
            f"{name}: fit",
            ours,
            "s",
            details=case.fit().statistics().select("rows", "iterations", "converged").row(0, named=True),
        )
        peer_fit = peer.from_table(case)
        first_seconds, theirs = timed(peer_fit)
        table_seconds = min(first_seconds, peer.seconds(peer_fit))
        yield ratio(
            f"{name}: time over plain Cox from a table", at_most=target, bvcr_s=ours, peer_s=table_seconds
        )
        array_seconds = peer.seconds(peer.from_arrays(case))
        yield ratio(f"{name}: time over plain Cox from arrays", bvcr_s=ours, peer_s=array_seconds)

        plain = case.changed(varying=(), modifier=None, fixed=[*case.model.varying, *case.model.fixed])
        error = abs(plain.fit().statistics()["loglik"].item() / theirs.loglik[-1] - 1)
        yield Figure(f"{name}: plain Cox loglik, relative difference", error, at_most=1e-8)
