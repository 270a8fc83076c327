"""Checks of rows whose warnings and errors are the same whether the rows come whole or in pieces.

Every piece makes the same checks in the same order, those that it passes too, until one refuses it. So the
pieces' lists add item by item, and the first refusal in the sum has been looked for in every piece.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import partial, reduce
from itertools import zip_longest
from operator import add
from typing import Any, TypeVar

import polars as pl

from bvcr.errors import DataError, keeping_warnings, warn
from bvcr.notes import Count, Note

KEPT_ROWS = 6  # one more than a message names, so that it knows of the others
NO_ROWS = pl.Series(dtype=pl.UInt32)

Outcome = TypeVar("Outcome")
Complaint = Callable[
    ..., None
]  # raises a DataError or warns. Its only `Count` is that of the rows it is given


def check(complain: Complaint, rows: pl.Series, values: pl.Series | None = None, tolerated: int = 0) -> None:
    """Call complain(rows), if more than are `tolerated`; or complain(rows, distinct values), if each has a value."""
    found = replace(Offences.of(complain, rows, values), tolerated=tolerated)
    if (made := _made.get()) is None:
        found.report()
        return
    made.append(found)
    try:
        with keeping_warnings():
            found.report()
    except DataError:
        raise _Refused from None


def pass_check() -> None:
    """In place of a check that is known to find nothing in these rows."""
    check(warn, NO_ROWS)


@dataclass(frozen=True)
class Offences:
    """What one check found."""

    complain: Complaint
    count: int
    rows: pl.Series  # the first few
    values: pl.DataFrame | None  # each distinct "value", with the first "row" that has it
    tolerated: int = 0

    @classmethod
    def of(cls, complain: Complaint, rows: pl.Series, values: pl.Series | None) -> "Offences":
        if rows.is_empty():
            return cls(complain, 0, rows, None)
        table = None if values is None else _distinct(pl.DataFrame({"row": rows, "value": values}))
        return cls(complain, len(rows), rows.bottom_k(KEPT_ROWS), table)

    def __add__(self, other: "Offences") -> "Offences":
        if not (self.count and other.count):
            return self if self.count else other
        tables = [each.values for each in (self, other) if each.values is not None]
        rows = pl.concat([self.rows, other.rows]).bottom_k(KEPT_ROWS)
        return replace(
            self,
            count=self.count + other.count,
            rows=rows,
            values=_distinct(pl.concat(tables)) if tables else None,
        )

    def report(self) -> None:
        if self.count <= self.tolerated:
            return
        try:
            with keeping_warnings() as notes:
                self.complain(self.rows, *([] if self.values is None else [self.values["value"]]))
        except DataError as error:
            raise DataError(*self._recounted(error.note).parts) from None
        warn(list(map(self._recounted, notes)))

    def _recounted(self, note: Note) -> Note:
        parts = (Count(self.count, part.noun) if isinstance(part, Count) else part for part in note.parts)
        return Note.of(*parts, code=note.code)


@dataclass(frozen=True)
class Checks:
    """All that a task has to say: its checks, and its warnings that count nothing."""

    made: list[Offences] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)

    def __add__(self, other: "Checks") -> "Checks":
        pairs = zip_longest(self.made, other.made)
        made = [reduce(add, (each for each in pair if each is not None)) for pair in pairs]
        return Checks(made, list(dict.fromkeys(self.notes + other.notes)))

    def report(self, said: set[Note]) -> None:
        """Raise the first refusal, after the warnings before it that are not among those `said`."""
        try:
            with keeping_warnings() as notes:
                for each in self.made:
                    each.report()
                warn(self.notes)
        finally:
            warn_once(notes, said)


def warn_once(notes: Iterable[Note], said: set[Note]) -> None:
    new = [note for note in notes if note not in said]
    said.update(new)
    warn(new)


def checked(task: Callable[..., Outcome]) -> Callable[..., tuple[Outcome | None, Checks]]:
    """The task, with its checks put off until they are reported. If one refuses, there is no outcome."""
    return partial(_run_checked, task)


class _Refused(Exception):
    pass


_made: ContextVar[list[Offences] | None] = ContextVar("made", default=None)


def _run_checked(task: Callable[..., Outcome], *arguments: Any) -> tuple[Outcome | None, Checks]:
    made: list[Offences] = []
    outcome, token = None, _made.set(made)
    try:
        with keeping_warnings() as notes, suppress(_Refused):
            outcome = task(*arguments)
    finally:
        _made.reset(token)
    return outcome, Checks(made, notes)


def _distinct(values: pl.DataFrame) -> pl.DataFrame:
    return values.sort("row").unique("value", keep="first", maintain_order=True)
