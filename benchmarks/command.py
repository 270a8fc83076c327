"""The `bvcr` command, watched from inside its process. bvcr and Numba must not be imported before it runs."""

import io
import os
import runpy
import sys
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from pathlib import Path

from benchmarks.measure import in_fresh_process, peak_gigabytes, timed

EXECUTABLE = Path(sys.executable).with_name("bvcr")


@dataclass(frozen=True)
class Run:
    seconds: float
    messages: str
    compilations: int
    peak: float


def run_command(arguments: list[str], environment: dict[str, str], installed_in: Path | None = None) -> Run:
    """Run `bvcr` in a fresh process, from the copy of the package under `installed_in` if that is given."""
    seconds, observed = timed(lambda: in_fresh_process(_watch, arguments, environment, installed_in))
    return Run(seconds, *observed)


def _watch(
    arguments: list[str], environment: dict[str, str], installed_in: Path | None
) -> tuple[str, int, float]:
    os.environ.update(environment)
    if installed_in:
        sys.path.insert(0, str(installed_in))
    from numba.core import event

    sys.argv = [str(EXECUTABLE), *arguments]
    messages = io.StringIO()
    with (
        event.install_recorder("numba:compile") as recorder,
        redirect_stdout(io.StringIO()),
        redirect_stderr(messages),
    ):
        try:
            runpy.run_path(str(EXECUTABLE), run_name="__main__")
        except SystemExit as stop:
            if stop.code:
                raise RuntimeError(f"bvcr exited with status {stop.code}: {messages.getvalue()}") from None
    return messages.getvalue(), sum(each.is_start for _, each in recorder.buffer), peak_gigabytes()
