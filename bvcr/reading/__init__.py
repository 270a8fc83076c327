"""Read the used columns of a file or table, typed by their roles.

A reader (`memory`, `columnar`, `delimited`, `workbook`, `statistical`) gives columns as they are stored;
`stacking` joins files; `conversion` types the columns, and leaves those that are text to `text`.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

from bvcr.errors import DataError, listing
from bvcr.model.source import Source
from bvcr.notes import Note
from bvcr.reading.conversion import typed_by_role
from bvcr.reading.failures import collect, reading
from bvcr.reading.memory import open_table
from bvcr.reading.missing import MissingCodes
from bvcr.reading.paths import list_files
from bvcr.reading.raw import RawTable, Stored, by_position, label_key, locate, name_key
from bvcr.reading.remembered import Decisions, with_remembered
from bvcr.reading.roles import Role, Wanted
from bvcr.reading.stacking import has_exact_names, names_in_files, read_files
from bvcr.runtime.forks import refuse_fork

__all__ = ["Table", "collect", "column_names", "files", "label_key", "present_columns", "reading", "scan"]

_NO_OPTIONS = Source(".")


@dataclass(frozen=True)
class Table:
    """The wanted columns, named by `Wanted.key`, in the source's row order. NaN may still stand for null."""

    frame: pl.LazyFrame
    notes: tuple[Note, ...] = ()  # to be raised as FitWarnings
    stored: Mapping[str, pl.DataType] = field(default_factory=dict)  # by key: each type before its conversion
    decisions: Decisions = field(default_factory=dict)  # for a fit to remember, beside its options
    is_query: bool = False  # whether the data are a LazyFrame, whose length no file gives


def scan(data: Any, wanted: Sequence[Wanted], remembered: Mapping[str, object] | None = None) -> Table:
    """At least one column of `data`. Parquet, Arrow and regular UTF-8 text files stay on disk.

    `remembered` are the options of a fit's `Source`, for the new rows that it is given.
    """
    refuse_fork()
    source = _source(data)
    options = with_remembered(source or _NO_OPTIONS, remembered)
    with reading():
        read = partial(_from_files, options) if source else partial(_from_memory, open_table(data), options)
        table = _without_zones(read, list(dict.fromkeys(wanted)))
    return replace(table, is_query=isinstance(data, pl.LazyFrame))


def column_names(
    data: Any, remembered: Mapping[str, object] | None = None, expected: Sequence[str] = ()
) -> list[str]:
    """The names as the data spell them. The `expected` names help to find a file's header or sheet."""
    refuse_fork()
    source = _source(data)
    with reading():
        if source:
            return names_in_files(with_remembered(source, remembered), expected)
        return list(open_table(data).names)


def present_columns(
    data: Any,
    optional: Sequence[Wanted],
    remembered: Mapping[str, object] | None,
    wanted: Sequence[Wanted] = (),
) -> list[Wanted]:
    """Those of the `optional` columns that `scan` would find beside the `wanted` ones."""
    names = column_names(data, remembered, [each.column for each in (*wanted, *optional)])
    source = _source(data)
    if source is None or has_exact_names(with_remembered(source, remembered)):
        return [each for each in optional if each.column in names]
    return [each for each in optional if name_key(each.column) in map(name_key, names)]


def files(data: Any) -> list[Path]:
    """The files in the order of their rows; none for a table in memory."""
    source = _source(data)
    return list_files(source).files if source else []


def _without_zones(read: Callable[[Sequence[Wanted]], Table], wanted: Sequence[Wanted]) -> Table:
    """The dates of follow-up in UTC if they all have time zones, and otherwise on their wall clocks."""
    table = read(wanted)
    schema = table.frame.collect_schema()
    dates = [each for each in wanted if each.role is Role.DATE and schema[each.key].is_temporal()]
    zoned = [each for each in dates if getattr(schema[each.key], "time_zone", None)]
    if not zoned:
        return table
    if zoned == dates:
        naive = (pl.col(each.key).dt.replace_time_zone(None) for each in zoned)
        return replace(table, frame=table.frame.with_columns(naive))
    read_as = {each: Wanted(each.column, Role.AXIS) if each in zoned else each for each in wanted}
    again = list(dict.fromkeys(read_as.values()))
    wall_clocks = read(again).frame  # an axis keeps its wall clock
    note = Note.of(
        f"There is a time zone in {listing(each.column for each in zoned)} but none in "
        f"{listing(each.column for each in dates if each not in zoned)}, so follow-up was taken between wall "
        "clocks, and may be off by hours. Give a zone to all of these columns, or to none.",
        code="time-zones",
    )
    frame = by_position(wall_clocks, {each: again.index(read_as[each]) for each in wanted})
    return replace(table, frame=frame, notes=(*table.notes, note))


def _typed(stored: Stored, wanted: Sequence[Wanted], options: Source) -> Table:
    notes = list(stored.notes)
    decisions = dict(stored.decisions)
    frame = typed_by_role(stored, wanted, options, notes, decisions)
    return Table(frame, tuple(dict.fromkeys(notes)), dict(stored.frame.collect_schema()), decisions)


def _from_files(source: Source, wanted: Sequence[Wanted]) -> Table:
    return _typed(read_files(source, wanted), wanted, source)


def _from_memory(part: RawTable, options: Source, wanted: Sequence[Wanted]) -> Table:
    places = locate([each.column for each in wanted], part.names, part.exact_names, "the data")
    stored = part.select({each: places[each.column] for each in wanted})
    try:
        return _typed(
            replace(stored, frame=MissingCodes(options).remove(stored.frame, wanted)), wanted, options
        )
    except DataError as error:
        if error.option is None:
            raise
        raise DataError(f"{error} Source is for files: in a table, convert the column first.") from None


def _source(data: Any) -> Source | None:
    paths = data if isinstance(data, list | tuple) else [data]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return Source(data)
    return data if isinstance(data, Source) else None
