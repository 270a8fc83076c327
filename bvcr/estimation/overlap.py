"""What a background surface leaves to the terms beside it, such as its modifier's line or smooth.

Whatever those terms span is held at zero, and the rest of the surface is made orthogonal to it in the information.
So they estimate what they would without the surface: the trend, or the curve, over all of follow-up.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import qr

from bvcr.design.design import Design
from bvcr.design.terms import Term
from bvcr.inference.directional import whitener

SPANNED = 0.99  # the squared canonical correlation from which other terms are taken to span a direction
RIDGE = 1e-9  # relative; it keeps a direction smooth where there are no data


@dataclass(frozen=True)
class Overlap:
    """For a term of n parameters, of which c directions are spanned."""

    vectors: np.ndarray  # (n, n): its new coordinates, as columns
    held: np.ndarray  # (c,): the columns that are the spanned directions
    constraints: np.ndarray  # (n, c): orthogonal to all other columns


def find_overlap(design: Design, term: Term, vectors: np.ndarray, information: np.ndarray) -> Overlap | None:
    """`vectors` are the term's coordinates so far. Exposures with a modifier are no main effects, and do not count."""
    own = design.slices[term.name]
    others = np.zeros(design.size, dtype=bool)
    for each in design.stated_terms:
        others[design.slices[each.name]] = not (each.gives_way or (each.key and each.modifier))
    within = vectors.T @ information[own, own] @ vectors
    size = np.trace(within) / len(within)
    if not others.any() or size <= 0:
        return None
    cross = whitener(information[np.ix_(others, others)]).T @ information[others, own] @ vectors
    values, axes = np.linalg.eigh(within)
    nearest = axes / (values.clip(min=0) + RIDGE * size) @ (cross @ axes).T
    correlations, mixtures = np.linalg.eigh(cross @ nearest)
    mixtures = mixtures[:, correlations > SPANNED]
    if not mixtures.size:
        return None
    spanned, constraints = nearest @ mixtures, mixtures.T @ cross
    orthonormal = np.linalg.qr(spanned)[0]
    held = qr(orthonormal.T, mode="r", pivoting=True)[1][: spanned.shape[1]]
    change = np.eye(len(within)) - spanned @ np.linalg.solve(constraints @ spanned, constraints)
    change[:, held] = orthonormal
    return Overlap(vectors @ change, held, np.linalg.solve(vectors.T, constraints.T))
