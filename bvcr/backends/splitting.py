"""Which strata may be split over shards, and the errors for one that can be neither held nor split."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import polars as pl

from bvcr import limits
from bvcr.backends.budget import show_size, stratum_sizes
from bvcr.cohort.coding import Coding
from bvcr.cohort.survey import Survey
from bvcr.errors import DataError, listing
from bvcr.likelihood.fragments import ByStratum

FOLDS = "cross-validation with folds does not work on a split stratum. Use penalty='auto' or the method 'gcv'"
# A fragment is chosen by the rows' numbers, which must be the same when a lost one is made again.
UNSTEADY_ORDER = "a LazyFrame need not give its rows in the same order twice. Write it to Parquet files"


@dataclass(frozen=True)
class Splitting:
    """A whole stratum must fit in `room` bytes, and `limit` says what sets that. An `obstacle` keeps all whole."""

    survey: Survey
    coding: Coding
    row_bytes: float
    room: float
    limit: str
    obstacle: str | None

    def largest_whole(self) -> float:
        """A stratum with up to this many rows is to stay whole. It is 0 if any of them may be split."""
        sizes, most = stratum_sizes(self.survey), self.room / self.row_bytes
        times = self._distinct_times()
        if times <= limits.SPLIT_TIMES and not self.obstacle:
            return 0.0
        if sizes.max() > most and self.obstacle:
            self._refuse(int(sizes.argmax()), self.obstacle)
        if sizes.max() > most and len(sizes) == 1:
            self._refuse_times(0, times)
        return most

    def checked(self, census: ByStratum) -> ByStratum:
        """One of several strata shows its own event times only once its rows are together."""
        for code, stratum in census.items():
            if (times := max(len(each.time) for each in stratum.tallies.values())) > limits.SPLIT_TIMES:
                self._refuse_times(code, times)
        return census

    def _distinct_times(self) -> int:
        """The most that a fitted cause has, in all strata together."""
        exits, coding = self.survey.tallies["exits"], self.coding
        by_cause = (exits.filter(pl.col("outcome") == each)["time"] for each in coding.outcomes.fitted)
        return max(len(np.unique(coding.tie(times.to_numpy()))) for times in by_cause)

    def _refuse_times(self, code: int, times: int) -> NoReturn:
        self._refuse(
            code,
            f"it has {times:,} distinct event times of one cause, and the limit for splitting it is "
            f"{limits.SPLIT_TIMES:,}. Round the times, to days for instance",
        )

    def _refuse(self, code: int, reason: str) -> NoReturn:
        rows, strata = stratum_sizes(self.survey)[code], self.coding.strata
        which = "The model has no strata, so its one stratum"
        if strata is not None:
            which = f"The stratum {listing(strata.row(code))}"
        raise DataError(
            f"{which} has {rows:,} rows and needs about {show_size(rows * self.row_bytes)}, but {self.limit} "
            f"leaves {show_size(self.room)} for it. It would have to be split, but {reason}; or allow more memory, "
            "or use finer strata."
        )
