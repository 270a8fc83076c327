"""The errors and warnings that users can catch, and help with wording them."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from bvcr.notes import Count, Note, Part


class Refusal(ValueError):
    """An error as a record. `option` names the reading option that would cure it, if one would."""

    def __init__(self, *parts: Part, option: str | None = None) -> None:
        self.note, self.option = Note(parts), option
        super().__init__(str(self.note))


class DataError(Refusal):
    """The data cannot be read, or do not suit the model."""


class ModelError(Refusal):
    """The model, the penalty or a request made of a fit is invalid."""


class FitWarning(UserWarning):
    """A result is doubtful. The summary and the report repeat the message."""

    def __init__(self, note: Note | str) -> None:
        self.note = Note.of(note) if isinstance(note, str) else note
        super().__init__(str(note))

    @property
    def code(self) -> str:
        """A short name that does not change between versions, such as "rows-dropped"."""
        return self.note.code


_kept: ContextVar[list[Note] | None] = ContextVar("kept", default=None)


@contextmanager
def keeping_warnings() -> Iterator[list[Note]]:
    """Gather this thread's warnings in place of raising them. `catch_warnings` would take other threads' too."""
    notes: list[Note] = []
    token = _kept.set(notes)
    try:
        yield notes
    finally:
        _kept.reset(token)


def warn(notes: Iterable[Note]) -> None:
    """Raise each note once as a FitWarning, at the line that called into bvcr."""
    if (kept := _kept.get()) is not None:
        kept += notes
        return
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("bvcr."):
        frame, level = frame.f_back, level + 1
    for note in dict.fromkeys(notes):
        warnings.warn(FitWarning(note), stacklevel=level)


def suggest(name: object, known: Iterable[object]) -> str:
    """A sentence to append to an error: the nearest known name, or else the first few."""
    by_lower = {str(each).lower(): each for each in known}
    nearest = difflib.get_close_matches(str(name).lower(), by_lower, n=1)
    if nearest:
        return f" Did you mean {by_lower[nearest[0]]!r}?"
    return f" Choose from {listing(by_lower.values())}." if by_lower else ""


def listing(values: Iterable[object], most: int = 12) -> str:
    """The first values, quoted and joined by commas."""
    items = list(values)
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(repr(item) for item in items[:most]) + rest


def counted(count: int, noun: str) -> str:
    """'1 row', '2 rows'. In a warning, use a `Count`, which can be masked."""
    return Count(count, noun).text()
