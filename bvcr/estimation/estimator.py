"""Fit one cause at a given penalty."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bvcr.backends.base import Backend
from bvcr.design.design import Design
from bvcr.errors import ModelError, suggest
from bvcr.estimation.coordinates import Coordinates
from bvcr.estimation.estimate import Estimate
from bvcr.estimation.identify import Aliasing, find_aliased, invert
from bvcr.estimation.newton import Solution, maximize
from bvcr.estimation.objective import Objective
from bvcr.frailty.effects import FrailtyEstimate
from bvcr.frailty.integrated import MOST_ADJUSTMENTS, Integrated, is_settled
from bvcr.frailty.variance import VarianceProfile
from bvcr.likelihood.derivatives import Evaluation
from bvcr.likelihood.shard import Problem
from bvcr.model import Penalty
from bvcr.notes import Note
from bvcr.runtime.progress import Progress

NULL_TOLERANCE = 1e-4  # on the decrement of a fit whose likelihood alone is wanted; that errs by far less


def surfaces(design: Design) -> list[str]:
    """The terms that a penalty can act on."""
    return [term.name for term in design.terms if term.takes_penalty and term.size > 1]


def spell_out(design: Design, penalty: Penalty | Mapping[str, Penalty] | None) -> dict[str, Penalty]:
    """The penalty of each term that has one. A categorical column's name stands for all its levels.

    A background takes that of the first exposure with its modifier.
    """
    varying = design.penalizable_terms
    if not isinstance(penalty, Mapping):
        penalty = {term.name: penalty for term in varying} if penalty else {}
    known = dict.fromkeys(name for term in varying for name in (term.name, term.column))
    for name in penalty:
        if name not in known:
            raise ModelError(
                f"The penalty names {name!r}, which is not a varying term.{suggest(name, known)}"
            )
    found = {term: penalty.get(term.name) or penalty.get(term.column) for term in varying}
    for background in design.backgrounds:
        found[background] = next(found[term] for term in varying if term.modifier == background.modifier)
    return {
        term.name: own
        for term, own in found.items()
        if own and ((own.time and term.shape[1] > 1) or (own.modifier and term.shape[0] + term.omitted > 1))
    }


def needs_separating(objective: Objective, solution: Solution) -> bool:
    """A background is first made orthogonal to other terms at zero. For their meaning it must be so at the end."""
    return bool(objective.coordinates.held.any()) and not solution.drifting


@dataclass
class Estimator:
    """One cause of the data that a back end holds. Warnings are added to `notes`."""

    backend: Backend
    cause: int
    progress: Progress
    weight_unit: float = 1.0  # the weight that counts as one row
    notes: list[Note] = field(default_factory=list)
    frailty: Integrated | None = None

    @property
    def rows(self) -> int:
        return self.backend.layout.survey.rows

    def problem(self, design: Design) -> Problem:
        return Problem(design, self.cause, self.backend.layout.model.ties == "efron")

    def objective(
        self, problem: Problem, coordinates: Coordinates, start: np.ndarray | None = None
    ) -> Objective:
        def evaluate(params: np.ndarray) -> Evaluation:
            result = (self.frailty or self.backend).evaluate(problem, params)
            self.progress.finish_pass()
            return result

        return Objective(evaluate, coordinates, self.rows, self.backend.layout.survey.mean_weight, start)

    def at_penalty(self, design: Design, penalties: dict[str, Penalty]) -> Estimate:
        objective = self.objective(self.problem(design), Coordinates(design, penalties))
        curvature = objective.curvature(objective.coordinates.strengths(penalties))
        aliasing = find_aliased(objective, curvature)
        solution = maximize(objective, curvature, aliasing.free)
        if needs_separating(objective, solution):
            objective, start = objective.separated_at(solution.state, curvature)
            aliasing = find_aliased(objective, curvature)
            solution = maximize(objective, curvature, aliasing.free, start.if_free(aliasing.free))
        self.progress.finish_fit()
        return self.conclude(objective, aliasing, solution, penalties)

    def score_products(self, problem: Problem, params: np.ndarray) -> tuple[np.ndarray, int]:
        return (self.frailty or self.backend).score_products(problem, params)

    def conclude(
        self, objective: Objective, aliasing: Aliasing, solution: Solution, penalties: dict[str, Penalty]
    ) -> Estimate:
        if self.frailty:
            estimate = self._conclude_frailty(self.frailty, objective, aliasing, solution, penalties)
        else:
            estimate = Estimate.of(objective, aliasing, solution, penalties)
        return replace(estimate, weight_unit=self.weight_unit)

    def _conclude_frailty(
        self,
        frailty: Integrated,
        objective: Objective,
        aliasing: Aliasing,
        solution: Solution,
        penalties: dict[str, Penalty],
    ) -> Estimate:
        """The test of θ = 0 compares with a fit that has no frailty, and the same design and penalty."""
        coordinates, curvature, profile = objective.coordinates, solution.curvature, None
        if frailty.adjusted:
            solution, profile = self._adjust_variance(frailty, objective, aliasing.free, solution)
        problem, params = self.problem(coordinates.design), coordinates.basis @ solution.state.point
        evaluation, trial, effects, converged = frailty.conclude(problem, params)
        state = objective.state(solution.state.point, evaluation)
        solution = replace(solution, state=state, converged=solution.converged and converged)
        estimate, variance = Estimate.of(objective, aliasing, solution, penalties), frailty.variance
        if not (frailty.free or frailty.adjusted):
            return replace(estimate, frailty=FrailtyEstimate(variance, None, effects))
        profile = profile or frailty.profile(trial, estimate.inverse)
        adjustment, statistic = profile.adjustment(variance), 0.0
        if variance:
            plain = replace(self, frailty=None).objective(problem, coordinates, params)
            null = maximize(plain, curvature, aliasing.free, tolerance=NULL_TOLERANCE).state
            statistic = max(2 * (state.penalized(curvature) + adjustment - null.penalized(curvature)), 0.0)
        lower, upper = profile.interval(variance) if frailty.is_informed else (None, None)
        return replace(
            estimate,
            loglik=estimate.loglik + adjustment,
            null_loglik=estimate.null_loglik if frailty.null_loglik is None else float(frailty.null_loglik),
            frailty=FrailtyEstimate(variance, statistic, effects, lower, upper, frailty.adjusted),
        )

    def _adjust_variance(
        self, frailty: Integrated, objective: Objective, free: np.ndarray, solution: Solution
    ) -> tuple[Solution, VarianceProfile]:
        """In turn, θ goes to the peak of its adjusted profile, and the parameters to their best for it."""
        problem, basis = self.problem(objective.coordinates.design), objective.coordinates.basis
        iterations = solution.iterations
        for _ in range(MOST_ADJUSTMENTS):
            before, point = frailty.variance, solution.state.point
            covariance = basis @ invert(objective, solution, free)[0] @ basis.T
            profile = frailty.profile(frailty.trial(problem, basis @ solution.evaluated.point), covariance)
            if (variance := profile.peak(before)[0]) != before:
                frailty.hold(variance, profile.effects(variance))
                # An infinite effect is known by its way there, so then the solver starts from zero again.
                start = objective.at(0 * point if solution.drifting else point)
                solution = maximize(objective, solution.curvature, free, start)
                iterations += solution.iterations
            if is_settled(variance, before):
                return replace(solution, iterations=iterations), profile
        return replace(solution, iterations=iterations, converged=False), profile
