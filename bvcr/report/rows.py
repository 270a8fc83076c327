"""The fitted rows, read once for the whole report; with their cohort table and their curves' groups."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from bvcr.cohort.coding import make_coding
from bvcr.cohort.survey import take_survey
from bvcr.estimation.record import FitRecord
from bvcr.model.types import Data
from bvcr.observed.cohort_table import CURRENT, DIFFERENCE, MOST_GROUPS, OUTCOME, PERSON_TIME, cohort_table
from bvcr.observed.groups import GroupedRows, UsableRows, follow_up_columns, group_rows
from bvcr.prediction.fitted_rows import read_fitted_rows
from bvcr.prediction.observed import Histories
from bvcr.report.exposure import DEFAULT_GROUPS, default_column, report_column
from bvcr.report.markup import Html
from bvcr.report.period import Period
from bvcr.report.sections import wide_table
from bvcr.results import naming

SMD = "SMD"


class FittedRows:
    """`frame` is tidy. `by` holds the `exposure` if that has few enough values to make groups.

    `changes` says whether any subject's exposure changes during follow-up.
    """

    def __init__(self, fitted: FitRecord, data: Data, by: str | None, min_cell: int | None) -> None:
        self._fitted, self._model, self._min_cell = fitted, fitted.model, min_cell
        self.frame = frame = read_fitted_rows(fitted, data, "report")
        self.exposure = default_column(self._model, frame) if by is None else report_column(self._model, by)
        most = MOST_GROUPS if by else DEFAULT_GROUPS
        grouped = self.exposure is not None and frame[self.exposure.key].n_unique() <= most
        self.by = {self.exposure.column: self.exposure} if self.exposure and grouped else {}
        survey = take_survey(frame, follow_up_columns(self._model, self.by))
        self._rows = UsableRows(
            frame, survey, make_coding(survey, fitted.outcomes), bool(fitted.data.in_days)
        )
        self.changes = False
        if self.exposure and self._model.id:
            self.changes = frame[["id", self.exposure.key]].n_unique() > frame["id"].n_unique()
        self._grouped = grouped_rows = group_rows(self._rows, self.by)
        groups = [
            Histories(*(each[own] for each in grouped_rows.histories)) for own in grouped_rows.members()
        ]
        self.curve_period = self.risk_period = Period.of(groups)
        if (
            self.changes
        ):  # a group that fills up later still shares the baseline of those who are there before it
            self.risk_period = replace(self.curve_period, start=Period.of([grouped_rows.histories]).start)

    def cohort(self) -> Iterator[Html]:
        found = cohort_table(self._model, self._rows, self.by, self._fitted.design.levels, self._min_cell)
        caption = f"counts (%), and medians{'; all but the counts are weighted' * bool(self._model.weights)}"
        most, name = 3, pl.col("characteristic")
        if DIFFERENCE in found.columns:  # whose heading would crowd the others out on a phone
            most, found = 4, found.rename({DIFFERENCE: SMD})
            caption += f". {SMD} is the standardized mean difference" * ("0" not in found.row(0))
        if CURRENT not in found["characteristic"]:
            yield from wide_table(f"The cohort: {caption}", found, most, "bvcr.describe()")
            return
        exposure = naming.of_column(self._model, next(iter(self.by)))
        at_first = found.filter(~name.is_in([CURRENT, PERSON_TIME, OUTCOME]))
        if empty := [each for each, size in found.row(0, named=True).items() if size == "0"]:
            at_first = at_first[[each for each in at_first.columns if each not in (*empty, SMD)]]
        yield from wide_table(
            f"The cohort, by {exposure} at entry: {caption}", at_first, most, "bvcr.describe()"
        )
        current = found.filter(name.is_in([CURRENT, PERSON_TIME])).with_columns(
            name.replace(CURRENT, "Events"), level=pl.when(name == CURRENT).then("level")
        )
        caption = f"Follow-up by current {exposure}, which changes for some subjects"
        yield from wide_table(caption, current.drop(SMD, strict=False), 3, "bvcr.describe()")

    def for_curves(self) -> GroupedRows:
        """With a late start, only those who are free of events then, and with times that count from it."""
        rows, start = self._grouped, self.curve_period.start
        if start is None:
            return rows
        kept = rows.histories.time > start
        entry, time, *rest = rows.histories.take(kept)
        return replace(
            rows,
            bounds=np.append(0, np.cumsum(kept))[rows.bounds],
            histories=Histories(np.where(entry > start, entry - start, -np.inf), time - start, *rest),
            unit=None if rows.unit is None else rows.unit[kept],
        )
