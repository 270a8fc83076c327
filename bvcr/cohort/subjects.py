"""Check the rows of whole subjects, and survey them as if their follow-up had never been split."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bvcr.cohort.clean import Columns, refuse_rows
from bvcr.cohort.grouping import label_hashes
from bvcr.cohort.rounding import Rounding
from bvcr.cohort.survey import Survey, take_survey
from bvcr.model import Model
from bvcr.model.types import Label
from bvcr.reading import roles
from bvcr.reading.roles import Role

SUBJECT = "key"  # the column that holds the hash of each row's id


def with_subjects(frame: pl.DataFrame) -> pl.DataFrame:
    return frame.with_columns(pl.Series(SUBJECT, label_hashes(frame["id"])))


class SubjectRows:
    """A tidy table `with_subjects`. Arrays follow `order`: by subject, and then by entry."""

    def __init__(self, frame: pl.DataFrame, rounding: Rounding) -> None:
        subject, time = frame[SUBJECT].to_numpy(), frame["time"].to_numpy()
        entry = frame["entry"].to_numpy() if "entry" in frame.columns else np.full(frame.height, -np.inf)
        self.frame, self.order = frame, np.lexsort((time, entry, subject))
        subject, entry, exit_before = subject[self.order], entry[self.order], np.roll(time[self.order], 1)
        self.follows = np.append(False, subject[1:] == subject[:-1])[
            : frame.height
        ]  # an earlier row of its subject
        gap, error = entry - exit_before, rounding.error(exit_before)
        self.overlaps, self.adjoins = self.follows & (gap < -error), self.follows & (np.abs(gap) <= error)

    def rows(self, chosen: np.ndarray) -> pl.Series:
        return self.frame["row"].gather(self.order[chosen])

    def changes(self, *columns: str) -> np.ndarray:
        """Which rows differ from the one before them of their subject, in any of these columns that the table has."""
        later = np.flatnonzero(self.follows)
        changed = np.zeros(len(self.order), dtype=bool)
        for column in (self.frame[name] for name in columns if name in self.frame.columns):
            now, before = (column.gather(self.order[at]) for at in (later, later - 1))
            changed[later] |= now.ne_missing(before).to_numpy()
        return changed


def refuse_overlaps(model: Model, rows: pl.Series) -> None:
    advice = "Give each its entry time with entry=. " * (not model.entry)
    advice += "For repeated stays that each start at time 0, use cluster= and not id=."
    refuse_rows(f"Follow-up overlaps an earlier row of the same subject ({model.id!r})", rows, advice)


@dataclass(frozen=True)
class SubjectSurvey:
    """Of disjoint sets of subjects, so that they add. The first three are the numbers of rows."""

    overlapping: pl.Series
    changing_fold: pl.Series
    changing_cluster: pl.Series
    unsplit: Survey  # of the predictors, without the rows that merely continue the one before them

    def __add__(self, other: "SubjectSurvey") -> "SubjectSurvey":
        names = ("overlapping", "changing_fold", "changing_cluster")
        first, second, third = (pl.concat([getattr(self, name), getattr(other, name)]) for name in names)
        return SubjectSurvey(first, second, third, self.unsplit + other.unsplit)

    def refuse_faults(self, model: Model, seeded_folds: bool) -> None:
        refuse_overlaps(model, self.overlapping)
        refuse_rows(
            f"A subject ({model.id!r}) changes its fold",
            self.changing_fold,
            "Folds must keep subjects whole.",
        )
        if seeded_folds:
            advice = "Seeded folds cannot keep both whole: give a column of folds, or use 'auto'."
            refuse_rows(f"A subject ({model.id!r}) changes its cluster", self.changing_cluster, advice)

    def applied_to(self, survey: Survey) -> Survey:
        """The survey from which knots, centres and the default penalties are taken."""
        unsplit = self.unsplit
        tallies = {
            each.key: unsplit.tallies[each.key]
            for each in unsplit.columns.wanted
            if each.key in unsplit.tallies
        }
        return replace(
            survey,
            rows=unsplit.rows,
            extents=survey.extents | unsplit.extents,
            tallies=survey.tallies | tallies,
        )


def survey_subjects(
    frame: pl.DataFrame, model: Model, rounding: Rounding, censored: Label | None
) -> SubjectSurvey:
    """`frame` holds all the usable rows of some subjects, `with_subjects`."""
    rows = SubjectRows(frame, rounding)
    predictors = [each for each in roles.predictor_columns(model) if each.role is not Role.NUMBER]
    keys = [each.key for each in (*predictors, *roles.baseline_columns(model))]
    ends_censored = (frame["outcome"].eq_missing(censored)).to_numpy()[rows.order]
    continues = rows.adjoins & np.roll(ends_censored, 1) & ~rows.changes(*keys, "weight", "offset", "cluster")
    unsplit = frame[np.sort(rows.order[~continues])] if continues.any() else frame
    return SubjectSurvey(
        rows.rows(rows.overlaps),
        rows.rows(rows.changes("fold")),
        rows.rows(rows.changes("cluster")),
        take_survey(unsplit, Columns.of(model, predictors, roles.baseline_columns(model))),
    )
