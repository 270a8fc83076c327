"""Start–stop rows as subjects: each one's first row, or its path through all of them."""

from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from bvcr.cohort.clean import refuse_rows
from bvcr.cohort.subjects import refuse_overlaps
from bvcr.errors import warn
from bvcr.estimation.record import FitRecord
from bvcr.notes import Count, Note
from bvcr.prediction.checks import check
from bvcr.reading import roles


class Paths(NamedTuple):
    """Path p is the table's rows[first[p]:first[p + 1]], each holding from just after `opens` to `closes`."""

    rows: np.ndarray
    first: np.ndarray
    opens: np.ndarray
    closes: np.ndarray

    @classmethod
    def of_single_rows(cls, frame: pl.DataFrame, from_entry: bool) -> "Paths":
        opens = frame["entry"].to_numpy() if from_entry else np.full(frame.height, -np.inf)
        return cls(np.arange(frame.height), np.arange(frame.height + 1), opens, np.full(frame.height, np.inf))

    def reordered(self, order: np.ndarray) -> "Paths":
        if len(order) == len(self.rows):
            return Paths(self.rows[order], self.first, self.opens[order], self.closes[order])
        lengths = np.diff(self.first)[order]
        first = np.append(0, np.cumsum(lengths))
        at = np.arange(len(self.rows)) + np.repeat(self.first[order] - first[:-1], lengths)
        return Paths(self.rows[at], first, self.opens[at], self.closes[at])


def by_subject(frame: pl.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """The rows by their id's first appearance and then by entry; and which of those start a subject.

    A missing entry sorts first, since that row may be the first. A row with no id is a subject of its own.
    """
    place = pl.col("place")
    subject = pl.when(pl.col("id").is_null()).then(place).otherwise(place.min().over("id"))
    entry = pl.col("entry") if "entry" in frame.columns else 0.0
    keys = frame.with_row_index("place").select(place, subject=subject, entry=entry)
    keys = keys.sort("subject", "entry", maintain_order=True)
    return keys["place"].to_numpy().astype(np.int64), np.diff(
        keys["subject"].to_numpy().astype(np.int64), prepend=-1
    ) != 0


def trace_paths(fitted: FitRecord, frame: pl.DataFrame) -> Paths:
    """A path starts at its first entry, skips gaps, and keeps its last row's values for ever.

    Neighbours with equal values become one row, so that splitting follow-up changes not even the rounding.
    """
    order, starts = by_subject(frame)
    if "entry" not in frame.columns:
        check(partial(refuse_overlaps, fitted.model), frame["row"].gather(order[~starts]))
        return Paths.of_single_rows(frame, from_entry=False)
    opens, closes = (frame[name].to_numpy()[order] for name in ("entry", "time"))
    exit_before = np.roll(closes, 1)
    after_gap = ~starts & (opens > fitted.data.rounding.reach(exit_before))
    check(_warn_of_gaps, frame["row"].gather(order[starts][np.unique(np.cumsum(starts)[after_gap]) - 1]))
    opens = np.where(starts | after_gap, opens, exit_before)
    closes = np.where(np.roll(starts, -1), np.inf, closes)
    for each in roles.frailty_columns(fitted.model):
        values = frame[each.key].gather(order)
        moved = frame["row"].gather(order[values.ne_missing(values.shift()).to_numpy() & ~starts])
        advice = (
            "path=True does not work across the groups of a frailty: ask for each stay with given='entry'."
        )
        check(partial(refuse_rows, f"A subject changes its {each.column!r}", advice=advice), moved)
    changed = starts | after_gap
    for each in roles.predictor_columns(fitted.model) + roles.stratum_columns(fitted.model):
        values = frame[each.key].gather(order)
        changed |= values.ne_missing(values.shift()).to_numpy()
    first = np.append(np.flatnonzero(starts[changed]), changed.sum())
    return Paths(order[changed], first, opens[changed], closes[np.roll(changed, -1)])


def _warn_of_gaps(first_rows: pl.Series) -> None:
    gaps = "There are gaps between the rows of ", Count(len(first_rows), "subject")
    warn(
        [
            Note.of(
                *gaps,
                ". As in the fit, a subject is not at risk in a gap, so its curve is flat there.",
                code="follow-up-gaps",
            )
        ]
    )
