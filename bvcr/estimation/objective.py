"""One likelihood as the solver sees it."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvcr.errors import DataError
from bvcr.estimation.coordinates import Coordinates
from bvcr.estimation.odds import OddsCorrection
from bvcr.inference.directional import whitener
from bvcr.likelihood.derivatives import Evaluation

# A penalty this many times the information leaves an axis flat to working precision; more is cut back to it.
FLAT = 1e9


@dataclass(frozen=True)
class State:
    """ℓ and its derivatives at a point, in the solver's coordinates."""

    point: np.ndarray
    loglik: float
    score: np.ndarray
    information: np.ndarray

    def penalized(self, curvature: np.ndarray) -> float:
        """The objective, for this diagonal of Q."""
        return float(self.loglik - curvature @ self.point**2 / 2)

    def if_free(self, free: np.ndarray) -> "State | None":
        """Itself as a start for the solver, unless it has moved a coordinate that is to stay at zero."""
        return None if self.point[~free].any() else self

    def advanced(self, step: np.ndarray) -> "State":
        """The state after a step so small that the quadratic approximation is exact."""
        change = self.information @ step
        return State(
            self.point + step,
            self.loglik + step @ (self.score - change / 2),
            self.score - change,
            self.information,
        )


class Objective:
    """`evaluate` takes parameters on the data's own scale. The first pass over the data is made here.

    It is at zero, unless `start` gives other parameters.
    """

    def __init__(
        self,
        evaluate: Callable[[np.ndarray], Evaluation],
        coordinates: Coordinates,
        rows: int,
        unit: float,
        start: np.ndarray | None = None,
    ) -> None:
        self.evaluate, self.rows = evaluate, rows
        self.unit = unit  # the mean case weight, by which ℓ scales, and so must every tolerance
        params = np.zeros(coordinates.design.size) if start is None else start
        first = evaluate(params)
        if not np.isfinite(first.loglik):
            raise DataError(
                "The likelihood cannot be computed even with no effects: the offsets differ by many "
                "thousands, or a column's values are too large to square."
            )
        self._plain, self._start = coordinates, (params, first)
        self._separate(first.information)

    def _separate(self, information: np.ndarray) -> None:
        params, first = self._start
        self.coordinates = coordinates = self._plain.separated(information)
        self.first = self.state(params @ coordinates.dual, first)
        # Σ S_2/S_0 on the diagonal: the size of the sums whose difference is the information.
        self.magnitude = (first.information.diagonal() + first.mean_squares) @ coordinates.basis.squared()
        # For each direction, the λ at which its penalty weighs about as much as the data.
        self.balance = np.array(
            [
                (self.magnitude[row > 0].mean() or 1.0) / row[row > 0].mean()
                for row in self.coordinates.roughness
            ]
        )

    def separated_at(self, state: State, curvature: np.ndarray) -> tuple["Objective", State]:
        """A copy whose backgrounds are orthogonal to other terms at this state; and its own nearest state."""
        old, other = self.coordinates, copy(self)
        information = old.dual @ state.information @ old.dual.T
        other._separate(information)
        new, held = other.coordinates, other.coordinates.held
        point, matrix = old.basis @ state.point @ new.dual, new.basis.T @ information @ new.basis
        root = whitener((matrix + np.diag(curvature))[np.ix_(~held, ~held)])
        point[~held] += root @ (root.T @ matrix[np.ix_(~held, held)] @ point[held])
        return other, other.at(np.where(held, 0.0, point))

    def at(self, point: np.ndarray) -> State:
        return self.state(point, self.evaluate(self.coordinates.basis @ point))

    def state(self, point: np.ndarray, evaluation: Evaluation) -> State:
        basis = self.coordinates.basis
        return State(
            point, evaluation.loglik, evaluation.score @ basis, basis.T @ evaluation.information @ basis
        )

    def correction(self, point: np.ndarray, step: np.ndarray) -> np.ndarray:
        """What ℓ's higher derivatives are expected to add to a step."""
        basis = self.coordinates.basis
        return self._odds(basis @ point, basis @ step) @ self.coordinates.dual

    @cached_property
    def _odds(self) -> OddsCorrection:
        return OddsCorrection(self.coordinates.design, self._start[1].information.diagonal())

    def curvature(self, strengths: np.ndarray) -> np.ndarray:
        """The diagonal of Q."""
        return np.minimum(strengths, FLAT * self.balance) @ self.coordinates.roughness
