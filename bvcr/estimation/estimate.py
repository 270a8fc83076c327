"""The outcome of fitting one cause, on the data's own scale."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bvcr.design.design import Design
from bvcr.design.terms import Term
from bvcr.estimation.identify import Aliasing, invert
from bvcr.estimation.newton import Solution
from bvcr.estimation.objective import Objective
from bvcr.frailty.effects import FrailtyEstimate, GroupEffects
from bvcr.model import Penalty

# A combination of parameters with more than this share in an undetermined direction is not reported.
LEAKAGE = 1e-5


@dataclass(frozen=True)
class Candidate:
    """One penalty that was tried. `term` is None if it applied to all terms."""

    method: str
    term: str | None
    time: float | None
    modifier: float | None
    time_knots: str | None
    modifier_knots: str | None
    criterion: float
    chosen: bool
    time_size: int | None = None
    modifier_size: int | None = None

    @classmethod
    def automatic(cls, term: Term, penalty: Penalty, criterion: float) -> "Candidate":
        along, across = term.time_basis, term.modifier_basis
        return cls(
            method="auto",
            term=term.name,
            time=penalty.time if along else None,
            modifier=penalty.modifier if across else None,
            time_knots=along.placement if along else None,
            modifier_knots=across.placement if across else None,
            criterion=criterion,
            chosen=False,
            time_size=along.size if along else None,
            modifier_size=across.size if across else None,
        )


@dataclass(frozen=True)
class Smoothness:
    """The prior that "auto" chose for a term. What the term lacks is None.

    Each sd is the root mean square that a part is expected to have, as a log hazard ratio; 0 is flat.
    """

    time_sd: float | None = None
    modifier_sd: float | None = None
    interaction_sd: float | None = None
    time_stiffness: float | None = None
    modifier_stiffness: float | None = None


@dataclass(frozen=True)
class Estimate:
    """Vectors have the design's P parameters, and matrices are (P, P), or (P, count) for directions."""

    design: Design
    penalties: dict[str, Penalty]  # of the penalized terms; under "auto", the μ that smooth about as much
    params: np.ndarray  # always finite: aliased ones are 0, infinite ones are where the solver stopped
    loglik: float
    null_loglik: float
    score: np.ndarray  # of ℓ alone, so that it equals Q·params
    information: np.ndarray  # H
    inverse: np.ndarray  # M = (H + Q)⁻¹, zero in undetermined directions
    aliased: np.ndarray  # (P, count): undetermined directions
    infinite: np.ndarray  # (P, count)
    iterations: int
    converged: bool
    score_products: np.ndarray | None = None  # the clusters' outer products; for Fine–Gray, perhaps the rows'
    clusters: int | None = None
    candidates: tuple[Candidate, ...] = ()
    weight_unit: float = 1.0  # the weight that counts as one row: with clusters, the mean weight
    few_events: tuple[str, ...] = ()  # the penalized terms with too few exposed events for the default test
    # These three are of "auto" alone.
    smoothness: dict[str, Smoothness] = field(default_factory=dict)
    smoothing_variance: np.ndarray | None = (
        None  # what the uncertain amount of smoothing adds to a covariance
    )
    design_effect: float | None = None  # with clusters, for weights of mean 1
    frailty: FrailtyEstimate | None = (
        None  # then ℓ is the marginal likelihood, and H holds θ but not the effects
    )
    constraints: np.ndarray | None = None  # (P, count): params @ constraints = 0, where a surface gives way
    # Beside a background: the outer products of the events' residuals, a second estimate of the score's variance.
    event_products: np.ndarray | None = None
    spared: tuple[str, ...] = ()  # the modifiers for which a check found that a background would not matter

    @classmethod
    def of(
        cls, objective: Objective, aliasing: Aliasing, solution: Solution, penalties: dict[str, Penalty]
    ) -> "Estimate":
        design, basis, state = objective.coordinates.design, objective.coordinates.basis, solution.state
        dual = objective.coordinates.dual
        inverse, infinite = invert(objective, solution, aliasing.free)
        return cls(
            design=design,
            penalties=penalties,
            params=basis @ state.point,
            loglik=float(state.loglik),
            null_loglik=float(objective.first.loglik),
            score=dual @ state.score,
            information=dual @ state.information @ dual.T,
            inverse=basis @ inverse @ basis.T,
            aliased=basis @ aliasing.directions,
            infinite=basis @ infinite,
            iterations=solution.iterations,
            converged=solution.converged,
            constraints=objective.coordinates.constraints if objective.coordinates.held.any() else None,
        )

    @property
    def group_effects(self) -> GroupEffects | None:
        return self.frailty.effects if self.frailty else None

    @cached_property
    def effective_parameters(self) -> np.ndarray:
        """The diagonal of MH."""
        return (self.inverse * self.information).sum(axis=1)

    def term_edf(self, term: Term) -> float:
        return float(self.effective_parameters[self.design.slices[term.name]].sum())

    @cached_property
    def known_tests(self) -> dict[tuple[str, str], Any]:
        """What `run_tests` has found, by term and method. A summary, its tables and its report all ask."""
        return {}

    @property
    def edf(self) -> float:
        if self.penalties:
            return float(self.effective_parameters.sum())
        return float(self.rank - self.infinite.shape[1])

    @property
    def rank(self) -> int:
        """The number of parameters that were fitted."""
        held = 0 if self.constraints is None else self.constraints.shape[1]
        return self.design.size - self.aliased.shape[1] - held

    @property
    def score_variance(self) -> np.ndarray:
        return self.information if self.score_products is None else self.score_products

    @cached_property
    def sandwich(self) -> np.ndarray:
        """Where it is the default of "auto", it allows for smoothing as the model-based covariance does."""
        sandwich = self.inverse @ self.score_variance @ self.inverse
        if self.design_effect is None or self.smoothing_variance is None:
            return sandwich
        squared_bias = self.inverse - self.inverse @ self.information @ self.inverse  # MQM
        return sandwich + self.weight_unit * self.design_effect * squared_bias + self.smoothing_variance

    @cached_property
    def model_covariance(self) -> np.ndarray:
        added = 0.0 if self.smoothing_variance is None else self.smoothing_variance
        return self.weight_unit * self.inverse + added

    @property
    def covariance(self) -> np.ndarray:
        """The default: model-based, or with clusters or Fine–Gray's weights the sandwich."""
        return self.model_covariance if self.score_products is None else self.sandwich

    @property
    def has_errors(self) -> bool:
        """One cluster shows no variance. `covariance` stays finite, so whatever reports it must ask this."""
        return self.clusters != 1

    @property
    def bias(self) -> np.ndarray:
        """b = −MQη̃."""
        return -self.inverse @ self.score if self.penalties else np.zeros(self.design.size)

    def relaxed(self, share: float) -> "Estimate":
        """With this share of the penalty, by one Newton step. (H + sQ)⁻¹ = (sI + (1 − s)MH)⁻¹M needs no Q."""
        units = np.outer(self.design.scale, self.design.scale)
        smoother = (self.inverse * units) @ (self.information / units)
        inverse = (
            np.linalg.solve(share * np.eye(len(units)) + (1 - share) * smoother, self.inverse * units) / units
        )
        params = self.params + inverse @ self.score * (1 - share)
        return replace(self, params=params, inverse=(inverse + inverse.T) / 2)

    @property
    def idle_directions(self) -> np.ndarray:
        """(P, count): moves, by about 1 in η, that change the likelihood in no way.

        `aliased` holds each direction's part within one term; the other terms make up for that part.
        """
        moves = self.undetermined(self.aliased) / self.design.scale[:, None]
        return moves - self.inverse @ (self.information @ moves)

    def undetermined(self, *directions: np.ndarray) -> np.ndarray:
        """An orthonormal basis of these directions (by default, all undetermined ones), in units of η."""
        scaled = np.hstack(directions or (self.aliased, self.infinite)) * self.design.scale[:, None]
        return np.linalg.qr(scaled)[0] if scaled.size else scaled

    def determined(self, rows: np.ndarray, own: slice, *directions: np.ndarray) -> np.ndarray:
        """Which combinations rows @ params[own] of one term's parameters the data determine."""
        leak = np.linalg.norm(rows @ self.undetermined(*directions)[own], axis=1)
        return leak <= LEAKAGE * np.linalg.norm(rows, axis=1)

    def determined_params(self, *directions: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.undetermined(*directions), axis=1) <= LEAKAGE
