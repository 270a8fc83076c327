"""A table's pieces on the workers of a Dask cluster, as futures that Dask makes again if a worker is lost."""

from collections.abc import Callable, Iterator
from typing import Any

import polars as pl

from bvcr.backends.chunks import RowRange
from bvcr.backends.pieces import Found, Own, PiecedTable, Route, Step, joined
from bvcr.backends.scheduler import Future, Scheduler, inbox, outbox
from bvcr.backends.splits import Split
from bvcr.cohort.clean import Columns
from bvcr.runtime.threads import thread_pool


class Scattered(PiecedTable):
    is_remote = True

    def __init__(self, scheduler: Scheduler, tables: list[Future]) -> None:
        self._scheduler, self._tables, self.count = scheduler, tables, len(tables)

    @classmethod
    def reading(
        cls,
        scheduler: Scheduler,
        queries: list[pl.LazyFrame],
        splits: list[Split],
        columns: Columns,
        route: Route,
    ) -> "Scattered":
        shared = [scheduler.share(query) for query in queries]
        items = [(number, shared[each.query], each) for number, each in enumerate(splits)]
        return cls._receiving(
            scheduler, scheduler.map(_read_split, items, scheduler.share((columns, route))), route
        )

    @classmethod
    def _receiving(cls, scheduler: Scheduler, senders: list[Future], route: Route) -> "Scattered":
        return cls(scheduler, scheduler.map(_receive_piece, scheduler.shuffle(senders, route.pieces)))

    def share(self, value: object) -> Future:
        return self._scheduler.share(value)

    def results(self, task: Callable[..., Found], own: Own = None) -> Iterator[tuple[int, Found]]:
        """They come to the client one at a time."""
        futures = self._submit(task, own)[::-1]
        for number in range(self.count):
            for result in self._scheduler.gather([futures.pop()])[0]:
                yield number, result

    def step(
        self, task: Step[Found], own: Own = None, route: Route | None = None
    ) -> tuple[PiecedTable, list[Found]]:
        scheduler, done = self._scheduler, self._submit(task, own)
        findings = [each for found in scheduler.gather(scheduler.map(_findings, done)) for each in found]
        if route is None:
            return Scattered(scheduler, scheduler.map(_new_table, done)), findings
        senders = scheduler.map(_send_piece, list(enumerate(done)), scheduler.share(route))
        return self._receiving(scheduler, senders, route), findings

    def _submit(self, task: Callable[..., Any], own: Own) -> list[Future]:
        items = [(table, *(own[number] if own else ())) for number, table in enumerate(self._tables)]
        return self._scheduler.map(_run_on_piece, items, self._scheduler.share(task))


def _read_split(item: tuple[int, pl.LazyFrame, Split], shared: tuple[Columns, Route]) -> Any:
    (sender, query, split), (columns, route) = item, shared
    chunks = RowRange(query.slice(split.offset, split.length), columns, split.first).chunks()
    return outbox(sender, (message for chunk in chunks for message in route.messages(chunk)))


def _receive_piece(table: Any) -> pl.DataFrame:
    return joined(inbox(table))


def _run_on_piece(item: tuple[Any, ...], task: Callable[..., Found]) -> list[Found]:
    """The result in a list, which is empty if the piece is."""
    table, *own = item
    with thread_pool(1) as run:
        return [task(table, run, *own)] if table.height else []


def _findings(done: list[tuple[pl.DataFrame | None, Found]]) -> list[Found]:
    return [found for _, found in done]


def _new_table(done: list[tuple[pl.DataFrame | None, object]]) -> pl.DataFrame:
    return next((table for table, _ in done if table is not None), pl.DataFrame())


def _send_piece(item: tuple[int, list[tuple[pl.DataFrame | None, object]]], route: Route) -> Any:
    sender, table = item[0], _new_table(item[1])
    return outbox(sender, route.messages(table) if table.height else [])
