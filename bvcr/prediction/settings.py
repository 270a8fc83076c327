"""Compare a population's averages under several settings, in passes over its pieces."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from operator import add
from typing import Any

import numpy as np
import polars as pl

from bvcr.backends.pieces import Own, PiecedTable
from bvcr.estimation.record import FitRecord
from bvcr.inference.intervals import normal_quantile
from bvcr.kernels.padding import padded
from bvcr.prediction.averages import Average, Averager, BaselineErrors, StratumSums
from bvcr.prediction.bands import Band, TableSizes, arrange, count_strata, refuse_large_tables
from bvcr.prediction.cautions import has_errors
from bvcr.prediction.checks import Checks, checked
from bvcr.prediction.curves import UNDETERMINED, parts
from bvcr.prediction.doubts import BLANK_SHARE, DoubtedCurves, Doubts
from bvcr.prediction.frail_curves import curves_of
from bvcr.prediction.group_errors import GroupErrors, group_errors
from bvcr.prediction.lending import Lines, borrowed, lend
from bvcr.prediction.new_rows import with_derived
from bvcr.prediction.population import Given, Population
from bvcr.prediction.risk_limits import share_limits
from bvcr.prediction.subdistribution import apart
from bvcr.prediction.subgroups import Subgroup
from bvcr.prediction.workspace import Needs, Workspace, population_bytes
from bvcr.runtime.threads import Mapper

KINDS = ("average", "difference", "ratio")
BATCH_VALUES = (
    2**23
)  # the derivatives that one task holds; times and settings beyond that take further passes
HELD_DERIVATIVES = (
    4  # by the baselines, beside those of the threads: a total, two settings' and their difference
)


class Comparison:
    """`settings` is a tidy table with a row for each. The first is the one that the others are compared with."""

    def __init__(
        self,
        space: Workspace,
        fitted: FitRecord,
        settings: pl.DataFrame,
        times: np.ndarray,
        level: float,
        time_lost: bool,
        given: Given,
    ) -> None:
        self._space, self._fitted, self._settings = space, fitted, settings
        self._times, self._level, self._time_lost, self._given = times, level, time_lost, given
        self._doubts = Doubts(fitted, times[-1])
        self._strata, self._keys = _open_strata(fitted, settings)
        sizes, causes = TableSizes.of(fitted, errors=True), len(apart(fitted)[0].causes)
        self._gradient = causes * padded(max(each.estimate.design.size for each in fitted.causes) + 1)
        # The same in every mode, since the last time of a batch chooses the rule for an unseen group's frailty.
        per_time = causes * (sizes.lines[self._strata].sum() + self._gradient)
        self._batches = list(parts(len(times), int(BATCH_VALUES // per_time)))
        self._results = causes * self._batches[0].stop
        self._sizes = sizes.with_more(padded(self._results) * (space.threads + HELD_DERIVATIVES))
        by_group = 16 * causes * self._results * bool(fitted.model.frailty)
        self.needs = Needs(population_bytes(fitted) + by_group, self._sizes.size[self._strata].sum())

    def estimates(self, pieces: PiecedTable, subgroups: list[Subgroup]) -> np.ndarray:
        """(subgroups, KINDS, settings, the value with its error and limits, times, causes)."""
        pieces, bands = arrange(self._space, pieces, self._fitted, self._sizes, self._strata, self._keys)
        distinct = {band.number: band for band in bands}
        for band in distinct.values():
            refuse_large_tables(self._sizes.size[band.strata].sum(), self._space.table_limit)
        shared = {number: pieces.share(band) for number, band in distinct.items()}
        by_cause, doubted = [], np.zeros((len(subgroups), self._doubts.kinds), dtype=int)
        for fitted in apart(self._fitted):
            lent = lend(pieces, fitted, lambda: [band.strata for band in bands], means=True)
            own = [(shared[band.number], *each) for band, each in zip(bands, lent, strict=True)]
            averagers = _Averagers(self._times, self._level, self._time_lost, self._given)
            found, counts = zip(
                *(self._passes(fitted, pieces, bands, own, averagers, each) for each in subgroups),
                strict=True,
            )
            by_cause.append(found)
            doubted = np.maximum(doubted, counts)
        treatment = (
            "The limits allow for whatever their risks may be, and with many such rows the average is blank."
        )
        self._doubts.warn_of_average(doubted.sum(axis=0), treatment)
        estimates = np.concatenate(by_cause, axis=-1)
        if not has_errors(self._fitted):
            estimates[:, :, :, 1:] = np.nan
        return estimates

    def _passes(
        self,
        fitted: FitRecord,
        pieces: PiecedTable,
        bands: list[Band],
        own: Own,
        averagers: "_Averagers",
        subgroup: Subgroup,
    ) -> tuple[np.ndarray, np.ndarray]:
        """One subgroup's estimates, and its `DoubtTally.most_curves`."""
        groups, quantile = group_errors(fitted), normal_quantile(self._level)
        found = np.empty((len(KINDS), self._settings.height, 4, len(self._times), len(fitted.causes)))
        doubted = np.zeros(self._doubts.kinds, dtype=int)
        for batch in self._batches:
            times = self._times[batch]
            for chosen in self._choices(bands):
                task = _Pass(averagers, self._doubts, self._settings[chosen], times, subgroup, self._given)
                averages, errors = self._add_up(pieces.results(checked(task), own), bands)
                doubted = np.max([doubted, *(each.doubts.most_curves for each in averages)], axis=0)
                if any(np.isnan(each.value).any() for each in averages):
                    self._space.report(Checks(notes=[UNDETERMINED]))
                most = averages[0].elapsed[:, None] if self._time_lost else 1.0
                found[..., batch, :][:, chosen] = _estimates(
                    averages, errors, groups, quantile, most, self._time_lost
                )
        return found, doubted

    def _choices(self, bands: list[Band]) -> Iterator[np.ndarray]:
        """The settings of each pass, which always begin with the first."""
        fitted, others = self._fitted, np.arange(1, self._settings.height)
        shared = [self._sizes.entries[band.strata].sum() for band in bands if not band.is_one_piece]
        groups = (
            0 if fitted.groups is None else len(fitted.causes) * (fitted.groups.height + count_strata(fitted))
        )
        per_setting = self._results * (self._gradient + groups + max(shared, default=0))
        for part in parts(max(len(others), 1), int(BATCH_VALUES // per_setting)):
            yield np.append(0, others[part])

    def _add_up(
        self, results: Iterator[tuple[int, tuple["_Sums | None", Checks]]], bands: list[Band]
    ) -> tuple[list[Average], BaselineErrors]:
        checks, errors = Checks(), list[BaselineErrors]()
        averages: list[Average] = []
        for _, members in groupby(results, lambda result: bands[result[0]].number):
            by_stratum: list[StratumSums] = []
            for _, (sums, more) in members:
                checks += more
                if sums is not None:
                    averages, by_stratum = (
                        _added(averages, sums.averages),
                        _added(by_stratum, sums.by_stratum),
                    )
                    errors += [sums.errors] if sums.errors else []
            errors += [BaselineErrors.of(by_stratum)] if by_stratum else []
            errors = [reduce(add, errors)] if errors else []
        self._space.report(checks)
        return averages, errors[0]


def _added(totals: list[Any], more: list[Any]) -> list[Any]:
    return list(map(add, totals, more)) if totals else more


def _open_strata(fitted: FitRecord, settings: pl.DataFrame) -> tuple[np.ndarray, list[str]]:
    """The strata that rows can be in under these settings, and the strata columns that are not set."""
    everything = np.arange(count_strata(fitted))
    if fitted.strata is None:
        return everything, []
    fixed = [key for key in fitted.strata.columns if key in settings.columns]
    possible = np.ones(len(everything), dtype=bool)
    for key in fixed:
        possible &= fitted.strata[key].is_in(settings[key].implode()).to_numpy()
    # With none, every row is about to be refused.
    strata = everything[possible] if possible.any() else everything[:1]
    return strata, [key for key in fitted.strata.columns if key not in fixed]


class _Averagers:
    """It keeps the last band's, for the next piece or pass; but not when it is sent to a worker."""

    def __init__(self, times: np.ndarray, level: float, time_lost: bool, given: Given) -> None:
        self._arguments = times, level, time_lost, given
        self._last: tuple[int, Averager] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return _Averagers, self._arguments

    def of(self, fitted: FitRecord, band: Band, run: Mapper) -> Averager:
        (times, level, time_lost, given), last = self._arguments, self._last
        if last is None or last[0] != band.number:
            self._last = last = None  # so that two bands' tables are never held at once
            curves = curves_of(fitted, band.strata, times, run, given, time_lost)
            self._last = last = band.number, Averager(curves, level, run)
        return last[1]


@dataclass(frozen=True)
class _Sums:
    """A piece's, for each setting. It has `errors` if it is all of its band, and else `by_stratum`."""

    averages: list[Average]
    errors: BaselineErrors | None
    by_stratum: list[StratumSums]


@dataclass(frozen=True)
class _Pass:
    averagers: _Averagers
    doubts: Doubts
    settings: pl.DataFrame
    times: np.ndarray
    subgroup: Subgroup
    given: Given

    def __call__(
        self, frame: pl.DataFrame, run: Mapper, band: Band, fitted: FitRecord, lent: Lines
    ) -> _Sums | None:
        frame = self.subgroup.rows(frame)
        if frame.is_empty():
            return None
        # A column that is set has been read only if it also makes the subgroups.
        frame = frame[[name for name in frame.columns if name not in self.settings.columns]]
        fitted, averages = borrowed(fitted, lent), []
        averager = self.averagers.of(fitted, band, run)

        def by_stratum() -> Iterator[StratumSums]:
            for setting in self.settings.iter_slices(1):
                table = with_derived(fitted, frame.join(setting, how="cross", maintain_order="left"))
                population = Population(fitted, table, run, self.given)
                finder = DoubtedCurves(self.doubts, population, table)
                average, found = averager.average(population, finder, self.subgroup.weight, self.times)
                averages.append(average)
                yield found

        if band.is_one_piece:
            return _Sums(averages, BaselineErrors.of(by_stratum()), [])
        return _Sums(averages, None, list(by_stratum()))


def _estimates(
    averages: list[Average],
    errors: BaselineErrors,
    groups: dict[int, GroupErrors],
    quantile: float,
    most: np.ndarray | float,
    time_lost: bool,
) -> np.ndarray:
    """Of each setting, alone and against the first: (KINDS, settings, 4, times, causes). No measure is above `most`."""

    def standard_errors(average: Average, from_baselines: np.ndarray) -> np.ndarray:
        variance = (average.gradient**2).sum(axis=(0, 2)) + from_baselines.ravel()
        variance += sum(
            each.variance(own) for each, own in zip(groups.values(), average.by_group, strict=True)
        )
        return np.where(np.isnan(average.value), np.nan, np.sqrt(variance).reshape(average.value.shape))

    values = np.array([each.value for each in averages])
    unseen = np.minimum([each.unseen for each in averages], errors.in_full + errors.largest_gain)
    unseen = most * np.where(values == 0, unseen, 0.0)
    values = values if time_lost else np.minimum(values, 1.0)
    se = np.array(list(map(standard_errors, averages, errors.variance)))
    lower, upper = share_limits(values, se, quantile, most)
    unknown = np.array([each.doubts.unknown for each in averages])
    down, up = most * unknown.swapaxes(0, 1)
    levels = np.stack([values, se, (lower - down).clip(min=0), np.minimum(upper + unseen + up, most)], axis=1)
    values = values - values[0]
    se = np.array(
        list(map(standard_errors, (each.less(averages[0]) for each in averages), errors.of_difference))
    )
    below = np.hypot(quantile * se, unseen[0]) + down + up[0]
    above = np.hypot(quantile * se, unseen) + up + down[0]
    differences = np.stack(
        [values, se, np.maximum(values - below, -most), np.minimum(values + above, most)], axis=1
    )
    ratios = _ratios(levels[:, 0], levels[:, 1], se, down, up, quantile)
    blank = unknown[:, 1:] > BLANK_SHARE
    return np.where([blank, blank | blank[0], blank | blank[0]], np.nan, [levels, differences, ratios])


def _ratios(
    values: np.ndarray,
    se: np.ndarray,
    of_difference: np.ndarray,
    down: np.ndarray,
    up: np.ndarray,
    quantile: float,
) -> np.ndarray:
    """By the delta method, with limits on the log scale. Unknown risks could move a value `down` or `up`.

    There is no ratio to a value of 0, and a ratio of 0 has no limits.
    """
    with np.errstate(all="ignore"):
        ratio = np.where(values[0] > 0, values / values[0], np.nan)
        # The variance of A − rB, in a form that keeps its digits when the two settings are alike.
        variance = ratio * of_difference**2 + (1 - ratio) * (se**2 - ratio * se[0] ** 2)
        of_log = np.where(values > 0, np.sqrt(variance.clip(min=0)) / values, np.nan)
        lower = (values - down).clip(min=0) / (values[0] + up[0]) * np.exp(-quantile * of_log)
        upper = (values + up) / (values[0] - down[0]).clip(min=0) * np.exp(quantile * of_log)
    return np.stack([ratio, ratio * of_log, lower, upper], axis=1)
