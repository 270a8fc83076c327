"""Divide a scanned table into splits that workers can read independently."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import ceil
from typing import Any

import polars as pl

from bvcr.backends.chunks import count_rows
from bvcr.cohort.clean import Columns
from bvcr.errors import DataError
from bvcr.model import Source
from bvcr.reading import Table, files, scan
from bvcr.reading.conversion import is_text
from bvcr.reading.paths import common_format
from bvcr.reading.raw import refuse_many_rows
from bvcr.reading.remembered import with_remembered
from bvcr.reading.roles import Wanted
from bvcr.reading.stacking import read_files


@dataclass(frozen=True)
class Split:
    """Rows of one of the queries. `length` is None for all of them."""

    query: int
    offset: int
    length: int | None
    first: int  # the first row's number in the whole table


def divide(data: Any, table: Table, columns: Columns, readers: int) -> tuple[list[pl.LazyFrame], list[Split]]:
    """Queries that together give the table, and splits of them that are at most one reader's share."""
    return divide_scan(data, table.frame, columns.sources, None, readers)


def divide_scan(
    data: Any,
    frame: pl.LazyFrame,
    wanted: Sequence[Wanted],
    remembered: Mapping[str, object] | None,
    readers: int,
) -> tuple[list[pl.LazyFrame], list[Split]]:
    """As `divide`, for the frame of scan(data, wanted, remembered)."""
    if isinstance(data, pl.LazyFrame):  # it may give its rows in another order each time it is run
        return [frame], [Split(0, 0, None, 0)]
    queries = _file_by_file(data, frame.collect_schema(), wanted, remembered) or [frame]
    counts = [count_rows(query) for query in queries]
    refuse_many_rows(sum(counts))
    share, first = ceil(max(sum(counts), 1) / readers), 0
    splits: list[Split] = []
    for query, count in enumerate(counts):
        for offset in range(0, max(count, 1), share):
            splits.append(Split(query, offset, share, first + offset))
        first += count
    return queries, splits


def _file_by_file(
    data: Any, schema: pl.Schema, wanted: Sequence[Wanted], remembered: Mapping[str, object] | None
) -> list[pl.LazyFrame]:
    """A query for each file, since polars slices stacked files by reading all that come before.

    None, unless a file alone is sure to be read as it is among the others. So no text may be parsed.
    """
    paths = files(data)
    if len(paths) < 2:
        return []
    source = data if isinstance(data, Source) else Source(data)
    if common_format(paths, source) not in ("parquet", "arrow"):
        return []
    stored = read_files(with_remembered(source, remembered), wanted).frame.collect_schema()
    if all(is_text(schema[key]) for key in stored if is_text(stored[key])):
        with suppress(DataError):
            queries = [scan(replace(source, path=path), wanted, remembered).frame for path in paths]
            if all(query.collect_schema() == schema for query in queries):
                return queries
    return []
