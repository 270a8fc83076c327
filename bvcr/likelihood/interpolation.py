"""Choose the panels on which a segment's pieces are interpolated, with a bound on the error."""

import math
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial.polynomial import polyvander

from bvcr.kernels.padding import pad_columns
from bvcr.kernels.panels import CHEBYSHEV, NODES, Panel, count_halvings
from bvcr.kernels.pieces import Pieces
from bvcr.likelihood.spans import powers_of
from bvcr.likelihood.times import Times, plan_walk

TOLERANCE = 1e-10  # bounds the relative error of every interpolated risk
MOST_HALVINGS = 9
# Costs in units of one directly summed risk: of a panel's visit to a piece or a time, and of planning panels.
PANEL_COST = 8
LEAST_SAVING = 15_000

# If |f| <= F on the Bernstein ellipse ρ, interpolation errs by at most 4Fρ^(1 − NODES)/(ρ − 1). With
# η = Σ c_j xʲ on the panel, F over the least risk is at most exp Σ |c_j| (RADIUS^j + 1), for j >= 1.
_RHO = 5.0
_RADIUS = (_RHO + 1 / _RHO) / 2
_BUDGET = math.log(TOLERANCE * (_RHO - 1) / 4) + (NODES - 1) * math.log(_RHO)


class Segment:
    """The times from `start` to `stop`, of one stratum in one span, and the pieces that lie in them."""

    def __init__(self, pieces: Pieces, times: Times, start: int, stop: int, members: np.ndarray) -> None:
        self._pieces, self._times, self._start, self._members = pieces, times, start, members
        self._u = times.u[start:stop]
        self._taylor = _taylor(self._u[0], self._u[-1], times.spans.degree)
        self._kept = 0, self._panels(0)

    def plan(self, shape: np.ndarray, needed: np.ndarray) -> tuple[list[Panel], np.ndarray]:
        """The cheapest panels that meet the tolerance, and the pieces that are left to sum directly.

        Fills in the halvings that each of its pieces needs.
        """
        members = self._members
        most = count_halvings(members, shape, self._taylor, _costs(self._times.spans.degree), needed)
        halvings = self._cheapest(needed[members]) if most else 0
        if halvings is None:
            return [], members
        kept = self._kept = self._kept if self._kept[0] == halvings else (halvings, self._panels(halvings))
        return kept[1], members[needed[members] > halvings] if most > halvings else members[:0]

    def _cheapest(self, needed: np.ndarray) -> int | None:
        """The number of halvings that costs least; None for no panels."""
        times, lengths = len(self._u), (self._pieces.high - self._pieces.low)[self._members]
        count = np.cumsum(np.bincount(needed, minlength=MOST_HALVINGS + 2))[:-1]
        pairs = np.cumsum(np.bincount(needed, lengths, minlength=MOST_HALVINGS + 2))
        visits = times + count + (2 ** np.arange(MOST_HALVINGS + 1) - 1) * (pairs[:-1] / times + 500)
        cost = PANEL_COST * visits + pairs[-1] - pairs[:-1]
        return int(cost.argmin()) if cost.min() < pairs[-1] else None

    def _panels(self, halvings: int) -> list[Panel]:
        u, pieces, panels = self._u, self._pieces, []
        inner = np.searchsorted(u, u[0] + (u[-1] - u[0]) * np.arange(1, 2**halvings) / 2**halvings)
        for start, stop in pairwise(dict.fromkeys([0, *inner.tolist(), len(u)])):
            bounds = self._start + start, self._start + stop
            walk = plan_walk(self._members, pieces.low, pieces.high, self._times, *bounds)
            centre, half_width = (u[start] + u[stop - 1]) / 2, max((u[stop - 1] - u[start]) / 2, 1e-15)
            powers = pad_columns(powers_of(centre + half_width * CHEBYSHEV, self._times.spans.degree))
            panels.append(Panel(walk, powers, centre, half_width, halvings))
        return panels


def find_segments(pieces: Pieces, times: Times) -> tuple[np.ndarray, list[Segment]]:
    """The pieces that are always summed directly, and the segments in which interpolation may pay."""
    bounds = times.segment_bounds
    if np.diff(bounds).max() <= PANEL_COST:
        return np.arange(len(pieces.row), dtype=np.uint32), []
    segment = times.segment[pieces.low]
    saved = np.bincount(segment, pieces.high - pieces.low - PANEL_COST, len(bounds) - 1)
    pays = saved - PANEL_COST * np.diff(bounds) > LEAST_SAVING
    if not pays.any():
        return np.arange(len(segment), dtype=np.uint32), []
    rank = np.where(pays, np.cumsum(pays), 0).astype(np.min_scalar_type(pays.sum()))[segment]
    order = np.argsort(rank, kind="stable").astype(np.uint32)
    direct, *groups = np.split(order, np.cumsum(np.bincount(rank))[:-1])
    ranges = zip(bounds[:-1][pays].tolist(), bounds[1:][pays].tolist(), groups, strict=True)
    return direct, [Segment(pieces, times, *each) for each in ranges]


def _taylor(first: float, last: float, degree: int) -> np.ndarray:
    """Each φ_j in powers of x, where x runs from −1 to 1 as u does from `first` to `last`."""
    x, to_powers = _samples(degree)
    return powers_of((first + last) / 2 + (last - first) / 2 * x, degree) @ to_powers


@cache
def _samples(degree: int) -> tuple[np.ndarray, np.ndarray]:
    x = np.cos(np.linspace(0, np.pi, degree + 1))
    return x, pad_columns(np.linalg.inv(polyvander(x, degree)).T)


@cache
def _costs(degree: int) -> np.ndarray:
    """The share of the error budget that xⁱ takes on the worst of 2ʰ panels: (h, padded i)."""
    costs = np.zeros((MOST_HALVINGS + 1, degree + 1))
    for (halvings, i), _ in np.ndenumerate(costs):
        width = 0.5**halvings
        for j in range(1, i + 1):
            costs[halvings, i] += math.comb(i, j) * (1 - width) ** (i - j) * width**j * (_RADIUS**j + 1)
    return pad_columns(costs / _BUDGET)
