"""A tile's risks at given parameters, as a matrix that is never built.

With R[r, t] = weight_r · exp(η_r(t) − shift[t]) while r is at risk, everything in the likelihood and
its residuals is a product with R from one side (`gather`) or from the other (`integrate`).
"""

from itertools import pairwise

import numpy as np

from bvcr.data.design import padded
from bvcr.kernels import panels, pieces, rows
from bvcr.kernels.panels import CHEBYSHEV, MOST_HALVINGS, NODES, Panel
from bvcr.kernels.pieces import Curves
from bvcr.likelihood.spans import binomials, powers_of
from bvcr.likelihood.tiles import Segment, Tile, plan_walk

Effects = tuple[np.ndarray, np.ndarray]  # from `Spans.localize`

# Log risks within ±CALM need no shift. Otherwise a stratum's largest is moved to CEILING, which leaves
# room above it for sums and about 1,150 below it before a risk underflows.
CALM = 100.0
CEILING = 500.0


class Sweep:
    def __init__(self, tile: Tile, effects: Effects) -> None:
        self.tile, self.times = tile, tile.times
        constant, polynomials = effects
        self._curves = Curves(tile.base.copy(), np.empty((len(tile.pieces.row), polynomials.shape[2])))
        rows.linear_predictor(tile.covariates, constant, self._curves.level)
        pieces.shape_pieces(tile.covariates, tile.pieces, polynomials, self._curves.shape)
        self.shift = self._shift_levels()
        with np.errstate(over="ignore"):  # only for rows that no sweep visits
            self._risk = np.exp(self._curves.level) if len(tile.walk) else self._curves.level
        self._panels: list[Panel] = []
        self._direct = np.concatenate([tile.direct, *(self._plan(segment) for segment in tile.segments)])

    def gather(self) -> np.ndarray:
        """(T, width): Σ_r R[r, t] · (v_r, 1), the risk sets' S_1 and, in the last column, S_0."""
        tile, times, width = self.tile, self.times, self.times.spans.width
        sums, slots, risks = np.zeros((times.count, width)), np.zeros((1, width)), self._risks_buffer()
        rows.gather_steady(tile.walk, tile.covariates, self._risk, slots, sums)
        curves = tile.pieces, self._curves
        pieces.gather_direct(self._direct, *curves, times.powers, tile.covariates, risks, slots, sums)
        for panel in self._panels:
            running = np.zeros((NODES, width))
            panels.gather_panel(panel, *curves, times.u, tile.covariates, risks, slots, running, sums)
        return sums

    def integrate(self, table: np.ndarray, out: np.ndarray) -> None:
        """out[r] += Σ_t R[r, t] · table[t]. The columns of both are padded."""
        self.integrate_steady(table, out)
        self.integrate_pieces(table, out, self.tile.pieces.row)

    def integrate_steady(self, table: np.ndarray, out: np.ndarray) -> None:
        """`integrate` for the unexposed rows alone."""
        rows.integrate_steady(self.tile.walk, self._risk, table, np.empty(table.shape[1]), out)

    def integrate_pieces(self, table: np.ndarray, out: np.ndarray, target: np.ndarray) -> None:
        """`integrate` for the exposed rows alone, with piece p added to out[target[p]]."""
        curves, risks = (self.tile.pieces, self._curves), self._risks_buffer()
        pieces.integrate_direct(self._direct, *curves, self.times.powers, table, target, risks, out)
        running = np.empty((NODES, table.shape[1]))
        for panel in self._panels:
            panels.integrate_panel(panel, *curves, self.times.u, table, target, risks, running, out)

    def _risks_buffer(self) -> np.ndarray:
        return np.empty(padded(max(self.times.count, NODES)))

    def _shift_levels(self) -> np.ndarray:
        """Shift each stratum's log risks into range. Returns the shift at each time; −∞ where none is at risk."""
        tile, times, (level, shape) = self.tile, self.times, self._curves
        if max(level.max(), -level.min()) + max(shape.max(initial=0), -shape.min(initial=0)) < CALM:
            return np.zeros(times.count)
        peak = np.full(times.count, -np.inf)
        np.maximum.at(peak, times.origin[tile.low[tile.steady]], level[tile.steady])
        pieces.find_peaks(
            tile.pieces, self._curves, binomials(times.spans.degree), times.powers, times.origin, peak
        )
        shift = peak[times.origin] - CEILING
        at_risk = tile.low < tile.high
        level[at_risk] -= shift[tile.low[at_risk]]
        return shift

    def _plan(self, segment: Segment) -> np.ndarray:
        """Add the cheapest panels that meet the tolerance. Returns the pieces left to sum directly."""
        times, members = self.times, segment.members
        low, high = self.tile.pieces.low, self.tile.pieces.high
        u = times.u[segment.start : segment.stop]
        degree = times.spans.degree
        needed = np.empty(len(members), dtype=np.int64)
        work = np.empty((2, degree + 1))
        panels.count_halvings(members, self._curves.shape, binomials(degree), u[-1] - u[0], work, needed)
        halvings = _cheapest(needed, high[members] - low[members], len(u))
        if halvings is None:
            return members
        smooth = members[needed <= halvings]
        inner = np.searchsorted(u, np.linspace(u[0], u[-1], 2**halvings + 1)[1:-1])
        for start, stop in pairwise(dict.fromkeys([0, *inner.tolist(), len(u)])):
            walk = plan_walk(smooth, low, high, times, segment.start + start, segment.start + stop)
            centre, half_width = (u[start] + u[stop - 1]) / 2, max((u[stop - 1] - u[start]) / 2, 1e-15)
            self._panels.append(
                Panel(walk, powers_of(centre + half_width * CHEBYSHEV, degree), centre, half_width)
            )
        return members[needed > halvings]


def _cheapest(needed: np.ndarray, lengths: np.ndarray, times: int) -> int | None:
    """The number of halvings that evaluates the fewest risks, or None if direct sums do."""
    count = np.cumsum(np.bincount(needed, minlength=MOST_HALVINGS + 2))[:-1]
    pairs = np.cumsum(np.bincount(needed, lengths, minlength=MOST_HALVINGS + 2))
    extra_panels = 2 ** np.arange(MOST_HALVINGS + 1) - 1
    cost = NODES * (times + count + extra_panels * (pairs[:-1] / times + 200)) + pairs[-1] - pairs[:-1]
    return int(cost.argmin()) if cost.min() < pairs[-1] else None
