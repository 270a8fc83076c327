"""A tile's risks at given parameters, as a matrix that is never built.

With R[r, t] = weight_r · exp(η_r(t) − shift[t]) while r is at risk, everything in the likelihood and
its residuals is a product with R from one side (`gather`) or from the other (`integrate`).
"""

from typing import NamedTuple

import numpy as np

from bvcr.kernels import panels, pieces, rows
from bvcr.kernels.covariates import Covariates
from bvcr.kernels.padding import LANES
from bvcr.kernels.panels import NODES, Panel
from bvcr.kernels.pieces import LogRisks
from bvcr.kernels.rows import Listed
from bvcr.likelihood.spans import binomials
from bvcr.likelihood.tiles import Tile
from bvcr.runtime.buffers import empty, zeros

_OWN_ROWS = np.empty(0, dtype=np.uint32)

# Log risks within ±CALM need no shift. Otherwise a stratum's largest is moved to CEILING, which leaves
# room above it for sums and about 1,150 below it before a risk underflows.
CALM = 100.0
CEILING = 500.0


class Effects(NamedTuple):
    constant: np.ndarray  # from `Spans.localize`: (width,)
    polynomials: np.ndarray  # and (span, slot, padded d + 1)
    by_row: np.ndarray | None = None  # added to the η of each of the cohort's rows, beside its offset


class Sweep:
    def __init__(self, tile: Tile, effects: Effects) -> None:
        self.tile, self.times = tile, tile.times
        constant, polynomials, by_row = effects
        self._log_risks = LogRisks(empty(len(tile.base)), empty(len(tile.pieces.row), polynomials.shape[2]))
        self._log_risks.level[:] = tile.base if by_row is None else tile.base + by_row[tile.rows]
        rows.linear_predictor(tile.covariates, constant, self._log_risks.level)
        largest = pieces.shape_pieces(tile.covariates, tile.pieces, polynomials, self._log_risks.shape)
        self.shift = self._shift_levels(largest)
        if tile.log_factor is not None:
            self.shift += tile.log_factor
        self._is_flat = largest == 0  # as in every fit's first pass: then a panel's rows are steady too
        self._risk = empty(len(tile.base) if len(tile.walk) or self._is_flat else 0)
        rows.exponentiate(self._log_risks.level, self._risk)
        self._panels: list[Panel] = []
        self._needed = np.empty(len(tile.pieces.row), dtype=np.uint8)
        always, segments = tile.division
        direct = [always]
        for segment in segments:
            smooth, rough = segment.plan(self._log_risks.shape, self._needed)
            self._panels += smooth
            direct.append(rough)
        self._direct = np.concatenate(direct)

    def gather(self, values: Covariates | None = None, width: int = 0) -> np.ndarray:
        """(T, width): Σ_r R[r, t] · (v_r, 1), the risk sets' S_1 and, in the last column, S_0.

        Other `values` of the tile's rows may take the place of v. Unless they are dense, they need a `width`.
        """
        tile, times = self.tile, self.times
        width = width or (times.spans.width if values is None else values.dense.shape[1] + LANES)
        values = values or tile.covariates
        sums, slots, risks = zeros(times.count, width), zeros(1, width), pieces.risks_buffer(times.count)
        rows.gather_steady(tile.walk, values, self._risk, slots, sums)
        log_risks = tile.pieces, self._log_risks
        pieces.gather_direct(self._direct, *log_risks, times.powers, values, risks, slots, sums)
        for panel in self._panels:
            if self._is_flat:
                walk = np.where(
                    panel.walk < 0, panel.walk, tile.pieces.row.take(panel.walk, mode="clip").view(np.int32)
                )
                rows.gather_steady(walk, values, self._risk, zeros(1, width), sums)
                continue
            running = zeros(width, NODES)
            panels.gather_panel(
                panel, self._needed, *log_risks, times.u, values, Listed.of(width), running, sums
            )
        return sums

    def integrate(self, table: np.ndarray, out: np.ndarray, target: np.ndarray = _OWN_ROWS) -> None:
        """out[r] += Σ_t R[r, t] · table[t], or out[target[r]]. The columns of both tables are padded."""
        self.integrate_steady(table, out, target)
        self.integrate_pieces(
            table, out, target[self.tile.pieces.row] if len(target) else self.tile.pieces.row
        )

    def integrate_steady(self, table: np.ndarray, out: np.ndarray, target: np.ndarray = _OWN_ROWS) -> None:
        """`integrate` for the unexposed rows alone."""
        rows.integrate_steady(self.tile.walk, self._risk, table, target, zeros(1, table.shape[1]), out)

    def integrate_pieces(self, table: np.ndarray, out: np.ndarray, target: np.ndarray) -> None:
        """`integrate` for the exposed rows alone, with piece p added to out[target[p]]."""
        log_risks, risks = (self.tile.pieces, self._log_risks), pieces.risks_buffer(self.times.count)
        pieces.integrate_direct(self._direct, *log_risks, self.times.powers, table, target, risks, out)
        running = zeros(table.shape[1], NODES)
        flat_risk = self._risk.take(self.tile.pieces.row) if self._is_flat and self._panels else None
        for panel in self._panels:
            if flat_risk is None:
                panels.integrate_panel(
                    panel, self._needed, *log_risks, self.times.u, table, target, running, out
                )
            else:
                rows.integrate_steady(panel.walk, flat_risk, table, target, zeros(1, table.shape[1]), out)

    def _shift_levels(self, largest_shape: float) -> np.ndarray:
        """Shift each stratum's log risks into range. Returns the shift at each time; −∞ where none is at risk."""
        tile, times, level = self.tile, self.times, self._log_risks.level
        if max(level.max(), -level.min()) + largest_shape < CALM:
            return np.zeros(times.count)
        peak = np.full(times.count, -np.inf)
        steady = tile.walk[tile.walk >= 0]
        np.maximum.at(peak, times.origin[tile.low[steady]], level[steady])
        pieces.find_peaks(
            tile.pieces, self._log_risks, binomials(times.spans.degree), times.powers, times.origin, peak
        )
        shift = peak[times.origin] - CEILING
        at_risk = tile.low < tile.high
        level[at_risk] -= shift[tile.low[at_risk]]
        return shift
