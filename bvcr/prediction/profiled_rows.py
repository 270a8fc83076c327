"""Read the rows of a profile, and settle its groups and the strata and the frailty that they are adjusted for."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from operator import add

import numpy as np
import polars as pl

from bvcr.backends.budget import table_bytes
from bvcr.backends.pieces import PiecedTable
from bvcr.cohort.clean import Columns, usable
from bvcr.cohort.coding import Coding, make_coding
from bvcr.cohort.grouping import factorize, label_hashes
from bvcr.cohort.people import PERSON, person_column, person_hashes
from bvcr.cohort.subjects import SUBJECT
from bvcr.cohort.survey import COUNT, Survey, add_surveys, take_survey
from bvcr.errors import listing, warn
from bvcr.estimation.record import FitRecord
from bvcr.kernels.hashing import scramble
from bvcr.model.types import Data
from bvcr.notes import Note
from bvcr.prediction.cautions import warn_of_estimates
from bvcr.prediction.checks import Checks, checked
from bvcr.prediction.followup import followup_columns, warn_of_event_times
from bvcr.prediction.frail_curves import check_groups
from bvcr.prediction.identity import as_fitted
from bvcr.prediction.lending import without_baselines
from bvcr.prediction.new_rows import Completeness, check_subjects, refuse_extrapolation, scan_rows
from bvcr.prediction.workspace import Needs, Workspace, population_bytes
from bvcr.reading import roles
from bvcr.reading.roles import Wanted
from bvcr.runtime.threads import Mapper

STAYS = "stays"  # the column that holds a hash of each row's cluster
FEW_OUTSIDERS = 0.2  # the rows outside their stratum's largest group, over those outside the largest of all
SWEPT_BYTES = 200  # for a row that is sorted and swept, beside its encoding


@dataclass(frozen=True)
class ProfiledRows:
    """Complete rows. With clusters they have the column STAYS, and with ids too, SUBJECT.

    If the frailty is kept, its groups' codes are in the column "group".
    """

    pieces: PiecedTable
    survey: Survey  # of their outcomes and kept strata, and as "cells", of those with the groups
    coding: Coding
    groups: pl.DataFrame  # sorted
    row_bytes: float
    kept: list[
        Wanted
    ]  # the columns of the strata that keep their baselines, and of a frailty that keeps its effects

    @classmethod
    def read(
        cls,
        space: Workspace,
        fitted: FitRecord,
        data: Data,
        labels: list[Wanted],
        within: list[Wanted] | None,
        is_norm: bool = False,
        has_norm: bool = False,
    ) -> "ProfiledRows":
        model = fitted.model
        others = [each for each in roles.baseline_columns(model) if each not in labels]
        wanted = followup_columns(model) + labels + (within or [])
        subjects = roles.subject_columns(model)
        rows = scan_rows(fitted, data, wanted, [*(others if within is None else ()), *subjects])
        # Any stratum or group will do here, whether it was fitted or not.
        pooled = replace(
            without_baselines(fitted), strata=None, model=replace(model, strata=None, frailty=None)
        )
        work = population_bytes(fitted) + SWEPT_BYTES
        pieces, present = space.read(pooled, rows, Needs(work)), rows.columns.wanted
        if model.cluster and model.id and all(each in present for each in roles.id_columns(model)):
            pieces = space.step(space.by_subject(pieces), partial(_checked_subjects, pooled))
        if model.cluster and subjects[0] not in present:
            text = f"The data have no column {model.cluster!r}, so their rows are taken as independent. "
            warn([Note.of(text, "Repeated stays then flag too many groups.", code="column-absent")])
        kept = within
        if kept is None:
            kept = _with_effects(fitted, _columns_to_keep(pieces, present, others, labels, is_norm))
        frailty = [each for each in kept if each in roles.frailty_columns(model)]
        strata = [each for each in kept if each not in frailty]
        # A frailty's groups are matched to the fit's only if they are kept.
        matched = replace(pooled, model=replace(model, strata=None)) if frailty else pooled
        unused = [each.key for each in (*others, *subjects) if each not in (*wanted, *kept)]
        pieces, found = pieces.step(partial(_complete, matched, unused, strata, labels))
        reduce(add, (completeness for completeness, _, _ in found)).report()
        warn_of_estimates(fitted, aliased=True)
        survey = add_surveys(each for _, each, _ in found if each)
        cells = survey.tallies["cells"]
        if strata and not has_norm:
            _warn_if_alone(cells, strata, labels, "The strata of {} keep their own baselines")
        were_apart = set(labels) <= set(roles.stratum_columns(model))  # in the fit
        if frailty and not has_norm and not were_apart:
            _warn_if_alone(
                survey.tallies["frailty"], frailty, labels, "The values of {} keep their own frailties"
            )
        space.report(sum((checks for _, _, checks in found), Checks()))
        coding = make_coding(survey, fitted.outcomes)
        _warn_of_times(fitted, survey, coding)
        groups = factorize(cells.select(each.key for each in labels))[0].sort(pl.all())
        return cls(pieces, survey, coding, groups, work + 2 * table_bytes(survey.schema), kept)


def _checked_subjects(fitted: FitRecord, frame: pl.DataFrame, run: Mapper) -> pl.DataFrame:
    check_subjects(fitted, frame)
    return frame


def _complete(
    fitted: FitRecord,
    unused: list[str],
    kept: list[Wanted],
    labels: list[Wanted],
    frame: pl.DataFrame,
    run: Mapper,
) -> tuple[pl.DataFrame | None, tuple[Completeness, Survey | None, Checks]]:
    """A row is not dropped for lacking its cluster or its id."""
    if fitted.model.cluster:
        hashes = {STAYS: _hashes(frame, "cluster")} | (
            {SUBJECT: _hashes(frame, "id")} if "id" in frame.columns else {}
        )
        frame = frame.with_columns(**hashes)
    if person_column(frame) is not None:
        frame = frame.with_columns(pl.Series(PERSON, person_hashes(frame)))
    frame = frame.drop("cluster", "id", *unused, strict=False)
    complete = usable(frame)
    completeness, (coded, checks) = Completeness.of(frame, complete), checked(_checked_rows)(fitted, complete)
    if complete.is_empty():
        return coded, (completeness, None, checks)
    model = replace(fitted.model, frailty=None)
    survey = take_survey(complete, Columns.of(model, roles.outcome_columns(model)), run)
    survey.tallies["cells"] = _tally(complete, [*kept, *labels])
    if kept:
        survey.tallies["strata"] = _tally(complete, kept)
    if frailty := roles.frailty_columns(fitted.model):
        survey.tallies["frailty"] = _tally(complete, [*frailty, *labels])
    return coded, (completeness, survey, checks)


def _checked_rows(fitted: FitRecord, frame: pl.DataFrame) -> pl.DataFrame:
    refuse_extrapolation(fitted, frame)
    frame = as_fitted(fitted, frame, roles.frailty_columns(fitted.model), any_strata=False)
    check_groups(fitted, frame, "They are expected to have the events of an average group.")
    return frame


def _hashes(frame: pl.DataFrame, name: str) -> np.ndarray:
    """Each row that lacks the label gets one of its own."""
    own = scramble(frame["row"].to_numpy().astype(np.uint64))
    return (
        np.where(frame[name].is_null().to_numpy(), own, label_hashes(frame[name]))
        if name in frame.columns
        else own
    )


def _tally(frame: pl.DataFrame, columns: list[Wanted]) -> pl.DataFrame:
    distinct, index = factorize(frame.select(list(dict.fromkeys(each.key for each in columns))))
    return distinct.with_columns(pl.Series(COUNT, np.bincount(index)))


def _with_effects(fitted: FitRecord, kept: list[Wanted]) -> list[Wanted]:
    """Less a frailty whose effects were not saved."""
    for each in roles.frailty_columns(fitted.model):
        if each in kept and fitted.causes[0].baseline is None:
            text = (
                f"This fit was saved without its baselines, and so without the effects of {each.column!r}, "
            )
            warn(
                [
                    Note.of(
                        text,
                        "which is pooled and not adjusted for. Save it with baselines=True.",
                        code="column-absent",
                    )
                ]
            )
            return [other for other in kept if other != each]
    return kept


def _columns_to_keep(
    pieces: PiecedTable,
    present: tuple[Wanted, ...],
    others: list[Wanted],
    labels: list[Wanted],
    is_norm: bool,
) -> list[Wanted]:
    """Those that cut across the groups. One that is nested in them, as facilities are in regions, is pooled.

    A norm of one group, such as a facility's own last year, cannot show what is nested, and keeps all.
    """
    kept = []
    for each in others:
        if each not in present:
            text = f"The data have no column {each.column!r}, so its strata are pooled and not adjusted for."
            warn([Note.of(text, " within=[] asks for that.", code="column-absent")])
            continue
        found = pieces.results(partial(_combinations, [each.key, *(label.key for label in labels)]))
        known = reduce(
            lambda first, second: factorize(pl.concat([first, second]))[0], (own for _, own in found)
        )
        if known[each.key].is_duplicated().any() or (is_norm and known.drop(each.key).n_unique() == 1):
            kept.append(each)
    return kept


def _combinations(keys: list[str], frame: pl.DataFrame, run: Mapper) -> pl.DataFrame:
    return factorize(frame.select(keys).drop_nulls())[0]


def _warn_if_alone(cells: pl.DataFrame, kept: list[Wanted], labels: list[Wanted], keeping: str) -> None:
    """A group that has a stratum to itself sets its own baseline there; and likewise a frailty."""
    rows = cells[COUNT].to_numpy().sum()
    in_largest = cells.group_by(each.key for each in kept).agg(pl.max(COUNT))[COUNT].to_numpy().sum()
    largest = cells.group_by(each.key for each in labels).agg(pl.sum(COUNT))[COUNT].to_numpy().max()
    if rows - in_largest < FEW_OUTSIDERS * (rows - largest):
        text = (
            f"{keeping.format(listing(each.column for each in kept))}, but almost "
            "all rows of each are in one group. So groups are compared with themselves, and ratios are "
            "drawn towards 1. Choose the columns to keep with within=…; within=[] pools them all."
        )
        warn([Note.of(text, code="adjusted-away")])


def _warn_of_times(fitted: FitRecord, survey: Survey, coding: Coding) -> None:
    for each in fitted.causes:
        events = survey.tallies["exits"].filter(pl.col("outcome") == each.cause)
        warn_of_event_times(each, coding.tie(events["time"].to_numpy()), events[COUNT].to_numpy())
