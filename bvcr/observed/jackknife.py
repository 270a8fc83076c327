"""Aalen–Johansen curves with their infinitesimal-jackknife variances, at all event times in linear time.

A row's pull on F(t) is α + β F(t) + m · (A(t) + B(t) F(t)), where A and B are the same for all rows. α, β and m
change only when the row enters or leaves. So the variance is a quadratic form in running sums of their products.
"""

from itertools import combinations_with_replacement

import numpy as np

from bvcr.cohort.coding import CENSORED
from bvcr.kernels.hashing import number_distinct, scramble
from bvcr.prediction.observed import AalenJohansen


def curve(
    observed: AalenJohansen, cause: int, unit: np.ndarray | None, counted: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The incidence and its standard error after 0, 1, … event times: (T + 1,) each.

    The rows of a `unit` pull together. If weights are `counted`, each stands for so many independent units.
    """
    rows, events, steps = observed.rows, observed.events, len(observed.times)
    step, is_own = observed.high[events] - 1, rows.cause[events] == cause
    gains = observed.share * np.bincount(step[is_own], rows.weight[events][is_own], steps)
    incidence, left = np.append(0.0, np.cumsum(gains)), (1 - observed.hazard) * observed.at_risk
    thinning = np.divide(1, left, out=np.zeros(steps), where=left > 0)  # of later gains, by one event
    shared_b = np.append(0.0, np.cumsum(thinning * observed.hazard))
    shared_a = -np.append(
        0.0, np.cumsum(gains / observed.at_risk + incidence[1:] * thinning * observed.hazard)
    )

    low, high, causes = observed.low, observed.high, rows.cause
    scale = np.sqrt(rows.weight) if counted else rows.weight
    if unit is None:  # rows that are at risk at the same times and end alike have the same pull
        keys = 3 * (low * (steps + 1) + high) + (causes != CENSORED) + (causes == cause)
        first, alike = number_distinct(scramble(keys.astype(np.uint64)))
        low, high, causes, scale = (
            low[first],
            high[first],
            causes[first],
            np.sqrt(np.bincount(alike, scale**2)),
        )
    ended = np.flatnonzero(causes != CENSORED)
    last = high[ended] - 1
    entering = np.array([-shared_a[low], -shared_b[low], np.ones(len(low))])
    leaving = np.array([shared_a[high], shared_b[high], -np.ones(len(low))])
    leaving[0, ended] += (
        incidence[last + 1] * thinning[last] + (causes[ended] == cause) * observed.share[last]
    )
    leaving[1, ended] -= thinning[last]
    changes, when = np.hstack([entering, leaving]) * np.tile(scale, 2), np.append(low, high)
    if unit is None:
        before = np.hstack([np.zeros_like(entering), changes[:, : len(low)]])
        after = before + changes
    else:
        before, after, when = _by_unit(changes, when, np.tile(unit, 2))

    factors, variance = (1.0, incidence, shared_a + shared_b * incidence), np.zeros(steps + 1)
    for i, j in combinations_with_replacement(range(3), 2):
        products = np.cumsum(np.bincount(when, after[i] * after[j] - before[i] * before[j], steps + 1))
        variance += (1 + (i != j)) * factors[i] * factors[j] * products
    return incidence.clip(max=1), np.sqrt(variance.clip(min=0)) * (incidence > 0)


def _by_unit(
    changes: np.ndarray, when: np.ndarray, owner: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each unit's α, β and m before and after each of its changes, and when that is."""
    order = np.lexsort((when, owner))
    changes, owner = changes[:, order], owner[order]
    after = np.cumsum(changes, axis=1)
    after -= (after - changes)[:, np.searchsorted(owner, owner)]
    return after - changes, after, when[order]
