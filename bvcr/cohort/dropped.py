"""Tell a caller how many rows are usable as soon as that is known, so that it can stop before any long work."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bvcr.cohort.survey import Survey

Watcher = Callable[[int, int, str], None]  # takes the rows read, those used, and why the others are not
_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watching_rows(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def rows_are_watched() -> bool:
    return _watcher.get() is not None


def report_rows(read: int, used: int, reason: str) -> None:
    if watcher := _watcher.get():
        watcher(read, used, reason)


def report_survey(survey: "Survey") -> None:
    reasons = [f"missing {column!r}" for column in survey.missing] + ["weight of zero"] * bool(
        survey.weightless
    )
    report_rows(survey.rows_read, survey.rows, ", ".join(reasons))
