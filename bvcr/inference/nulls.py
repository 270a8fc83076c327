"""What a group's count of events is held against: Poisson noise alone, or also the spread of ordinary groups.

`count` and `mean` are the observed and the expected events. They need not be whole, and a mean may be NaN.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv, log_ndtr, ndtr, ndtri, xlogy

from bvcr.inference.intervals import SMALLEST_P, normal_quantile

FEWEST_GROUPS = 30  # with an expected count of at least LEAST_MEAN, below which a count says next to nothing
LEAST_MEAN = 0.5
CENTRAL = 2.0  # the groups within this many standard deviations are taken for ordinary
MOST_ROUNDS = 20
NORMAL_MAD = 0.6745  # the median of |z|
LEAST_CENTRE = 1e-3  # of its square root
UNDERFLOW = 1e-280
SEARCH_RANGE, BISECTIONS = 60.0, 60  # on the log scale, either way


@dataclass(frozen=True)
class PoissonNull:
    def tails(self, count: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The chances of so few events, and of so many."""
        return gammaincc(count + 1, mean), np.where(count > 0, gammainc(count, mean), 1 + 0 * mean)

    def limits(self, count: np.ndarray, mean: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Garwood's, for the ratio."""
        tail = (1 - level) / 2
        return np.where(count > 0, gammaincinv(count, tail), 0.0) / mean, gammainccinv(count + 1, tail) / mean

    def p(self, count: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return (2 * np.minimum(*self.tails(count, mean))).clip(SMALLEST_P, 1)

    def funnel(self, mean: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The ratios below and above which p is under 1 − level; NaN where not even no events would do."""
        tail = (1 - level) / 2
        low = _crossing(lambda count: self.tails(count, mean)[0] > tail, mean)
        high = _crossing(lambda count: self.tails(count, mean)[1] < tail, mean)
        return np.where(self.tails(0 * mean, mean)[0] < tail, low / mean, np.nan), high / mean


@dataclass(frozen=True)
class EmpiricalNull(PoissonNull):
    """An ordinary group's `normal_score` is normal, with the mean shift·√mean and the variance 1 + variance·mean.

    That is too bold for few events, so no tail is smaller, and no limit nearer, than the exact test's at the `centre`.
    """

    shift: float
    variance: float  # τ², that of the ordinary groups' true ratios

    @classmethod
    def of(cls, count: np.ndarray, mean: np.ndarray) -> "EmpiricalNull | None":
        """By the truncated likelihood of the central groups, until those stay the same. None if there are too few."""
        count, mean = count[mean >= LEAST_MEAN], mean[mean >= LEAST_MEAN]
        if len(mean) < FEWEST_GROUPS:
            return None
        score, root = normal_score(count, mean), np.sqrt(mean)
        shift = float(np.median(score / root))
        variances = np.append(0, np.geomspace(1e-2 / mean.max(), 1e2, 200))
        spreads = [np.median(np.abs(score - shift * root) / np.sqrt(1 + each * mean)) for each in variances]
        null, seen = cls(shift, float(variances[np.argmax(np.array(spreads) <= NORMAL_MAD)])), set()
        for _ in range(MOST_ROUNDS):
            centre, sd = null._moments(mean)
            central = np.abs(score - centre) <= CENTRAL * sd
            if central.tobytes() in seen:
                break
            seen.add(central.tobytes())
            null = null._refitted(score[central], mean[central])
        return null

    def _refitted(self, score: np.ndarray, mean: np.ndarray) -> "EmpiricalNull":
        """To scores that were kept for being central under this null."""
        from scipy.optimize import minimize

        first_centre, first_sd = self._moments(mean)
        ends, typical = first_centre + CENTRAL * np.outer([-1, 1], first_sd), np.median(mean)

        def null_at(point: np.ndarray) -> EmpiricalNull:
            """In units of a typical group's standard deviation, and of the log of its variance."""
            return EmpiricalNull(
                point[0] * np.sqrt(1 / typical + self.variance), np.expm1(point[1]) / typical
            )

        def deviance(point: np.ndarray) -> float:
            centre, sd = null_at(point)._moments(mean)
            low, high = log_ndtr((ends - centre) / sd * np.where(centre < first_centre, -1, 1))
            inside = np.maximum(low, high) + np.log(-np.expm1(-np.abs(high - low)))
            return float(np.mean(((score - centre) / sd) ** 2 / 2 + np.log(sd) + inside))

        start = self.shift / np.sqrt(1 / typical + self.variance), np.log1p(self.variance * typical)
        # A flat top in the middle of the scores has no finite maximum, so a round moves only so far.
        bounds = (start[0] - 1, start[0] + 1), (0, start[1] + 1)
        found = null_at(minimize(deviance, start, jac="3-point", bounds=bounds, tol=1e-13).x)
        return EmpiricalNull(float(found.shift), float(found.variance))

    @property
    def centre(self) -> float:
        """The ordinary groups' ratio. A score is about 2(√count − √mean)."""
        return max(1 + self.shift / 2, LEAST_CENTRE) ** 2

    def _moments(self, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.shift * np.sqrt(mean), np.sqrt(1 + self.variance * mean)

    def tails(self, count: np.ndarray, mean: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre, sd = self._moments(mean)
        standardized = (normal_score(count, mean) - centre) / sd
        few, many = super().tails(count, self.centre * mean)
        return np.maximum(ndtr(standardized), few), np.maximum(ndtr(-standardized), many)

    def limits(self, count: np.ndarray, mean: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
        """The factors on the expected count at which the group's score would be at the edge of the ordinary."""
        centre, sd = self._moments(mean)
        reach = normal_quantile(level) * sd
        lower = _crossing(lambda other: normal_score(count, other) < centre + reach, mean)
        upper = _crossing(lambda other: normal_score(count, other) < centre - reach, mean)
        least, most = super().limits(count, self.centre * mean, level)
        return np.minimum(lower / mean, least), np.maximum(upper / mean, most)

    def reliability(self, mean: np.ndarray) -> np.ndarray:
        return self.variance * mean / (1 + self.variance * mean)


def normal_score(count: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """Φ⁻¹ of the mid-p Poisson distribution function. Where that underflows, its saddlepoint approximation."""
    some = count > 0
    below = (gammaincc(count + 1, mean) + np.where(some, gammaincc(count, mean), 0.0)) / 2
    above = (gammainc(count + 1, mean) + np.where(some, gammainc(count, mean), 1.0)) / 2
    root = np.sign(count - mean) * np.sqrt(2 * (xlogy(count, count / mean) - count + mean).clip(min=0))
    with np.errstate(all="ignore"):
        wald = 2 * np.sqrt(count) * (count - mean) / (count + mean)  # the form for a mid-p tail
        far = root + np.where(count >= 1, np.log(wald / root) / root, 0.0)
    tail = np.minimum(below, above)
    return np.where(tail < UNDERFLOW, far, np.where(below < above, ndtri(tail), -ndtri(tail)))


def _crossing(is_beyond: Callable[[np.ndarray], np.ndarray], near: np.ndarray) -> np.ndarray:
    """For each of `near`, the positive number above which the condition holds."""
    point, step = np.log(near), SEARCH_RANGE / 2
    for _ in range(BISECTIONS):
        point, step = point + np.where(is_beyond(np.exp(point)), -step, step), step / 2
    return np.exp(point)
