"""The four workloads, with their varying effects, against the peer's plain Cox fit without them."""

from collections.abc import Iterator

from benchmarks import peer
from benchmarks.case import workload
from benchmarks.figure import Figure, median_ratio
from benchmarks.measure import in_turns

TARGETS = {"readmission": 0.07, "destination": 0.07, "continuous": 0.6, "registry": 0.5}
TURNS = 5


def run(full: bool) -> Iterator[Figure]:
    for name, target in TARGETS.items():
        case = workload(name)
        plain, peer_fit = case.constant(), peer.from_table(case)
        seconds = in_turns(TURNS, bvcr_s=case.fit, peer_s=peer_fit, constant_s=plain.fit)
        constant_s = seconds.pop("constant_s")
        figure = median_ratio(f"{name}: time over plain Cox", seconds, at_most=target)
        statistics = case.fit().statistics().select("rows", "iterations", "converged")
        yield Figure(f"{name}: fit", figure.details["bvcr_s"], "s", details=statistics.row(0, named=True))
        yield figure
        yield median_ratio(
            f"{name}, no varying term: time over plain Cox",
            {"bvcr_s": constant_s, "peer_s": seconds["peer_s"]},
            at_most=0.04 if name == "readmission" else None,
        )
        from_arrays = in_turns(2, bvcr_s=case.fit, peer_s=peer.from_arrays(case))
        yield median_ratio(f"{name}: time over plain Cox from arrays", from_arrays)
        error = abs(plain.fit().statistics()["loglik"].item() / peer_fit().loglik[-1] - 1)
        yield Figure(f"{name}: plain Cox loglik, relative difference", error, at_most=1e-8)
