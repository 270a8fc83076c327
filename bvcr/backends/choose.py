"""Choose a back end for a fit."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from typing import Any

from bvcr.backends.base import Backend
from bvcr.backends.budget import Budget, expected_memory, refuse_many_groups, table_bytes
from bvcr.backends.chunks import count_rows
from bvcr.backends.memory import InMemory
from bvcr.backends.scratch import check_scratch, open_scratch, scratch_place
from bvcr.backends.splitting import FOLDS
from bvcr.backends.streamed import Streamed, survey_in_chunks
from bvcr.cohort.clean import Columns, tidy
from bvcr.cohort.dropped import report_survey
from bvcr.cohort.survey import survey_table
from bvcr.design.layout import Layout
from bvcr.reading import Table, collect, scan
from bvcr.runtime.threads import Mapper

TABLE_SHARE = 0.25  # a table that would take more of the room than this is surveyed without being loaded
THREADED_ROWS = 15_000  # with fewer, handing tasks to threads takes longer than doing them


@contextmanager
def open_backend(
    data: Any,
    columns: Columns,
    run: Mapper,
    client: Any,
    memory: int | str | None,
    scratch: str | PathLike[str] | None,
    folds: bool = False,
) -> Iterator[Backend]:
    """With `folds`, that is for cross-validation, no stratum is split."""
    budget, obstacle = Budget.of(memory), FOLDS if folds else None
    check_scratch(scratch)
    table = scan(data, columns.sources)
    with ExitStack() as stack:
        backend: Backend
        if client is not None:
            from bvcr.backends.cluster import open_cluster

            backend = stack.enter_context(open_cluster(client, data, table, columns, obstacle))
            refuse_many_groups(backend.layout, budget)
        else:
            layout, in_memory = load_if_it_fits(table, columns, budget, run)
            if in_memory is None:
                refuse_many_groups(layout, budget)
            backend = in_memory or Streamed(
                table, layout, budget, stack.enter_context(open_scratch(scratch)), run, obstacle
            )
        if not isinstance(backend, InMemory) and not budget.holds_baselines(backend.layout):
            backend.baseline_folder = scratch_place(scratch)
        backend.stored, backend.decisions = table.stored, table.decisions
        yield backend


def load_if_it_fits(
    table: Table, columns: Columns, budget: Budget, run: Mapper
) -> tuple[Layout, InMemory | None]:
    query = tidy(table.frame, columns)
    most = int(min(TABLE_SHARE * budget.room / table_bytes(query.collect_schema()), 2**31))
    # Counting all rows would map the whole of a text file into memory.
    frame = collect(query) if count_rows(table.frame.head(most)) < most else None
    if frame is not None and frame.height < THREADED_ROWS:
        run = map
    survey = survey_in_chunks(table, columns, run) if frame is None else survey_table(frame, columns, run)
    report_survey(survey)
    layout = Layout.of(survey, table.notes)
    if expected_memory(layout) > budget.room:
        return layout, None
    return layout, InMemory(survey.columns.excusing(collect(query) if frame is None else frame), layout, run)
