"""Competing events in whole days or months.

A row at risk has an event of a cause in a period with probability baseline · exp(η). Breslow's score has
mean zero at the true effects under that law, however heavy the ties.
"""

from collections.abc import Callable

import numpy as np


def follow_up(
    random: np.random.Generator, last_period: np.ndarray, hazards: Callable[[int], np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's exit period and its cause, both counted from 1. Cause 0 is censoring at `last_period`.

    `hazards(period)` has the shape (causes, rows).
    """
    exit_period = last_period.astype(np.int16)
    cause = np.zeros(len(last_period), np.int8)
    at_risk = np.arange(len(last_period))
    for period in range(1, int(last_period.max()) + 1):
        hazard = hazards(period).take(at_risk, axis=1)
        total = hazard.sum(axis=0)
        draw = random.random(len(at_risk)) * np.maximum(total, 1.0)
        ends = np.flatnonzero(draw < total)
        cause[at_risk[ends]] = 1 + (draw[ends] >= hazard[:-1, ends].cumsum(axis=0)).sum(axis=0)
        exit_period[at_risk[ends]] = period
        at_risk = at_risk[(draw >= total) & (last_period[at_risk] > period)]
    return exit_period, cause
