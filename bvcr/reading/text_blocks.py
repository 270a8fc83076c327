"""The rows of regular text files as a polars query that holds only a few blocks of them at a time.

Polars' own scan maps a whole file into memory, or unpacks all of it, and parses ahead for each of its threads.
"""

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any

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
    positions: Mapping[str, int]  # of the columns, by key
    constants: Mapping[str, str | None] = field(default_factory=dict)  # further columns

    def tables(self, keys: Sequence[str]) -> Generator[pl.DataFrame, None, None]:
        """These columns of each block."""
        # With a header before it, a block's first bytes are never taken for a sign of compression.
        schema, left = {f"column_{position}": pl.String for position in range(self.width)}, self.lines
        header = self.separator.join(f'"{name}"' for name in schema).encode() + b"\n"
        space = b" \t\r\n".replace(self.separator.encode(), b"")
        names = {key: f"column_{self.positions[key]}" for key in keys if key not in self.constants}
        read = list(schema if self.has_blank_lines else dict.fromkeys(names.values() or ["column_0"]))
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
                table = query.select(read).collect().head(left)
                left -= table.height
                if self.has_blank_lines:
                    table = table.filter(pl.any_horizontal(pl.all().str.strip_chars() != ""))
                yield pl.DataFrame(
                    {
                        key: table[names[key]]
                        if key in names
                        else pl.repeat(self.constants[key], table.height, dtype=pl.String, eager=True)
                        for key in keys
                    }
                )
                if left == 0:
                    return


def scan_in_turn(files: Sequence[TextBlocks | pl.DataFrame], keys: Sequence[str]) -> pl.LazyFrame:
    """The text columns of files, some of which may be loaded. Stacked queries would all start to read at once."""
    return register_io_source(_TextSource(files, keys), schema=dict.fromkeys(keys, pl.String))


class _TextSource:
    """It holds on to its latest reading, so that polars does not finalize that when Ctrl-C cancels a query.

    The KeyboardInterrupt would be raised in the finalizer and lost, and the batches would seem to have ended.
    """

    def __init__(self, files: Sequence[TextBlocks | pl.DataFrame], keys: Sequence[str]) -> None:
        self._arguments = files, keys

    def __reduce__(self) -> tuple[Any, ...]:
        return _TextSource, self._arguments

    def __call__(self, *request: Any) -> Iterator[pl.DataFrame]:
        self._latest = batches = _batches(*self._arguments, *request)
        return batches


def _batches(
    files: Sequence[TextBlocks | pl.DataFrame],
    keys: Sequence[str],
    columns: list[str] | None,
    predicate: pl.Expr | None,
    most: int | None,
    batch_size: int | None,
) -> Iterator[pl.DataFrame]:
    """As polars asks for them. It gives no `batch_size` if it is going to keep all rows."""
    with closing(_tables(files, keys if columns is None else columns or keys[:1])) as tables:
        for table in tables:
            rows = table if most is None else table.head(most)
            size = rows.height if batch_size is None else min(batch_size, _queued_rows(rows))
            kept = rows if predicate is None else rows.filter(predicate)
            yield from kept.iter_slices(max(size, _FEWEST_ROWS))
            if most is not None and (most := most - rows.height) == 0:
                return


def _tables(
    files: Sequence[TextBlocks | pl.DataFrame], keys: Sequence[str]
) -> Generator[pl.DataFrame, None, None]:
    for file in files:
        yield from file.tables(keys) if isinstance(file, TextBlocks) else [file[list(keys)]]


def _queued_rows(table: pl.DataFrame) -> int:
    """The size of batch at which polars' queues hold AHEAD_BYTES."""
    row_bytes = _FIELD_BYTES * table.width + table.estimated_size() / max(table.height, 1)
    return int(AHEAD_BYTES / (_QUEUED_BATCHES * pl.thread_pool_size() * row_bytes))
