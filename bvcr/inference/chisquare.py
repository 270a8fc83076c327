"""The upper tail of a weighted sum of independent χ²₁ variables.

With K(s) = −½ Σ log(1 − 2 w s), the cumulant generating function of Q = Σ w χ²₁,

    (1 / 2πi) ∫ exp(K(s) − s x) / s ds

is P(Q > x) along a contour that crosses the real axis upwards in (0, 1 / 2 max w), and −P(Q ≤ x) along one
that crosses left of 0. Through the integrand's saddlepoint nothing cancels, so the error is relative
however small the tail. The contour is a hyperbola, on which the trapezoidal rule converges geometrically.
"""

import math
import sys

import numpy as np

SMALLEST = sys.float_info.min

# The integrand decays on asymptotes between 45° and 90° from the real axis. Midway between them the
# rule's error is about exp(−2π (π/8) / STEP) = 1e-12.
ANGLE = 3 * math.pi / 8
STEP = 0.09
NODES = np.split(STEP * (np.arange(72) + 0.5) + 1j * ANGLE, [29, 44])  # outwards, in batches
BISECTIONS = 32
SERIES_RADIUS = 0.2
SERIES_TERMS = 18


def weighted_tail(statistic: float, weights: np.ndarray) -> float:
    """P(Σ weights · χ²₁ > statistic), at least the smallest normal float. NaN in gives NaN out.

    Weights that are zero, or negative by rounding, add nothing.
    """
    if math.isnan(statistic) or np.isnan(weights).any():
        return math.nan
    if statistic <= 0:
        return 1.0
    largest = float(np.max(weights, initial=0.0))
    if largest == 0:
        return SMALLEST
    point, scaled = float(statistic) / largest, weights[weights > 0].astype(float) / largest
    mean = scaled.sum()
    if point < 1e-34:  # P(Q ≤ x) < √x, which is lost in rounding
        return 1.0
    if point > 2 * mean + 3_000:  # Chernoff's bound at s = ¼ underflows
        return SMALLEST
    if point < mean:
        crossing = _saddlepoint(point, scaled, -(len(scaled) / 2 + 1) / point, 0.0)
        return 1 + _contour_integral(point, scaled, crossing)
    return max(_contour_integral(point, scaled, _saddlepoint(point, scaled, 0.0, 0.5)), SMALLEST)


def _saddlepoint(point: float, weights: np.ndarray, low: float, high: float) -> float:
    """The root of K′(s) − x − 1/s, which rises through zero between `low` and `high`."""
    for _ in range(BISECTIONS):
        middle = (low + high) / 2
        if (weights / (1 - 2 * middle * weights)).sum() < point + 1 / middle:
            low = middle
        else:
            high = middle
    return middle


def _contour_integral(point: float, weights: np.ndarray, crossing: float) -> float:
    """The integral along the hyperbola through `crossing`. Its lower half mirrors the upper."""
    tilted = 2 * weights / (1 - 2 * crossing * weights)
    width = 1.5 / math.sqrt((tilted**2).sum() / 2 + crossing**-2)
    total = 0.0
    for nodes in NODES:
        shift = width * (np.cosh(nodes) - math.cos(ANGLE))
        slope = width * np.sinh(nodes)
        integrand = np.exp(_rise(tilted, shift) - shift * point) / (crossing + shift) * slope
        total += integrand.imag.sum()
        if abs(integrand[-1]) < 1e-14 * abs(total):
            break
    log_peak = -np.log1p(-2 * crossing * weights).sum() / 2 - crossing * point
    return float(math.exp(log_peak) * STEP * total / math.pi)


def _rise(tilted: np.ndarray, shift: np.ndarray) -> np.ndarray:
    """K(crossing + shift) − K(crossing) = −½ Σ log(1 − tilted · shift). Small terms share one series."""
    reach = np.abs(shift).max()
    small = tilted * reach < SERIES_RADIUS
    factors = 1 - np.outer(shift, tilted[~small])
    # Modulus and argument apart: NumPy's complex logarithm is several times slower.
    rise = -np.log(np.abs(factors)).sum(axis=1) - 1j * np.angle(factors).sum(axis=1)
    base = power = tilted[small] * reach
    for order in range(1, SERIES_TERMS + 1):
        rise += power.sum() / order * (shift / reach) ** order
        power = power * base
    return rise / 2
