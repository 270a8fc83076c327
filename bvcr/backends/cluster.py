"""Shards on the workers of a Dask cluster, as futures that Dask makes again if a worker is lost."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial, reduce
from math import ceil
from operator import add
from typing import Any

import numpy as np
import polars as pl

from bvcr.backends.base import Backend, Result, Sender, own_arguments
from bvcr.backends.budget import row_bytes, show_size, stratum_sizes
from bvcr.backends.chunks import RowRange, refuse_all_impossible
from bvcr.backends.partition import Partition, bucket_table, keyed_messages, take_census
from bvcr.backends.scheduler import Future, Scheduler, connect, inbox, open_scheduler, outbox
from bvcr.backends.splits import Split, divide
from bvcr.backends.splitting import UNSTEADY_ORDER, Splitting
from bvcr.cohort.clean import Columns
from bvcr.cohort.coding import Coding
from bvcr.cohort.dropped import report_survey
from bvcr.cohort.survey import Survey, with_doses
from bvcr.design.layout import Layout
from bvcr.errors import DataError
from bvcr.likelihood.fragments import ByStratum, Fragment, SplitStratum
from bvcr.likelihood.shard import Problem, Shard
from bvcr.reading import Table
from bvcr.runtime.threads import thread_pool

__all__ = ["connect", "open_cluster"]

SHARD_ROWS = 1_000_000
FAN_IN = 16  # results are added on the workers, this many at a time, until so few are left


@contextmanager
def open_cluster(
    client: Any, data: Any, table: Table, columns: Columns, obstacle: str | None
) -> Iterator["Cluster"]:
    with open_scheduler(client) as scheduler:
        yield Cluster(scheduler, data, table, columns, obstacle)


class Cluster(Backend):
    def __init__(
        self, scheduler: Scheduler, data: Any, table: Table, columns: Columns, obstacle: str | None
    ) -> None:
        self._scheduler = scheduler
        self._problem: tuple[Problem, Future] | None = None
        workers = scheduler.workers()
        threads = sum(worker["nthreads"] for worker in workers)
        row_ranges = cache(partial(self._row_ranges, *divide(data, table, columns, threads)))
        survey = with_doses(columns, lambda each: self._survey(row_ranges(each)))
        report_survey(survey)
        self.layout = layout = Layout.of(survey, table.notes)
        limit = max(worker["memory_limit"] or np.inf for worker in workers)
        if isinstance(data, pl.LazyFrame):
            obstacle = obstacle or UNSTEADY_ORDER
        named, size = f"a worker's memory limit of {show_size(limit)}", row_bytes(layout, layout.design())
        splitting = Splitting(layout.survey, layout.coding, size, 0.75 * limit, named, obstacle)
        sizes = stratum_sizes(layout.survey)
        shards = threads * ceil(sizes.sum() / (threads * SHARD_ROWS))
        self._partition = partition = Partition.of(layout.coding, sizes, shards, splitting.largest_whole())
        shared = scheduler.share(partition)
        senders = scheduler.map(_send_rows, list(enumerate(row_ranges(survey.columns))), shared)
        received = list(enumerate(scheduler.shuffle(senders, len(partition))))
        self._shards = scheduler.map(_receive_rows, received, shared, size)
        if partition.by_stratum:
            self._introduce_fragments(splitting)

    def _introduce_fragments(self, splitting: Splitting) -> None:
        """Tell each of its whole stratum, by a task that Dask repeats if it has to make the fragment again."""
        scheduler, split = self._scheduler, self._partition.split
        fragments = self._partition.fragments_of(splitting.checked(self.across(take_census)))
        wholes = {
            split[shard]: scheduler.share(each.whole) for shard, each in fragments.items() if each.leads
        }
        items = [(self._shards[shard], wholes[split[shard]], each.leads) for shard, each in fragments.items()]
        for shard, future in zip(fragments, scheduler.map(_as_fragment, items), strict=True):
            self._shards[shard] = future

    def map(self, task: Callable[..., Result], *arguments: Any) -> Iterator[Result]:
        """The results come to the client one at a time."""
        futures = self._submit(range(len(self._shards)), task, *arguments)
        return (self._scheduler.gather([future])[0] for future in futures)

    def total(self, task: Callable[..., Result], *arguments: Any) -> Result:
        return self._add(self._submit(range(len(self._shards)), task, *arguments))

    def across(self, task: Callable[..., Any], *arguments: Any) -> ByStratum:
        futures = {
            code: self._submit(each, task, *arguments) for code, each in self._partition.by_stratum.items()
        }
        return ByStratum({code: self._add(each) for code, each in futures.items()})

    def regroup(
        self, send: Sender, receive: Callable[[pl.DataFrame], Result], row_bytes: float, *arguments: Any
    ) -> Result:
        scheduler, buckets = self._scheduler, len(self._shards)
        senders = self._submit(range(buckets), _send_keyed, send, buckets, *arguments)
        return self._add(scheduler.map(_receive_keyed, scheduler.shuffle(senders, buckets), receive))

    def _row_ranges(self, queries: list[pl.LazyFrame], splits: list[Split], columns: Columns) -> list[Future]:
        shared = [self._scheduler.share(query) for query in queries]
        return self._scheduler.map(_row_range, [(shared[each.query], each) for each in splits], columns)

    def _survey(self, row_ranges: list[Future]) -> Survey:
        scheduler = self._scheduler
        try:
            return self._add(scheduler.map(RowRange.survey, row_ranges))
        except DataError:
            refuse_all_impossible(scheduler.gather(scheduler.map(RowRange.impossible_rows, row_ranges)))
            raise

    def _submit(self, shards: Sequence[int], task: Callable[..., Any], *arguments: Any) -> list[Future]:
        """A stratum's own arguments are sent once, for all its fragments."""
        scheduler, split = self._scheduler, self._partition.split
        sent = [self._shared(each) if isinstance(each, Problem) else each for each in arguments]
        for position, each in enumerate(arguments):
            if isinstance(each, ByStratum):
                codes = each.keys() & {split[shard] for shard in shards}
                sent[position] = ByStratum({code: scheduler.share(each[code]) for code in codes})
        items = [(self._shards[shard], *own_arguments(sent, split[shard])) for shard in shards]
        return scheduler.map(_visit, items, task)

    def _shared(self, problem: Problem) -> Future:
        """A problem is sent once, for all its passes."""
        if self._problem is None or self._problem[0] != problem:
            self._problem = problem, self._scheduler.share(problem)
        return self._problem[1]

    def _add(self, futures: list[Future]) -> Any:
        while len(futures) > FAN_IN:
            groups = [futures[start : start + FAN_IN] for start in range(0, len(futures), FAN_IN)]
            futures = self._scheduler.map(_sum, groups)
        return _sum(self._scheduler.gather(futures))


class _Resident:
    """A shard on a worker, which one task at a time may use. If Dask moves or spills it, only its rows go."""

    def __init__(
        self, frame: pl.DataFrame, coding: Coding, number: int, size: int, fragment: Fragment | None = None
    ) -> None:
        self.shard, self.lock, self.size = Shard(frame, coding, number=number), threading.Lock(), size
        self.shard.fragment = fragment

    def __reduce__(self) -> tuple[Any, ...]:
        shard = self.shard
        return _Resident, (shard.frame, shard.coding, shard.number, self.size, shard.fragment)

    def __sizeof__(self) -> int:
        """Dask goes by this in sending tasks to their data, and in deciding to spill."""
        return self.size


def _row_range(item: tuple[pl.LazyFrame, Split], columns: Columns) -> RowRange:
    query, split = item
    return RowRange(query.slice(split.offset, split.length), columns, split.first)


def _send_rows(item: tuple[int, RowRange], partition: Partition) -> Any:
    sender, row_range = item
    return outbox(sender, partition.messages(row_range))


def _receive_rows(item: tuple[int, Any], partition: Partition, bytes_a_row: float) -> _Resident:
    shard, table = item
    frame = partition.gather(shard, inbox(table))
    return _Resident(frame, partition.coding, shard, int(frame.height * bytes_a_row))


def _as_fragment(item: tuple[_Resident, SplitStratum, bool]) -> _Resident:
    resident, whole, leads = item
    resident.shard.fragment = Fragment(whole, leads)
    return resident


def _visit(item: tuple[Any, ...], task: Callable[..., Result]) -> Result:
    resident, *arguments = item
    with resident.lock, thread_pool(1):
        return task(resident.shard, *arguments)


def _send_keyed(shard: Shard, send: Sender, buckets: int, *arguments: Any) -> Any:
    return outbox(shard.number, keyed_messages(send(shard, *arguments), buckets))


def _receive_keyed(table: Any, receive: Callable[[pl.DataFrame], Result]) -> Result:
    with thread_pool(1):
        return receive(bucket_table(inbox(table)))


def _sum(results: list[Any]) -> Any:
    return reduce(add, results)
