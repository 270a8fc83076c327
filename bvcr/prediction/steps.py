"""All causes' baselines on one time line, in the form that the incidence kernels walk."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from bvcr.errors import ModelError, listing
from bvcr.estimation.estimate import Estimate
from bvcr.estimation.record import FitRecord
from bvcr.kernels.influence import TABLE_WIDTH, Parameters
from bvcr.kernels.padding import LANES, padded
from bvcr.kernels.strides import Hazards
from bvcr.likelihood.baseline import Baseline
from bvcr.model.model import is_subdistribution
from bvcr.prediction.baseline import kept_baselines, lines_of, release_pages
from bvcr.runtime.buffers import empty, zeros
from bvcr.runtime.threads import Mapper

TABLE_ROWS = 8_192  # of the entries' table that are worked out at a time


def require_baselines(fitted: FitRecord, errors: bool) -> None:
    """Raise a ModelError unless the fit has all that incidences need, and with `errors` their standard errors."""
    missing = [cause for cause in fitted.outcomes.causes if cause not in fitted.outcomes.fitted]
    if missing and not is_subdistribution(fitted.model):
        raise ModelError(
            f"Cumulative incidence needs all causes, and {listing(missing)} was not fitted. "
            "Fit the model again without causes=."
        )
    if any(each.means is None for each in kept_baselines(fitted)) and errors:
        raise ModelError(
            "This fit was too large to keep its risk sets' means, which standardize and the standard "
            "errors of predict need. Pass se=False to predict, or fit again, which now keeps them."
        )


class Steps:
    """The event times of the given strata, up to a horizon. Of each cause's baseline, `kept` lie among them."""

    def __init__(self, fitted: FitRecord, strata: np.ndarray, horizon: float) -> None:
        self.estimates = [each.estimate for each in fitted.causes]
        self.designs = [each.design for each in self.estimates]
        self.baselines = kept_baselines(fitted)
        self.strata, self.reach = np.flatnonzero(np.bincount(strata)), fitted.data.rounding.reach
        present = [lines_of(each, self.strata) for each in self.baselines]
        pairs = list(zip(self.baselines, present, strict=True))
        self.times, time = np.unique(
            np.concatenate([each.time[at] for each, at in pairs]), return_inverse=True
        )
        stratum = np.concatenate([each.stratum[at] for each, at in pairs])
        keys, step = np.unique(self.origin(stratum) + time, return_inverse=True)
        strata, ranks = np.divmod(keys, max(len(self.times), 1))
        reached = ranks < self.rank(np.array(horizon))
        self._keys, self._time, self.stratum = keys[reached], ranks[reached], strata[reached]
        self.in_stratum = np.bincount(strata)[self.stratum]  # each step's stratum has this many, at any time
        self.time = self.times[self._time]
        self.kept = [at[each.time[at] <= self.reach(np.array(horizon))] for each, at in pairs]
        self._step = (np.cumsum(reached) - 1)[step[reached[step]]]
        self._cause = np.repeat(np.arange(len(pairs)), [len(kept) for kept in self.kept])
        self.exposures = max(design.slots - design.constant_slots for design in self.designs)
        self.first_group_slot = padded(max(design.constant_slots for design in self.designs) + self.exposures)
        self.functions = padded(
            max(design.time_functions(self.times[:0]).shape[1] for design in self.designs)
        )
        size, self._frail = max(design.size for design in self.designs), bool(fitted.model.frailty)
        self.slots = self.first_group_slot + self._frail * padded(size + 1)
        self.parameters = padded(size + self._frail)  # once they are whitened
        self.lines = padded(size + self._frail * (size + 1))  # and before

    def origin(self, stratum: np.ndarray) -> np.ndarray:
        """Adding a time's place in `times` to this gives a key that sorts by stratum and time."""
        return stratum.astype(np.int64) * len(self.times)

    def rank(self, times: np.ndarray) -> np.ndarray:
        """How many of the distinct event times lie at or before these times, give or take rounding error."""
        finite = np.isfinite(times)
        reach = np.where(finite, self.reach(np.where(finite, times, 0.0)), times)
        return np.searchsorted(self.times, reach, side="right")

    def locate(self, stratum: np.ndarray, rank: np.ndarray) -> np.ndarray:
        """The step after a stratum's last one among the first `rank` event times."""
        return np.searchsorted(self._keys, self.origin(stratum) + rank)

    def hazards(self) -> Hazards:
        log_baselines = [each.log_hazard[kept] for each, kept in zip(self.baselines, self.kept, strict=True)]
        return self._hazards(self.estimates, log_baselines)

    def rival(self, directions: Callable[[Estimate], np.ndarray]) -> tuple[list[Estimate], Hazards] | None:
        """Other parameters, along these directions, that fit the data just as well; None if none are known."""
        if any(each.means is None for each in self.baselines) or not any(
            len(kept) and directions(fit).size for fit, kept in zip(self.estimates, self.kept, strict=True)
        ):
            return None
        rivals, log_baselines = [], []
        for fit, baseline, kept in zip(self.estimates, self.baselines, self.kept, strict=True):
            moves = directions(fit)
            move = moves @ np.random.default_rng(0).uniform(1, 2, moves.shape[1])
            change = (_means(baseline, kept) * fit.design.slot_effects(move, baseline.time[kept])).sum(axis=1)
            rivals.append(replace(fit, params=fit.params + move))
            log_baselines.append(baseline.log_hazard[kept] - change)
        return rivals, self._hazards(rivals, log_baselines)

    def _hazards(self, estimates: Sequence[Estimate], log_baselines: Sequence[np.ndarray]) -> Hazards:
        causes, count = len(estimates), len(self._keys)
        hazards = Hazards(
            np.full((causes, count + LANES), -np.inf),
            np.zeros((causes, self.slots)),
            np.zeros((causes, self.exposures, count + LANES)),
            np.array([design.constant_slots for design in self.designs]),
            self.time,
        )
        hazards.log_baseline[self._cause, self._step] = np.concatenate(log_baselines)
        for cause, fit in enumerate(estimates):
            constant = constant_effects(fit)
            hazards.constant[cause, : len(constant)] = constant
            for start in range(0, count, TABLE_ROWS):
                times, index = np.unique(self._time[start : start + TABLE_ROWS], return_inverse=True)
                effects = varying_effects(fit, self.times[times])
                hazards.varying[cause, : effects.shape[1], start : start + len(index)] = effects[index].T
        return hazards

    def entries(self, spare_lines: int, run: Mapper) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The first four fields of `Entries`. The table has the risk sets' means, and zeros for the blocks."""
        order = np.argsort(self._step, kind="stable")
        cause, variance = self._cause[order], np.empty(len(order))
        table = empty(len(order) + spare_lines, self.columns)
        table[len(order) :] = 0.0
        roots = self.whitened.roots.reshape(len(self.designs), self.lines, self.columns)

        def fill(part: tuple[int, np.ndarray, np.ndarray]) -> None:
            own, kept, lines = part
            design, baseline = self.designs[own], self.baselines[own]
            functions = design.time_functions(baseline.time[kept])
            means = _means(baseline, kept).take(design.slot, 1) * functions.take(design.time_function, 1)
            variance[lines] = baseline.variance[kept]
            values = means @ -roots[own, : design.size]
            values[:, : functions.shape[1]] = functions
            table[lines] = values

        places = [np.flatnonzero(cause == own) for own in range(len(self.kept))]
        parts = (
            (own, kept[start : start + TABLE_ROWS], places[own][start : start + TABLE_ROWS])
            for own, kept in enumerate(self.kept)
            for start in range(0, len(kept), TABLE_ROWS)
        )
        list(run(fill, parts))
        first = np.searchsorted(self._step[order], np.arange(len(self._keys) + 1))
        return first, cause, variance, table

    @property
    def columns(self) -> int:
        """Of the entries' table."""
        return padded(self.functions + self.parameters, TABLE_WIDTH)

    @cached_property
    def whitened(self) -> Parameters:
        """With a frailty, each parameter comes once more, for its pull on the group; and last the group's own error."""
        slot, function = np.zeros((2, len(self.designs), self.lines), dtype=np.uint64)
        roots = zeros(len(self.designs), self.lines, self.columns)
        for cause, (design, fit) in enumerate(zip(self.designs, self.estimates, strict=True)):
            size, whitened = design.size, roots[cause, :, self.functions :]
            slot[cause, :size], function[cause, :size] = design.slot, design.time_function
            whitened[:size, :size] = _root(fit.covariance)
            if self._frail:
                slot[cause, size : 2 * size + 1] = self.first_group_slot + np.arange(size + 1)
                whitened[size : 2 * size, :size], whitened[2 * size, size] = whitened[:size, :size], 1.0
        sizes = np.array([design.size + self._frail * (design.size + 1) for design in self.designs])
        return Parameters(sizes, slot, function, self.functions, roots.reshape(-1, self.columns))


def _root(covariance: np.ndarray) -> np.ndarray:
    """R with R R′ = covariance, which may be singular. Scaling first keeps the digits of the small variances.

    The symmetric root does not depend on the eigenvectors' signs, so gradients from different machines add.
    """
    scale = np.sqrt(covariance.diagonal().clip(min=0))
    unit = np.where(scale > 0, scale, 1.0)
    values, vectors = np.linalg.eigh(covariance / unit / unit[:, None])
    return scale[:, None] * (vectors * np.sqrt(values.clip(min=0))) @ vectors.T


def constant_effects(fit: Estimate) -> np.ndarray:
    """Those of the slots w."""
    return fit.design.slot_effects(fit.params, np.zeros(1))[0, : fit.design.constant_slots]


def varying_effects(fit: Estimate, times: np.ndarray) -> np.ndarray:
    """Those of the slots a, along a new last axis."""
    effects = fit.design.slot_effects(fit.params, times.ravel())[:, fit.design.constant_slots :]
    return effects.reshape(*times.shape, effects.shape[1])


def _means(baseline: Baseline, kept: np.ndarray) -> np.ndarray:
    assert baseline.means is not None
    means = baseline.means[kept]
    release_pages(baseline)
    return means
