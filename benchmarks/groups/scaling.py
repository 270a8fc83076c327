"""Time and memory at ten times the rows. A peak is the whole process's, with the input table."""

from collections.abc import Iterator

from benchmarks.case import ROWS, Case, footprint
from benchmarks.figure import Figure, ratio

# The smaller size, and the most gigabytes at ten times that.
SIZES = {"readmission": (ROWS["readmission"], 3.0), "continuous": (100_000, 1.5)}


def run(full: bool) -> Iterator[Figure]:
    for name, (rows, gigabytes) in SIZES.items():
        small, large = (footprint(name, Case.fit_seconds, size) for size in (rows, 10 * rows))
        yield ratio(
            f"{name}: time at ten times the rows", at_most=12, large_s=large.result, small_s=small.result
        )
        yield ratio(
            f"{name}: peak at ten times the rows", at_most=10, large_gb=large.peak, small_gb=small.peak
        )
        for size, use, target in ((rows, small, None), (10 * rows, large, gigabytes)):
            yield Figure(
                f"{name}, {size:,} rows: peak", use.peak, "GB", target, details={"before_gb": use.before}
            )
