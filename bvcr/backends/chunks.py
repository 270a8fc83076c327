"""Read a table a chunk at a time, with polars' streaming engine."""

from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass

import polars as pl

from bvcr import limits
from bvcr.backends.budget import table_bytes
from bvcr.cohort.clean import Columns, faults_of, refuse_rows, tidy
from bvcr.cohort.survey import Survey, add_surveys, take_survey
from bvcr.reading import reading
from bvcr.reading.raw import refuse_many_rows
from bvcr.runtime.settings import SharedSetting
from bvcr.runtime.threads import Mapper

CHUNK_ROWS = 250_000
CHUNK_BYTES = 40_000_000
_MORSEL_VARIABLES = ("POLARS_IDEAL_MORSEL_SIZE", "POLARS_STREAMING_CHUNK_SIZE")  # in polars 2, and in 1


@contextmanager
def _restoring_morsel_size() -> Iterator[None]:
    """Only this one setting. `pl.Config` would restore all, and undo what the user has set meanwhile."""
    settings = pl.Config.state(if_set=True, env_only=True)
    size = next((settings[name] for name in _MORSEL_VARIABLES if name in settings), None)
    try:
        yield
    finally:
        pl.Config.set_streaming_chunk_size(int(size) if size else None)


_users_morsel_size = SharedSetting(_restoring_morsel_size)


def count_rows(frame: pl.LazyFrame) -> int:
    with reading():
        try:
            return int(frame.select(pl.len()).collect(engine="streaming").item())
        except pl.exceptions.InvalidOperationError as error:
            if "`u128` to `u32`" in str(error):  # the count itself has overflowed
                refuse_many_rows(limits.ROWS + 1)
            raise


@dataclass(frozen=True)
class RowRange:
    """Consecutive rows of a scanned table, from its row `first`."""

    frame: pl.LazyFrame
    columns: Columns
    first: int = 0

    def chunks(self) -> Generator[pl.DataFrame, None, None]:
        """The tidy rows, in at least one chunk. Polars' morsel size is changed until this ends or is closed."""
        first = self.first
        for batch in self._batches():
            refuse_many_rows(first + batch.height)
            # Numbering the rows inside the streaming query would add a stage with queues of its own.
            query = tidy(batch.lazy(), self.columns).with_columns(pl.col("row") + first)
            yield query.collect(engine="in-memory")
            first += batch.height

    def _batches(self) -> Iterator[pl.DataFrame]:
        """Polars queues morsels of rows for each of its threads, so their size sets how far it reads ahead."""
        schema = self.frame.collect_schema()
        rows = min(CHUNK_ROWS, CHUNK_BYTES // table_bytes(schema))
        with reading(), _users_morsel_size:
            pl.Config.set_streaming_chunk_size(max(rows // (4 * pl.thread_pool_size()), 100))
            batches = iter(self.frame.collect_batches(chunk_size=rows))
            yield next(batches, pl.DataFrame(schema=schema)).rechunk()
            yield from (batch.rechunk() for batch in batches)

    def survey(self, run: Mapper = map) -> Survey:
        with closing(self.chunks()) as chunks:
            return add_surveys(take_survey(chunk, self.columns, run) for chunk in chunks)

    def impossible_rows(self) -> dict[str, pl.Series]:
        """The numbers of the rows that have each kind of impossible value."""
        found: dict[str, list[pl.Series]] = {}
        for chunk in self.chunks():
            for fault, test in faults_of(chunk, self.columns):
                found.setdefault(fault, []).append(chunk.select(pl.col("row").filter(test)).to_series())
        return {fault: pl.concat(rows) for fault, rows in found.items()}


def refuse_all_impossible(found: list[dict[str, pl.Series]]) -> None:
    """A survey stops at the first faulty chunk. This raises the error that counts every range's rows."""
    for fault in found[0]:
        refuse_rows(fault, pl.concat([each[fault] for each in found]))
