"""Which lines of a group's curves `min_cell` allows.

A line's incidences count each cause's events up to its time, and its number at risk counts all exits before that
time. So the line at times[i] makes two *cuts* through the same people: 2i just before that time's events, and
2i + 1 just after them. Cuts are chosen so that between any two, each kind of change is of nobody or of enough
people. Every count that shown numbers give by subtraction is a sum of those.
"""

from bisect import bisect_right, insort
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bvcr.cohort.coding import CENSORED
from bvcr.prediction.observed import Histories


class _RunningCount:
    """Of rows that each count from a cut on. `person` is None if every row is a person."""

    def __init__(self, cut: np.ndarray, person: np.ndarray | None, least: int) -> None:
        order = np.argsort(cut, kind="stable")
        self._cut, self._least, self.total = cut[order].tolist(), least, len(cut)
        self._person = None if person is None else person[order].tolist()
        self._enough: dict[int, int] = {}
        self._shown = [0, self.total]  # the total may be published elsewhere

    def at(self, cut: int) -> int:
        return bisect_right(self._cut, cut)

    @property
    def is_small(self) -> bool:
        return 0 < self.total < self.enough(0)

    def enough(self, start: int) -> int:
        """The count at which `least` people have been added to `start`; beyond the total if they never are."""
        if self._person is None:
            return start + self._least
        if start not in self._enough:
            seen: set[int] = set()
            end = start
            while len(seen) < self._least and end < self.total:
                seen.add(self._person[end])
                end += 1
            self._enough[start] = end + (len(seen) < self._least)
        return self._enough[start]

    def allows(self, cut: int) -> bool:
        count = self.at(cut)
        after = bisect_right(self._shown, count)
        before = self._shown[after - 1]
        if count == before:
            return count == 0 or not self.is_small
        return count >= self.enough(before) and self._shown[after] >= self.enough(count)

    def show(self, cut: int) -> None:
        insort(self._shown, self.at(cut))


@dataclass(frozen=True)
class ShownLines:
    """For each line."""

    values: np.ndarray
    at_risk: np.ndarray
    rare: list[int]  # the causes of too few people to have a curve


class Thinning:
    """A row has left by line i's first cut if its time is below `early[i]`, and its event counts up to `reach[i]`.

    With `open_ended`, no line gives a cause's total.
    """

    def __init__(
        self,
        rows: Histories,
        person: np.ndarray | None,
        causes: Sequence[int],
        early: np.ndarray,
        reach: np.ndarray,
        least: int,
        open_ended: bool,
    ) -> None:
        def count(cut: np.ndarray, chosen: np.ndarray) -> _RunningCount:
            return _RunningCount(cut[chosen], None if person is None else person[chosen], least)

        gone = 2 * np.searchsorted(early, rows.time, side="right")
        entered = 2 * np.searchsorted(early, np.where(rows.entry == 0, -np.inf, rows.entry), side="right")
        happened = np.minimum(2 * np.searchsorted(reach, rows.time) + 1, gone)
        by_cause = {cause: count(happened, rows.cause == cause) for cause in causes}
        self._rare = [cause for cause, each in by_cause.items() if each.is_small]
        self._events = [each for each in by_cause.values() if each.total and not each.is_small]
        has_curve = np.isin(rows.cause, [cause for cause in causes if cause not in self._rare])
        goes_on, resumes = _continuations(rows, person)
        exits = count(gone, ~has_curve & ~goes_on)
        self._others = [exits, count(entered, ~resumes)]
        self._least, self._lines, self._open_ended = least, len(early), open_ended
        self._hides_rest = exits.is_small  # which the events' totals would give
        left, cuts = np.where(has_curve, happened, gone), 2 * len(early)
        self._rows_at_risk = _present(entered, left, None, cuts)
        people = _present(entered, left, person, cuts)
        self._is_open = (people == 0) | (people >= least)
        self._is_open &= not count(gone, np.ones(len(gone), dtype=bool)).is_small
        self._counted: list[int] = []  # the cuts at which the number at risk is known
        self._event_times = np.searchsorted(np.unique(rows.time[has_curve]), reach, side="right")
        self.has_events = np.diff(self._event_times, prepend=0) > 0  # by line, of the causes with curves

    def choose(
        self, for_values: np.ndarray, for_at_risk: np.ndarray, at_risk_first: bool, every_line: bool
    ) -> ShownLines:
        """Among these lines. What comes first has the better chance. Unless `every_line` stays, one needs values."""
        if at_risk_first:
            at_risk = self._choose_at_risk(for_at_risk)
            return ShownLines(self._choose_values(for_values), at_risk, self._rare)
        values = self._choose_values(for_values)
        return ShownLines(values, self._choose_at_risk(for_at_risk & (values | every_line)), self._rare)

    def _choose_at_risk(self, wanted: np.ndarray) -> np.ndarray:
        shown = np.zeros(self._lines, dtype=bool)
        for line in np.flatnonzero(wanted & self._is_open[::2]).tolist():
            shown[line] = self._count_at_risk(2 * line)
        return shown

    def _choose_values(self, wanted: np.ndarray) -> np.ndarray:
        """A step of one event time is d / r with a variance that gives r, so it shows the number at risk too."""
        shown, passed = np.zeros(self._lines, dtype=bool), 0
        for line in np.flatnonzero(wanted & self._is_open[::2] & self._is_open[1::2]).tolist():
            cut = 2 * line + 1
            if not self._allows_events(cut):
                continue
            if self._event_times[line] == passed + 1 and not self._count_at_risk(cut - 1):
                continue
            for each in self._events:
                each.show(cut)
            shown[line], passed = True, self._event_times[line]
        return shown

    def _allows_events(self, cut: int) -> bool:
        for each in self._events:
            if not each.allows(cut) or (self._open_ended and each.at(cut) == each.total):
                return False
        return not (
            self._hides_rest and self._events and all(each.at(cut) == each.total for each in self._events)
        )

    def _count_at_risk(self, cut: int) -> bool:
        """Make the cut, if it is safe. With late entry, the net change is not to be small either."""
        if not (self._allows_events(cut) and all(each.allows(cut) for each in self._others)):
            return False
        place = bisect_right(self._counted, cut)
        changes = self._rows_at_risk[self._counted[max(place - 1, 0) : place + 1]] - self._rows_at_risk[cut]
        if any(0 < abs(change) < self._least for change in changes.tolist()):
            return False
        for each in (*self._events, *self._others):
            each.show(cut)
        self._counted.insert(place, cut)
        return True


def _continuations(rows: Histories, person: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """The censored rows that a row of the same person takes over from, and those rows. Neither changes a count."""
    goes_on, resumes = np.zeros((2, len(rows.time)), dtype=bool)
    ending, starting = np.flatnonzero(rows.cause == CENSORED), np.flatnonzero(rows.entry > 0)
    if not (len(ending) and len(starting)):
        return goes_on, resumes
    both = np.r_[ending, starting]
    key = np.unique(np.r_[rows.time[ending], rows.entry[starting]], return_inverse=True)[1]
    if person is not None:
        key = np.unique(person[both].astype(np.int64) * len(both) + key, return_inverse=True)[1]
    ends, starts = np.split(key, [len(ending)])
    for marks, places, own, other in ((goes_on, ending, ends, starts), (resumes, starting, starts, ends)):
        order = np.argsort(own, kind="stable")
        rank = np.arange(len(own)) - np.searchsorted(own[order], own[order])
        marks[places[order]] = rank < np.bincount(other, minlength=len(both))[own[order]]
    return goes_on, resumes


def _present(entered: np.ndarray, left: np.ndarray, person: np.ndarray | None, cuts: int) -> np.ndarray:
    """The people at risk at each cut. A row counts only from where its person's earlier rows end."""
    if person is not None:
        order = np.lexsort((entered, person))
        shift, entered, left = person[order].astype(np.int64) * (cuts + 2), entered[order], left[order]
        covered = np.r_[0, np.maximum.accumulate(left + shift)[:-1]] - shift
        entered = np.maximum(entered, covered)
    coming, going = (np.bincount(each, minlength=cuts + 2) for each in (entered, np.maximum(entered, left)))
    return np.cumsum(coming - going)[:cuts]
