"""One cause's parameters as arrays."""

import numpy as np

from bvcr.estimation.estimate import Estimate


class CauseFit:
    """Arrays on the data's own scale. What the data do not determine is NaN.

    The varying terms come first, each one's control points with the time index fastest; then the others.
    """

    def __init__(self, estimate: Estimate) -> None:
        self._estimate = estimate
        self._blank = np.where(estimate.determined_params(), 0.0, np.nan)
        self._robust_blank = 0.0 if estimate.has_errors else np.nan

    @property
    def names(self) -> list[str]:
        """The parameters' names; control points are `term[modifier index, time index]`."""
        return self._estimate.design.names

    @property
    def params(self) -> np.ndarray:
        return self._estimate.params + self._blank

    @property
    def bias(self) -> np.ndarray:
        """The bias that the penalty is estimated to cause, −MQη̃."""
        return self._estimate.bias + self._blank

    @property
    def covariance(self) -> np.ndarray:
        """`model_covariance`, or `sandwich_covariance` if the model has clusters."""
        return self._masked(self._estimate.covariance) + self._robust_blank

    @property
    def model_covariance(self) -> np.ndarray:
        """M = (H + Q)⁻¹. Under "auto" it also allows for the uncertain amount of smoothing."""
        return self._masked(self._estimate.model_covariance)

    @property
    def sandwich_covariance(self) -> np.ndarray:
        """MHM, with the clusters' score outer products in place of H if the model has clusters."""
        return self._masked(self._estimate.sandwich) + self._robust_blank

    def knots(self, term: str) -> dict[str, tuple[float, ...]]:
        """For each axis of a term: its lower bound, interior knots and upper bound. Dates are days since 1970."""
        found = self._estimate.design.term(term)
        bases = {"time": found.time_basis, "modifier": found.modifier_basis}
        return {axis: (basis.lower, *basis.knots, basis.upper) for axis, basis in bases.items() if basis}

    def _masked(self, matrix: np.ndarray) -> np.ndarray:
        return (matrix + matrix.T) / 2 + self._blank + self._blank[:, None]
