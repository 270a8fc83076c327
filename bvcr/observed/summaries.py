"""The statistics of the cohort table. Weights act as copies of their rows."""

import numpy as np

QUARTILES = np.array([0.5, 0.25, 0.75])
SLACK = 1e-12


def quartiles(values: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """The median first; NaN if there are no values."""
    if not len(values):
        return np.full(len(QUARTILES), np.nan)
    if weights is None:
        places, ordered = QUARTILES * len(values), np.sort(values)  # which is faster than `np.quantile`
        return np.mean([ordered[np.ceil(places).astype(int) - 1], ordered[places.astype(int)]], axis=0)
    order = np.argsort(values)
    return _inverse(values[order], np.cumsum(weights[order]) / weights.sum())


def potential_follow_up(time: np.ndarray, censored: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    """`quartiles` by reverse Kaplan–Meier, in which censoring is the event. NaN for those that it does not reach."""
    times, index = np.unique(time, return_inverse=True)
    leaving, ended = (
        np.bincount(index, each * (1.0 if weights is None else weights)) for each in (time >= 0, censored)
    )
    at_risk, steps = np.cumsum(leaving[::-1])[::-1], ended > 0
    shares = 1 - np.cumprod(1 - ended[steps] / at_risk[steps])
    return _inverse(times[steps], shares, times.max(initial=0.0))


def _inverse(values: np.ndarray, shares: np.ndarray, end: float = np.nan) -> np.ndarray:
    """Of a distribution function that is known up to `end`; and where that is flat, the middle."""
    low, high = (np.searchsorted(shares, QUARTILES + slack) for slack in (-SLACK, SLACK))
    return (np.append(values, np.nan)[low] + np.append(values, end)[high]) / 2


def moments(values: np.ndarray, weights: np.ndarray | None) -> tuple[float, float]:
    """The mean and the sample variance. Weights that are not whole say nothing of the sample's size."""
    size = len(values) if weights is None or (weights % 1).any() else weights.sum()
    if size < 2:
        return np.nan, np.nan
    mean = values[0] + np.average(values - values[0], weights=weights)
    return float(mean), float(np.average((values - mean) ** 2, weights=weights) * size / (size - 1))


def standardized_difference(first: tuple[float, float], second: tuple[float, float]) -> float:
    """The second mean less the first, over the root of their mean variance. Each is a mean with its variance."""
    spread, difference = np.sqrt((first[1] + second[1]) / 2), second[0] - first[0]
    return float(difference / spread) if spread > 0 else 0.0 if difference == 0 else np.nan
