"""Send rows to the shard of their stratum, and tables to the bucket of their cluster or subject."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import polars as pl

from bvcr.backends.chunks import RowRange
from bvcr.backends.messages import Message, pack, unpack
from bvcr.cohort.clean import usable
from bvcr.cohort.coding import Coding, stratum_codes
from bvcr.errors import DataError
from bvcr.kernels.hashing import scramble
from bvcr.likelihood.fragments import ByStratum, Fragment, SplitStratum
from bvcr.likelihood.shard import Shard
from bvcr.reading.roles import stratum_columns
from bvcr.runtime.threads import Mapper

MESSAGE_ROWS = 20_000  # with so many, the work for each message is small beside that for its rows
FEWEST_FRAGMENT_ROWS = 200  # in a share; so many that chance leaves no fragment empty
CHANGED = "The data changed while they were being read. Fit a copy that nothing else writes to."


@dataclass(frozen=True)
class Partition:
    """Shards in the order of the strata: each has consecutive whole ones, or is a fragment of one."""

    coding: Coding
    first_shard: np.ndarray  # by stratum code
    fragments: np.ndarray  # likewise; 1 if the stratum is whole
    rows: np.ndarray  # by shard; a fragment has those of its whole stratum
    split: tuple[int | None, ...]  # by shard: the stratum of which it is a fragment

    @classmethod
    def of(cls, coding: Coding, sizes: np.ndarray, shards: int, largest: float) -> "Partition":
        """About this many shards. A stratum with more rows than `largest`, and than a shard's share, is split.

        No shard exceeds its share by more than one whole stratum.
        """
        share = max(sizes.sum() / shards, FEWEST_FRAGMENT_ROWS)
        fragments = np.where(sizes > largest, np.ceil(sizes / share - 1e-9), 1).astype(np.int64)
        place, is_split = (np.cumsum(sizes) - sizes / 2) * shards // sizes.sum(), fragments > 1
        starts = np.append(True, (np.diff(place) > 0) | is_split[1:] | is_split[:-1])
        first_shard = np.cumsum(starts * fragments) - fragments
        firsts = np.flatnonzero(starts)
        rows = np.repeat(np.add.reduceat(sizes, firsts), fragments[firsts])
        split = tuple(
            code if is_split[code] else None for code in np.repeat(firsts, fragments[firsts]).tolist()
        )
        return cls(coding, first_shard, fragments, rows, split)

    def __len__(self) -> int:
        return len(self.rows)

    def messages(self, row_range: RowRange, batch_rows: float = 0, run: Mapper = map) -> Iterator[Message]:
        """The usable rows, in their order, without the columns that have a copy under a working name.

        Chunks are joined up to `batch_rows` first, since many shards would make the messages tiny.
        """
        copied = {each.key for each in row_range.columns.working_names().values()}
        copied -= {each.key for each in stratum_columns(row_range.columns.model)}
        chunks = (
            each.drop(copied).with_columns(shard=self.shards_of(each))
            for each in map(usable, row_range.chunks())
        )
        for batch in _batches(chunks, min(batch_rows, len(self) * MESSAGE_ROWS)):
            parts = batch.partition_by("shard", include_key=False, as_dict=True)
            del batch
            yield from zip((shard for (shard,) in parts), run(pack, parts.values()), strict=True)

    def shards_of(self, rows: pl.DataFrame) -> np.ndarray:
        """A hash of the row's number chooses among fragments, so that no order of the rows makes them uneven."""
        codes = stratum_codes(rows, self.coding.strata)
        if codes.has_nulls():
            raise DataError(CHANGED)
        shards = self.first_shard[strata := codes.to_numpy()]
        if self.by_stratum:
            shards += (scramble(rows["row"].to_numpy().astype(np.uint64)) >> 32).view(
                np.int64
            ) * self.fragments[strata] >> 32
        return shards

    @cached_property
    def by_stratum(self) -> dict[int, range]:
        """The fragments of each split stratum."""
        codes = np.flatnonzero(self.fragments > 1).tolist()
        return {code: range(first := self.first_shard[code], first + self.fragments[code]) for code in codes}

    def gather(
        self, shard: int, contents: Iterable[bytes], columns: Sequence[str] | None = None
    ) -> pl.DataFrame:
        """A shard's rows, from its messages in their order. Fragments are counted together, by `fragments_of`."""
        frames = [unpack(content, columns) for content in contents]
        rows = sum(frame.height for frame in frames)
        if not rows or (rows != self.rows[shard] and self.split[shard] is None):
            raise DataError(CHANGED)
        return pl.concat(frames, rechunk=True)

    def fragments_of(self, census: ByStratum) -> dict[int, Fragment]:
        """By shard, from each stratum's total of `take_census`."""
        if any(census[code].rows != self.rows[shards[0]] for code, shards in self.by_stratum.items()):
            raise DataError(CHANGED)
        return {
            shard: Fragment(census[code], leads=shard == shards[0])
            for code, shards in self.by_stratum.items()
            for shard in shards
        }


def _batches(chunks: Iterator[pl.DataFrame], rows: float) -> Iterator[pl.DataFrame]:
    """Each has as many chunks as stay within these rows, and at least one."""
    waiting: list[pl.DataFrame] = []
    for chunk in chunks:
        waiting.append(chunk)
        if sum(each.height for each in waiting) + chunk.height > rows:
            yield pl.concat([waiting.pop(0) for _ in range(len(waiting))], rechunk=True)
    if waiting:
        yield pl.concat(waiting, rechunk=True)


def take_census(shard: Shard) -> SplitStratum:
    outcomes = shard.coding.outcomes
    return SplitStratum.of(shard.cohort, [outcomes.causes.index(each) for each in outcomes.fitted])


def keyed_messages(table: pl.DataFrame, buckets: int) -> Iterator[Message]:
    """The table's rows for every bucket. A bucket is a range of the hashes in its column "key"."""
    table = table.sort("key", maintain_order=True)
    edges = np.array([bucket * 2**64 // buckets for bucket in range(buckets)], dtype=np.uint64)
    for bucket, (start, stop) in enumerate(
        pairwise([*np.searchsorted(table["key"].to_numpy(), edges), table.height])
    ):
        yield bucket, pack(table[start:stop])


def bucket_table(contents: Iterable[bytes]) -> pl.DataFrame:
    return pl.concat(unpack(content) for content in contents)
