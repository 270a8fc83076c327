"""Read follow-up and divide it into the groups whose curves are wanted."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bvcr import limits
from bvcr.cohort.clean import Columns, tidy, usable
from bvcr.cohort.coding import Coding, make_coding, resolve_outcomes, stratum_codes
from bvcr.cohort.comparisons import absent_label_warnings, hidden_events_note, hides_events
from bvcr.cohort.dropped import report_survey
from bvcr.cohort.grouping import factorize
from bvcr.cohort.people import person_column
from bvcr.cohort.subjects import SubjectRows, refuse_overlaps, with_subjects
from bvcr.cohort.survey import Survey, survey_table
from bvcr.errors import DataError, ModelError, warn
from bvcr.model import Model
from bvcr.model.arguments import as_tuple, column_name
from bvcr.model.model import for_follow_up, strata_columns
from bvcr.model.types import Data
from bvcr.prediction.observed import AalenJohansen, Histories
from bvcr.prediction.validation import until_first_events
from bvcr.reading import collect, roles, scan
from bvcr.reading.roles import Role, Wanted
from bvcr.runtime.lazy import lazy

By = str | Sequence[str] | None


@dataclass(frozen=True)
class UsableRows:
    frame: pl.DataFrame  # tidy, without missing values or weights of zero
    survey: Survey
    coding: Coding
    in_days: bool


@dataclass(frozen=True)
class GroupedRows:
    """The usable rows up to their subjects' first events, sorted by group."""

    survey: Survey
    coding: Coding
    labels: dict[str, pl.Series]  # by column: each group's value
    bounds: np.ndarray  # (groups + 1,)
    histories: Histories
    unit: np.ndarray | None  # codes of the clusters, or else of the subjects, if the model has either
    in_days: bool

    def members(self) -> list[slice]:
        return list(map(slice, self.bounds[:-1], self.bounds[1:]))

    @lazy
    def observed(self) -> list[AalenJohansen]:
        """Of each group."""
        return [AalenJohansen(Histories(*(each[own] for each in self.histories))) for own in self.members()]


def read_groups(model: Model, data: Data, by: By) -> GroupedRows:
    """Only the follow-up and the groups are read, so a row that lacks an adjuster still counts."""
    keys = group_keys(model, by)
    rows = read_usable(data, follow_up_columns(model, keys))
    if hides_events(rows.survey):
        warn([hidden_events_note(model)])
    return group_rows(rows, keys)


def group_keys(model: Model, by: By) -> dict[str, Wanted]:
    """By the name of each column of `by`."""
    if not isinstance(model, Model):
        raise ModelError(f"The first argument must be a bvcr.Model, not {type(model).__name__}.")
    ids = {*strata_columns(model), *(each.column for each in roles.frailty_columns(model))}
    names = (column_name(each, "by") for each in as_tuple(by))
    return {
        name: Wanted(name, Role.IDENTIFIER) if name in ids else roles.covariate(model, name) for name in names
    }


def follow_up_columns(model: Model, keys: dict[str, Wanted]) -> Columns:
    plain = for_follow_up(model)
    return Columns.of(plain, roles.outcome_columns(plain), roles.subject_columns(plain), list(keys.values()))


def read_usable(data: Data, columns: Columns) -> UsableRows:
    model, table = columns.model, scan(data, columns.sources)
    frame = collect(tidy(table.frame, columns))
    survey = survey_table(frame, columns)
    if not survey.rows:
        raise DataError(" ".join(["No rows are left to use.", *map(str, survey.drop_notes())]))
    report_survey(survey)
    outcomes, notes = resolve_outcomes(model, list(survey.outcomes), needs_events=False)
    warn([*table.notes, *survey.drop_notes(), *notes, *absent_label_warnings(survey)])
    clock = roles.clock(model, model.time).key
    in_days = table.stored[clock].is_temporal() or frame.schema[clock].is_temporal()
    return UsableRows(usable(survey.columns.excusing(frame)), survey, make_coding(survey, outcomes), in_days)


def group_rows(rows: UsableRows, by: dict[str, Wanted]) -> GroupedRows:
    frame, survey, coding, keys = rows.frame, rows.survey, rows.coding, by.values()
    model, outcomes = survey.columns.model, coding.outcomes
    histories = Histories(
        coding.tie(frame["entry"].to_numpy()) if model.entry else np.full(frame.height, -np.inf),
        coding.tie(frame["time"].to_numpy()),
        outcomes.codes(frame["outcome"]),
        frame["weight"].to_numpy() if model.weights else np.ones(frame.height),
    )
    if model.id:
        subjects = SubjectRows(with_subjects(frame), coding.rounding)
        refuse_overlaps(model, subjects.rows(subjects.overlaps))
        kept = until_first_events(subjects, histories)[0]
        frame, histories = frame[kept], histories.take(kept)
    groups = factorize(frame.select(each.key for each in keys))[0].sort(pl.all()) if keys else None
    if groups is not None and groups.height > limits.OBSERVED_GROUPS:
        raise DataError(
            f"by makes {groups.height:,} groups; the limit is {limits.OBSERVED_GROUPS:,}. Group its values."
        )
    group = stratum_codes(frame, groups).to_numpy()
    order, unit = np.argsort(group, kind="stable"), person_column(frame)
    return GroupedRows(
        survey=survey,
        coding=coding,
        labels={} if groups is None else dict(zip(by, groups, strict=True)),
        bounds=np.append(0, np.cumsum(np.bincount(group))),
        histories=histories.take(order),
        unit=None if unit is None else factorize(unit.to_frame())[1][order],
        in_days=rows.in_days,
    )
