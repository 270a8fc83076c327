"""Weighted counts of lower ranks, by a Fenwick tree."""

import numpy as np

from bvcr.runtime.compiled import kernel, step


@kernel
def weigh_below(
    ranks: np.ndarray,
    weights: np.ndarray,
    asked: np.ndarray,
    reach: np.ndarray,
    tree: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[i] is the weight of the first reach[i] items that rank below asked[i], and half that of its equals.

    Ranks count from 1, `reach` ascends, and `tree` holds zeros, one more than there are ranks.
    """
    added = 0
    for i, rank in enumerate(asked):
        for item in range(added, reach[i]):
            node = ranks[item]
            while node < len(tree):
                tree[node] += weights[item]
                node += node & -node
        added = reach[i]
        out[i] = (_up_to(tree, rank - 1) + _up_to(tree, rank)) / 2


@step
def _up_to(tree: np.ndarray, rank: int) -> float:
    weight = 0.0
    while rank > 0:
        weight += tree[rank]
        rank &= rank - 1
    return weight
