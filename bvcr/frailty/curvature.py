"""The negative Hessian A in the groups' effects, which is never dense.

It is a diagonal D, less one outer product for each event time. With the times of each stratum merged into a few
*bins*, Woodbury's identity inverts it. That is exact if no times were merged, and is otherwise the preconditioner
of conjugate gradients through the sweeps. Many small strata make A sparse, and then it is formed for large solves.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cho_factor, cho_solve

from bvcr.frailty.bins import MOST_BINS, STRATUM_BINS
from bvcr.frailty.risks import GroupRisks

# On the squared error, relative to the solution's. The information's relative error is no more than this.
TOLERANCE, MOST_ITERATIONS = 1e-13, 200
BATCH = 32  # right-hand sides that are solved for at a time
EXACT_DIAGONAL = 2**24  # the most groups × rows for which each group gets a solve of its own
CHUNK_VALUES = 2**22
FORMED_FROM = 8  # right-hand sides, for which a sparse A is worth forming

Product = Callable[[np.ndarray], np.ndarray]


class Binned:
    """D − R diag(1/d) R′, where R has each group's expected events in each bin, and d their sums.

    It is what is left of the precision [[D, R], [R′, diag(d)]] of the effects and the bins' log baselines.
    """

    def __init__(self, diagonal: np.ndarray, expected: np.ndarray | sparse.csr_array) -> None:
        self.diagonal, self.expected = diagonal, expected
        self.events = expected.sum(axis=0)
        own = np.where(self.events > 0, self.events, 1.0)
        self._scaled = expected * (1 / diagonal)[:, None]
        if len(own) > MOST_BINS:
            self._factor, self._pivots = None, own - (self._scaled * expected).sum(axis=0)
        else:
            self._factor = cho_factor(np.diag(own) - expected.T @ self._scaled, check_finite=False)

    def baseline_solve(self, values: np.ndarray) -> np.ndarray:
        """The covariance of the bins' log baselines, times these (bins, m)."""
        if self._factor is None:
            return values / self._pivots[:, None]
        return cho_solve(self._factor, values, check_finite=False)

    def solve(self, values: np.ndarray) -> np.ndarray:
        solved = self._scaled @ self.baseline_solve(self._scaled.T @ values)
        rows = CHUNK_VALUES // max(values.shape[1], 1) // 64  # so that no second large array is made
        for own in (slice(start, start + rows) for start in range(0, len(values), rows)):
            solved[own] += values[own] / self.diagonal[own, None]
        return solved

    def baseline_covariance(self) -> np.ndarray | sparse.csr_array:
        if self._factor is None:
            return sparse.diags_array(1 / self._pivots, format="csr")
        return self.baseline_solve(np.eye(len(self.events)))

    def inverse_diagonal(self) -> np.ndarray:
        size, covariance = CHUNK_VALUES // min(len(self.events), MOST_BINS), self.baseline_covariance()
        chunks = (self.expected[start : start + size] for start in range(0, len(self.diagonal), size))
        shared = np.concatenate([(each * (each @ covariance)).sum(axis=1) for each in chunks])
        return (1 + shared / self.diagonal) / self.diagonal


def by_group_and_bin(
    by_cell: np.ndarray, group: np.ndarray, stratum: np.ndarray, groups: int
) -> np.ndarray | sparse.csr_array:
    """R, from the cells' (cells, width). It has `width` columns for each stratum up to the last."""
    width, strata = by_cell.shape[1], int(stratum.max()) + 1
    if strata == 1:
        if np.array_equal(group, np.arange(groups)):
            return by_cell
        expected = np.zeros((groups, width))
        expected[group] = by_cell
        return expected
    cell, place = np.nonzero(by_cell)
    at = group[cell], stratum[cell].astype(np.int64) * width + place
    return sparse.csr_array((by_cell[cell, place], at), shape=(groups, strata * width))


def expected_by_bin(risks: GroupRisks) -> np.ndarray | sparse.csr_array:
    """R, for the strata that have events."""
    cells, by_cell, eventful = risks.cells, risks.expected, risks.bins.strata
    kept = np.isin(cells.stratum, eventful)
    places = cells.group[kept], np.searchsorted(eventful, cells.stratum[kept])
    return by_group_and_bin(by_cell if kept.all() else by_cell[kept], *places, len(risks.point.effects))


class Curvature:
    """A at the risks' own effects. `prior` is the gamma distribution's part of D."""

    def __init__(self, risks: GroupRisks, prior: np.ndarray) -> None:
        self._risks, self._bins = risks, risks.bins
        self.cell_expected = risks.expected.sum(axis=1)
        self.expected = np.bincount(risks.cells.group, self.cell_expected, len(prior))
        self.diagonal = self.expected + prior

    @cached_property
    def _binned(self) -> Binned:
        return Binned(self.diagonal, expected_by_bin(self._risks))

    def solve(self, values: np.ndarray, tolerance: float = TOLERANCE) -> tuple[np.ndarray, np.ndarray]:
        """A⁻¹ values, (groups, m); and values′ A⁻¹ values, whose error is of the second order in the first one's."""
        solved = self._binned.solve(values)
        corrected = values
        if not self._bins.exact:
            corrected, product = values.copy(), self._product(values.shape[1])
            for start in range(0, values.shape[1], BATCH):
                batch = np.s_[:, start : start + BATCH]
                solved[batch], residual = self._conjugate_gradients(
                    product, values[batch], solved[batch], tolerance
                )
                corrected[batch] += residual
        square = solved.T @ corrected
        return solved, (square + square.T) / 2

    def inverse_diagonal(self) -> np.ndarray:
        groups = len(self.diagonal)
        if self._bins.exact:
            return self._binned.inverse_diagonal()
        if groups * self._risks.rows > EXACT_DIAGONAL:
            fine = self._risks.with_bins(self._bins.with_inexact_width(STRATUM_BINS))
            return Curvature(fine, self.diagonal - self.expected)._binned.inverse_diagonal()
        units = (np.eye(groups, min(BATCH, groups - start), -start) for start in range(0, groups, BATCH))
        return np.concatenate([self.solve(each)[1].diagonal() for each in units])

    @cached_property
    def finest(self) -> np.ndarray | sparse.csr_array:
        """R, with as many bins as there is room for."""
        risks, fine = self._risks, self._bins.finest(len(self._risks.cells.group))
        return expected_by_bin(risks if fine.width <= self._bins.width else risks.with_bins(fine))

    def _product(self, columns: int) -> Product:
        """With D − A."""
        cells = self._risks.cells
        is_sparse = (np.bincount(cells.stratum) ** 2).sum() <= CHUNK_VALUES and len(self._bins.strata) > 1
        if not (columns >= FORMED_FROM and is_sparse and self._bins.finest(len(cells.group)).exact):
            return self._risks.of_means
        events = self.finest.sum(axis=0)
        scaled = self.finest @ sparse.diags_array(np.where(events > 0, events, 1.0) ** -0.5)
        return sparse.csr_array(scaled @ scaled.T).dot

    def _conjugate_gradients(
        self, of_means: Product, values: np.ndarray, first: np.ndarray, tolerance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For each column apart, from its preconditioned self. Returns the solutions and their residuals."""
        solved, residual, direction = np.zeros(values.shape), values.copy(), first.copy()
        size = (residual * direction).sum(axis=0)
        enough = tolerance * size
        for _ in range(MOST_ITERATIONS):
            if not (active := size > enough).any():
                break
            product = self.diagonal[:, None] * direction - of_means(direction)
            length = _ratio(size, (direction * product).sum(axis=0), active)
            solved += length * direction
            residual -= length * product
            preconditioned = self._binned.solve(residual)
            size, before = (residual * preconditioned).sum(axis=0), size
            direction = preconditioned + _ratio(size, before, active) * direction
        return solved, residual


def _ratio(numerator: np.ndarray, denominator: np.ndarray, where: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.zeros(len(where)), where=where)
