"""Fit one cause with the prior of `"auto"`, on whatever design is proposed."""

from dataclasses import dataclass, replace

import numpy as np

from bvcr.design.design import Design
from bvcr.estimation.coordinates import Coordinates
from bvcr.estimation.design_effect import PILOT_TOLERANCE, measure_design_effect
from bvcr.estimation.estimate import Estimate
from bvcr.estimation.estimator import Estimator, needs_separating
from bvcr.estimation.identify import ALIASED, Aliasing, find_aliased
from bvcr.estimation.marginal import MarginalTuner, Posterior, prior_curvature
from bvcr.estimation.modes import carry_over, mode_matrix
from bvcr.estimation.newton import Solution, maximize
from bvcr.estimation.objective import Objective, State
from bvcr.estimation.prior import Prior, smoothed_terms
from bvcr.estimation.uncertainty import smoothing_variance
from bvcr.likelihood.derivatives import Evaluation
from bvcr.likelihood.tasks import evaluation_by_events

PROBE_TOLERANCE = 1e-3  # in log marginal likelihood; a probe only decides whether a design is worth a fit
MANY_ROWS = 100_000  # with fewer, passes are cheap
AMPLE_EVENTS = 10  # for each control point, in the information on it


@dataclass(frozen=True)
class Probe:
    """A design's prospects, from one pass over the data."""

    params: np.ndarray
    state: State | None  # if a fit can start from it
    posterior: Posterior


@dataclass(frozen=True)
class SmoothedFit:
    objective: Objective
    aliasing: Aliasing
    solution: Solution
    posterior: Posterior

    @property
    def design(self) -> Design:
        return self.objective.coordinates.design

    @property
    def params(self) -> np.ndarray:
        return self.objective.coordinates.basis @ self.solution.state.point

    def carried_to(self, design: Design) -> np.ndarray:
        """The nearest parameters in a design with other splines. A term that is new there starts at zero."""
        old, params = self.design, self.params
        return np.concatenate(
            [
                carry_over(params[old.slices[term.name]], old.term(term.name), term)
                if term.name in old.slices
                else np.zeros(term.size)
                for term in design.terms
            ]
        )


class Smoother:
    """`first` is the fit on the first design. That fixes the scale of the evidence and of the prior for all others.

    It may start from an `earlier` fit.
    """

    def __init__(self, estimator: Estimator, design: Design, earlier: SmoothedFit | None = None) -> None:
        self.estimator = estimator
        objective = self._objective(design)
        self._information = {
            term.name: _unit_information(objective, term.name) for term in smoothed_terms(design)
        }
        self.design_effect: float | None = None
        start = None
        if earlier and not earlier.solution.drifting:
            start = _state_near(objective, earlier.carried_to(design))
        if estimator.backend.layout.model.cluster:
            self.design_effect, start = self._pilot(objective, start)
        self.first = self._solve(objective, start, None)

    @property
    def dispersion(self) -> float:
        """The evidence is ℓ divided by this."""
        return self.estimator.weight_unit * (self.design_effect or 1.0)

    def probe(self, design: Design, current: SmoothedFit) -> Probe:
        """Tune the prior on the quadratic approximation at the current estimate, carried over to `design`."""
        start, prior, by_events = (
            current.carried_to(design),
            self._prior(design),
            self._events_suffice(design),
        )
        objective = self._objective(design, start, by_events)
        tuner = MarginalTuner(objective, self._aliasing(objective, prior).free, prior, self.dispersion)
        state = None if by_events or objective.coordinates.held.any() else objective.first
        return Probe(start, state, tuner.tune(objective.first, PROBE_TOLERANCE))

    def fit(self, probe: Probe, current: SmoothedFit) -> SmoothedFit:
        """An infinite effect is known by its way there, so then the solver starts from zero again."""
        objective = self._objective(probe.posterior.prior.design)
        start = None
        if not current.solution.drifting:
            is_valid = probe.state and not objective.coordinates.held.any()
            start = probe.state if is_valid else _state_near(objective, probe.params)
        return self._solve(objective, start, probe.posterior.settings)

    def estimate(self, fit: SmoothedFit, rivals: np.ndarray) -> Estimate:
        """`rivals` is the variance that the designs which lost to this one add."""
        if needs_separating(fit.objective, fit.solution):
            objective, start = fit.objective.separated_at(fit.solution.state, fit.solution.curvature)
            fit = self._solve(objective, start, fit.posterior.settings)
        prior, settings, basis = fit.posterior.prior, fit.posterior.settings, fit.objective.coordinates.basis
        penalties = prior.equivalent_penalties(settings, self.dispersion)
        return replace(
            self.estimator.conclude(fit.objective, fit.aliasing, fit.solution, penalties),
            design_effect=self.design_effect,
            smoothness=prior.describe(settings),
            smoothing_variance=basis @ smoothing_variance(fit.posterior) @ basis.T + rivals,
        )

    def _events_suffice(self, design: Design) -> bool:
        """Whether a probe may take its information from the events alone.

        A background makes every row's risk change with time, and then the integrals over the rows are most of a pass.
        """
        estimator, unit = self.estimator, self.estimator.backend.layout.survey.mean_weight
        return (
            estimator.rows >= MANY_ROWS
            and estimator.frailty is None
            and any(term.gives_way for term in design.terms)
            and all(
                self._information[term.name] >= AMPLE_EVENTS * unit * term.size
                for term in smoothed_terms(design)
            )
        )

    def _objective(
        self, design: Design, start: np.ndarray | None = None, by_events: bool = False
    ) -> Objective:
        modes = {term.name: mode_matrix(term) for term in smoothed_terms(design)}
        problem, coordinates = self.estimator.problem(design), Coordinates(design, modes=modes)
        if not by_events:
            return self.estimator.objective(problem, coordinates, start)
        backend = self.estimator.backend

        def evaluate(params: np.ndarray) -> Evaluation:
            return backend.total(evaluation_by_events, problem, params, backend.risk_sums(problem, params))

        return Objective(evaluate, coordinates, self.estimator.rows, backend.layout.survey.mean_weight, start)

    def _prior(self, design: Design) -> Prior:
        return Prior(design, {name: value / self.dispersion for name, value in self._information.items()})

    def _first_curvature(self, prior: Prior) -> np.ndarray:
        return prior_curvature(prior, prior.first_settings(), self.dispersion)

    def _aliasing(self, objective: Objective, prior: Prior) -> Aliasing:
        return find_aliased(objective, self._first_curvature(prior))

    def _pilot(self, objective: Objective, start: State | None) -> tuple[float, State]:
        """The design effect at the prior's first settings, and the state from which to go on."""
        prior = self._prior(objective.coordinates.design)
        free, problem = self._aliasing(objective, prior).free, self.estimator.problem(prior.design)
        pilot = maximize(
            objective,
            self._first_curvature(prior),
            free,
            start and start.if_free(free),
            tolerance=PILOT_TOLERANCE,
        )
        return measure_design_effect(self.estimator, problem, objective, pilot, free), pilot.evaluated

    def _solve(self, objective: Objective, start: State | None, settings: np.ndarray | None) -> SmoothedFit:
        prior = self._prior(objective.coordinates.design)
        aliasing = self._aliasing(objective, prior)
        start = start and start.if_free(aliasing.free)
        tuner = MarginalTuner(objective, aliasing.free, prior, self.dispersion, settings)
        solution = maximize(objective, self._first_curvature(prior), aliasing.free, start, retune=tuner)
        return SmoothedFit(objective, aliasing, solution, tuner.posterior(solution.state))


def _state_near(objective: Objective, params: np.ndarray) -> State | None:
    """At these parameters, less their part in the held coordinates."""
    coordinates = objective.coordinates
    state = objective.at(np.where(coordinates.held, 0.0, params @ coordinates.dual))
    return state if state.loglik >= objective.first.loglik else None


def _unit_information(objective: Objective, name: str) -> float:
    """The mean information on one of a term's modes, at zero. Any scale will do for a term that has none."""
    own = objective.coordinates.design.slices[name]
    information, magnitude = (
        objective.first.information.diagonal()[own].mean(),
        objective.magnitude[own].mean(),
    )
    return float(information if information > ALIASED * magnitude else magnitude or objective.unit)
