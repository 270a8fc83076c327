"""Proximal Newton with a backtracking line search."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve

from bvcr.estimation.objective import Objective, State

GAIN = 1e-4  # φ: the share of the predicted gain that a step must achieve
SHRINK = 0.55  # ψ
GROWTH = 100.0  # δ
FIRST_PROXIMITY, LAST_PROXIMITY = 1e8, 1e22  # λ
TOLERANCE = 1e-12  # 2ε, on the decrement
ROW_TOLERANCE = 1e-15  # or this for each row, if that is more: the same accuracy in η
MOST_ITERATIONS = 100
MOST_TRIALS = 15
CORRECTED_STEPS = 3  # later ones are too short to need it, or else the correction is not working
CORRECTED_ROWS = 20_000  # with fewer, passes are cheap, and steps are too noisy for it
ROUNDING = 1e-12  # of ℓ, relative to its size

# Q is chosen anew only while steps still matter, and not for ever, so that the last steps solve one problem.
RETUNING_DECREMENT, MOST_RETUNINGS = 1e-4, 20
# Towards an infinite estimate the decrement falls only by about e a step, where it would otherwise be squared.
# So one that is already small, and fell by less than this factor, has levelled off.
SMALL_DECREMENT, SLOW_FALL = 1e-9, 20
DRIFT = 0.01  # a last step that still moves η by this much is on its way to infinity
LEAST_REACH = 20.0  # a step may move η by this much, or by twice its present size; exp(η) stays in range

Retune = Callable[[State], np.ndarray]


@dataclass(frozen=True)
class Solution:
    state: State  # at the estimate
    evaluated: State  # the last pass over the data, from which a similar problem can start
    curvature: np.ndarray  # the diagonal of Q
    iterations: int
    converged: bool
    drifting: bool  # the objective has levelled off, but the steps have not shrunk


def maximize(
    objective: Objective,
    curvature: np.ndarray,
    free: np.ndarray,
    start: State | None = None,
    retune: Retune | None = None,
    tolerance: float = TOLERANCE,
) -> Solution:
    """Maximize ℓ − ½ point'Q point over the `free` coordinates. `retune` may choose Q anew before each step."""
    state, proximity, previous = start or objective.first, FIRST_PROXIMITY, np.inf
    tolerance = max(tolerance, ROW_TOLERANCE * objective.rows)
    corrected = CORRECTED_STEPS if objective.rows >= CORRECTED_ROWS else 0
    for iteration in range(1, MOST_ITERATIONS + 1):
        if retune and previous > RETUNING_DECREMENT and iteration <= MOST_RETUNINGS:
            curvature = retune(state)
        gradient = state.score - curvature * state.point
        step, solve = _proximal_step(
            state, gradient, curvature, free, objective.rows * objective.unit / proximity
        )
        decrement = gradient @ step / objective.unit
        levelled_off = decrement < SMALL_DECREMENT and decrement > previous / SLOW_FALL
        if decrement < tolerance or levelled_off:
            drifting = bool(np.abs(step).max(initial=0) > DRIFT)
            return Solution(
                state if drifting else state.advanced(step), state, curvature, iteration, True, drifting
            )
        better = None
        if iteration <= corrected and (correction := objective.correction(state.point, step)).any():
            corrected_step = step + solve(state.information @ correction)
            better = _line_search(objective, state, curvature, corrected_step, gradient @ step, trials=1)
            corrected = corrected if better else 0
        better = better or _line_search(objective, state, curvature, step, gradient @ step, MOST_TRIALS)
        if better is None:
            break
        state, proximity, previous = better, min(GROWTH * proximity, LAST_PROXIMITY), decrement
    return Solution(state, state, curvature, iteration, False, True)


def _proximal_step(
    state: State, gradient: np.ndarray, curvature: np.ndarray, free: np.ndarray, ridge: float
) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
    """Δ = (nI/λ + H + Q)⁻¹ g, with λ lowered until that exists and does not move η wildly; and that map of g."""
    information = state.information if free.all() else state.information[np.ix_(free, free)]
    reach = max(LEAST_REACH, 2 * np.abs(state.point).max(initial=0))

    def solve(values: np.ndarray) -> np.ndarray:
        solved = np.zeros(len(values))
        solved[free] = cho_solve(factor, values[free], check_finite=False)
        return solved

    while free.any():
        with suppress(LinAlgError):
            factor = cho_factor(information + np.diag(curvature[free] + ridge), overwrite_a=True)
            if np.abs(step := solve(gradient)).max() <= reach:
                return step, solve
        ridge *= 4
    return np.zeros(len(gradient)), np.zeros_like


def _line_search(
    objective: Objective, state: State, curvature: np.ndarray, step: np.ndarray, decrement: float, trials: int
) -> State | None:
    rounding = ROUNDING * (objective.unit + abs(state.loglik))
    length = 1.0
    for _ in range(trials):
        trial = objective.at(state.point + length * step)
        if trial.penalized(curvature) - state.penalized(curvature) >= GAIN * length * decrement - rounding:
            return trial
        length *= SHRINK
    return None
