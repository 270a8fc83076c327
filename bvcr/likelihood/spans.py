"""The time axis cut at every term's knots, so that each basis function is one polynomial on each span.

The kernels work in a span's *local* coordinates (w, a ⊗ φ(u)). This module maps to and from parameters.
"""

from itertools import pairwise
from math import comb

import numpy as np

from bvcr import limits
from bvcr.design.design import Design
from bvcr.errors import ModelError
from bvcr.kernels.covariates import BITS
from bvcr.kernels.padding import padded
from bvcr.kernels.pieces import MOMENTS, Functions


def powers_of(u: np.ndarray, degree: int) -> np.ndarray:
    """φ_j(u) = uʲ(1 − u)^(degree − j): (degree + 1, len(u))."""
    powers = np.ones((degree + 1, len(u)))
    for j in range(1, degree + 1):
        powers[j] = powers[j - 1] * u
        powers[:j] *= 1 - u
    return powers


def binomials(degree: int) -> np.ndarray:
    """The constant 1 in the basis φ."""
    return np.array([comb(degree, j) for j in range(degree + 1)], dtype=float)


class Spans:
    def __init__(self, design: Design) -> None:
        bases = design.time_bases
        self.design = design
        self.degree = max((basis.degree for basis in bases), default=0)
        lower = max((basis.lower for basis in bases), default=0.0)
        upper = min((basis.upper for basis in bases), default=0.0)
        knots = sorted({knot for basis in bases for knot in basis.knots if lower < knot <= upper})
        self.edges = np.array([lower, *knots, upper])
        self.count = len(knots) + 1
        self.constants = design.constant_slots
        self.exposures = design.slots - self.constants
        flags_end = design.dense_slots + padded(len(design.flag_terms), BITS)
        self.width = padded(max(design.slots + 1, flags_end))  # of a table of sums
        self.local_size = self.constants + self.exposures * (self.degree + 1)
        if 8 * self.count * self.exposures * design.slots * (self.degree + 1) ** 2 > limits.PASS_BYTES:
            raise ModelError(
                f"The model's {self.count:,} knot spans along time and {self.exposures:,} exposure columns are "
                "beyond the limit on a pass's memory. Give the varying terms the same time knots, or fewer."
            )
        self._varies = np.flatnonzero(design.time_function > 0)
        self._steady = np.flatnonzero(design.time_function == 0)
        # For each span, each time basis as polynomials.
        polynomials = [
            [basis.polynomials(*ends, self.degree) for basis in bases] for ends in pairwise(self.edges)
        ]
        self._lift, self.functions = self._make_lift(polynomials), self._make_functions(polynomials)
        self.most_strips = int(np.diff(self.functions.own).max(initial=0))
        self._position = np.argsort(np.concatenate([self._steady, self._varies]))

    def _make_lift(self, polynomials: list[list[np.ndarray]]) -> np.ndarray:
        """(span, a ⊗ φ, time-varying parameter): the coefficient of each local coordinate in L(t)."""
        design, varies = self.design, self._varies
        lift = np.zeros((self.count, self.exposures, self.degree + 1, len(varies)))
        for span in range(self.count if len(varies) else 0):
            functions = np.hstack(polynomials[span])
            exposure = design.slot[varies] - self.constants
            lift[span, exposure, :, np.arange(len(varies))] = functions[:, design.time_function[varies] - 1].T
        return lift.reshape(self.count, self.exposures * (self.degree + 1), len(varies))

    def _make_functions(self, polynomials: list[list[np.ndarray]]) -> Functions:
        design, terms = self.design, self.degree + 1
        ends = np.cumsum([0, *(padded(basis.size, MOMENTS) // MOMENTS for basis in design.time_bases)])
        own = np.zeros((self.exposures, 2), dtype=np.uint32)
        for term in (each for each in design.terms if each.time_basis):
            first, basis = (
                design.first_slot[term.name] - self.constants,
                design.time_bases.index(term.time_basis),
            )
            own[first : first + term.shape[0]] = ends[basis : basis + 2]
        raised = np.array([np.convolve(each, binomials(self.degree)) for each in np.eye(terms)]).T  # φ, in ψ
        weights = np.zeros((self.count, len(raised), MOMENTS * ends[-1]))
        for span, of_span in enumerate(polynomials):
            for start, values in zip(MOMENTS * ends, of_span, strict=False):
                weights[span, :, start : start + values.shape[1]] = raised @ values
        weights = weights.reshape(self.count, len(raised), ends[-1], MOMENTS).swapaxes(1, 2)
        spans, strip = np.nonzero(weights.any(axis=(2, 3)))
        reached = np.searchsorted(spans, np.arange(self.count + 1))
        return Functions(
            reached.astype(np.uint32), strip.astype(np.uint32), weights[spans, strip].copy(), own
        )

    def locate(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each time's span, and its position u in it."""
        span = np.searchsorted(self.edges[1:-1], times, side="right").astype(np.int32)
        widths = np.diff(self.edges)
        return span, ((times - self.edges[span]) / np.where(widths > 0, widths, 1.0)[span]).clip(0, 1)

    def localize(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """θ by slot, and each exposure slot's effect as polynomials: (span, slot, padded d + 1)."""
        effects = np.zeros(self.width)
        effects[self.design.slot[self._steady]] = params[self._steady]
        polynomials = np.zeros((self.count, self.design.slots, padded(self.degree + 1)))
        local = (self._lift @ params[self._varies]).reshape(self.count, self.exposures, self.degree + 1)
        polynomials[:, self.constants :, : self.degree + 1] = local
        return effects, polynomials

    def lift_vector(self, local: np.ndarray) -> np.ndarray:
        """A sum of design rows, from its part in each span: (span, local) to (P,)."""
        vector = np.empty(self.design.size)
        vector[self._steady] = local[:, self.design.slot[self._steady]].sum(axis=0)
        vector[self._varies] = np.tensordot(local[:, self.constants :], self._lift, 2)
        return vector

    def lift_matrix(
        self, constant: np.ndarray, exposure: np.ndarray, cross: np.ndarray | None = None
    ) -> np.ndarray:
        """A sum of outer products, from the lower half of its (w, w) block and its (span, a ⊗ φ, local) rows.

        `cross`, as in `Moments`, is added to it.
        """
        slots, split = self.design.slot[self._steady], len(self._steady)
        lifted = self._lift.transpose(0, 2, 1) @ exposure
        with_constants = lifted.sum(axis=0)[:, : self.constants]
        if cross is not None and len(self._varies):
            along = np.concatenate([np.arange(term.size) % term.shape[1] for term in self.design.terms])
            strip, lane = np.divmod(along[self._varies], MOMENTS)
            with_constants += cross[self.design.slot[self._varies] - self.constants, strip, :, lane]
        matrix, constant = np.empty((self.design.size, self.design.size)), np.tril(constant)
        matrix[:split, :split] = (constant + np.tril(constant, -1).T).take(slots, axis=0).take(slots, axis=1)
        matrix[split:, :split] = with_constants[:, slots]
        matrix[:split, split:] = matrix[split:, :split].T
        varying = (lifted[:, :, self.constants :] @ self._lift).sum(axis=0)
        matrix[split:, split:] = (varying + varying.T) / 2
        return matrix.take(self._position, axis=0).take(self._position, axis=1)

    def lift_diagonal(self, constant: np.ndarray, exposure: np.ndarray) -> np.ndarray:
        """That of `lift_matrix`."""
        varying = (exposure[:, :, self.constants :] @ self._lift * self._lift).sum(axis=(0, 1))
        return np.append(constant.diagonal()[self.design.slot[self._steady]], varying)[self._position]

    def expand_moments(self, squares: np.ndarray) -> np.ndarray:
        """From `Moments.squares` to (span, a ⊗ φ, local) rows, using φ_i φ_j = ψ_(i+j). They are zero for w."""
        terms = self.degree + 1
        strictly = np.tri(self.exposures, k=-1)[:, :, None]
        whole = squares + (squares * strictly).swapaxes(1, 2)
        products = whole[..., np.add.outer(np.arange(terms), np.arange(terms))]  # span, k, l, i, j
        rows = np.zeros((self.count, self.exposures * terms, self.local_size))
        rows[:, :, self.constants :] = products.swapaxes(2, 3).reshape(*rows.shape[:2], rows.shape[1])
        return rows
