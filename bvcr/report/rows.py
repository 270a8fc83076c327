"""The fitted rows, read once for the whole report; with their cohort table."""

from collections.abc import Iterator

from bvcr.cohort.clean import Columns, usable
from bvcr.cohort.coding import make_coding
from bvcr.cohort.survey import take_survey
from bvcr.errors import DataError
from bvcr.estimation.record import FitRecord
from bvcr.model.smoothing import fold_column
from bvcr.model.types import Data
from bvcr.observed.cohort_table import MOST_GROUPS, cohort_table
from bvcr.observed.groups import GroupedRows, UsableRows, follow_up_columns, group_rows
from bvcr.prediction.new_rows import read_rows
from bvcr.report.exposure import DEFAULT_GROUPS, default_column, report_column
from bvcr.report.markup import Html
from bvcr.report.sections import wide_table


class FittedRows:
    """`frame` is tidy. `by` holds the `exposure` if that has few enough values to make groups."""

    def __init__(self, fitted: FitRecord, data: Data, by: str | None, min_cell: int | None) -> None:
        self._fitted, self._model, self._min_cell = fitted, fitted.model, min_cell
        can_predict = all(each.baseline is not None for each in fitted.causes)
        wanted = Columns.to_fit(self._model, fold_column(fitted.penalty)).wanted
        self.frame = frame = usable(read_rows(fitted, data, wanted, any_strata=not can_predict))
        self.exposure = default_column(self._model, frame) if by is None else report_column(self._model, by)
        most = MOST_GROUPS if by else DEFAULT_GROUPS
        grouped = self.exposure is not None and frame[self.exposure.key].n_unique() <= most
        self.by = {self.exposure.column: self.exposure} if self.exposure and grouped else {}
        survey = take_survey(frame, follow_up_columns(self._model, self.by))
        events = tuple(survey.outcomes.get(cause, 0) for cause in fitted.outcomes.causes)
        if (frame.height, events) != (fitted.data.rows, fitted.data.events):
            raise DataError(
                "The report's data must be the fitted ones, but their numbers of rows or events differ."
            )
        self._rows = UsableRows(
            frame, survey, make_coding(survey, fitted.outcomes), bool(fitted.data.in_days)
        )

    def cohort(self) -> Iterator[Html]:
        found = cohort_table(self._model, self._rows, self.by, self._fitted.design.levels, self._min_cell)
        weighted = "; all but the counts are weighted" * bool(self._model.weights)
        yield from wide_table(f"The cohort: counts (%), and medians{weighted}", found, 3, "bvcr.describe()")

    def grouped(self) -> GroupedRows:
        return group_rows(self._rows, self.by)
