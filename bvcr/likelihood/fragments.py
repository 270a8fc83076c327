"""A stratum that is split over several shards, its *fragments*. docs/sweeps.md explains the two rounds.

All fragments have the stratum's event times. A first round adds their sums over the rows at risk, and a second
gives each the total. What belongs to a time and not to a row is then counted by the one that *leads*.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from bvcr.cohort.sort import Cohort


class ByStratum(dict[int, Any]):
    """A value for each split stratum, by its code.

    As a task's argument, it stands for the value of the shard's own stratum, or for None if that has none.
    """

    def __add__(self, other: "ByStratum") -> "ByStratum":
        return ByStratum(self | other | {key: self[key] + other[key] for key in self if key in other})


@dataclass(frozen=True)
class EventTally:
    """One cause's events in one stratum, at its T distinct times in order."""

    time: np.ndarray
    events: np.ndarray
    weight: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray, weight: np.ndarray, events: np.ndarray | None = None) -> "EventTally":
        """From times in any order, with repeats. Each has one event, unless `events` counts them."""
        distinct, index = np.unique(time, return_inverse=True)
        return cls(distinct, np.bincount(index, events).astype(np.int64), np.bincount(index, weight))

    def __add__(self, other: "EventTally") -> "EventTally":
        return EventTally.of(
            np.append(self.time, other.time),
            np.append(self.weight, other.weight),
            np.append(self.events, other.events),
        )


@dataclass(frozen=True)
class SplitStratum:
    """What each fragment must know of the whole stratum. Those of the fragments' own rows add up to it."""

    rows: int
    first_entry: float
    last_exit: float
    tallies: dict[int, EventTally]  # by the code of each fitted cause

    @classmethod
    def of(cls, cohort: Cohort, causes: list[int]) -> "SplitStratum":
        events = {cause: cohort.cause == cause for cause in causes}
        tallies = {cause: EventTally.of(cohort.time[at], cohort.weights(at)) for cause, at in events.items()}
        first_entry = 0.0 if cohort.entry is None else float(cohort.entry.min())
        return cls(len(cohort), first_entry, float(cohort.time[-1]), tallies)

    def __add__(self, other: "SplitStratum") -> "SplitStratum":
        return SplitStratum(
            self.rows + other.rows,
            min(self.first_entry, other.first_entry),
            max(self.last_exit, other.last_exit),
            {cause: tally + other.tallies[cause] for cause, tally in self.tallies.items()},
        )


@dataclass(frozen=True)
class Fragment:
    whole: SplitStratum
    leads: bool


@dataclass(frozen=True)
class ShiftedSums:
    """Tables of sums over risks, whose line t is short of the factor exp(shift[t]). It is −∞ if there is no risk."""

    shift: np.ndarray  # (T,)
    tables: tuple[np.ndarray, ...]  # (T, any)

    def __add__(self, other: "ShiftedSums") -> "ShiftedSums":
        shift = np.maximum(self.shift, other.shift)
        tables = (
            rescaled(own, self.shift, shift) + rescaled(more, other.shift, shift)
            for own, more in zip(self.tables, other.tables, strict=True)
        )
        return ShiftedSums(shift, tuple(tables))


def rescaled(table: np.ndarray, shift: np.ndarray, new_shift: np.ndarray) -> np.ndarray:
    """table · exp(shift − new_shift), row by row; in two halves, since the whole factor may underflow."""
    if np.array_equal(shift, new_shift):
        return table
    with np.errstate(invalid="ignore", over="ignore"):
        half = np.where(shift == -np.inf, 0.0, np.exp((shift - new_shift) / 2))[:, None]
        return table * half * half
