"""Count a fit's people, wherever its rows are."""

from functools import partial

import polars as pl

from bvcr.backends.base import Backend
from bvcr.cohort.coding import Coding
from bvcr.cohort.people import People, count_people, people_table
from bvcr.likelihood.shard import Shard

ROW_BYTES = 16


def fitted_people(backend: Backend) -> People | None:
    """None if the counts of rows say as much."""
    model, coding = backend.layout.model, backend.layout.coding
    if not (model.cluster or model.id or model.frailty):
        return None
    groups = 0 if coding.groups is None else coding.groups.height
    receive = partial(count_people, causes=len(coding.outcomes.causes), groups=groups)
    return backend.regroup(_people_rows, receive, ROW_BYTES)


def _people_rows(shard: Shard) -> pl.DataFrame:
    coding: Coding = shard.coding
    return people_table(shard.frame, coding, coding.groups)
