"""The rows of a regular text file as a polars query that holds only a few blocks of them at a time.

Polars' own scan maps a whole file into memory, or unpacks all of it, and parses ahead for each of its threads.
"""

from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass

import polars as pl
from polars.io.plugins import register_io_source

AHEAD_BYTES = 48e6  # of parsed fields, that may wait for a slow reader
_QUEUED_BATCHES = 10  # polars queues this many for each of its threads, whatever their size
_FIELD_BYTES = 16  # for each parsed field, beside its text
_FEWEST_ROWS = 100


@dataclass(frozen=True)
class TextBlocks:
    """`blocks` gives the bytes below the header, cut where rows end. A line is blank or has `width` fields."""

    blocks: Callable[[], Generator[bytes | None, None, None]]
    separator: str
    width: int
    utf8: bool
    lines: int  # that are read, after any blank ones at the start
    has_blank_lines: bool  # among those; they are no rows

    def scan(self) -> pl.LazyFrame:
        return register_io_source(self._batches, schema=self._schema)

    @property
    def _schema(self) -> dict[str, type[pl.String]]:
        return {f"column_{position}": pl.String for position in range(self.width)}

    def _batches(
        self, columns: list[str] | None, predicate: pl.Expr | None, most: int | None, batch_size: int | None
    ) -> Iterator[pl.DataFrame]:
        """As polars asks for them. It gives no `batch_size` if it is going to keep all rows."""
        with closing(self._tables(columns)) as tables:
            for table in tables:
                rows = table if most is None else table.head(most)
                size = rows.height if batch_size is None else min(batch_size, _queued_rows(rows))
                kept = rows if predicate is None else rows.filter(predicate)
                yield from kept.iter_slices(max(size, _FEWEST_ROWS))
                if most is not None and (most := most - rows.height) == 0:
                    return

    def _tables(self, columns: list[str] | None) -> Generator[pl.DataFrame, None, None]:
        # With a header before it, a block's first bytes are never taken for a byte order mark or for compression.
        schema, left = self._schema, self.lines
        header = self.separator.join(f'"{name}"' for name in schema).encode() + b"\n"
        space = b" \t\r\n".replace(self.separator.encode(), b"")
        with closing(self.blocks()) as blocks:
            for block in filter(None, blocks):
                start = 0
                if left == self.lines:
                    start = block.rfind(b"\n", 0, len(block) - len(block.lstrip(space))) + 1
                query = pl.scan_csv(
                    header + block[start:],
                    separator=self.separator,
                    schema=schema,
                    encoding="utf8" if self.utf8 else "utf8-lossy",
                    missing_columns="insert",
                )
                if columns is not None and not self.has_blank_lines:
                    query = query.select(columns or pl.first())
                table = query.collect().head(left)
                left -= table.height
                if self.has_blank_lines:
                    table = table.filter(pl.any_horizontal(pl.all().str.strip_chars() != ""))
                yield table.select(columns) if columns else table
                if left == 0:
                    return


def _queued_rows(table: pl.DataFrame) -> int:
    """The size of batch at which polars' queues hold AHEAD_BYTES."""
    row_bytes = _FIELD_BYTES * table.width + table.estimated_size() / max(table.height, 1)
    return int(AHEAD_BYTES / (_QUEUED_BATCHES * pl.thread_pool_size() * row_bytes))
