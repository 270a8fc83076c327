"""log |I − S S′| for a sparse S whose singular values are below 1."""

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky

MOST_FACTORED = 1_000  # the order up to which the determinant is exact
PROBES, LANCZOS_STEPS = 8, 16
EXHAUSTED = 1e-12  # a Lanczos vector this short has nothing new in it


def log_determinant(loadings: sparse.csr_array, most_factored: int = MOST_FACTORED) -> float:
    """Beyond `most_factored`, its series is exact to the second order, and fixed random probes estimate the rest."""
    gram = loadings @ loadings.T if loadings.shape[0] <= loadings.shape[1] else loadings.T @ loadings
    if gram.shape[0] <= most_factored:
        factor = cholesky(np.eye(gram.shape[0]) - gram.toarray(), overwrite_a=True, check_finite=False)
        return float(2 * np.log(factor.diagonal()).sum())
    own = gram.diagonal()
    scale = sparse.diags_array((1 - own) ** -0.5)
    links = sparse.csr_array(scale @ (gram - sparse.diags_array(own)) @ scale)
    return float(np.log1p(-own).sum() - links.data @ links.data / 2 + _higher_orders(links))


def _higher_orders(links: sparse.csr_array) -> float:
    """The trace of log(I − N) + N + N²/2, by Lanczos quadrature on vectors of signs."""
    order = links.shape[0]
    vectors = np.random.default_rng(0).choice([-1.0, 1.0], (order, PROBES)) / np.sqrt(order)
    before, length = np.zeros(vectors.shape), np.zeros(PROBES)
    tridiagonal = np.zeros((PROBES, LANCZOS_STEPS + 1, LANCZOS_STEPS))
    for step in range(LANCZOS_STEPS):
        following = links @ vectors - length * before
        tridiagonal[:, step, step] = centre = np.einsum("ij,ij->j", vectors, following)
        following -= centre * vectors
        tridiagonal[:, step + 1, step] = length = np.sqrt(np.einsum("ij,ij->j", following, following))
        before, vectors = vectors, following / np.where(length > EXHAUSTED, length, np.inf)
    nodes, rotation = np.linalg.eigh(tridiagonal[:, :-1])
    return float(order * (rotation[:, 0] ** 2 * (np.log1p(-nodes) + nodes + nodes**2 / 2)).sum() / PROBES)
