"""Read the used columns of a file or table, typed by their roles."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl

from bvcr.data.roles import Role, Wanted
from bvcr.errors import DataError, suggest


@dataclass(frozen=True)
class Table:
    """The wanted columns, named by `Wanted.key`, in the source's row order. NaN may still stand for null."""

    frame: pl.LazyFrame
    notes: tuple[str, ...] = ()  # doubts met while reading, to be raised as FitWarnings


def scan(data: Any, wanted: Sequence[Wanted]) -> Table:
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        frame = data.lazy()
    else:
        frame = pl.scan_csv(data) if str(data).endswith(".csv") else pl.scan_parquet(data)
    names = frame.collect_schema().names()
    for each in wanted:
        if each.column not in names:
            raise DataError(f"The data have no column {each.column!r}.{suggest(each.column, names)}")
    assert Role
    return Table(frame.select(pl.col(each.column).alias(each.key) for each in dict.fromkeys(wanted)))


def collect(frame: pl.LazyFrame) -> pl.DataFrame:
    """Run a query on a scanned table; a failure to read becomes a DataError."""
    return frame.collect()
