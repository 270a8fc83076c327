"""A table as numbered pieces, on which tasks run one by one: whole in memory, or in scratch files.

Every table has a column "row", by which each piece is sorted. A task is called as task(table, run, *own), where
`own` are the values that were shared for its piece. It is not called for an empty piece, unless that is the whole.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl

from bvcr.backends.chunks import RowRange
from bvcr.backends.messages import Message, pack, unpack
from bvcr.backends.scratch import Bins
from bvcr.errors import DataError
from bvcr.runtime.threads import Mapper

Found = TypeVar("Found")
Own = Sequence[tuple[Any, ...]] | None  # for each piece, what `PiecedTable.share` returned
Step = Callable[..., tuple[pl.DataFrame | None, Found]]  # gives a new table, if any, and what it found


@dataclass(frozen=True)
class Route:
    """`choose` gives each row of a table the number of its next piece."""

    pieces: int
    choose: Callable[[pl.DataFrame], np.ndarray]

    @classmethod
    def by_row(cls, rows: int, piece_rows: int) -> "Route":
        """Back into the order of the data, which have so many rows."""
        pieces = max(-(-rows // piece_rows), 1)
        return cls(pieces, partial(_range_of_row, piece_rows=piece_rows, last=pieces - 1))

    def messages(self, table: pl.DataFrame) -> Iterator[Message]:
        numbers = self.choose(table)
        order = np.argsort(numbers, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            if len(rows):
                yield int(numbers[rows[0]]), pack(table if len(rows) == table.height else table[rows])


class PiecedTable(ABC):
    count: int
    is_remote = False  # so that what is shared gets copied

    @abstractmethod
    def results(self, task: Callable[..., Found], own: Own = None) -> Iterator[tuple[int, Found]]:
        """Each piece's number and result, in order."""

    @abstractmethod
    def step(
        self, task: Step[Found], own: Own = None, route: Route | None = None
    ) -> tuple["PiecedTable", list[Found]]:
        """The tables that the task makes, which take the place of these. Without a route, each keeps its number."""

    def share(self, value: object) -> Any:
        return value

    def regroup(self, route: Route) -> "PiecedTable":
        return self.step(_unchanged, route=route)[0]

    def tables(self) -> Iterator[pl.DataFrame]:
        return (table for _, table in self.results(_itself))


class Whole(PiecedTable):
    """One piece, in memory, which has no use for routes."""

    count = 1

    def __init__(self, table: pl.DataFrame, run: Mapper) -> None:
        self._table, self._run = table, run

    def results(self, task: Callable[..., Found], own: Own = None) -> Iterator[tuple[int, Found]]:
        yield 0, task(self._table, self._run, *(own[0] if own else ()))

    def step(
        self, task: Step[Found], own: Own = None, route: Route | None = None
    ) -> tuple[PiecedTable, list[Found]]:
        ((_, (table, found)),) = self.results(task, own)
        return Whole(pl.DataFrame() if table is None else table, self._run), [found]


class Spooled(PiecedTable):
    """In scratch files, of which one piece at a time is in memory. `stems` gives unused names for such files."""

    def __init__(
        self,
        source: Bins | Callable[[], Generator[pl.DataFrame, None, None]],
        pieces: int,
        stems: Iterator[Path],
        run: Mapper,
    ) -> None:
        self._source, self.count, self._stems, self._run = source, pieces, stems, run

    @classmethod
    def reading(cls, rows: RowRange, expected: int, piece_rows: int, folder: Path, run: Mapper) -> "Spooled":
        """Still in the data's own files. The first step counts the pieces, and must find the `expected` rows."""
        stems = (folder / f"step-{number}" for number in count())
        return cls(partial(_slices, rows, expected, piece_rows), 0, stems, run)

    def results(
        self, task: Callable[..., Found], own: Own = None
    ) -> Generator[tuple[int, Found], None, None]:
        with closing(self._tables()) as tables:
            for number, table in enumerate(tables):
                if table.height:
                    yield number, task(table, self._run, *(own[number] if own else ()))

    def step(
        self, task: Step[Found], own: Own = None, route: Route | None = None
    ) -> tuple[PiecedTable, list[Found]]:
        bins, findings, pieces = Bins(next(self._stems)), [], self.count
        with closing(self.results(task, own)) as results:
            for number, (table, found) in results:
                if table is not None:
                    bins.add(number, route.messages(table) if route else [(number, pack(table))])
                findings.append(found)
                pieces = max(pieces, number + 1)
                del table
        if isinstance(self._source, Bins):
            self._source.remove()
        return Spooled(bins, route.pieces if route else pieces, self._stems, self._run), findings

    def _tables(self) -> Generator[pl.DataFrame, None, None]:
        if isinstance(self._source, Bins):
            yield from map(joined, map(self._source.contents, range(self.count)))
        else:
            yield from self._source()


def joined(contents: Iterable[bytes]) -> pl.DataFrame:
    """A piece, from the messages that it was sent."""
    tables = [unpack(content) for content in contents]
    if not tables:
        return pl.DataFrame()
    table = pl.concat(tables, rechunk=True)
    del tables
    return table if table["row"].is_sorted() else table.sort("row", maintain_order=True)


def _slices(rows: RowRange, expected: int, most: int) -> Generator[pl.DataFrame, None, None]:
    read = 0
    with closing(rows.chunks()) as chunks:
        for chunk in chunks:
            read += chunk.height
            yield from chunk.iter_slices(most)
    if read != expected:
        raise DataError(
            f"The data had {expected:,} rows, and then {read:,}: they changed while they were being read, or the "
            "reading was interrupted. Use a copy that nothing else writes to."
        )


def _range_of_row(table: pl.DataFrame, piece_rows: int, last: int) -> np.ndarray:
    return np.minimum(table["row"].to_numpy() // piece_rows, last)


def _unchanged(table: pl.DataFrame, run: Mapper) -> tuple[pl.DataFrame, None]:
    return table, None


def _itself(table: pl.DataFrame, run: Mapper) -> pl.DataFrame:
    return table
