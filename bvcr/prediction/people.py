"""The people behind each line of a profile, for masking."""

from functools import partial

import numpy as np
import polars as pl

from bvcr.cohort.coding import Coding
from bvcr.cohort.people import people_by_group, people_table
from bvcr.prediction.profiled_rows import ProfiledRows
from bvcr.runtime.threads import Mapper


def profiled_people(rows: ProfiledRows, min_cell: int | None) -> np.ndarray | None:
    """(2, lines): the people in a line's group, and those with its events. Only counts below `min_cell` are exact."""
    if min_cell is None:
        return None
    outcomes, found = rows.coding.outcomes, None
    for _, table in rows.pieces.results(partial(_some_people, rows.coding, rows.groups, min_cell)):
        found = table if found is None else _first_few(pl.concat([found, table]), min_cell)
    assert found is not None
    counts = people_by_group(found, len(outcomes.causes), rows.groups.height)
    return np.hstack([counts[[0, 2 + outcomes.causes.index(cause)]] for cause in outcomes.fitted])


def _some_people(
    coding: Coding, groups: pl.DataFrame, most: int, frame: pl.DataFrame, run: Mapper
) -> pl.DataFrame:
    return _first_few(people_table(frame, coding, groups), most)


def _first_few(table: pl.DataFrame, most: int) -> pl.DataFrame:
    """Enough of each group's and outcome's people to tell whether they are few, so that no piece sends them all."""
    return table.unique().filter(pl.int_range(pl.len()).over("group", "outcome") < most)
