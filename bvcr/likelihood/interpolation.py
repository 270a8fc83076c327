"""Choose the panels on which a segment's pieces are interpolated, with a bound on the error."""

import math
from functools import cache
from itertools import pairwise

import numpy as np
from numpy.polynomial.polynomial import polyvander

from bvcr.kernels.panels import CHEBYSHEV, NODES, Panel, count_halvings
from bvcr.likelihood.buffers import pad_columns
from bvcr.likelihood.spans import powers_of
from bvcr.likelihood.tiles import PANEL_COST, Segment, Tile, plan_walk

TOLERANCE = 1e-11  # bounds the relative error of every interpolated risk
MOST_HALVINGS = 9

# If |f| <= F on the Bernstein ellipse ρ, interpolation errs by at most 4Fρ^(1 − NODES)/(ρ − 1). With
# η = Σ c_j xʲ on the panel, F over the least risk is at most exp Σ |c_j| (RADIUS^j + 1), for j >= 1.
_RHO = 5.0
_RADIUS = (_RHO + 1 / _RHO) / 2
_BUDGET = math.log(TOLERANCE * (_RHO - 1) / 4) + (NODES - 1) * math.log(_RHO)


def plan_panels(tile: Tile, segment: Segment, shape: np.ndarray) -> tuple[list[Panel], np.ndarray]:
    """The cheapest panels that meet the tolerance, and the pieces that are left to sum directly."""
    times, members, degree = tile.times, segment.members, tile.times.spans.degree
    u = times.u[segment.start : segment.stop]
    needed = np.empty(len(members), dtype=np.int64)
    count_halvings(members, shape, _taylor(u[0], u[-1], degree), _costs(degree), needed)
    halvings = _cheapest(needed, segment) if needed.any() else 0
    if halvings is None:
        return [], members
    rough = needed > halvings
    inner = np.searchsorted(u, np.linspace(u[0], u[-1], 2**halvings + 1)[1:-1])
    panels = []
    for start, stop in pairwise(dict.fromkeys([0, *inner.tolist(), len(u)])):
        walk = segment.walk
        if halvings or rough.any():
            bounds = segment.start + start, segment.start + stop
            walk = plan_walk(members[~rough], tile.pieces.low, tile.pieces.high, times, *bounds)
        centre, half_width = (u[start] + u[stop - 1]) / 2, max((u[stop - 1] - u[start]) / 2, 1e-15)
        powers = pad_columns(powers_of(centre + half_width * CHEBYSHEV, degree))
        panels.append(Panel(walk, powers, centre, half_width))
    return panels, members[rough]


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


def _cheapest(needed: np.ndarray, segment: Segment) -> int | None:
    """The number of halvings that costs least, in units of one directly summed risk; None for no panels."""
    times = segment.stop - segment.start
    count = np.cumsum(np.bincount(needed, minlength=MOST_HALVINGS + 2))[:-1]
    pairs = np.cumsum(np.bincount(needed, segment.lengths, minlength=MOST_HALVINGS + 2))
    visits = times + count + (2 ** np.arange(MOST_HALVINGS + 1) - 1) * (pairs[:-1] / times + 500)
    cost = PANEL_COST * visits + pairs[-1] - pairs[:-1]
    return int(cost.argmin()) if cost.min() < pairs[-1] else None
