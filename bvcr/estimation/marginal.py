"""Choose a prior's settings by the Laplace marginal likelihood, on the quadratic approximation to ℓ."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import cho_factor, cho_solve, lapack

from bvcr.estimation.objective import Objective, State
from bvcr.estimation.prior import Prior

RIDGE = 1e-11  # relative information that an effect on its way to infinity keeps; it is above rounding error
TOLERANCE = 1e-9  # on the gain that a step promises, in log marginal likelihood
MOST_STEPS, MOST_HALVINGS = 100, 12
LONGEST_STEP = 1.5  # in any setting; beyond it the quadratic model of the criterion is poor
LEAST_CURVATURE = 1e-3  # where the criterion is flatter, a step is as long as is allowed in any case
FRESH_STARTS = 2  # the first approximations to ℓ are poor, so what they chose is not carried on
LONGEST_MOVE, RESTRAINTS = (
    6.0,
    5,
)  # of a control point, in η; and how often a change of settings is halved for it
# An amplitude of 0 is always stationary. So each search starts at least this far from it, and an amplitude
# that comes back within FLAT is put there.
NUDGE, FLAT = 0.3, 1e-3


@dataclass(frozen=True)
class Quadratic:
    """The evidence ℓ/dispersion ≈ constant + score'β − ½ β'(information)β, in the n penalized coordinates β.

    The other coordinates are at their best for each β. `moves` is (P, n): how all follow a change in β.
    """

    constant: float
    score: np.ndarray
    information: np.ndarray
    moves: np.ndarray


class Posterior:
    """Of β at the prior's `settings`. `value` is the log marginal likelihood plus the settings' own log density."""

    def __init__(self, quadratic: Quadratic, prior: Prior, settings: np.ndarray) -> None:
        self.quadratic, self.prior, self.settings = quadratic, prior, settings
        self.precision = 1 / prior.variances(settings)
        self._factor, failed = lapack.dpotrf(quadratic.information + np.diag(self.precision), lower=True)
        self.mean = cho_solve((self._factor, True), quadratic.score, check_finite=False)
        self.gain = -np.inf  # `value` less the constant, whose size would hide small differences
        if not failed:
            log_ratio = np.log(self.precision).sum() / 2 - np.log(self._factor.diagonal()).sum()
            self.gain = float(quadratic.score @ self.mean / 2 + log_ratio + prior.log_density(settings))
        self.value = float(quadratic.constant + self.gain)

    @cached_property
    def covariance(self) -> np.ndarray:
        lower = lapack.dpotri(self._factor, lower=True)[0]
        return lower + np.tril(lower, -1).T

    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and Hessian of `value`. In the variances they follow from Qβ and R = Q − QMQ."""
        pull = self.precision * self.mean
        residual = np.diag(self.precision) - self.precision[:, None] * self.covariance * self.precision
        gradient = (pull**2 - residual.diagonal()) / 2
        return self.prior.derivatives(
            self.settings, gradient, residual * (residual / 2 - np.outer(pull, pull))
        )


def climb(current: Posterior, tolerance: float = TOLERANCE) -> Posterior:
    """Newton's method, uphill even where the criterion is not concave."""
    for _ in range(MOST_STEPS):
        gradient, hessian = current.derivatives()
        values, vectors = np.linalg.eigh(hessian)
        lengths = gradient @ vectors / np.maximum(np.abs(values), LEAST_CURVATURE)
        step = vectors @ lengths.clip(-LONGEST_STEP, LONGEST_STEP)
        if gradient @ step < tolerance:
            return Posterior(current.quadratic, current.prior, current.settings + step)
        trials = (
            Posterior(current.quadratic, current.prior, current.settings + step / 2**halvings)
            for halvings in range(MOST_HALVINGS)
        )
        better = next((trial for trial in trials if trial.gain > current.gain), None)
        if better is None:
            break
        current = better
    return current


class MarginalTuner:
    """A `retune` for the solver. It remembers its last choice in `settings`."""

    def __init__(
        self,
        objective: Objective,
        free: np.ndarray,
        prior: Prior,
        dispersion: float,
        settings: np.ndarray | None = None,
    ) -> None:
        self.objective, self.free, self.prior, self.dispersion = objective, free, prior, dispersion
        self.settings = prior.first_settings() if settings is None else settings
        self._fresh_starts = FRESH_STARTS if settings is None else 0

    def __call__(self, state: State) -> np.ndarray:
        before, best = self.settings, self.tune(state)
        if any(term.gives_way for term in self.prior.design.terms):
            self._restrain(state, before, best)
        return prior_curvature(self.prior, self.settings, self.dispersion)

    def _restrain(self, state: State, before: np.ndarray, best: Posterior) -> None:
        """Go only as far from the settings `before` as leaves the next step moderate.

        A main effect can be so strong that ℓ is far from quadratic on the way to it. What the approximation lacks then
        passes for roughness where rows are few, and a prior that allowed for it would send the solver astray.
        """
        penalized, design = self.prior.penalized, self.prior.design
        for halvings in range(RESTRAINTS + 1):
            move = self.objective.coordinates.basis @ (
                best.quadratic.moves @ (best.mean - state.point[penalized])
            )
            if halvings == RESTRAINTS or np.abs(move * design.scale).max() <= LONGEST_MOVE:
                return
            self.settings, self._fresh_starts = (self.settings + before) / 2, 1
            best = Posterior(best.quadratic, self.prior, self.settings)

    def tune(self, state: State, tolerance: float = TOLERANCE) -> Posterior:
        amplitude, log_stiffness = self.prior.split(self.settings)
        start = np.r_[np.maximum(amplitude, NUDGE), log_stiffness]
        if self._fresh_starts:
            start, self._fresh_starts = self.prior.first_settings(), self._fresh_starts - 1
        best = climb(Posterior(self._approximate(state), self.prior, start), tolerance)
        amplitude, log_stiffness = self.prior.split(best.settings)
        self.settings = np.r_[np.where(np.abs(amplitude) < FLAT, 0, np.abs(amplitude)), log_stiffness]
        return best

    def posterior(self, state: State) -> Posterior:
        return Posterior(self._approximate(state), self.prior, self.settings)

    def _approximate(self, state: State) -> Quadratic:
        """Aliased coordinates stay where they are, and get no information."""
        penalized, information = self.prior.penalized, state.information
        others = np.setdiff1d(np.flatnonzero(self.free), penalized)
        moves = np.zeros((len(self.free), len(penalized)))
        moves[penalized, np.arange(len(penalized))] = self.free[penalized]
        own = information[np.ix_(others, others)] + np.diag(RIDGE * self.objective.magnitude[others])
        factor = cho_factor(own, check_finite=False)
        moves[others] = -cho_solve(factor, information[np.ix_(others, penalized)]) * self.free[penalized]
        efficient = (
            information[np.ix_(penalized, penalized)] + information[np.ix_(penalized, others)] @ moves[others]
        )
        efficient *= np.outer(self.free[penalized], self.free[penalized])
        point, score = state.point[penalized], state.score @ moves
        loglik = state.loglik + state.score[others] @ cho_solve(factor, state.score[others]) / 2
        constant = loglik - point @ (score + efficient @ point / 2)
        scale = self.dispersion
        return Quadratic(constant / scale, (score + efficient @ point) / scale, efficient / scale, moves)


def prior_curvature(prior: Prior, settings: np.ndarray, dispersion: float) -> np.ndarray:
    """The diagonal of Q, for the solver, which maximizes ℓ itself."""
    curvature = np.zeros(prior.design.size)
    curvature[prior.penalized] = dispersion / prior.variances(settings)
    return curvature
