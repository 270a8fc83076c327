"""The weighted average of a population's curves, with its derivatives, as sums over pieces of the population."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from bvcr.kernels.influence import TABLE_WIDTH, WeightedSums
from bvcr.kernels.padding import pad_columns, padded
from bvcr.prediction.curves import Curves
from bvcr.prediction.doubts import DoubtedCurves, DoubtTally
from bvcr.prediction.eventless import Eventless
from bvcr.prediction.population import Population
from bvcr.runtime.threads import Mapper

# Each task holds derivatives by all the baselines, so their number must not grow with the rows.
MOST_TASKS = 16


@dataclass(frozen=True)
class Average:
    """Some rows' part of an average. It adds over any rows."""

    value: np.ndarray  # (times, causes)
    gradient: (
        np.ndarray
    )  # (causes, times · causes, padded P), whitened; the baselines move with the parameters
    by_group: list[np.ndarray]  # from `Curves.by_group`
    unseen: np.ndarray  # (times, causes): where the value is 0, the rows' own limits that no events allow
    doubts: DoubtTally
    elapsed: np.ndarray  # (times,): how long the curves have run, if time lost is the measure

    def __add__(self, other: "Average") -> "Average":
        by_group = [own + others for own, others in zip(self.by_group, other.by_group, strict=True)]
        sums = self.unseen + other.unseen, self.doubts + other.doubts, self.elapsed + other.elapsed
        return Average(self.value + other.value, self.gradient + other.gradient, by_group, *sums)

    def less(self, other: "Average") -> "Average":
        """The difference, whose last three fields are this one's."""
        by_group = [own - others for own, others in zip(self.by_group, other.by_group, strict=True)]
        return replace(
            self, value=self.value - other.value, gradient=self.gradient - other.gradient, by_group=by_group
        )


@dataclass(frozen=True)
class StratumSums:
    """What an average owes to each baseline of one `Averager`. It adds over rows of those strata."""

    variance: np.ndarray  # (entries,): of the baselines' log increments
    by_entry: np.ndarray  # (entries, times · causes): the derivatives by those
    share: np.ndarray  # (strata, 1, 1): of the population
    gains: (
        np.ndarray
    )  # (strata, times, causes): where the value is 0, what the events that were missed could add

    def __add__(self, other: "StratumSums") -> "StratumSums":
        sums = self.by_entry + other.by_entry, self.share + other.share, self.gains + other.gains
        return StratumSums(self.variance, *sums)


@dataclass(frozen=True)
class BaselineErrors:
    """Of several settings' averages, from strata whose rows are all counted. It adds over such strata.

    Arrays are (settings, times, causes). The strata together may have missed only so many events, which would count
    most in one of them. A stratum so small that those events could give all its rows the cause is counted in full.
    """

    variance: np.ndarray
    of_difference: np.ndarray  # the variance of a setting's average less the first's
    in_full: np.ndarray
    largest_gain: np.ndarray

    @classmethod
    def of(cls, settings: Iterable[StratumSums]) -> "BaselineErrors":
        """It holds on to the first setting only."""
        first, found = None, []
        for each in settings:
            first, full = first or each, each.gains >= each.share
            own, difference = (
                np.einsum("e,ec,ec->c", each.variance, slopes, slopes).reshape(full.shape[1:])
                for slopes in (each.by_entry, each.by_entry - first.by_entry)
            )
            found.append(
                (
                    own,
                    difference,
                    (each.share * full).sum(axis=0),
                    np.where(full, 0.0, each.gains).max(axis=0),
                )
            )
        return cls(*np.swapaxes(found, 0, 1))

    def __add__(self, other: "BaselineErrors") -> "BaselineErrors":
        sums = (
            self.variance + other.variance,
            self.of_difference + other.of_difference,
            self.in_full + other.in_full,
        )
        return BaselineErrors(*sums, np.maximum(self.largest_gain, other.largest_gain))


class Averager:
    def __init__(self, curves: Curves, level: float, run: Mapper) -> None:
        self._curves, self._run, self._eventless = curves, run, Eventless(curves.steps, level)
        self._entries = entries = curves.entries(run)
        # The risk sets' means come in once, for the average, and not for every row.
        functions = pad_columns(entries.table[:, : curves.steps.functions], TABLE_WIDTH)
        self._without_means = entries._replace(table=functions)

    def average(
        self, population: Population, finder: DoubtedCurves, total_weight: float, times: np.ndarray
    ) -> tuple[Average, StratumSums]:
        """These rows' part, of a population with this weight."""
        curves, weight = self._curves, population.weight / total_weight
        causes, results = curves.causes, len(times) * curves.causes
        chunks = curves.chunks(population, results)

        def new_sums() -> list[np.ndarray]:
            by_line = np.zeros((len(self._entries.table), padded(results)))
            return [
                np.zeros((len(times), causes)),
                by_line,
                np.zeros((causes, results, curves.steps.parameters)),
            ]

        def share(first: int) -> tuple[list[np.ndarray], DoubtTally]:
            (value, by_line, by_parameter), doubts = new_sums(), finder.doubts.none(len(times), causes)
            for chunk in chunks[first::MOST_TASKS]:
                rows, sums = (
                    curves.rows(population, chunk, times, pooled=True),
                    WeightedSums(weight[chunk], by_line, by_parameter),
                )
                found = curves.derivatives(rows, self._without_means, sums)
                value += np.tensordot(weight[chunk], found.measure, 1)
                doubts += finder.tally(curves, chunk, rows, found.hazard, total_weight)
            return [value, by_line, by_parameter], doubts

        value, by_line, by_parameter = totals = new_sums()
        doubts = finder.doubts.none(len(times), causes)
        for part, own in self._run(share, range(min(len(chunks), MOST_TASKS))):
            doubts += own
            for total, more in zip(totals, part, strict=True):
                total += more
        by_entry, zero = curves.by_entry(self._entries, by_line)[:, :results], value == 0
        by_entry[:, zero.ravel()] = by_parameter[:, zero.ravel()] = 0.0  # they hold only rounding error
        gradient = by_parameter + self._through_baselines(by_entry)
        unseen, share_of_stratum, gains = self._unseen(population, weight, times, zero)
        elapsed, by_group = np.zeros(len(times)), curves.by_group(population, weight, times, self._run)
        for chunk in chunks if curves.time_lost else ():
            elapsed += weight[chunk] @ population.elapsed(chunk, times)
        return (
            Average(value, gradient, by_group, unseen, doubts, elapsed),
            StratumSums(self._entries.variance, by_entry, share_of_stratum, gains),
        )

    def _through_baselines(self, by_entry: np.ndarray) -> list[np.ndarray]:
        entries, steps = self._entries, self._curves.steps
        means = entries.table[: len(by_entry), steps.functions : steps.functions + steps.parameters]
        return [(by_entry.T * (entries.cause == own)) @ means for own in range(self._curves.causes)]

    def _unseen(
        self, population: Population, weight: np.ndarray, times: np.ndarray, zero: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`Average.unseen`, and `share` and `gains` of `StratumSums`."""
        curves, eventless, strata = self._curves, self._eventless, self._curves.steps.strata
        stratum = np.searchsorted(strata, population.stratum[population.first[:-1]])
        share = np.bincount(stratum, weight, len(strata))[:, None, None]
        limits, hazards = np.zeros(zero.shape), np.zeros((len(strata), *zero.shape))
        for chunk in curves.chunks(population, zero.size) if zero[times > 0].any() else ():
            rows, own = curves.rows(population, chunk, times), weight[chunk]
            more = eventless.hazards(population, chunk, rows, np.broadcast_to(zero, (len(own), *zero.shape)))
            limits += np.tensordot(own, eventless.limit(more), 1)
            np.add.at(hazards, stratum[chunk], own[:, None, None] * more)
        return limits, share, eventless.most_events * hazards
