"""Twenty million rows in unsorted Parquet files, fitted within a budget of 2 GB."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import bvcr
from benchmarks.case import ROWS, THREADS, WARM_UP_ROWS, workload
from benchmarks.figure import Figure, ratio
from benchmarks.measure import best_time, in_fresh_process, peak_gigabytes, timed

STREAMED_ROWS = 20_000_000
BUDGET_GB = 2


def write_pieces(folder: Path, rows: int) -> list[Path]:
    """Simulate readmissions into one Parquet file a piece."""
    files = []
    for number, piece in enumerate(bvcr.simulate.pieces("readmission", rows)):
        files.append(folder / f"{number:04}.parquet")
        piece.write_parquet(files[-1], compression="lz4")
    return files


def run(full: bool) -> Iterator[Figure]:
    with TemporaryDirectory() as folder:
        files = in_fresh_process(write_pieces, Path(folder), STREAMED_ROWS)
        seconds, peak = in_fresh_process(_streamed, files)
    yield Figure(f"{STREAMED_ROWS:,} rows streamed: peak", peak, "GB", at_most=BUDGET_GB)
    yield ratio(
        "streamed over in-memory time a row",
        at_most=3,
        streamed_us=1e6 * seconds / STREAMED_ROWS,
        in_memory_us=1e6 * in_fresh_process(_in_memory, 10 * ROWS["readmission"]),
        streamed_s=seconds,
    )


def _streamed(files: list[Path]) -> tuple[float, float]:
    """Seconds from the files to the result, and the whole process's peak."""
    warm = workload("readmission", WARM_UP_ROWS)
    warm.fit()
    seconds, _ = timed(lambda: warm.model.fit(files, None, THREADS, progress=False, memory=f"{BUDGET_GB}GB"))
    return seconds, peak_gigabytes()


def _in_memory(rows: int) -> float:
    """Seconds a row, from a table that is loaded already."""
    return best_time(workload("readmission", rows).fit) / rows
