"""Runs of a stratum's event times, called *bins*. They shorten towards the end, where few groups share a risk set."""

from dataclasses import dataclass, replace

import numpy as np

from bvcr.backends.base import Backend
from bvcr.likelihood.shard import Problem, Shard

# Each bin costs a number for every row. A preconditioner needs few, and the effects' variances more.
FEW_BINS, STRATUM_BINS = 4, 64
MOST_BINS = 1_600  # of all strata, since their system is dense. More strata than this are taken one by one
FINE_VALUES = 2**21  # in the table of cells and bins from which the variance's profile is taken


@dataclass(frozen=True)
class TimeBins:
    strata: np.ndarray  # the codes of those with events, sorted
    most_times: int  # of one stratum
    efron: bool  # whether his method changes anything
    inexact_width: int = FEW_BINS
    any_number: bool = False  # whether MOST_BINS is waived, by one who forms no dense system

    @classmethod
    def of(cls, backend: Backend, problem: Problem) -> "TimeBins":
        return backend.total(_shard_bins, problem)

    def __add__(self, other: "TimeBins") -> "TimeBins":
        most_times = max(self.most_times, other.most_times)
        return TimeBins(np.union1d(self.strata, other.strata), most_times, self.efron or other.efron)

    def with_inexact_width(self, width: int) -> "TimeBins":
        return replace(self, inexact_width=width)

    def finest(self, cells: int) -> "TimeBins":
        """As many as there is room for in a table of so many cells."""
        return replace(self, inexact_width=max(FINE_VALUES // cells, FEW_BINS), any_number=True)

    @property
    def exact(self) -> bool:
        """Whether each time is a bin of its own, and that is all there is to the curvature."""
        return self.most_times <= self._widest and not self.efron

    @property
    def width(self) -> int:
        """The most bins in one stratum."""
        return (
            self.most_times if self.exact else max(min(self._widest, self.inexact_width, self.most_times), 1)
        )

    @property
    def _widest(self) -> int:
        if self.any_number:
            return min(self.inexact_width, STRATUM_BINS)
        return min(MOST_BINS // len(self.strata), STRATUM_BINS)


def bins_of_times(stratum: np.ndarray, width: int) -> np.ndarray:
    """For a timeline's strata, each time's bin, from 0 in each stratum."""
    _, first, stratum, counts = np.unique(stratum, True, True, True)
    place = np.arange(len(stratum)) - first[stratum]
    crowded = (width * (1 - np.cbrt(1 - place / counts[stratum]))).astype(int)
    return np.where(counts[stratum] <= width, place, crowded)


def _shard_bins(shard: Shard, problem: Problem) -> TimeBins:
    likelihood = shard.likelihood(problem)
    strata, counts = np.unique(likelihood.timeline.stratum, return_counts=True)
    return TimeBins(strata, int(counts.max(initial=0)), any(block.efron for block in likelihood.blocks))
