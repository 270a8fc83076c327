"""Rows with their outcomes, as risk sets for the fitted effects."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from bvcr.cohort.clean import Columns
from bvcr.cohort.coding import make_coding
from bvcr.cohort.survey import take_survey
from bvcr.errors import DataError, warn
from bvcr.estimation.record import CauseRecord, FitRecord
from bvcr.likelihood.partial import PartialLikelihood
from bvcr.likelihood.risk_sets import OutOfRange
from bvcr.likelihood.shard import Problem, Shard
from bvcr.model import Model
from bvcr.notes import Count, Note
from bvcr.prediction.identity import UNSEEN
from bvcr.prediction.new_rows import fitted_strata, read_rows, refuse_extrapolation
from bvcr.reading import roles
from bvcr.reading.roles import Wanted
from bvcr.runtime.threads import Mapper, thread_pool


def followup_columns(model: Model) -> list[Wanted]:
    return roles.outcome_columns(model) + roles.predictor_columns(model)


def read_as_fitted(fitted: FitRecord, data: Any) -> pl.DataFrame:
    """A tidy table whose usable rows are those that the fit would use. It needs no cluster or id column."""
    model = fitted.model
    return read_rows(
        fitted, data, followup_columns(model) + roles.baseline_columns(model), roles.subject_columns(model)
    )


class FollowUp:
    """Complete rows of a tidy table, in the fit's strata.

    If the table has a frailty's groups, their effects are offsets.
    """

    def __init__(self, fitted: FitRecord, frame: pl.DataFrame, run: Mapper) -> None:
        refuse_extrapolation(fitted, frame)
        model = replace(fitted.model, strata=None, frailty=None)
        survey = take_survey(frame, Columns.of(model, roles.outcome_columns(model)))
        coding = replace(make_coding(survey, fitted.outcomes), strata=fitted.strata)
        self.fitted, self.run = fitted, run
        self._shard = Shard(frame.drop("cluster", strict=False), coding, run)
        self.cohort = self._shard.cohort
        self.row = frame["row"].to_numpy()[self.cohort.order]
        self._group = frame["group"].to_numpy()[self.cohort.order] if "group" in frame.columns else None

    def likelihood(self, each: CauseRecord) -> PartialLikelihood:
        design, code = each.estimate.design, self.fitted.outcomes.causes.index(each.cause)
        times = self.cohort.time[self.cohort.cause == code]
        warn_of_event_times(each, times, np.ones(len(times), dtype=int))
        likelihood = self._shard.likelihood(Problem(design, code, self.fitted.model.ties == "efron"))
        if self._group is None or (effects := each.estimate.group_effects) is None:
            return likelihood
        return likelihood.with_offsets(np.where(self._group == UNSEEN, 0.0, effects.estimate[self._group]))


def warn_of_event_times(each: CauseRecord, times: np.ndarray, events: np.ndarray) -> None:
    warn(
        Note.of(
            Count(outside, "event"),
            f" outside the time spline's range, {basis.lower:g} to {basis.upper:g}. ",
            "Effects are held at their values at its bounds.",
            code="outside-range",
        ).about(each.cause)
        for basis in each.estimate.design.time_bases
        if (outside := int(events[~basis.covers(times)].sum()))
    )


@contextmanager
def following(fitted: FitRecord, frame: pl.DataFrame) -> Iterator[FollowUp]:
    """The rows, with threads to sum over them."""
    fitted_strata(fitted, frame)  # refuses the others
    with thread_pool() as run, refusing_wild_hazards():
        yield FollowUp(fitted, frame, run)


@contextmanager
def refusing_wild_hazards() -> Iterator[None]:
    try:
        yield
    except OutOfRange:
        raise DataError(
            "These rows' hazards differ by more than floating point can hold. Look for a covariate or "
            "offset that is far outside the fitted range, such as a code for a missing value."
        ) from None
