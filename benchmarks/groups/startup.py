"""The command line: its help, its first and second runs, a read-only install, and its peak memory."""

import compileall
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import bvcr
from benchmarks import peer
from benchmarks.case import ROWS, WARM_UP_ROWS, workload
from benchmarks.command import EXECUTABLE, run_command
from benchmarks.figure import Figure, holds, ratio
from benchmarks.measure import best_time, timed

MODEL_FILE = Path(__file__).parents[2] / "data_schemas" / "readmission.toml"
TURNS = 3


def process_seconds(*command: str | Path) -> float:
    return best_time(lambda: subprocess.run(command, check=True, capture_output=True))


def fit_arguments(folder: Path, rows: int) -> list[str]:
    """Both causes of a simulated extract, with the default penalty and the report."""
    data = folder / f"{rows}.parquet"
    bvcr.simulate.readmission(rows).write_parquet(data)
    return ["fit", str(data), "--model", str(MODEL_FILE), "--out", str(folder / "results")]


def read_only_seconds(folder: Path, arguments: list[str]) -> float:
    """A run that can write no cache. A file stands where each cache would go, which stops even root."""
    package = folder / "installed" / "bvcr"
    shutil.copytree(Path(bvcr.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for source in list(package.rglob("*.py")):
        source.with_name("__pycache__").touch()
    blocked = str(package / "__pycache__")
    environment = {"HOME": blocked, "XDG_CACHE_HOME": blocked, "NUMBA_CACHE_DIR": ""}
    return run_command(arguments, environment, package.parent).seconds


def whole_command(arguments: list[str], environment: dict[str, str]) -> Iterator[Figure]:
    """In turns with the peer's plain Cox fit of one cause, since the machine's speed drifts."""
    peer_fit, name = peer.from_table(workload("readmission")), "bvcr fit on readmission, both causes"
    pairs = [(run_command(arguments, environment), timed(peer_fit)[0]) for _ in range(TURNS)]
    ratios = [ours.seconds / theirs for ours, theirs in pairs]
    yield Figure(name, median(ours.seconds for ours, _ in pairs), "s")
    spread = {"least": min(ratios), "most": max(ratios)}
    yield Figure(f"{name}: over plain Cox", median(ratios), "x", at_most=1.0, details=spread)
    yield Figure(f"{name}: peak", max(ours.peak for ours, _ in pairs), "GB", at_most=1.5)


def run(full: bool) -> Iterator[Figure]:
    compileall.compile_dir(Path(bvcr.__file__).parent, quiet=1)  # as pip does, unless the install is editable
    help_s, polars_s = (
        process_seconds(EXECUTABLE, "--help"),
        process_seconds(sys.executable, "-c", "import polars"),
    )
    yield ratio("bvcr --help: time over importing polars", at_most=1, help_s=help_s, polars_s=polars_s)
    with TemporaryDirectory() as name:
        folder = Path(name)
        cache = {"NUMBA_CACHE_DIR": str(folder / "kernels")}
        small = fit_arguments(folder, WARM_UP_ROWS)
        first, second = run_command(small, cache), run_command(small, cache)
        yield Figure(
            "first bvcr fit", first.seconds, "s", at_most=12.7, details={"compiled": first.compilations}
        )
        yield holds("first bvcr fit: says that it compiles", "compil" in first.messages.lower())
        yield Figure("second bvcr fit", second.seconds, "s")
        yield Figure("second bvcr fit: functions compiled", second.compilations, at_most=0)
        yield from whole_command(fit_arguments(folder, ROWS["readmission"]), cache)
        yield Figure("bvcr fit from a read-only install", read_only_seconds(folder, small), "s")
