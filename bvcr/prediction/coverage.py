"""Where a fit's follow-up cannot answer: after a stratum's last exit, at a thin start, and off a surface's support.

Each class finds, for rows that are at risk after `opens`, (rows, 1), until `closes`, (rows, times), those to doubt.
"""

import numpy as np
import polars as pl

from bvcr.design.encode import read_arrays
from bvcr.design.support import nearest_place
from bvcr.design.terms import Term
from bvcr.estimation.record import CauseRecord, FitRecord
from bvcr.likelihood.baseline import Baseline
from bvcr.prediction.baseline import kept_baselines, lines_of, release_pages
from bvcr.reading.roles import Role, Wanted

ALL_FAILED = 0.9  # of the last risk set, by its effective size
FEW_AT_RISK, LATER_GROWTH = 4.0, 4.0  # a start is thin with fewer at risk, if so many times more are to come
UNSUPPORTED_SHARE = 0.2  # of the events in a row's period


class StratumEnds:
    """The strata whose follow-up ends before the horizon.

    A baseline may be carried flat for as long as, at its mean rate, it would have gained one standard error. That
    is long for a small facility and short for a large one. If all who were left had an event, it is complete.
    """

    def __init__(self, fitted: FitRecord, horizon: float) -> None:
        points = kept_baselines(fitted)[0].single_event  # None if the fit was saved before these were kept
        span = np.zeros((0, 2)) if points is None else points.span
        self._start, self._end, self._reach = span[:, 0], span[:, 1], fitted.data.rounding.reach(span[:, 1])
        self._short = np.flatnonzero(self._reach < horizon)
        self._error, self._failed = np.ones(len(self._end)), np.zeros(len(self._end))
        for each, baseline in zip(fitted.causes, kept_baselines(fitted), strict=True):
            if len(lines := lines_of(baseline, self._short)):
                self._add(each, baseline, lines)

    def _add(self, each: CauseRecord, baseline: Baseline, lines: np.ndarray) -> None:
        strata, first, own = np.unique(baseline.stratum[lines], return_index=True, return_inverse=True)
        logs = baseline.log_hazard[lines]
        hazard = np.exp(logs - np.maximum.reduceat(logs, first)[own])
        error = np.sqrt(np.bincount(own, hazard**2 * baseline.variance[lines])) / np.bincount(own, hazard)
        self._error[strata] = np.minimum(self._error[strata], error)
        last = lines[baseline.time[lines] >= 2 * self._end[strata][own] - self._reach[strata][own]]
        if baseline.means is not None:
            self._failed[baseline.stratum[last]] += np.exp(_log_increments(each, baseline, last))

    def __bool__(self) -> bool:
        return bool(len(self._short))

    def doubts(
        self, stratum: np.ndarray, offset: np.ndarray, opens: np.ndarray, closes: np.ndarray
    ) -> np.ndarray:
        found = np.zeros(closes.shape, dtype=bool)
        at = np.flatnonzero(closes[:, -1] > self._reach[stratum])
        own, opens, closes = stratum[at, None], opens[at], closes[at]
        followed = (self._end[own] - np.maximum(opens, self._start[own])).clip(min=0)
        with np.errstate(divide="ignore"):
            failed = np.log(self._failed[own]) + offset[at, None] >= np.log(ALL_FAILED)
        latest = np.maximum(self._reach[own], opens) + self._error[own] * followed
        found[at] = (closes > latest) & ~(failed & (opens < self._end[own]))
        return found


class ThinStarts:
    """With late entry, the events that came while few had entered. Each is a large step in all later risks."""

    def __init__(self, fitted: FitRecord, horizon: float) -> None:
        tables = []
        for each, baseline in zip(fitted.causes, kept_baselines(fitted), strict=True):
            if fitted.model.entry and baseline.means is not None and len(baseline.time):
                logs = -_log_increments(each, baseline, np.arange(len(baseline.time))) - np.log(
                    baseline.variance
                )
                tables.append(
                    pl.DataFrame({"stratum": baseline.stratum, "time": baseline.time, "size": logs})
                )
        self._events: pl.DataFrame | None = None
        if tables:
            size = pl.col("size")  # the log of the number at risk, but for the offsets
            later = size.cum_max(reverse=True).over("stratum") >= size + np.log(LATER_GROWTH)
            events = pl.concat(tables).sort("stratum", "time").filter(later & (pl.col("time") <= horizon))
            self._events = events if events.height else None

    def __bool__(self) -> bool:
        return self._events is not None

    def doubts(
        self, stratum: np.ndarray, offset: np.ndarray, opens: np.ndarray, closes: np.ndarray
    ) -> np.ndarray:
        """By the first such event of each row's period. The row's own offset stands for those of the risk set."""
        assert self._events is not None
        strata, times, sizes = (column.to_numpy() for column in self._events)
        low, high = (
            np.searchsorted(strata, stratum.astype(strata.dtype), side) for side in ("left", "right")
        )
        after = high.copy()
        while (open_ := low < after).any():  # a bisection within each row's stratum
            middle = ((low + after) // 2).clip(max=len(times) - 1)
            passed = times[middle] <= opens[:, 0]
            low, after = np.where(open_ & passed, middle + 1, low), np.where(open_ & ~passed, middle, after)
        event = low.clip(max=len(times) - 1)
        few = (low < high) & (sizes[event] - offset < np.log(FEW_AT_RISK) - 1e-9)
        return few[:, None] & (times[event, None] <= closes)


def _log_increments(each: CauseRecord, baseline: Baseline, lines: np.ndarray) -> np.ndarray:
    """For a row at the risk set's mean, with no offset: the events over the effective number at risk."""
    assert baseline.means is not None
    design, logs = each.estimate.design, baseline.log_hazard[lines]
    for start in range(0, len(lines), 8_192):
        own = lines[part := slice(start, start + 8_192)]
        effects = design.slot_effects(each.estimate.params, baseline.time[own])
        logs[part] += np.einsum("es,es->e", baseline.means[own], effects)
        release_pages(baseline)
    return logs


class SurfaceGaps:
    """The places and times at which one term is not supported."""

    def __init__(self, fitted: FitRecord, term: Term) -> None:
        self.term, self._design, self._support = term, fitted.design, fitted.support[term.name]
        self._empty = ~self._support.cells
        self._events = np.zeros(len(self._support.times))  # of all strata and causes, in each cell of time
        for each in kept_baselines(fitted):
            self._events += np.bincount(self._cell(each.time), each.events, len(self._events))
        self._in_gaps = np.pad((self._empty * self._events).cumsum(axis=1), ((0, 0), (1, 0)))
        self._in_all = np.append(0, self._events.cumsum())

    @classmethod
    def all_of(cls, fitted: FitRecord) -> list["SurfaceGaps"]:
        supports = ((term, fitted.support.get(term.name)) for term in fitted.terms)
        return [cls(fitted, term) for term, support in supports if support and not support.cells.all()]

    def places(self, frame: pl.DataFrame) -> np.ndarray:
        """Each row's place along the modifier; −1 if the term adds nothing to it, or has no gap there."""
        term, support = self.term, self._support
        columns = read_arrays(self._design, [term], frame, map)
        modifier = columns[Wanted(term.modifier, Role.AXIS).key] if term.modifier else np.zeros(frame.height)
        place = nearest_place(modifier, support.lower, support.upper, len(support.cells)).astype(np.int8)
        matters = np.take(self._empty.any(axis=1), place)
        if term.key:
            values = columns[term.key]
            values = values if term.level is None else values == self._design.level_code(term)
            matters &= values != (term.centre == 1)  # a background holds all of a majority's hazard
        return np.where(matters, place, np.int8(-1))

    def doubts(self, place: np.ndarray, opens: np.ndarray, closes: np.ndarray) -> np.ndarray:
        """Times count by their events, so that the quiet end of a long follow-up counts for little."""
        found, at = np.zeros(closes.shape, dtype=bool), np.flatnonzero(place >= 0)
        own, first, after = place[at, None], self._cell(opens[at]), self._cell(closes[at]) + 1
        in_gaps = self._in_gaps[own, after] - self._in_gaps[own, first]
        mostly = in_gaps > UNSUPPORTED_SHARE * (self._in_all[after] - self._in_all[first])
        found[at] = mostly & (closes[at] > np.maximum(opens[at], self._support.times[0]))
        return found

    def _cell(self, times: np.ndarray) -> np.ndarray:
        return (np.searchsorted(self._support.times, times, side="right") - 1).clip(min=0)
