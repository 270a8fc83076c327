"""`bvcr.incidence`: each group's observed cumulative incidence."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
import polars as pl

from bvcr.cohort.coding import CENSORED
from bvcr.cohort.people import count_distinct
from bvcr.errors import warn
from bvcr.estimation.diagnostics import one_cluster
from bvcr.estimation.record import duration_warnings
from bvcr.inference.intervals import normal_quantile
from bvcr.model import Model
from bvcr.model.points import as_points
from bvcr.model.types import Data, Label, Points
from bvcr.observed.groups import By, GroupedRows, read_groups
from bvcr.observed.jackknife import curve
from bvcr.observed.thinning import ShownLines, Thinning
from bvcr.prediction.observed import AalenJohansen, Histories
from bvcr.prediction.risk_limits import NEARLY_CERTAIN, share_limits
from bvcr.prediction.tables import as_times, numbers, one_of_each_type, refuse_large, spare_names
from bvcr.prediction.validation import sparse_start_warnings
from bvcr.results.masking import Counts, check_min_cell, mask_counts

VALUES = ("incidence", "se", "lower", "upper")
COLUMNS = ("cause", "time", "at_risk", *VALUES)


def incidence(
    model: Model,
    data: Data,
    by: By = None,
    times: "Points | None" = None,
    *,
    level: float = 0.95,
    min_cell: int | None = None,
) -> pl.DataFrame:
    """Aalen–Johansen curves for each value of `by`; by default at each of a group's event times.

    Of the model, only the outcome, `entry`, `weights`, `cluster` and `id` are used.
    """
    normal_quantile(level)
    check_min_cell(min_cell)
    rows = read_groups(model, data, by)
    return curves_table(rows, times, level, min_cell, rows.coding.outcomes.fitted)


def curves_table(
    rows: GroupedRows, times: "Points | None", level: float, min_cell: int | None, causes: Sequence[Label]
) -> pl.DataFrame:
    asked, outcomes = None, rows.coding.outcomes
    if times is not None:
        given = as_points(times, "times")
        asked = np.unique(as_times(given, "times"))
        warn(duration_warnings(one_of_each_type(given), rows.in_days))
        refuse_large(len(asked) * len(rows.members()) * len(causes), len(COLUMNS) + len(rows.labels))
    codes = [outcomes.causes.index(cause) for cause in causes]
    by_cause: list[list[pl.DataFrame]] = [[] for _ in causes]
    for index, (members, observed) in enumerate(zip(rows.members(), rows.observed, strict=True)):
        group = _Group(rows, members, observed, asked, level)
        if min_cell is not None:
            group.mask(check_min_cell(min_cell))
        for tables, code in zip(by_cause, codes, strict=True):
            tables.append(group.table(code).with_columns(group=pl.lit(index, pl.UInt32)))
    table = pl.concat(
        [pl.concat(tables).with_columns(cause=position) for position, tables in enumerate(by_cause)]
    )
    if asked is None and min_cell is not None:
        table = table.drop_nulls("incidence")  # the times themselves are those of single events
    labels = (values.gather(table["group"]) for values in rows.labels.values())
    head = {"cause": pl.Series(causes).gather(table["cause"])}
    head |= dict(zip(spare_names(list(rows.labels), COLUMNS), labels, strict=True))
    return pl.DataFrame(head).hstack(table.select(COLUMNS[1:]))


def figure_tables(
    rows: GroupedRows,
    ticks: np.ndarray,
    level: float,
    min_cell: int | None,
    cause: Label,
    beside_totals: bool,
) -> Iterator[tuple[pl.DataFrame, pl.DataFrame]]:
    """For each group, its curve's steps and its numbers at risk at the ticks, masked together.

    `beside_totals` if the counts of all groups together are shown too, as in the report.
    """
    least, code = check_min_cell(min_cell), rows.coding.outcomes.causes.index(cause)
    is_withheld, open_ended = (
        _given_away_by_totals(rows, least) if beside_totals and least > 1 else (False, False)
    )
    for members, observed in zip(rows.members(), rows.observed, strict=True):
        times = np.union1d(observed.times, ticks)
        group, is_tick = _Group(rows, members, observed, times, level), np.isin(times, ticks)
        if min_cell is not None:
            group.mask(least, is_tick, open_ended, is_withheld)
        table = group.table(code)
        yield table.filter(np.isin(times, observed.times)).drop_nulls("incidence"), table.filter(is_tick)


def _given_away_by_totals(rows: GroupedRows, least: int) -> tuple[bool, bool]:
    """Whether the groups' sizes would give a small count by subtraction; and whether their last values would."""
    sizes, kinds = np.diff(rows.bounds), 1 + len(rows.coding.outcomes.causes)
    group, outcome = np.arange(len(sizes)).repeat(sizes), rows.histories.cause.astype(np.int64) - CENSORED
    censored, *events = count_distinct(rows.unit, outcome, kinds).tolist()
    totals = mask_counts(Counts(len(group), len(group), 0, 0, {}, censored, dict(enumerate(events))), least)
    cells = count_distinct(rows.unit, group * kinds + outcome, len(sizes) * kinds)
    has_small_group = count_distinct(rows.unit, group, len(sizes)).min() < least
    return bool(totals.rows is None or has_small_group), bool(((cells > 0) & (cells < least)).any())


class _Group:
    def __init__(
        self,
        rows: GroupedRows,
        members: slice,
        observed: AalenJohansen,
        asked: np.ndarray | None,
        level: float,
    ) -> None:
        model, rounding = rows.survey.columns.model, rows.coding.rounding
        self._rows = histories = observed.rows
        self._observed = observed
        self._unit, self._level = None if rows.unit is None else rows.unit[members], level
        outcomes = rows.coding.outcomes
        self._causes = [outcomes.causes.index(cause) for cause in outcomes.fitted]
        self._is_asked = asked is not None
        self._shown: ShownLines | None = None
        self._counted = not model.cluster and not rows.survey.fractional_weights
        self._times = observed.times if asked is None else asked
        reach = self._times if asked is None else rounding.reach(asked)
        self._steps = np.searchsorted(observed.times, reach, side="right")
        early = 2 * self._times - reach
        self._followed = (early <= histories.time.max()) | (observed.survival[self._steps] == 0)
        self._early, self._reach = early, reach
        weight, squares = _at_risk(histories, early)
        self._at_risk = pl.Series(weight if model.weights else weight.astype(np.int64))
        # The number of equally weighted rows that would say as much.
        self._size = (
            weight if self._counted else np.divide(weight**2, squares, out=0 * weight, where=squares > 0)
        )
        self._is_one_cluster = bool(model.cluster) and self._unit is not None and not np.ptp(self._unit)
        if self._is_one_cluster:
            warn([one_cluster(f"All rows of a curve are in one cluster ({model.cluster!r})")])
        if model.entry and len(self._times):
            warn(sparse_start_warnings(observed, self._times[-1]))

    def mask(
        self, least: int, ticks: np.ndarray | None = None, open_ended: bool = False, is_withheld: bool = False
    ) -> None:
        """With `ticks`, only those lines have a number at risk. A time that nobody asked for is that of an event."""
        rows, lines = self._rows, self._followed & (not is_withheld)
        thinning = Thinning(rows, self._unit, self._causes, self._early, self._reach, least, open_ended)
        if ticks is not None or not self._is_asked:
            lines &= thinning.has_events
        at_risk = np.full(len(lines), not is_withheld) & (True if ticks is None else ticks)
        self._shown = thinning.choose(lines, at_risk, ticks is not None, self._is_asked)

    def table(self, cause: int) -> pl.DataFrame:
        """Where nothing but that cause, or none of it, has happened, the limit is that of so many alike trials."""
        observed, steps = self._observed, self._steps
        value, se = (each[steps] for each in curve(observed, cause, self._unit, self._counted))
        lower, upper = share_limits(value, se, normal_quantile(self._level))
        log_tail = math.log((1 - self._level) / 2)
        with np.errstate(divide="ignore"):
            upper = np.where((value == 0) & (self._times > 0), -np.expm1(log_tail / self._size), upper)
        own = observed.events[self._rows.cause[observed.events] == cause]
        events = np.append(0, np.cumsum(np.bincount(observed.high[own] - 1, minlength=len(observed.times))))[
            steps
        ]
        lower = np.where(value > NEARLY_CERTAIN, np.exp(log_tail / events.clip(min=1)), lower)
        shown, at_risk = self._followed, self._at_risk
        if self._shown:
            shown = self._shown.values & (cause not in self._shown.rare)
            at_risk = pl.select(pl.when(pl.Series(self._shown.at_risk)).then(at_risk)).to_series()
            upper = np.where(
                (value == 0) & (self._times > 0) & ~self._shown.at_risk, np.nan, upper
            )  # it gives that
        values = np.where(shown, [value, se, lower, upper], np.nan)
        if self._is_one_cluster:
            values[1:] = np.nan
        return pl.DataFrame(
            {"time": self._times, "at_risk": at_risk} | numbers(dict(zip(VALUES, values, strict=True)))
        )


def _at_risk(rows: Histories, times: np.ndarray) -> Iterator[np.ndarray]:
    """The rows' weights and their squared weights. Those who enter at 0 count at time 0."""
    entry = np.where(rows.entry == 0, -np.inf, rows.entry)
    places = [np.searchsorted(times, each, side="right") for each in (rows.time, entry)]
    for power in (1, 2):
        leaving, entering = (np.bincount(each, rows.weight**power, len(times) + 1) for each in places)
        yield np.cumsum((leaving - entering)[::-1])[::-1][1:].clip(min=0)
