"""One cause's marginal likelihood as a function of the parameters alone, which is all that the solver sees.

Each evaluation first maximizes over the groups' effects u and their variance θ, starting from where the last one
predicts them. The information is then the Schur complement of theirs. docs/method.md has the formulas.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from bvcr.backends.base import Backend
from bvcr.design.design import Design
from bvcr.frailty import robust
from bvcr.frailty.bins import TimeBins
from bvcr.frailty.curvature import Curvature
from bvcr.frailty.effects import GroupEffects
from bvcr.frailty.gamma import GammaTerms
from bvcr.frailty.risks import Cells, GroupRisks, count_events
from bvcr.frailty.variance import VarianceProfile
from bvcr.likelihood.derivatives import Evaluation
from bvcr.likelihood.risk_sets import OutOfRange
from bvcr.likelihood.shard import Problem

# On the decrement in u and θ. The step that is left is allowed for, so ℓ errs by this to the power 1.5.
TOLERANCE, FINAL_TOLERANCE = 1e-7, 1e-12
STEP_TOLERANCE = 1e-6  # of conjugate gradients, for a step that the next one corrects
MOST_STEPS, MOST_HALVINGS = 60, 8
ROUNDING = 1e-12  # of ℓ, relative to its size
MOST_GROWTH = 4.0  # a step changes θ by at most this factor
LONGEST_MOVE = 2.0  # in η; a linear prediction of an effect or a baseline is not trusted further
# θ's adjustment takes a share of the information, and far from the maximum more than there is. Taking nearly all
# makes a step very long, so that is allowed only once θ changes by less than SETTLED of itself.
SAFE_ADJUSTMENT, MOST_ADJUSTMENT, SETTLED = 0.5, 0.98, 0.25
MOST_ADJUSTMENTS, NEAR_PEAK = 20, 0.1
SHORT_STEP, SLIGHT = 0.1, 0.1  # in η; and as a share of the information


@dataclass(frozen=True)
class Guess:
    effects: np.ndarray
    variance: float


class Trial:
    """The objective at a guess, and Newton's step from there. The step's θ is 0 unless θ is `free`.

    `slope` and `bend` are the first derivative in θ and the negative of the second, while u adjusts. With θ
    held, u would move by `move`; and by `response` more for each unit of θ.
    """

    def __init__(self, owner: "Integrated", problem: Problem, params: np.ndarray, guess: Guess):
        self.guess, self.risks = guess, owner.risks(problem, params, guess.effects)
        effects, variance, observed = guess.effects, guess.variance, owner.observed
        k = 1 / variance if variance else 0.0
        self.curvature = Curvature(self.risks, k * np.exp(effects))
        expected = self.curvature.expected
        self.value, self.decrement = self.risks.loglik, 0.0
        self.move = self.response = self.gradient = self.gradient_change = np.zeros(len(effects))
        if variance:
            value, slope, second = owner.gamma.at(effects, variance)
            self.gradient = observed - expected - k * np.expm1(effects)
            self.gradient_change = k**2 * np.expm1(effects)
            solved, square = self.curvature.solve(np.c_[self.gradient, self.gradient_change], STEP_TOLERANCE)
            self.move, self.response = solved.T
            self.value, self.decrement = self.value + value, square[0, 0]
            self.slope, self.bend = slope + square[0, 1], -second - square[1, 1]
        else:  # the score, which counts only if it leads away from the boundary, and its expected information
            self.slope = max(((observed - expected) ** 2 - observed).sum() / 2, 0.0)
            self.bend = expected @ expected / 2
        self.variance_step = 0.0
        if owner.free:
            self.variance_step = (
                self.slope / self.bend if self.bend > 0 else np.sign(self.slope) * 3 * variance
            )
        self.decrement += self.slope * self.variance_step

    @cached_property
    def cross(self) -> np.ndarray:
        """B, the (groups, P) block of the information."""
        return self.risks.cross_information()

    def advanced(self, length: float, observed: np.ndarray) -> Guess:
        """The step's change of the baselines is kept, and each effect takes its best value given those.

        So at a length of 0 it is a step of the EM algorithm, which never goes downhill.
        """
        variance = self.guess.variance
        step = self.variance_step
        if variance:
            step = _near(variance + step, variance) - variance
        pull = self.gradient + step * self.gradient_change
        shared = self.curvature.diagonal * (self.move + step * self.response) - pull
        expected = self.curvature.expected
        fall = np.divide(shared, expected, out=np.zeros(len(shared)), where=expected > 0)
        unfrail = expected * np.exp(-self.guess.effects - length * fall.clip(-LONGEST_MOVE, LONGEST_MOVE))
        variance += length * step
        return Guess(np.log1p(variance * observed) - np.log1p(variance * unfrail), variance)


@dataclass(frozen=True)
class Forecast:
    """The maximum in u and θ at some parameters, and how it moves with them."""

    design: Design
    params: np.ndarray
    guess: Guess
    drift: np.ndarray  # (G, P): −∂u/∂params at a fixed θ
    response: np.ndarray  # (G,): ∂u/∂θ
    variance_gradient: np.ndarray  # (P,): ∂θ/∂params

    def at(self, design: Design, params: np.ndarray) -> Guess:
        if design != self.design:
            return self.guess
        change, variance = params - self.params, self.guess.variance
        step = _near(variance + self.variance_gradient @ change, variance) - variance
        move = (step * self.response - self.drift @ change).clip(-LONGEST_MOVE, LONGEST_MOVE)
        return Guess(self.guess.effects + move, variance + step)


@dataclass(frozen=True)
class Coupling:
    """How the effects are tied to the parameters, at one point. It costs most of an evaluation."""

    design: Design
    params: np.ndarray
    variance: float
    cross: np.ndarray  # B
    drift: np.ndarray  # A⁻¹B
    taken: np.ndarray  # B′A⁻¹B

    def serves(self, design: Design, params: np.ndarray, variance: float, information: np.ndarray) -> bool:
        """Whether Newton's steps are as good with it at this other point."""
        return (
            design == self.design
            and is_settled(variance, self.variance)
            and bool((np.abs(params - self.params) * design.scale <= SHORT_STEP).all())
            and bool((self.taken.diagonal() <= SLIGHT * information.diagonal()).all())
        )


class Integrated:
    """`variance` is None if it is to be estimated. The cause has events.

    An `adjusted` θ is not maximized out in each evaluation: it is found on a `profile`, and then held.
    """

    def __init__(self, backend: Backend, cause: int, variance: float | None, adjusted: bool = False) -> None:
        self._backend, self._unit, self.free = backend, backend.layout.survey.mean_weight, variance is None
        self.cells, self.observed = Cells.of(backend), backend.total(count_events, cause)
        self.gamma = GammaTerms(self.observed)
        self.adjusted = adjusted and self.free and bool(self.cells.stratum.any())
        self._first = Guess(np.zeros(len(self.observed)), variance or 0.0)
        self._forecast: Forecast | None = None
        self._bins: TimeBins | None = None
        self._last: Trial | None = None
        self._coupling: Coupling | None = None  # like the last trial, kept only if θ is adjusted
        self.null_loglik: float | None = None  # of the frailty alone, if it is adjusted

    @property
    def variance(self) -> float:
        """θ at the last evaluation."""
        return float((self._forecast.guess if self._forecast else self._first).variance)

    @property
    def is_informed(self) -> bool:
        """Whether some stratum holds two groups."""
        return not np.diff(self.cells.stratum).all()

    @property
    def effects(self) -> np.ndarray:
        """The groups' effects at the last evaluation."""
        return (self._forecast.guess if self._forecast else self._first).effects

    def hold(self, variance: float, effects: np.ndarray) -> None:
        """From now on θ is given. The effects are near their best for it, at the last parameters."""
        self.free, self._first = False, Guess(effects, variance)
        last = self._forecast
        self._forecast = replace(last, guess=self._first) if last and variance else None

    def _hold_first(self, problem: Problem) -> None:
        """At the adjusted θ of the frailty alone, which is near enough to the last one to choose a design by."""
        for _ in range(MOST_ADJUSTMENTS):
            point = Trial(self, problem, np.zeros(problem.design.size), self._first)
            profile = self.profile(point)
            variance, gain = profile.peak(self.variance + point.variance_step)
            self.null_loglik, is_near = point.risks.loglik + gain, is_settled(variance, self.variance)
            self.hold(variance, profile.effects(variance))
            if is_near or point.risks.bins.finest(len(self.cells.group)).exact:
                return

    def risks(self, problem: Problem, params: np.ndarray, effects: np.ndarray) -> GroupRisks:
        self._bins = self._bins or TimeBins.of(self._backend, problem)
        return GroupRisks.at(self._backend, self.cells, self._bins, problem, params, effects)

    def evaluate(self, problem: Problem, params: np.ndarray) -> Evaluation:
        """θ adjusts here too, so that the solver converges quadratically however closely it is tied to the rest."""
        self._last = None
        try:
            if self.adjusted and self.free:
                self._hold_first(problem)
            point, _ = self._maximize(problem, params, TOLERANCE)
            evaluation, forecast = self._differentiate(point, params)
        except (OutOfRange, LinAlgError):
            return Evaluation.flat(-np.inf, len(params))
        before, self._last = self.variance, point if self.adjusted else None
        self._forecast, is_steady = forecast, abs(forecast.guess.variance - before) < SETTLED * before
        loading = forecast.variance_gradient * np.sqrt(max(point.bend, 0.0))
        return _with_adjustment(evaluation, loading, is_steady)

    def conclude(self, problem: Problem, params: np.ndarray) -> tuple[Evaluation, Trial, GroupEffects, bool]:
        """The evaluation with θ held at its estimate; the last trial; the effects; and whether those converged."""
        self._last = self._coupling = None
        point, converged = self._maximize(problem, params, FINAL_TOLERANCE)
        evaluation, forecast = self._differentiate(point, params)
        self._forecast, variance = forecast, forecast.guess.variance
        effects = GroupEffects(
            estimate=forecast.guess.effects,
            events=self.observed,
            variance=point.curvature.inverse_diagonal() if variance else np.zeros(len(self.observed)),
            drift=forecast.drift,
            cell_group=self.cells.group,
            cell_stratum=self.cells.stratum,
            cell_expected=point.curvature.cell_expected,
        )
        return evaluation, point, effects, converged

    def trial(self, problem: Problem, params: np.ndarray) -> Trial:
        """Near the maximum in u. That of the last evaluation, if it was at these parameters."""
        last = self._last
        if last and last.risks.point.problem == problem and np.array_equal(last.risks.point.params, params):
            return last
        return self._maximize(problem, params, TOLERANCE)[0]

    def profile(self, point: Trial, covariance: np.ndarray | None = None) -> VarianceProfile:
        """The parameters are held, unless they are at their best and have this covariance."""
        held = point.curvature.finest, point.guess.effects, self.observed, self.adjusted
        if covariance is None:
            return VarianceProfile(*held)
        cross = point.cross
        return VarianceProfile(*held, lambda change: (change @ cross) @ covariance @ (change @ cross) / 2)

    def score_products(self, problem: Problem, params: np.ndarray) -> tuple[np.ndarray, int]:
        """As `Backend.score_products`, at or next to the parameters of the last evaluation."""
        assert self._forecast is not None
        guess, drift = self._forecast.at(problem.design, params), self._forecast.drift
        if not (guess.variance and len(params)):
            return self._backend.score_products(problem, params)
        return robust.score_products(self.risks(problem, params, guess.effects), drift, guess.variance)

    def _maximize(self, problem: Problem, params: np.ndarray, tolerance: float) -> tuple[Trial, bool]:
        def at(guess: Guess) -> Trial:
            return Trial(self, problem, params, guess)

        point = at(self._forecast.at(problem.design, params) if self._forecast else self._first)
        tried_zero = not point.guess.variance
        for _ in range(MOST_STEPS):
            if point.decrement < tolerance * self._unit:
                return point, True
            least = point.value - ROUNDING * abs(point.value)
            if not tried_zero and point.guess.variance + point.variance_step <= 0:
                tried_zero = True
                if (zero := at(self._first)).value >= least:
                    point = zero
                    continue
            lengths = [0.25**halvings for halvings in range(MOST_HALVINGS)]
            trials = (at(point.advanced(length, self.observed)) for length in lengths)
            if (better := next((each for each in trials if each.value >= least), None)) is None:
                break
            point = better
        return point, False

    def _differentiate(self, point: Trial, params: np.ndarray) -> tuple[Evaluation, Forecast]:
        """At the point's own maximum in u and θ, which is one small step away. The information holds θ."""
        risks, guess = point.risks, point.guess
        design, gradient = risks.point.problem.design, np.zeros(len(params))
        if not guess.variance:
            drift = np.zeros((len(guess.effects), len(params)))
            return risks.evaluate(), Forecast(design, params, guess, drift, point.response, gradient)
        plain, coupling = risks.evaluate(), self._coupling
        if not (coupling and coupling.serves(design, params, guess.variance, plain.information)):
            self._coupling = None
            coupling = Coupling(
                design, params, guess.variance, point.cross, *point.curvature.solve(point.cross)
            )
        self._coupling = coupling if self.adjusted else None
        cross, drift, taken = coupling.cross, coupling.drift, coupling.taken
        step = _near(guess.variance + point.variance_step, guess.variance) - guess.variance
        move = point.move + step * point.response
        if self.free and point.bend > 0:
            gradient = -point.response @ cross / point.bend
        evaluation = Evaluation(
            point.value + (point.gradient @ point.move + point.slope * step) / 2,
            plain.score - move @ cross,
            plain.information - taken,
            plain.mean_squares + taken.diagonal(),
        )
        best = Guess(guess.effects + move, guess.variance + step)
        return evaluation, Forecast(design, params, best, drift, point.response, gradient)


def is_settled(variance: float, before: float) -> bool:
    """Whether a profile's peak is so near to where it was taken that another would find the same."""
    return abs(variance - before) <= NEAR_PEAK * before


def _near(value: float, variance: float) -> float:
    return min(max(value, variance / MOST_GROWTH), variance * MOST_GROWTH)


def _with_adjustment(evaluation: Evaluation, loading: np.ndarray, is_steady: bool) -> Evaluation:
    """The information less loading·loading′."""
    if not loading.any():
        return evaluation
    magnitude = evaluation.information.diagonal() + evaluation.mean_squares
    ridge = np.diag(np.where(magnitude > 0, 1e-8 * magnitude, 1.0))  # an aliased direction has no loading
    solved = cho_solve(cho_factor(evaluation.information + ridge), loading)
    loading = evaluation.information @ solved  # less its part where there is no information to take
    share = loading @ solved
    most = MOST_ADJUSTMENT if is_steady and share < 1 else SAFE_ADJUSTMENT
    taken = np.outer(loading, loading) * (most / max(share, most))
    return replace(evaluation, information=evaluation.information - taken)
