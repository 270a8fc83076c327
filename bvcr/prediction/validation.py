"""Rows whose outcomes a fit's risks are held against, for scores and calibration."""

from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from bvcr.cohort.coding import CENSORED
from bvcr.cohort.subjects import SubjectRows, with_subjects
from bvcr.errors import warn
from bvcr.estimation.record import FitRecord
from bvcr.model.types import Data
from bvcr.notes import Count, Note
from bvcr.prediction.curves import parts
from bvcr.prediction.followup import FollowUp, followup_columns
from bvcr.prediction.incidences import incidences
from bvcr.prediction.new_rows import complete_rows, read_rows
from bvcr.prediction.observed import AalenJohansen, Histories
from bvcr.reading import roles
from bvcr.reading.roles import Wanted

BATCH_VALUES = 2**23  # the risks that are held at a time
FEW_AT_RISK = 10  # with fewer before others have entered, one event moves the weight of all who come later


def read_outcomes(fitted: FitRecord, data: Data, optional: Sequence[Wanted]) -> pl.DataFrame:
    wanted = followup_columns(fitted.model) + roles.baseline_columns(fitted.model)
    return complete_rows(read_rows(fitted, data, wanted, optional))


class Validation:
    """The rows of a table up to their subjects' first events. Without ids, each row is a subject.

    `first` gives each row its subject's first row, whose values are all that was known at the start.
    """

    def __init__(self, frame: pl.DataFrame, rows: FollowUp) -> None:
        self.fitted, self._run, cohort = rows.fitted, rows.run, rows.cohort
        entry = np.full(len(cohort), -np.inf) if cohort.entry is None else cohort.entry
        if entry.min() == 0:  # no event is at time 0 then, and these rows are there to be seen free of one
            entry = np.where(entry == 0, -np.inf, entry)
        place = np.empty(len(cohort), dtype=np.int64)
        place[cohort.order] = np.arange(len(cohort))
        histories = Histories(entry, cohort.time, cohort.cause, cohort.weights(slice(None))).take(place)
        self.frame, self.histories, self.first = frame, histories, np.arange(frame.height)
        if "id" in frame.columns:
            kept, self.first = until_first_events(
                SubjectRows(with_subjects(frame), self.fitted.data.rounding), histories
            )
            self.frame, self.histories = frame[kept], histories.take(kept)
        elif late := int((histories.entry > 0).sum()):
            text = " enter late, and each is taken as a subject. If they are start–stop rows, give the model id=."
            warn([Note.of(Count(late, "row"), text, code="rows-as-subjects")])

    def horizons(self, times: np.ndarray) -> np.ndarray:
        """The asked times, each as these rows spell it if it differs from one of their times only by rounding."""
        rounding, known = self.fitted.data.rounding, np.unique(self.histories.time)
        nearest = known[(np.searchsorted(known, rounding.reach(times), side="right") - 1).clip(min=0)]
        return np.where(np.abs(nearest - times) <= rounding.error(times), nearest, times)

    def risks(self, times: np.ndarray) -> Iterator[np.ndarray]:
        """For each time, every row's incidences from time 0, as if its values had always held: (rows, causes)."""
        for batch in parts(len(times), BATCH_VALUES // (self.frame.height * len(self.fitted.causes))):
            yield from incidences(self.fitted, self.frame, times[batch], self._run).swapaxes(0, 1)


def until_first_events(subjects: SubjectRows, histories: Histories) -> tuple[np.ndarray, np.ndarray]:
    """The rows to keep, by subject; and where among those each one's subject starts."""
    event, starts = histories.cause[subjects.order] != CENSORED, ~subjects.follows
    events_before, subject = np.cumsum(event) - event, np.cumsum(starts) - 1
    kept = events_before == events_before[starts][subject]
    return subjects.order[kept], np.flatnonzero(starts[kept])[subject[kept]]


def sparse_start_warnings(observed: AalenJohansen, horizon: float) -> Iterator[Note]:
    """Late entrants stand for those who were not yet seen, by an estimate that the first few at risk can decide."""
    steps = observed.steps_by(horizon)
    peak_ahead = np.maximum.accumulate(observed.rows_at_risk[::-1])[::-1]
    if ((observed.rows_at_risk < FEW_AT_RISK) & (peak_ahead > 2 * observed.rows_at_risk))[:steps].any():
        yield Note.of(
            "Some events come while few rows have entered, and they weigh heavily in this result. "
            "Count follow-up from a time at which more are at risk.",
            code="few-at-risk",
        )
