"""The Brier score, AUC and concordance of competing risks, weighted by the inverse chance of being under follow-up.

The concordance is that of Wolbers, Blanche, Koller, Witteman and Gerds. A row that is censored at some time
was free of events at that time: so it outlasts the events then, and is a known survivor at that horizon.
"""

import numpy as np

from bvcr.cohort.coding import CENSORED
from bvcr.kernels.ranks import weigh_below
from bvcr.prediction.observed import AalenJohansen, Histories

NO_PAIRS = 1e-14  # a probability of comparable pairs below this is the rounding error of a subtraction


class Accuracy:
    """The rows are kept sorted by time, with each time's events first. Risks are given in the rows' own order."""

    def __init__(self, rows: Histories) -> None:
        self._order = np.lexsort((rows.cause == CENSORED, rows.time))
        self._rows = rows = rows.take(self._order)
        self.observed = observed = AalenJohansen(rows)
        self._events = observed.events
        self._share = observed.share[observed.high[self._events] - 1]  # at each event's time
        late = np.flatnonzero(observed.low > 0)
        self._late = late[np.argsort(-rows.entry[late], kind="stable")]  # the last to enter first

    def _events_by(self, times: np.ndarray | float) -> np.ndarray:
        return np.searchsorted(self._rows.time[self._events], times, side="right")

    def brier(self, risk: np.ndarray, cause: int, horizon: float) -> float:
        """NaN if nobody is left to stand for the survivors."""
        rows, observed, risk = self._rows, self.observed, risk[self._order]
        if not observed.reaches(horizon):
            return np.nan
        events, free = self._events[: self._events_by(horizon)], rows.free_at(horizon)
        errors = (rows.cause[events] == cause) - risk[events]
        total = (rows.weight[events] * self._share[: len(events)]) @ errors**2
        if free.any():
            total += observed.survival[observed.steps_by(horizon)] * np.average(
                risk[free] ** 2, weights=rows.weight[free]
            )
        return float(total)

    def auc(self, risk: np.ndarray, cause: int, horizon: float) -> float:
        """How often a case by the horizon has a higher risk than one who is no case by then. Ties count half."""
        rows, observed, risk = self._rows, self.observed, risk[self._order]
        if not observed.reaches(horizon) or np.isnan(risk).any():
            return np.nan
        events, free = self._events[: self._events_by(horizon)], rows.free_at(horizon)
        mass, is_case = np.zeros(len(risk)), np.zeros(len(risk), dtype=bool)
        mass[events], is_case[events] = (
            rows.weight[events] * self._share[: len(events)],
            rows.cause[events] == cause,
        )
        if free.any():
            mass[free] = (
                observed.survival[observed.steps_by(horizon)] * rows.weight[free] / rows.weight[free].sum()
            )
        rank = np.unique(risk, return_inverse=True)[1]
        cases, controls = (np.bincount(rank, mass * side) for side in (is_case, ~is_case))
        pairs = cases.sum() * controls.sum()
        return float(cases @ (controls.cumsum() - controls / 2) / pairs) if pairs > 0 else np.nan

    def concordance(self, risk: np.ndarray, cause: int, horizon: float) -> float:
        """How often a case by the horizon has the higher risk, against rows that outlast it or had another cause."""
        rows, events = self._rows, self._events[: self._events_by(horizon)]
        is_case, share = rows.cause[events] == cause, self._share[: len(events)]
        cases, rivals = events[is_case], events[~is_case]
        if not len(cases) or np.isnan(risk).any():
            return np.nan
        rank, mass = np.unique(risk[self._order], return_inverse=True)[1] + 1, rows.weight[events] * share
        resolved = (
            self._events[self._events_by(rows.time[cases]) - 1] + 1
        )  # the rows that do not outlast each case
        earlier = _compare(rank[rivals], mass[~is_case], rank[cases], np.searchsorted(rivals, resolved))
        later = self._outlasting(rank, cases, resolved) * share[is_case]
        concordant, comparable = (later + earlier) @ mass[is_case]
        return float(concordant / comparable) if comparable > NO_PAIRS else np.nan

    def _outlasting(self, rank: np.ndarray, cases: np.ndarray, resolved: np.ndarray) -> np.ndarray:
        """As `_compare`, among the rows that end after each case, less those that have not yet entered."""
        rows, late, asked = self._rows, self._late, rank[cases[::-1]]
        sums = _compare(rank[::-1], rows.weight[::-1], asked, len(rank) - resolved[::-1])
        waiting = np.searchsorted(-rows.entry[late], -rows.time[cases[::-1]], side="right")
        if len(late):
            sums -= _compare(rank[late], rows.weight[late], asked, waiting)
        return sums[:, ::-1]


def _compare(ranks: np.ndarray, weights: np.ndarray, asked: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """(2, asked): the weight of the lower ranks among the first `reach` items, and of all those items."""
    below, tree = np.empty(len(asked)), np.zeros(max(ranks.max(initial=0), asked.max()) + 1)
    weigh_below(np.ascontiguousarray(ranks), np.ascontiguousarray(weights), asked, reach, tree, below)
    return np.array([below, np.append(0.0, np.cumsum(weights))[reach]])
