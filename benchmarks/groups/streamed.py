"""Many millions of rows in unsorted Parquet files, within a budget of 2 GB. The largest needs about 35 GB of disk."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import bvcr
from benchmarks.case import ROWS, THREADS, WARM_UP_ROWS, workload
from benchmarks.figure import Figure, ratio
from benchmarks.measure import best_time, in_fresh_process, peak_gigabytes, timed
from bvcr.simulate.workload import PIECE_ROWS

STREAMED_ROWS, MOST_ROWS = 20_000_000, 100_000_000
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
        files = in_fresh_process(write_pieces, Path(folder), MOST_ROWS)
        for name, strata in (("by facility", "facility"), ("without strata", None)):
            yield from _against_memory(name, files[: STREAMED_ROWS // PIECE_ROWS], strata)
        fit_s, profile_s, peak = in_fresh_process(_fitted_and_profiled, files)
    details = {"fit_s": fit_s, "profile_s": profile_s}
    yield Figure(
        f"{MOST_ROWS:,} rows fitted and profiled: peak", peak, "GB", at_most=BUDGET_GB, details=details
    )


def _against_memory(name: str, files: list[Path], strata: str | None) -> Iterator[Figure]:
    seconds, peak = in_fresh_process(_streamed, files, strata)
    yield Figure(f"{STREAMED_ROWS:,} rows {name}: peak", peak, "GB", at_most=BUDGET_GB)
    yield ratio(
        f"{STREAMED_ROWS:,} rows {name}: time a row over in memory",
        at_most=3,
        streamed_us=1e6 * seconds / STREAMED_ROWS,
        in_memory_us=1e6 * in_fresh_process(_in_memory, 10 * ROWS["readmission"], strata),
        streamed_s=seconds,
    )


def _fit(files: list[Path], strata: str | None) -> tuple[float, "bvcr.Fit"]:
    """From the files to the result."""
    warm = workload("readmission", WARM_UP_ROWS).changed(strata=strata)
    warm.fit()
    return timed(lambda: warm.model.fit(files, None, THREADS, progress=False, memory=f"{BUDGET_GB}GB"))


def _streamed(files: list[Path], strata: str | None) -> tuple[float, float]:
    """Seconds, and the whole process's peak."""
    return _fit(files, strata)[0], peak_gigabytes()


def _fitted_and_profiled(files: list[Path]) -> tuple[float, float, float]:
    fit_s, fit = _fit(files, "facility")
    profile_s, table = timed(lambda: fit.profile(files, memory=f"{BUDGET_GB}GB"))
    events = fit.statistics()["events"].item()
    assert table["observed"].sum() == events and abs(table["expected"].to_numpy().sum() / events - 1) < 1e-8
    return fit_s, profile_s, peak_gigabytes()


def _in_memory(rows: int, strata: str | None) -> float:
    """Seconds a row, from a table that is loaded already."""
    return best_time(workload("readmission", rows).changed(strata=strata).fit) / rows
