"""Which risks the fitted data cannot answer for, and the warnings that say so.

Arrays have the kinds of doubt along their first axis, in the order BEYOND, INFINITE, THIN, and then one for each
surface that has gaps. A risk with one of the first two is unknown, and one with the others is only unreliable.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from bvcr.errors import warn
from bvcr.estimation.record import FitRecord
from bvcr.kernels.strides import Rows
from bvcr.notes import Count, Note
from bvcr.prediction.checks import check
from bvcr.prediction.coverage import StratumEnds, SurfaceGaps, ThinStarts
from bvcr.prediction.curves import Curves
from bvcr.prediction.new_rows import warn_of_rows
from bvcr.prediction.population import Population

BEYOND, INFINITE, THIN = range(3)
CODES = ("beyond-follow-up", "infinite", "few-at-risk", "unsupported")  # of the warnings, by kind
UNKNOWN = slice(0, THIN)
OUTLIER_SHARE = 0.02  # any cohort has a few rows of its own where a surface is not supported
NOBODY_LEFT = 0.005  # a curve whose survival is lower can hardly move, and so is complete
# An average is doubted if over these shares of its rows are; and left blank if over the last is unknown.
UNKNOWN_SHARE, UNRELIABLE_SHARE, BLANK_SHARE = 0.02, 0.1, 0.25


@dataclass(frozen=True)
class DoubtTally:
    """Of some curves, (kinds, times, causes). It adds. Past its follow-up, a curve's share counts by its survival."""

    curves: np.ndarray
    share: np.ndarray

    def __add__(self, other: "DoubtTally") -> "DoubtTally":
        return DoubtTally(self.curves + other.curves, self.share + other.share)

    @property
    def material(self) -> np.ndarray:
        found = self.share > UNRELIABLE_SHARE
        found[UNKNOWN] = self.share[UNKNOWN] > UNKNOWN_SHARE
        return found

    @property
    def unknown(self) -> np.ndarray:
        """(2, times, causes): by how much the average could be lower, and higher."""
        beyond, infinite = (self.share * self.material)[UNKNOWN]
        return np.array([infinite, beyond + infinite])

    @property
    def most_curves(self) -> np.ndarray:
        """(kinds,): at any time at which they matter."""
        return (self.curves * self.material).max(axis=(1, 2))


class Doubts:
    """Of one call, whose last time is the horizon, and which gives a risk for each of so many rows."""

    def __init__(self, fitted: FitRecord, horizon: float, rows: int = 0) -> None:
        self._outliers = int(OUTLIER_SHARE * rows)
        self.ends, self.starts = StratumEnds(fitted, horizon), ThinStarts(fitted, horizon)
        self.gaps, self._strata = SurfaceGaps.all_of(fitted), fitted.model.strata
        self.kinds = THIN + 1 + len(self.gaps)

    def none(self, times: int, causes: int) -> DoubtTally:
        return DoubtTally(np.zeros((self.kinds, times, causes), int), np.zeros((self.kinds, times, causes)))

    def _wording(self) -> Iterator[tuple[str, str]]:
        """For each kind, the fault and its cure."""
        yield (
            f"Risks are asked for well after the last follow-up of their stratum ({self._strata!r})",
            "Ask for an earlier time, or fit with coarser strata, or with that column as a term or a frailty.",
        )
        yield "Risks depend on an infinite estimate", "Merge rare levels, drop the term or use a penalty."
        yield (
            "Risks rest on events that came while only a few had entered the study",
            "Count follow-up from a time at which more are at risk, as given= does in predict.",
        )
        for each in self.gaps:
            yield (
                f"Risks rest on a part of {each.term.name!r} that has too few data",
                "There it is extrapolated, and intervals may be too narrow. Keep to the times and values that "
                "surface() marks as supported.",
            )

    def check_rows(self, rows: np.ndarray, doubted: np.ndarray) -> None:
        """`doubted` is (kinds, curves), and `rows` has each curve's number."""
        for kind, (fault, cure) in enumerate(self._wording()):
            advice = f"They are left blank. {cure}" if kind < THIN else cure
            check(
                partial(warn_of_rows, fault, advice=advice, code=CODES[min(kind, THIN + 1)]),
                pl.Series(rows[doubted[kind]]),
                tolerated=self._outliers * (kind > THIN),
            )

    def warn_of_average(self, counts: np.ndarray, treatment: str) -> None:
        """`counts` are `DoubtTally.most_curves`, and `treatment` says what was done about unknown risks."""
        warn(
            Note.of(
                f"{fault} in ",
                Count(int(count), "row"),
                f". {treatment} {cure}" if kind < THIN else f". {cure}",
                code=CODES[min(kind, THIN + 1)],
            )
            for kind, (count, (fault, cure)) in enumerate(zip(counts, self._wording(), strict=True))
            if count
        )


class DoubtedCurves:
    """A population, and the tidy table that it was made from."""

    def __init__(self, doubts: Doubts, population: Population, frame: pl.DataFrame) -> None:
        self.doubts, self._population = doubts, population
        self._places = [each.places(frame)[population.source] for each in doubts.gaps]

    def find(self, curves: Curves, chunk: slice, rows: Rows, hazard: np.ndarray) -> np.ndarray:
        """(kinds, curves, times, causes), from the curves' cumulative hazards."""
        doubts, population, own = self.doubts, self._population, self._population.rows_of(chunk)
        opens, closes = population.opens[own, None], np.minimum(population.closes[own, None], rows.times)
        found = np.zeros((doubts.kinds, *closes.shape), dtype=bool)
        for kind, finder in ((BEYOND, doubts.ends), (THIN, doubts.starts)):
            if finder:
                found[kind] = finder.doubts(population.stratum[own], population.offset[own], opens, closes)
        for kind, (gaps, place) in enumerate(zip(doubts.gaps, self._places, strict=True), THIN + 1):
            found[kind] = gaps.doubts(place[own], opens, closes)
        if len(closes) > len(hazard):
            found = np.logical_or.reduceat(found, rows.first[:-1], axis=1)
        found[BEYOND][found[BEYOND]] = _survival(hazard[found[BEYOND]]) > NOBODY_LEFT
        by_cause = np.repeat(found[..., None], curves.causes, axis=3)
        by_cause[INFINITE] = curves.unbounded(rows)
        return by_cause

    def tally(self, curves: Curves, chunk: slice, rows: Rows, hazard: np.ndarray, total: float) -> DoubtTally:
        """For a population that is part of one with this total weight."""
        found, tally = self.find(curves, chunk, rows, hazard), self.doubts.none(*hazard.shape[1:])
        if found.any():
            kind, curve, time, cause = np.nonzero(found)
            share = self._population.weight[chunk][curve] / total
            share *= np.where(kind == BEYOND, _survival(hazard[curve, time]), 1)
            np.add.at(tally.curves, (kind, time, cause), 1)
            np.add.at(tally.share, (kind, time, cause), share)
        return tally


def _survival(hazard: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(-hazard.sum(axis=1))
