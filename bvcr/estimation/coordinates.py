"""Coordinates in which every column has unit scale and the penalty is diagonal.

D'D has the cosine transform's vectors as eigenvectors. Rotating a penalized term's control points onto
them makes Q a vector, so that a huge penalty cannot swamp the information in the directions it leaves free.
"""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass

import numpy as np

from bvcr.design.design import Design
from bvcr.design.terms import Term
from bvcr.estimation.block_diagonal import BlockDiagonal
from bvcr.estimation.overlap import find_overlap
from bvcr.model import Penalty

AXES = ("time", "modifier")


def cosines(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of D'D, from 0 up, and its eigenvectors as columns."""
    angles = np.pi * np.arange(size) / size
    vectors = np.cos(np.outer(np.arange(size) + 0.5, angles))
    return 4 * np.sin(angles / 2) ** 2, vectors / np.linalg.norm(vectors, axis=0)


def rotation(term: Term) -> np.ndarray:
    """Of a term's parameters, onto products of cosines."""
    return np.kron(*(cosines(size)[1] for size in term.shape))


def spectrum(term: Term) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The eigenvectors of a term's first-difference penalties as columns, and for each axis their eigenvalues.

    The penalty of a smooth sees all its control points, shifted at each time to a mean of zero.
    """
    across, across_vectors = cosines(term.shape[0] + term.omitted)
    along, along_vectors = cosines(term.shape[1])
    if term.omitted:
        across, across_vectors = across[1:], (across_vectors - across_vectors[0])[1:, 1:]
    roughness = {"time": np.tile(along, len(across)), "modifier": np.repeat(across, len(along))}
    return np.kron(across_vectors, along_vectors), roughness


@dataclass(frozen=True)
class Direction:
    """One piece λS of Q: a term's roughness along an axis, where λ = 2μ²."""

    term: str
    axis: str


class Coordinates:
    """params = basis @ point. Only the terms named in `penalized` are rotated.

    The terms in `modes` take the columns of that matrix instead, in which the penalty of "auto" is diagonal.
    Coordinates that are `held` stay at zero, which is to say that params @ constraints = 0.
    """

    def __init__(
        self, design: Design, penalized: Iterable[str] = (), modes: Mapping[str, np.ndarray] | None = None
    ) -> None:
        self.design = design
        self.held, self.constraints = np.zeros(design.size, dtype=bool), np.zeros((design.size, 0))
        # `dual` is the transposed inverse of `basis`. A scaled rotation needs no solve.
        self.basis, self.dual = BlockDiagonal(1 / design.scale, []), BlockDiagonal(design.scale, [])
        self.directions: list[Direction] = []
        rows = []
        for term in map(design.term, penalized):
            own = design.slices[term.name]
            vectors, roughness = spectrum(term)
            self._place(term, vectors, None if term.omitted else vectors)
            for axis in AXES:
                if roughness[axis].any():
                    self.directions.append(Direction(term.name, axis))
                    rows.append(np.zeros(design.size))
                    rows[-1][own] = roughness[axis] / term.scale**2
        self.roughness = np.reshape(rows, (len(rows), design.size))  # the diagonal of each S
        for name, matrix in (modes or {}).items():
            self._place(design.term(name), matrix)

    def _place(self, term: Term, vectors: np.ndarray, dual: np.ndarray | None = None) -> None:
        """Make these columns the term's coordinates, in place of any that it had."""
        own, dual = self.design.slices[term.name], np.linalg.inv(vectors).T if dual is None else dual
        self.basis = self.basis.with_block(own, vectors / term.scale)
        self.dual = self.dual.with_block(own, dual * term.scale)

    def separated(self, information: np.ndarray) -> "Coordinates":
        """A copy in which each surface that gives way is orthogonal to the terms that span part of it."""
        result = copy(self)
        for term in (each for each in self.design.terms if each.gives_way):
            own = self.design.slices[term.name]
            vectors = self.basis.block(own) * term.scale
            if overlap := find_overlap(self.design, term, vectors, information):
                result._place(term, overlap.vectors)
                constraints = np.zeros((self.design.size, len(overlap.held)))
                constraints[own] = overlap.constraints
                result.constraints = np.hstack([result.constraints, constraints])
                result.held = result.held | np.isin(np.arange(self.design.size), own.start + overlap.held)
        return result

    def strengths(self, penalties: Mapping[str, Penalty]) -> np.ndarray:
        """λ of each direction."""
        mu = np.array([getattr(penalties[each.term], each.axis) for each in self.directions])
        return 2 * np.minimum(mu, 1e100) ** 2
