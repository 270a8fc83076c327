"""Standard output for results, and standard error for everything else."""

import io
import os
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TextIO

from bvcr.cli.job import current_job
from bvcr.errors import FitWarning
from bvcr.notes import Note, WarningText
from bvcr.results.text import printable


def prepare_streams() -> None:
    """Write a character that the terminal lacks as an escape, and let no write fall short in silence."""
    out = sys.stdout
    if isinstance(out, io.TextIOWrapper) and isinstance(out.buffer, io.FileIO):
        # With PYTHONUNBUFFERED there is no buffer to write the rest after a short write, and so meet the error.
        sys.stdout = open(out.fileno(), "w", encoding=out.encoding, closefd=False)  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def show(text: str) -> None:
    with until_closed(sys.stdout):
        print(text, flush=True)


def tell(message: str) -> None:
    with until_closed(sys.stderr):
        print(f"bvcr: {printable(message)}", file=sys.stderr, flush=True)


def warn(messages: Iterable[str]) -> None:
    """Tell them, and count them for `--strict` and the manifest. They are masked already."""
    texts = [each if isinstance(each, WarningText) else WarningText(each) for each in messages]
    current_job().add_warnings(texts)
    for text in texts:
        tell(f"warning: {text} [{text.code}]")


@contextmanager
def until_closed(stream: TextIO) -> Iterator[None]:
    """A reader that has seen enough, as `head` has, is no error. What is still buffered goes nowhere."""
    try:
        yield
    except BrokenPipeError:
        _discard(stream)
    except OSError:
        try:
            stream.flush()
        except OSError:  # it would fail once more as Python exits, with a status of its own
            _discard(stream)
        raise


def _discard(stream: TextIO) -> None:
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


@contextmanager
def collecting_warnings(at_once: bool = False) -> Iterator[list[Note]]:
    """Gather the note of every FitWarning, and tell it too if `at_once`. Other warnings are shown as usual."""
    notes: list[Note] = []
    with warnings.catch_warnings():
        usual = warnings.showwarning

        def collect(message: Warning | str, category: type[Warning], *place: object) -> None:
            if not isinstance(message, FitWarning):
                usual(message, category, *place)  # type: ignore[arg-type]
            elif message.note not in notes:
                notes.append(message.note)
                if at_once:
                    from bvcr.results.masking import mask_notes

                    warn(mask_notes([message.note], None, current_job().min_cell))

        warnings.simplefilter("always", FitWarning)
        warnings.showwarning = collect  # type: ignore[assignment]
        yield notes
