"""The profile likelihood of a frailty's variance θ, for its adjustment under strata and for its interval.

It takes no pass over the rows. From each group's expected events in each bin of times, at one point, the partial
likelihood follows for any other effects: exactly, if each time is a bin and ties are Breslow's.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline
from scipy.optimize import brentq
from scipy.sparse.linalg import LinearOperator, cg

from bvcr.frailty.determinant import log_determinant
from bvcr.frailty.gamma import GammaTerms
from bvcr.model.terms import MOST_VARIANCE

DROP = 1.9207294103470618  # half the 95% point of χ²₁
TOLERANCE, STEP_TOLERANCE = 1e-6, 1e-3  # on the decrement in the effects, and of conjugate gradients
MOST_STEPS, MOST_HALVINGS, LONGEST_MOVE = 50, 20, 2.0
# The profile is interpolated between nodes that are this far apart in log(1 + θ · a typical group's events).
SPACING = 0.2


class VarianceProfile:
    """Around a point with these `effects`, where the groups expect the events `expected`: (groups, bins).

    Values are gains on the partial likelihood at that point. `regained` says what the other parameters win back
    after a change of the effects. If it is `adjusted`, the profile allows for what the baselines take up.
    """

    def __init__(
        self,
        expected: np.ndarray | sparse.csr_array,
        effects: np.ndarray,
        observed: np.ndarray,
        adjusted: bool,
        regained: Callable[[np.ndarray], float] = lambda change: 0.0,
    ) -> None:
        eventful = np.flatnonzero(expected.sum(axis=0) > 0)
        self._expected = sparse.csr_array(expected[:, eventful]) if adjusted else expected[:, eventful]
        self._events, self._effects, self._observed = self._expected.sum(axis=0), effects, observed
        self._gamma, self._adjusted, self._regained = GammaTerms(observed), adjusted, regained
        self._typical = float(observed @ observed / observed.sum())
        self._nodes: dict[int, tuple[float, float]] = {}
        self._last = effects

    def effects(self, variance: float) -> np.ndarray:
        """The best ones for this variance."""
        if not variance:
            return np.zeros(len(self._effects))
        self._last = self._best_effects(1 / variance)
        return self._last

    def adjustment(self, variance: float) -> float:
        """What the profile has more than the plain marginal likelihood."""
        place = self._place(variance)
        return float(self._curve(round(place), part=1)(place)) if variance else 0.0

    def _adjustment(self, effects: np.ndarray, variance: float) -> float:
        """−½ [log |A| − Σ log(k + O)], at the effects that are best for this variance."""
        if not (self._adjusted and variance):
            return 0.0
        factor, risk, expected = self._risks(effects)
        rows = sparse.diags_array(factor / np.sqrt(expected + np.exp(effects) / variance))
        return -log_determinant(rows @ self._expected @ sparse.diags_array(np.sqrt(self._events) / risk)) / 2

    def peak(self, start: float) -> tuple[float, float]:
        """The best variance that is reached uphill from this one, and the value there."""
        node = round(self._place(min(start, MOST_VARIANCE / 2)))
        for side in (1, -1, 1, -1):  # a long stride may pass the peak
            stride = side
            while True:
                if self._exists(node + stride) and self._at_node(node + stride) > self._at_node(node):
                    node, stride = node + stride, 2 * stride
                elif abs(stride) > 1:
                    stride = side
                else:
                    break
        curve = self._curve(node)
        places = [node, *(at for at in curve.derivative().roots(extrapolate=False) if abs(at - node) < 1)]
        best = max(places, key=curve)
        return self._variance(best), float(curve(best))

    def interval(self, variance: float) -> tuple[float, float | None]:
        """The 95% limits around this estimate. The upper one is None if no variance is too large."""
        place = self._place(variance)
        least = float(self._curve(round(place))(place)) - DROP
        return self._limit(place, least, -1) or 0.0, self._limit(place, least, 1)

    def _limit(self, place: float, least: float, side: int) -> float | None:
        inner, node = place, int(np.floor(place)) + (side > 0)
        while self._exists(node):
            if self._at_node(node) < least:
                curve = self._curve(round(place) if abs(node - round(place)) <= 1 else node - side)
                return self._variance(brentq(lambda at: curve(at) - least, inner, node))  # noqa: B023
            inner, node = node, node + side
        return None

    def _place(self, variance: float) -> float:
        return float(np.log1p(variance * self._typical) / SPACING)

    def _variance(self, place: float) -> float:
        return float(np.expm1(SPACING * place) / self._typical)

    def _exists(self, node: int) -> bool:
        return node >= 0 and self._variance(node) <= MOST_VARIANCE

    def _curve(self, node: int, part: int = 0) -> CubicSpline:
        nodes = np.arange(5) + max(node - 2, 0)
        return CubicSpline(nodes, [self._at_node(each, part) for each in nodes.tolist()])

    def _at_node(self, node: int, part: int = 0) -> float:
        """The profile's value; or as its `part` 1, the adjustment in it."""
        if node not in self._nodes:
            variance = self._variance(node)
            effects = self.effects(variance)
            value = self._partial(effects) + self._regained(effects - self._effects)
            value += self._gamma.at(effects, variance)[0] if variance else 0.0
            adjustment = self._adjustment(effects, variance)
            self._nodes[node] = value + adjustment, adjustment
        return self._nodes[node][part]

    def _risks(self, effects: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The factor on each group's risks, each bin's risk, and each group's expected events."""
        factor = np.exp(effects - self._effects)
        risk = self._expected.T @ factor
        return factor, risk, factor * (self._expected @ (self._events / risk))

    def _partial(self, effects: np.ndarray) -> float:
        change = effects - self._effects
        return self._observed @ change - self._events @ np.log(
            self._expected.T @ np.exp(change) / self._events
        )

    def _best_effects(self, shape: float) -> np.ndarray:
        """By Newton's method, for the gamma distribution of this shape."""

        def objective(effects: np.ndarray) -> float:
            return self._partial(effects) + shape * (effects - np.expm1(effects)).sum()

        effects, value = self._last, objective(self._last)
        for _ in range(MOST_STEPS):
            step, decrement = self._newton_step(effects, shape)
            if decrement < TOLERANCE:
                return effects + step
            step *= min(1.0, LONGEST_MOVE / np.abs(step).max())
            for _ in range(MOST_HALVINGS):
                if (reached := objective(effects + step)) >= value:
                    break
                step /= 2
            effects, value = effects + step, reached
        return effects

    def _newton_step(self, effects: np.ndarray, shape: float) -> tuple[np.ndarray, float]:
        factor, risk, expected = self._risks(effects)
        root, weight = np.sqrt(expected + shape * np.exp(effects)), self._events / risk**2
        gradient, scale = (self._observed - expected - shape * np.expm1(effects)) / root, factor / root
        by_bin = self._expected.T

        def product(values: np.ndarray) -> np.ndarray:
            return values - scale * (self._expected @ (weight * (by_bin @ (scale * values))))

        step = cg(LinearOperator((len(root),) * 2, product, dtype=float), gradient, rtol=STEP_TOLERANCE)[0]
        return step / root, float(step @ gradient)
