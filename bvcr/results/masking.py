"""Hide small counts, and the values that would give them away. docs/command-line.md says what is not covered.

A count is small if it is above 0, and of fewer than `min_cell` people. With `min_cell=None` nothing is hidden.
Whatever shows a fit's counts takes them from `mask_fit`, never from `FitRecord.data` or `FitRecord.notes`.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from bvcr.cohort.people import People
from bvcr.errors import ModelError
from bvcr.estimation.record import FitRecord
from bvcr.model.arguments import whole_number
from bvcr.notes import MASK, Count, Note, WarningText
from bvcr.results import tables


@dataclass(frozen=True)
class Counts:
    """The counts of a data set; None where hidden. rows_read = rows + incomplete + weightless."""

    rows_read: int | None
    rows: int | None  # used: censored + the events
    incomplete: int | None  # dropped for a missing value
    weightless: int | None  # dropped for a weight of zero
    missing: dict[str, int | None]  # by column; a row may count in several
    censored: int | None
    events: dict[Any, int | None]  # by cause, fitted or not

    @property
    def totals(self) -> dict[str, int | None]:
        """By the keys that `Count.total` uses."""
        by_column = {f"missing:{column}": count for column, count in self.missing.items()}
        return {"rows_read": self.rows_read, "incomplete": self.incomplete, **by_column}


@dataclass(frozen=True)
class MaskedFit:
    """What may be shown of a fit; None or null where hidden. `show_count` formats a count."""

    counts: Counts
    clusters: int | None  # also None if the model has no cluster column
    strata: int | None  # 1 if the model has no strata
    groups: int | None  # of the frailty; also None if the model has none
    eventless_strata: dict[Any, int | None]  # by fitted cause
    statistics: pl.DataFrame  # `tables.statistics`, less the likelihoods of causes with few events
    tuning: pl.DataFrame  # `tables.tuning`, less the criteria of those causes
    notes: tuple[WarningText, ...]  # `FitRecord.notes`, with MASK in place of hidden numbers
    footnote: str | None  # explains MASK, if `min_cell` was given


def show_count(count: int | None) -> str:
    return MASK if count is None else f"{count:,}"


def check_min_cell(min_cell: int | None) -> int:
    """The least count, other than 0, that may be shown."""
    return 1 if min_cell is None else whole_number(min_cell, "min_cell", 1, 10**9)


def footnote(min_cell: int | None) -> str | None:
    if check_min_cell(min_cell) == 1:
        return None
    return f"{MASK} hides a count below {min_cell}, or a value from which one could be worked out."


def mask_fit(fitted: FitRecord, min_cell: int | None) -> MaskedFit:
    """The one view of a fit's counts and warnings that the summary, the tables and the report share."""
    people = _people(fitted)
    counts = mask_counts(_exact_counts(fitted), min_cell, people)
    strata = 1 if fitted.strata is None else fitted.strata.height
    clusters, least = fitted.causes[0].estimate.clusters, check_min_cell(min_cell)
    few_rows = people.overall[0] < least
    hidden = [cause for cause in fitted.outcomes.fitted if counts.events[cause] is None]
    statistics = _blank(tables.statistics(fitted), hidden, "events", "loglik", "null_loglik", "aic")
    return MaskedFit(
        counts=counts,
        clusters=_shown(clusters, least),
        strata=None if few_rows else strata,
        groups=None if fitted.groups is None or counts.rows is None else fitted.groups.height,
        eventless_strata={
            each.cause: None if each.cause in hidden or few_rows else strata - each.eventful_strata
            for each in fitted.causes
        },
        statistics=statistics.with_columns(rows=pl.lit(counts.rows, pl.Int64)),
        tuning=_blank(tables.tuning(fitted), hidden, "criterion"),
        notes=mask_notes(fitted.notes, counts, min_cell),
        footnote=footnote(min_cell),
    )


def mask_counts(exact: Counts, min_cell: int | None, people: People | None = None) -> Counts:
    """Beside a small count, hide a large one of each sum that it is part of.

    That is never another cause's events, which its likelihood and its profile would give back.
    """
    least = check_min_cell(min_cell)
    censored, *by_cause = people.overall[1:] if people else (exact.censored, *exact.events.values())
    counts = replace(
        exact,
        incomplete=_shown(exact.incomplete, least),
        weightless=_shown(exact.weightless, least),
        missing={column: _shown(count, least) for column, count in exact.missing.items()},
        censored=_shown(exact.censored, least, censored),
        events={
            cause: _shown(count, least, own)
            for (cause, count), own in zip(exact.events.items(), by_cause, strict=True)
        },
    )
    if None in (counts.censored, *counts.events.values()):
        counts = replace(counts, censored=None) if counts.censored else replace(counts, rows=None)
    if None in counts.missing.values():
        counts = replace(counts, incomplete=None)
    if None in (counts.rows, counts.incomplete, counts.weightless):
        counts = replace(counts, rows_read=None)
    return counts


def mask_notes(notes: Iterable[Note], counts: Counts | None, min_cell: int | None) -> tuple[WarningText, ...]:
    """The warnings' texts, without hidden counts and without anything quoted from one row.

    `counts` are those of the same data, masked. Without them, a warning of dropped rows shows no number.
    """
    least, totals = check_min_cell(min_cell), counts.totals if counts else {}

    def hides(count: Count) -> bool:
        return (_shown(count.value, least) if count.total is None else totals.get(count.total)) is None

    return tuple(note.text(None if least == 1 else hides) for note in notes)


def hidden_groups(observed: np.ndarray, min_cell: int | None, people: np.ndarray | None = None) -> np.ndarray:
    """Which of one cause's groups to hide. `people` is (2, groups): all of a group's, and those with these events.

    A cause's total is published elsewhere. Where it would give the small counts away, the least of the
    large ones is hidden too.
    """
    least = check_min_cell(min_cell)
    if min_cell is None:
        return np.zeros(len(observed), dtype=bool)
    counts = observed if people is None else np.minimum(observed, people[1])
    small = (counts > 0) & (counts < least)
    hidden = small if people is None else small | (people[0] < least)
    cells, total = small.sum(), counts[small].sum()
    exposed = cells and (cells == 1 or total < least or total in (cells, cells * (least - 1)))
    if exposed and len(large := np.flatnonzero(counts >= least)):
        hidden[large[np.argmin(observed[large])]] = True
    return hidden


def frailty_people(fitted: FitRecord, cause: Any) -> np.ndarray | None:
    """For `hidden_groups`, if the fit has them."""
    if not (people := fitted.data.people) or not people.by_group:
        return None
    return np.array([people.by_group[0], people.by_group[2 + fitted.outcomes.causes.index(cause)]])


def hidden_levels(counts: np.ndarray, min_cell: int | None, withheld: np.ndarray | None = None) -> np.ndarray:
    """Which of `counts` to hide: (levels, 1 + groups), where the first column is the sum of the others.

    The columns' totals are published. A level is hidden in all groups at once, and the least other levels
    with it, until no column's hidden counts add up to a small one. `withheld` levels are hidden everywhere.
    """
    least = check_min_cell(min_cell)
    small = (counts > 0) & (counts < least)
    hidden = np.zeros(counts.shape, dtype=bool)
    levels = np.zeros(len(counts), dtype=bool) if withheld is None else withheld.copy()
    for columns in (slice(0, 1), slice(1, None)):
        levels |= small[:, columns].any(axis=1)
        for level in np.argsort(np.where(counts[:, 0] > 0, counts[:, 0], np.inf), kind="stable"):
            sums = counts[levels, columns].sum(axis=0)
            if levels.sum() != 1 and not ((sums > 0) & (sums < least)).any():
                break
            levels[level] = True
        hidden[levels, columns] = True
    return hidden


def mask_profile(
    table: pl.DataFrame, min_cell: int | None, people: np.ndarray | None = None, keep_flags: bool = False
) -> pl.DataFrame:
    """Null each hidden `observed`, with all that follows from it. `people` is (2, lines), as for `hidden_groups`.

    Where a cause's total is small, so is `expected`, which adds up to it and gives `reliability`.
    """
    least, observed = check_min_cell(min_cell), table["observed"].to_numpy()
    if not isinstance(keep_flags, bool | np.bool_):
        raise ModelError(f"keep_flags must be True or False, not {keep_flags!r}.")
    if min_cell is None:
        return table
    hidden, small_total = np.zeros((2, table.height), dtype=bool)
    for cause in table["cause"].unique():
        own = (table["cause"] == cause).to_numpy()
        hidden[own] = hidden_groups(observed[own], min_cell, None if people is None else people[:, own])
        total = observed[own].sum()
        small_total[own] = 0 < (total if people is None else min(total, people[1, own].sum())) < least
    derived = ["observed", "ratio", "lower", "upper", "p", "shrunk_ratio", *([] if keep_flags else ["flag"])]
    return table.with_columns(
        pl.when(pl.Series(~hidden)).then(pl.col(derived)).name.keep(),
        pl.when(pl.Series(~small_total)).then(pl.col("expected")).name.keep(),
        pl.when(pl.Series(~hidden & ~small_total))
        .then(pl.col("^(reliability|effective_expected)$"))
        .name.keep(),
    )


def _people(fitted: FitRecord) -> People:
    """A fit that was saved without them knows only that no count is of more people than it has clusters."""
    data = fitted.data
    most = fitted.causes[0].estimate.clusters or data.rows
    return data.people or People(
        tuple(min(count, most) for count in (data.rows, data.censored, *data.events))
    )


def _exact_counts(fitted: FitRecord) -> Counts:
    data = fitted.data
    incomplete = data.rows_read - data.rows - data.weightless
    events: dict[Any, int | None] = dict(zip(fitted.outcomes.causes, data.events, strict=True))
    return Counts(
        data.rows_read, data.rows, incomplete, data.weightless, {**data.missing}, data.censored, events
    )


def _shown(count: int | None, least: int, people: int | None = None) -> int | None:
    return None if count and (people or count) < least else count


def _blank(table: pl.DataFrame, causes: list[Any], *columns: str) -> pl.DataFrame:
    kept = pl.Series([cause not in causes for cause in table["cause"]], dtype=pl.Boolean)
    return table.with_columns(pl.when(kept).then(pl.col(columns)).name.keep())
