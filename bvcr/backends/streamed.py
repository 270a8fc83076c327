"""Shards in scratch files, of which only a few at a time are in memory."""

import sys
from collections.abc import Callable, Iterator
from contextlib import closing
from copy import deepcopy
from functools import reduce
from math import ceil
from operator import add
from threading import Semaphore
from typing import Any

import numpy as np
import polars as pl

from bvcr.backends.base import Backend, Result, Sender, own_arguments
from bvcr.backends.budget import Budget, row_bytes, show_size, stratum_sizes, table_bytes
from bvcr.backends.chunks import RowRange, count_rows, refuse_all_impossible
from bvcr.backends.mapped import MappedValue, release_frames
from bvcr.backends.partition import Partition, bucket_table, keyed_messages, take_census
from bvcr.backends.scratch import Bins, Scratch
from bvcr.backends.splitting import Splitting
from bvcr.cohort.clean import Columns
from bvcr.cohort.survey import Survey, with_doses
from bvcr.design.layout import Layout
from bvcr.errors import DataError
from bvcr.likelihood.fragments import ByStratum, Fragment
from bvcr.likelihood.shard import Shard
from bvcr.reading import Table
from bvcr.runtime.machine import usable_cores
from bvcr.runtime.threads import Mapper, stop_threads

SHARDS_SHARE = 0.35  # of the room, for the shards in use; uneven strata can double it
STRATUM_SHARE = 0.75  # for a stratum that is a shard by itself; the rest is for the baselines
FEWEST_ROWS = 100_000  # shards are not made smaller than this for the sake of more threads
MOST_ROWS = 1_000_000
BATCH_COPIES = 3  # of the rows that are being sent to their shards: as read, joined and divided
SMALLEST_BUCKET = 30e6  # bytes; smaller ones would only multiply the messages


def survey_in_chunks(table: Table, columns: Columns, run: Mapper = map) -> Survey:
    """Survey a table of any length. Only the tallies of distinct values grow with it."""
    if table.is_query:
        count_rows(table.frame)  # refuses too many, long before the survey would come to them
    try:
        return with_doses(columns, lambda each: RowRange(table.frame, each).survey(run))
    except DataError:
        refuse_all_impossible([RowRange(table.frame, columns).impossible_rows()])
        raise


class Streamed(Backend):
    """Each thread takes a shard of its own, if several fit. Otherwise the threads share one at a time."""

    def __init__(
        self,
        table: Table,
        layout: Layout,
        budget: Budget,
        scratch: Scratch,
        run: Mapper,
        obstacle: str | None,
    ) -> None:
        folder, self.layout = scratch.folder, layout
        scratch.before_removal.callback(stop_threads, run)
        limit, size = f"a budget of {show_size(budget.total)}", row_bytes(layout, layout.design())
        splitting = Splitting(
            layout.survey, layout.coding, size, STRATUM_SHARE * budget.room, limit, obstacle
        )
        largest, sizes = splitting.largest_whole(), stratum_sizes(layout.survey)
        rows = SHARDS_SHARE * budget.room / size
        least = sizes.max(initial=FEWEST_ROWS, where=sizes <= largest)
        at_once = int(np.clip(rows // least, 1, usable_cores()))
        shards = ceil(sizes.sum() / min(MOST_ROWS, rows / at_once))
        self._partition = Partition.of(layout.coding, sizes, shards, largest)
        self._folder, self._bucket_bytes = folder, max(SHARDS_SHARE * budget.room, SMALLEST_BUCKET)
        self._across: Mapper = run if at_once > 1 else map
        self._within: Mapper = map if at_once > 1 else run
        self._places = Semaphore(at_once)
        self._rows = Bins(folder / "rows")
        batch_rows = SHARDS_SHARE * budget.room / (BATCH_COPIES * table_bytes(layout.survey.schema))
        messages: Any = self._partition.messages(
            RowRange(table.frame, layout.survey.columns), batch_rows, run
        )
        with closing(messages):
            self._rows.add(0, messages)
        self._kept = [
            MappedValue(folder / f"shard-{each}", {}, [run]) for each in range(len(self._partition))
        ]
        self._fragments: dict[int, Fragment] = {}
        self._fragments = self._partition.fragments_of(splitting.checked(self.across(take_census)))

    def map(self, task: Callable[..., Result], *arguments: Any) -> Iterator[Result]:
        return self._across(lambda index: self._visit(index, task, arguments), range(len(self._partition)))

    def across(self, task: Callable[..., Any], *arguments: Any) -> ByStratum:
        def of_fragment(item: tuple[int, int]) -> ByStratum:
            code, shard = item
            return ByStratum({code: self._visit(shard, task, arguments)})

        fragments = [(code, shard) for code, shards in self._partition.by_stratum.items() for shard in shards]
        return sum(self._across(of_fragment, fragments), ByStratum())

    def regroup(
        self, send: Sender, receive: Callable[[pl.DataFrame], Result], row_bytes: float, *arguments: Any
    ) -> Result:
        copies = 4  # read, joined, made writable and summed
        buckets = ceil(stratum_sizes(self.layout.survey).sum() * row_bytes * copies / self._bucket_bytes)
        bins = Bins(self._folder / "buckets")

        def post(shard: Shard, *own: Any) -> None:
            bins.add(shard.number, keyed_messages(send(shard, *own), buckets))

        list(self.map(post, *arguments))
        result = reduce(add, (receive(bucket_table(bins.contents(each))) for each in range(buckets)))
        bins.remove()
        return result

    def _visit(self, index: int, task: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
        earlier = sys.exception()
        try:
            return self._run_mapped(index, task, arguments)
        except BaseException as error:
            release_frames(error, earlier)
            raise

    def _run_mapped(self, index: int, task: Callable[..., Result], arguments: tuple[Any, ...]) -> Result:
        """Map what was built for a shard, run the task, and store whatever else it built."""
        partition, stored = self._partition, self._kept[index]
        shard = Shard(
            lambda columns: partition.gather(index, self._rows.contents(index), columns),
            partition.coding,
            self._within,
            index,
        )
        shard.fragment = self._fragments.get(index)
        with self._places, stored.opened() as shard.kept:
            result = task(shard, *own_arguments(arguments, partition.split[index]))
            if shard.builds:
                stored.save(shard.kept)
            return deepcopy(result)  # a view would keep the files mapped
