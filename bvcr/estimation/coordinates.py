"""Coordinates in which every column has unit scale and the penalty is diagonal.

D'D has the cosine transform's vectors as eigenvectors. Rotating a penalized term's control points onto
them makes Q a vector, so that a huge penalty cannot swamp the information in the directions it leaves free.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from bvcr.design.design import Design
from bvcr.design.terms import Term
from bvcr.estimation.block_diagonal import BlockDiagonal
from bvcr.model import Penalty

AXES = ("time", "modifier")


def cosines(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues of D'D, from 0 up, and its eigenvectors as columns."""
    angles = np.pi * np.arange(size) / size
    vectors = np.cos(np.outer(np.arange(size) + 0.5, angles))
    return 4 * np.sin(angles / 2) ** 2, vectors / np.linalg.norm(vectors, axis=0)


def spectrum(term: Term) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """A term's rotation, and for each axis the eigenvalues of its first-difference penalty."""
    (across, across_vectors), (along, along_vectors) = map(cosines, term.shape)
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
    """

    def __init__(
        self, design: Design, penalized: Iterable[str] = (), modes: Mapping[str, np.ndarray] | None = None
    ) -> None:
        self.design = design
        # `dual` is the transposed inverse of `basis`. A scaled rotation needs no solve.
        self.basis, self.dual = BlockDiagonal(1 / design.scale, []), BlockDiagonal(design.scale, [])
        self.directions: list[Direction] = []
        rows = []
        for term in map(design.term, penalized):
            own = design.slices[term.name]
            rotation, roughness = spectrum(term)
            self.basis.blocks.append((own, rotation / term.scale))
            self.dual.blocks.append((own, rotation * term.scale))
            for axis in AXES:
                if roughness[axis].any():
                    self.directions.append(Direction(term.name, axis))
                    rows.append(np.zeros(design.size))
                    rows[-1][own] = roughness[axis] / term.scale**2
        self.roughness = np.reshape(rows, (len(rows), design.size))  # the diagonal of each S
        for name, matrix in (modes or {}).items():
            own, scale = design.slices[name], design.term(name).scale
            self.basis.blocks.append((own, matrix / scale))
            self.dual.blocks.append((own, np.linalg.inv(matrix).T * scale))

    def strengths(self, penalties: Mapping[str, Penalty]) -> np.ndarray:
        """λ of each direction."""
        mu = np.array([getattr(penalties[each.term], each.axis) for each in self.directions])
        return 2 * np.minimum(mu, 1e100) ** 2
