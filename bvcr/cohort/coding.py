"""How outcomes, strata, times and folds become numbers."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from bvcr import limits
from bvcr.cohort.censoring import Censoring
from bvcr.cohort.grouping import factorize, positions
from bvcr.cohort.labels import find_label
from bvcr.cohort.rounding import Rounding
from bvcr.cohort.survey import COUNT, Survey
from bvcr.errors import DataError, ModelError, listing, suggest
from bvcr.model import Model
from bvcr.model.model import AssumedZero
from bvcr.model.types import Label
from bvcr.notes import Note
from bvcr.reading import roles

CENSORED = -1


@dataclass(frozen=True)
class Outcomes:
    """The values of the event column. A cause's code is its position in `causes`."""

    censored: Label | None
    causes: tuple[Label, ...]  # all that end follow-up, fitted or not
    fitted: tuple[Label, ...]

    def codes(self, column: pl.Series) -> np.ndarray:
        distinct, index = factorize(column.to_frame())
        codes = [
            CENSORED if value == self.censored else self.causes.index(value) for value in distinct.to_series()
        ]
        return np.array(codes, dtype=np.int8).take(index)


@dataclass(frozen=True)
class Coding:
    outcomes: Outcomes
    strata: pl.DataFrame | None  # the stratum columns by key, sorted; a stratum's code is its position
    folds: pl.Series | None  # the values of the fold column, sorted
    rounding: Rounding  # of the follow-up times
    rounded: np.ndarray  # sorted times that differ from a lower one only by rounding error
    tied_to: np.ndarray  # and the lowest time of the tie that each joins
    groups: pl.DataFrame | None = None  # as `strata`, of the frailty's column
    censoring_groups: pl.DataFrame | None = None  # and of `censoring_by`
    censoring: Censoring | None = None  # for Fine–Gray

    def tie(self, times: np.ndarray) -> np.ndarray:
        """Times with those that differ only by rounding error made equal."""
        if not len(self.rounded):
            return times
        at = np.searchsorted(self.rounded, times).clip(max=len(self.rounded) - 1)
        return np.where(self.rounded[at] == times, self.tied_to[at], times)


def stratum_codes(frame: pl.DataFrame, strata: pl.DataFrame | None) -> pl.Series:
    """Each row's position in the table of strata; null if it is not there."""
    if strata is None:
        return pl.zeros(frame.height, pl.UInt32, eager=True)
    return positions(frame.select(strata.columns), strata)


def make_coding(survey: Survey, outcomes: Outcomes) -> Coding:
    strata, groups, folds = map(survey.tallies.get, ("strata", "groups", "fold"))
    if folds is not None and not 2 <= folds.height <= limits.FOLDS:
        raise DataError(
            f"The folds column {survey.columns.folds!r} must have 2 to {limits.FOLDS} values, "
            f"but has {folds.height:,}."
        )
    times = [survey.tallies["exits"]["time"].to_numpy()]
    if "entry" in survey.tallies:
        times.append(survey.tallies["entry"]["entry"].to_numpy())
    distinct = np.unique(np.concatenate(times))
    rounding = _rounding(survey, distinct)
    coding = Coding(
        outcomes,
        None if strata is None else strata.drop(COUNT).sort(pl.all()),
        None if folds is None else folds["fold"].sort(),
        rounding,
        *rounding.ties(distinct),
        groups=None if groups is None else groups.drop(COUNT).sort(pl.all()),
    )
    return _with_censoring(coding, survey.tallies["censoring"]) if "censoring" in survey.tallies else coding


def _with_censoring(coding: Coding, tally: pl.DataFrame) -> Coding:
    by = tally.drop("outcome", "time", COUNT)
    groups = by.unique().sort(pl.all()) if by.width else None
    censoring = Censoring.of(
        stratum_codes(tally, groups).to_numpy(),
        coding.tie(tally["time"].to_numpy()),
        coding.outcomes.codes(tally["outcome"]) == CENSORED,
        tally[COUNT].cast(pl.Float64).to_numpy(),
    )
    return replace(coding, censoring_groups=groups, censoring=censoring)


def _rounding(survey: Survey, times: np.ndarray) -> Rounding:
    model = survey.columns.model
    stored = [
        survey.schema[roles.clock(model, each).key] for each in (model.time, model.entry, model.start) if each
    ]
    start = survey.extents.get("start")
    return Rounding.of(times, pl.Float32 in stored, max(-start.least, start.most) if start else 0.0)


def resolve_outcomes(
    model: Model, values: list[Any], needs_events: bool = True
) -> tuple[Outcomes, list[Note]]:
    """Match the model's `censored` and `causes` to the values found. Also returns warnings.

    Unless the task `needs_events`, the causes that are named may all be absent.
    """
    found = f"The event column {model.event!r} holds {listing(values)}"
    notes = []
    censored = None if model.censored is None else find_label(model.censored, values)
    if censored is None and isinstance(model.censored, AssumedZero):
        raise DataError(
            f"{found}, and no 0, the default for censored. Say which value means censored "
            "(censored=…, --censored), or that nobody is (censored=None, --no-censoring)."
        )
    if censored is None and model.censored is not None:
        notes.append(
            Note.of(
                f"{found}, and never {model.censored!r}, so no row is treated as censored.",
                code="no-censoring",
            )
        )
    causes = [value for value in values if censored is None or value != censored]
    named = model.causes or tuple(causes) or ((not censored,) if isinstance(censored, bool) else ())
    if not (causes if needs_events else named):
        advice = " to fit." if needs_events else ". Name the causes to count with causes=."
        raise DataError(f"{found}, which means censored: there are no events{advice}")
    fitted = []
    for cause in named:
        if model.censored is not None and find_label(cause, [model.censored]) is not None:
            raise ModelError(f"{cause!r} means censored, so it cannot be one of the causes.")
        label = find_label(cause, causes)
        fitted.append(_like(cause, values[0], found) if label is None else label)
    absent = [cause for cause in fitted if cause not in causes]
    if len(absent) == len(fitted):
        text = f"{found}: there are no events of cause {listing(absent)}.{suggest(absent[0], causes)}"
        if needs_events:
            raise DataError(text)
        notes.append(Note.of(text, code="no-events"))
    return Outcomes(censored, (*causes, *absent), tuple(dict.fromkeys(fitted))), notes


def _like(cause: Any, example: Any, found: str) -> Any:
    """A cause that never occurs, in the type of those that do."""
    try:
        if not isinstance(example, bool):
            return type(example)(cause)
        if (flag := find_label(cause, [False, True])) is not None:
            return flag
    except ValueError:
        pass
    raise DataError(f"{found}, so {cause!r} cannot be a cause.")
