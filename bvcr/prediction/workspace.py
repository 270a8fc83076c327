"""Where one call holds its rows: in memory if they fit, or else in pieces, in scratch files or on a cluster."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from math import ceil
from typing import Any

import numpy as np
import polars as pl

from bvcr.backends.budget import Budget, show_size, table_bytes
from bvcr.backends.chunks import RowRange, count_rows
from bvcr.backends.pieces import Own, PiecedTable, Route, Spooled, Whole
from bvcr.backends.scratch import check_scratch, open_scratch
from bvcr.cohort.clean import tidy
from bvcr.cohort.grouping import label_hashes
from bvcr.errors import ModelError
from bvcr.estimation.record import FitRecord
from bvcr.model.types import PathName
from bvcr.notes import Note
from bvcr.prediction.checks import Checks, checked
from bvcr.prediction.lending import without_baselines
from bvcr.prediction.new_rows import NewRows, checked_rows
from bvcr.reading import collect
from bvcr.runtime.machine import usable_cores
from bvcr.runtime.threads import thread_pool

# Shares of the room: for all rows at once; for a result that is returned; and, of what that leaves, for one
# piece and for the tables of its baselines. The rest is for reading, for the threads, and for the allocators.
WHOLE_SHARE, RESULT_SHARE, PIECE_SHARE, TABLES_SHARE = 0.6, 0.6, 0.25, 0.25
# Below these bytes, nothing is divided or refused under any budget: the libraries take far more.
SMALLEST_PIECE, SMALL_RESULT, SMALL_TABLES = 30e6, 100e6, 400e6
MOST_PIECE_ROWS = 500_000
THREAD_BYTES, FEWEST_THREADS = (
    100e6,
    4,
)  # of the room for each thread, whose buffers take about a quarter of it
TABLE_COPIES = 3  # of a piece's columns: as they were sent, joined, and without the incomplete rows
WORKER_SHARE = 0.5  # of a worker's memory limit is the room of its threads; the rest holds pieces


@dataclass(frozen=True)
class Placement:
    """As for `Model.fit`."""

    memory: int | str | None = None
    client: Any = None
    scratch: PathName | None = None
    threads: int | None = None


ANYWHERE = Placement()


@dataclass(frozen=True)
class Needs:
    """In bytes."""

    row: float  # for the work on a row, beside its columns
    tables: float = 0.0  # of baselines, if the rows are taken whole
    result: Callable[[int], float] | None = None  # that is kept for so many rows; it may refuse them

    def kept(self, rows: int) -> float:
        return self.result(rows) if self.result else 0.0


class Workspace(ExitStack):
    """On leaving, the threads stop, the scratch files go and the workers drop their pieces."""

    def __init__(self, placement: Placement) -> None:
        super().__init__()
        self._placement, self._budget = placement, Budget.of(placement.memory)
        check_scratch(placement.scratch)
        self._room = self._budget.room
        affordable = max(FEWEST_THREADS, int(min(self._room / THREAD_BYTES, 4096)))
        self.threads = placement.threads or min(usable_cores(), affordable)
        self.rows, self.piece_rows, self.is_whole = 0, 1, True
        self._said: set[Note] = set()

    def __enter__(self) -> "Workspace":
        self._run = self.enter_context(thread_pool(self.threads))
        return self

    @property
    def table_room(self) -> float:
        """For the tables of the baselines that are worked on at a time."""
        return max(TABLES_SHARE * self._room, SMALLEST_PIECE)

    @property
    def table_limit(self) -> float:
        """For tables that cannot be divided."""
        return max(self._room, SMALL_TABLES)

    @property
    def result_room(self) -> float:
        return max(RESULT_SHARE * self._budget.room, SMALL_RESULT)

    def refuse_large_result(self, lines: int, size: float) -> None:
        if size > self.result_room:
            raise ModelError(
                f"The result would have {lines:,} rows and take about {show_size(size)}, too much for "
                f"{show_size(self._budget.total)} of memory. Write it to a file with out='risks.parquet', ask for "
                "fewer times, or allow more memory."
            )

    def whole(self, frame: pl.DataFrame) -> PiecedTable:
        self.rows, self.piece_rows = frame.height, max(frame.height, 1)
        return Whole(frame, self._run)

    def read(self, fitted: FitRecord, rows: NewRows, needs: Needs) -> PiecedTable:
        """The rows as `read_rows` gives them, but that subjects are not checked. The pieces are in their order."""
        self._room = self._budget.room
        row_bytes = needs.row + TABLE_COPIES * table_bytes(tidy(rows.frame, rows.columns).collect_schema())
        pieces = self._whole_if_it_fits(rows, row_bytes, needs) or self._divided(rows, row_bytes, needs)
        check_rows = partial(checked_rows, without_baselines(fitted), rows.columns)
        self.is_whole = isinstance(pieces, Whole)
        self.report(Checks(notes=list(rows.notes)))
        return self.step(pieces, partial(_without_threads, check_rows))

    def step(
        self,
        pieces: PiecedTable,
        task: Callable[..., pl.DataFrame],
        own: Own = None,
        route: Route | None = None,
    ) -> PiecedTable:
        """As `PiecedTable.step`, for a task that makes checks. They are reported for all pieces together."""
        pieces, checks = pieces.step(checked(task), own, route)
        self.report(sum(checks, Checks()))
        return pieces

    def report(self, checks: Checks) -> None:
        """No warning is given twice."""
        checks.report(self._said)

    def by_subject(self, pieces: PiecedTable) -> PiecedTable:
        """With all the rows of an id in one piece."""
        buckets = ceil(self.rows / self.piece_rows)
        return pieces.regroup(Route(buckets, partial(_bucket_of_subject, buckets=buckets)))

    def by_row(self) -> Route:
        return Route.by_row(self.rows, self.piece_rows)

    def _whole_if_it_fits(self, rows: NewRows, row_bytes: float, needs: Needs) -> PiecedTable | None:
        room = max(WHOLE_SHARE * self._room, SMALLEST_PIECE) - max(needs.tables - self.table_room, 0)
        if self._placement.client is not None or room <= 0:
            return None
        most = int(min(room / row_bytes, 2**31))
        # The rows of a file that does not fit are counted in little memory; those that do are read only once.
        frame = collect(tidy(rows.frame.head(most + 1), rows.columns))
        if frame.height > most:
            return None
        needs.kept(frame.height)
        return self.whole(frame)

    def _divided(self, rows: NewRows, row_bytes: float, needs: Needs) -> PiecedTable:
        scheduler, readers = None, 1
        if self._placement.client is not None:
            from bvcr.backends.scheduler import open_scheduler

            scheduler = self.enter_context(open_scheduler(self._placement.client))
        self.rows = count_rows(rows.frame)
        if not self.rows:
            return self.whole(collect(tidy(rows.frame, rows.columns)))
        self._room = max(self._room - needs.kept(self.rows), 0)
        if scheduler is not None:
            workers = scheduler.workers()
            readers, self.threads = sum(each["nthreads"] for each in workers), 1
            limits = [WORKER_SHARE * (each["memory_limit"] or np.inf) / each["nthreads"] for each in workers]
            self._room = min(self._room, *limits)
        fitting = max(PIECE_SHARE * self._room, SMALLEST_PIECE) / row_bytes
        self.piece_rows = ceil(min(fitting, MOST_PIECE_ROWS, self.rows / readers))
        if scheduler is not None:
            from bvcr.backends.scattered import Scattered

            return Scattered.reading(scheduler, *rows.splits(readers), rows.columns, self.by_row())
        folder = self.enter_context(open_scratch(self._placement.scratch)).folder
        return Spooled.reading(
            RowRange(rows.frame, rows.columns), self.rows, self.piece_rows, folder, self._run
        )


def population_bytes(fitted: FitRecord) -> float:
    """For one row of a `Population`, while it is encoded."""
    designs = {each.estimate.design.encoding: each.estimate.design for each in fitted.causes}
    return 120 + sum(80 + 8 * each.dense_slots + 4 * len(each.terms) for each in designs.values())


def subject_hashes(frame: pl.DataFrame) -> np.ndarray:
    """A row with no id is a subject of its own."""
    return label_hashes(frame["id"].cast(pl.String).fill_null(frame["row"].cast(pl.String)))


def _bucket_of_subject(frame: pl.DataFrame, buckets: int) -> np.ndarray:
    return subject_hashes(frame) % np.uint64(buckets)


def _without_threads(
    task: Callable[[pl.DataFrame], pl.DataFrame], frame: pl.DataFrame, run: object
) -> pl.DataFrame:
    return task(frame)
