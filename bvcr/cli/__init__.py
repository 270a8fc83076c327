"""The `bvcr` command. Nothing heavy is imported until the arguments have been read."""

import signal
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from bvcr.cli import console
from bvcr.cli.job import Job
from bvcr.cli.parser import make_parser
from bvcr.cli.signals import Terminated, unwinding_on_signals
from bvcr.errors import DataError, ModelError
from bvcr.runtime.process import tune_for_one_command

BAD_INPUT = 2
SIGNALLED = 128  # plus the signal's number, as shells report it
OLD_PROCESSOR = "Missing required CPU features"  # polars' last words before an illegal instruction


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status. Without `argv`, the process is taken to be the command's own."""
    if argv is None:
        tune_for_one_command()
    console.prepare_streams()
    try:
        arguments = make_parser().parse_args(argv)
    except SystemExit as stop:
        return int(stop.code or 0)
    try:
        with unwinding_on_signals(), console.collecting_warnings(at_once=True):
            _import_polars()
            job = Job(arguments, sys.argv[1:] if argv is None else argv)
            status = job.run(import_module(f"bvcr.cli.{arguments.command}").run)
        if job.refused:
            console.tell(f"--strict: these warnings are not allowed: {','.join(job.refused)}")
        return status
    except KeyboardInterrupt as stop:
        console.tell("interrupted.")
        return SIGNALLED + (stop.number if isinstance(stop, Terminated) else signal.SIGINT)
    except (DataError, ModelError) as error:
        console.tell(f"error: {error}")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        console.tell(f"error: {place}{error.strerror or error}.")
    except MemoryError:
        console.tell(
            "error: Out of memory. Use fewer rows or parameters, or give bvcr fit a --memory budget."
        )
    return BAD_INPUT


def _import_polars() -> None:
    warnings.filterwarnings("error", OLD_PROCESSOR, RuntimeWarning)
    try:
        import_module("polars")
    except RuntimeWarning as warning:
        if OLD_PROCESSOR not in str(warning):
            raise
        raise OSError(
            "This processor lacks instructions, such as AVX2, that polars' usual build needs. "
            'Install the one for older processors: pip install "polars[rtcompat]"'
        ) from None
