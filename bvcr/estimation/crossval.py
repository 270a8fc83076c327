"""Choose one penalty from a grid by cross-validation."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bvcr.design.design import Design
from bvcr.errors import DataError, ModelError
from bvcr.estimation.coordinates import AXES, Coordinates
from bvcr.estimation.estimate import Candidate, Estimate
from bvcr.estimation.estimator import Estimator, spell_out, surfaces
from bvcr.estimation.identify import find_aliased, invert
from bvcr.estimation.newton import Solution, maximize
from bvcr.estimation.objective import Objective
from bvcr.likelihood import held_out, tasks
from bvcr.likelihood.folds import Folds, deal
from bvcr.likelihood.shard import Problem, Shard
from bvcr.model import CrossValidation, Penalty
from bvcr.notes import Note

# The solver still takes the step that it stops at, so the error left is about the square of this one.
PATH_TOLERANCE = 1e-6


def used_axes(design: Design) -> list[str]:
    terms = [design.term(name) for name in surfaces(design)]
    return [
        axis for axis, index in zip(AXES, (1, 0), strict=True) if any(term.shape[index] > 1 for term in terms)
    ]


def make_grid(settings: CrossValidation, design: Design, rows: float) -> Sequence[Penalty]:
    """By default μ/√n from 1e-5 to 1e-1, on each axis that the model has. With clusters, n is the total weight."""
    along, across = (
        np.sqrt(rows) * np.logspace(-5, -1, 5) if axis in used_axes(design) else [0.0] for axis in AXES
    )
    return settings.grid or [Penalty(time, modifier) for time in along for modifier in across]


def cross_validate(estimator: Estimator, settings: CrossValidation) -> Estimate:
    search = GridSearch(estimator, settings)
    design, criteria = search.problem.design, search.criteria(settings.method)
    criteria = np.where(np.isfinite(criteria), criteria, np.inf)
    if np.isinf(criteria).all():
        raise DataError(f"The {settings.method} criterion is infinite for every penalty. Try stronger ones.")
    best, axes = int(criteria.argmin()), used_axes(design)
    estimator.notes += _edge_notes(search.grid, search.grid[best], axes)
    if search.failures:
        estimator.notes.append(
            Note.of(
                f"{search.failures} of the fits made for cross-validation did not converge.",
                code="tuning-failed",
            )
        )
    candidates = []
    for index, (penalty, criterion) in enumerate(zip(search.grid, criteria.tolist(), strict=True)):
        time, modifier = (getattr(penalty, axis) if axis in axes else None for axis in AXES)
        candidates.append(
            Candidate(settings.method, None, time, modifier, None, None, criterion, index == best)
        )
    estimate = estimator.at_penalty(design, spell_out(design, search.grid[best]))
    return replace(estimate, candidates=tuple(candidates))


def _edge_notes(grid: Sequence[Penalty], best: Penalty, axes: list[str]) -> Iterator[Note]:
    for axis in axes:
        values, value = {getattr(each, axis) for each in grid}, getattr(best, axis)
        if len(values) > 1 and value in (min(values), max(values)):
            yield (
                Note.of(
                    f"The best {axis} penalty, {value:.3g}, is on the edge of the grid: a "
                    f"{'larger' if value == max(values) else 'smaller'} one may be better. "
                    "Widen the grid, or use 'auto'.",
                    code="grid-edge",
                )
            )


class GridSearch:
    def __init__(self, estimator: Estimator, settings: CrossValidation) -> None:
        self.estimator, self.backend, self.settings = estimator, estimator.backend, settings
        self.problem = estimator.problem(self.backend.layout.design())
        self.grid = make_grid(settings, self.problem.design, estimator.rows * estimator.weight_unit)
        self.failures = 0

    def _path(self, problem: Problem) -> Iterator[tuple[int, Objective, Solution, np.ndarray]]:
        """Fit the whole grid, each fit starting from its neighbour, the smoothest first and to and fro."""
        names = surfaces(problem.design)
        objective = self.estimator.objective(problem, Coordinates(problem.design, names))
        times = sorted({each.time for each in self.grid}, reverse=True)

        def position(index: int) -> tuple[int, float]:
            line = times.index(self.grid[index].time)
            return line, self.grid[index].modifier * (1 if line % 2 else -1)

        start = None
        for index in sorted(range(len(self.grid)), key=position):
            curvature = objective.curvature(
                objective.coordinates.strengths(dict.fromkeys(names, self.grid[index]))
            )
            free = find_aliased(objective, curvature).free
            solution = maximize(
                objective, curvature, free, start and start.if_free(free), tolerance=PATH_TOLERANCE
            )
            start = solution.evaluated if solution.converged else None
            self.failures += not solution.converged
            self.estimator.progress.finish_fit()
            yield index, objective, solution, free

    def _generalized(self) -> np.ndarray:
        """Unlike the other criteria, its minimum moves when a constant is added to ℓ, as the weights' unit does."""
        criteria, rows, unit = np.empty(len(self.grid)), self.estimator.rows, self.estimator.weight_unit
        shift = 0.0 if unit == 1 else np.log(unit) * self.backend.total(_event_weight, self.problem.cause)
        for index, objective, solution, free in self._path(self.problem):
            edf = (invert(objective, solution, free)[0] * solution.state.information).sum()
            criteria[index] = -(solution.state.loglik + shift) / unit / (rows * (1 - edf / rows) ** 2)
        return criteria

    def criteria(self, method: str) -> np.ndarray:
        """For each penalty of the grid. The methods with folds share their fits."""
        if method == "gcv":
            return self._generalized()
        problem, total = self.problem, self.backend.total
        fits, training = self._fold_fits
        each_fold = list(enumerate(fits.params.swapaxes(0, 1)))
        if method == "fc":
            logliks = [total(tasks.logliks, problem.within(fits.folds, fold), own) for fold, own in each_fold]
            return -2 * np.sum(logliks, axis=0)
        if method == "cfc":
            return -2 * (
                np.sum([total(tasks.logliks, problem, own) for _, own in each_fold], axis=0) - training
            )
        if method == "uc":
            return -2 * total(held_out.pooled_loglik, problem, fits)
        return total(held_out.deviance, problem, fits, self._baseline_params())

    @cached_property
    def _fold_fits(self) -> tuple[held_out.FoldFits, np.ndarray]:
        """The fits without each fold, and for each penalty the sum of their own ℓ."""
        design, folds = self.problem.design, self._folds(self.settings)
        params, training = np.empty((len(self.grid), folds.count, design.size)), np.zeros(len(self.grid))
        for fold in range(folds.count):
            for index, objective, solution, _ in self._path(self.problem.without(folds, fold)):
                params[index, fold] = objective.coordinates.basis @ solution.state.point
                training[index] += solution.state.loglik
        return held_out.FoldFits(folds, params, self.backend.layout.reference_slots(design)), training

    def _folds(self, settings: CrossValidation) -> Folds:
        if isinstance(settings.folds, str):
            assert self.backend.layout.coding.folds is not None
            folds = Folds(len(self.backend.layout.coding.folds))
        else:
            folds = deal(
                settings.folds,
                settings.seed,
                *self.backend.total(tasks.bucket_counts, self.problem, settings.seed),
            )
        events = self.backend.total(tasks.fold_events, self.problem, folds)
        cause = self.backend.layout.coding.outcomes.causes[self.problem.cause]
        if events.sum() < folds.count:
            raise ModelError(
                f"There are more folds ({folds.count}) than events of cause {cause!r} ({events.sum()})."
            )
        if np.count_nonzero(events) < 2:
            raise ModelError(
                f"All events of cause {cause!r} are in one fold, so none is left to fit without it."
            )
        return folds

    def _baseline_params(self) -> np.ndarray:
        """The unpenalized estimate or, if there is none, that at the grid's weakest penalty."""
        design = self.problem.design
        estimate = self.estimator.at_penalty(design, {})
        weakest = min((each for each in self.grid if spell_out(design, each)), key=_strength, default=None)
        if weakest and (estimate.infinite.size or not estimate.converged):
            self.estimator.notes.append(
                Note.of(
                    "The unpenalized estimate does not exist, so the baseline of the dr criterion comes from the "
                    f"grid's weakest penalty (time {weakest.time:.3g}, modifier {weakest.modifier:.3g}).",
                    code="tuning-failed",
                )
            )
            estimate = self.estimator.at_penalty(design, spell_out(design, weakest))
        return estimate.params


def _event_weight(shard: Shard, cause: int) -> float:
    return float(shard.cohort.weights(shard.cohort.cause == cause).sum())


def _strength(penalty: Penalty) -> float:
    return penalty.time + penalty.modifier
