"""The curves of a fit with a frailty: a known group has its own effect, and an unseen one is averaged over."""

from collections.abc import Iterator
from functools import cache, partial
from itertools import product
from math import prod

import numpy as np
import polars as pl

from bvcr import limits
from bvcr.errors import ModelError
from bvcr.estimation.record import FitRecord
from bvcr.frailty.quadrature import LARGEST_HAZARD, gamma_rule
from bvcr.kernels.influence import Derivatives, WeightedSums
from bvcr.kernels.slopes import Entries
from bvcr.kernels.strides import Rows
from bvcr.model.model import frailty_term
from bvcr.prediction.checks import NO_ROWS, check
from bvcr.prediction.curves import NO_SUMS, Curves
from bvcr.prediction.group_errors import group_errors
from bvcr.prediction.identity import UNSEEN
from bvcr.prediction.new_rows import warn_of_rows
from bvcr.prediction.population import Given, Population
from bvcr.runtime.threads import Mapper

LOG_STEP = 1e-3  # of a forward difference, which is then within 0.1% of the slope
LEAST_WEIGHT = 1e-11  # nodes of the product rule with less are left out
RUNG_RATIO, LEAST_RUNG = 2.0, 0.5  # a rule is made for a hazard that is rounded up to a power of the first


def curves_of(
    fitted: FitRecord,
    strata: np.ndarray,
    times: np.ndarray,
    run: Mapper,
    given: Given = None,
    time_lost: bool = False,
) -> Curves:
    return (FrailCurves if fitted.model.frailty else Curves)(fitted, strata, times, run, given, time_lost)


def check_groups(
    fitted: FitRecord, frame: pl.DataFrame, advice: str = "Their risks are averages over the frailty."
) -> None:
    """Warn of the complete rows whose group the frailty never saw."""
    if term := frailty_term(fitted.model):
        rows = frame["row"].filter(frame["group"] == UNSEEN) if frame.height else NO_ROWS
        check(
            partial(
                warn_of_rows,
                f"{term.column!r} is a group that the frailty never saw",
                advice=advice,
                code="new-group",
            ),
            rows,
        )


class FrailCurves(Curves):
    """The causes' frailties are independent, so the average over them takes a product of their rules."""

    def __init__(
        self,
        fitted: FitRecord,
        strata: np.ndarray,
        times: np.ndarray,
        run: Mapper,
        given: Given,
        time_lost: bool,
    ) -> None:
        super().__init__(fitted, strata, times, run, given, time_lost)
        self._given = None if given == "entry" else given
        self._variances = np.array(
            [fit.frailty.variance if fit.frailty else 0.0 for fit in self.steps.estimates]
        )
        self._errors = group_errors(fitted)
        self._rule = cache(gamma_rule)

    def rows(self, population: Population, chunk: slice, times: np.ndarray, pooled: bool = False) -> Rows:
        """The slots end in a row's `drift`, and then, unless the curves are `pooled`, its group's own error."""
        rows, own = super().rows(population, chunk, times), population.rows_of(chunk)
        group, stratum, first = population.group[own], population.stratum[own], self.steps.first_group_slot
        for cause, errors in self._errors.items():
            rows.offset[cause] += errors.effects(group)
            drift = errors.drift(group, stratum)
            rows.slots[cause, :, first : first + drift.shape[1]] = drift
            rows.slots[cause, :, first + drift.shape[1]] = 0.0 if pooled else errors.spread(group, stratum)
        rows = rows._replace(unseen=group[rows.first[:-1]] == UNSEEN)
        if self._given is not None and rows.unseen.any():
            self._favour_the_robust(rows, self.steps.rank(population.begins[own]), population, own)
        return rows

    def _favour_the_robust(self, rows: Rows, begins: np.ndarray, population: Population, own: slice) -> None:
        """Among those who have outlasted the hazard H, the frailty is smaller by the factor 1 + θH."""
        steps, given, stratum = self.steps, np.array([self._given]), population.stratum[own]
        ranks = np.minimum(steps.rank(given), steps.rank(population.closes[own])).clip(min=begins)
        earlier = rows._replace(
            start=steps.locate(stratum, begins), ends=steps.locate(stratum, ranks)[:, None], times=given
        )
        hazard = self._accumulate(self._hazards, self._blocks, earlier)[1][:, 0]
        fall = np.log1p(self._variances * np.where(rows.unseen[:, None], hazard, 0.0))
        rows.offset[:] -= np.repeat(fall, np.diff(rows.first), axis=0).T

    def values(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        measure, hazard = super().values(rows)
        if rows.unseen.any():
            measure[rows.unseen] = 0.0
            for weight, scaled in self._nodes(rows, hazard):
                measure[scaled.unseen] += weight * super().values(scaled)[0][scaled.unseen]
            self._average_hazards(hazard, rows.unseen)
        return measure, hazard

    def derivatives(self, rows: Rows, entries: Entries, sums: WeightedSums = NO_SUMS) -> Derivatives:
        """An unseen group's standard error is the mean of those at each frailty: exact for one cause, or above."""
        unseen = rows.unseen
        out = super().derivatives(
            rows, entries, sums._replace(weight=sums.weight * ~unseen[: len(sums.weight)])
        )
        if unseen.any():
            measure, se = np.zeros((2, *out.measure.shape))
            for weight, scaled in self._nodes(rows, out.hazard):
                found = super().derivatives(scaled, entries, sums._replace(weight=weight * sums.weight))
                measure[scaled.unseen] += weight * found.measure[scaled.unseen]
                se[scaled.unseen] += weight * np.sqrt(found.variance[scaled.unseen].clip(min=0))
            out.measure[unseen], out.variance[unseen] = measure[unseen], se[unseen] ** 2
            self._average_hazards(out.hazard, unseen)
        return out

    def by_group(
        self, population: Population, weight: np.ndarray, times: np.ndarray, run: Mapper
    ) -> list[np.ndarray]:
        curve = population.first[:-1]

        def slopes(chunk: slice) -> np.ndarray:
            rows = self.rows(population, chunk, times)
            steps = LOG_STEP * np.eye(self.causes)[list(self._errors), :, None]
            raised = np.array([self.values(rows._replace(offset=rows.offset + each))[0] for each in steps])
            return (raised - self.values(rows)[0]).reshape(len(steps), len(rows.unseen), -1) / LOG_STEP

        if not self._errors:
            return []
        found = np.concatenate(
            list(run(slopes, self.chunks(population, len(times) * self.causes**2))), axis=1
        )
        return [
            errors.totals(population.group[curve], population.stratum[curve], weight[:, None] * own)
            for errors, own in zip(self._errors.values(), found, strict=True)
        ]

    def _nodes(self, rows: Rows, hazard: np.ndarray) -> Iterator[tuple[float, Rows]]:
        """Sets of unseen curves at each combination of frailties, with its weight. `unseen` marks the set.

        A curve's own hazards choose its rule, so that its risks do not depend on which others are asked for.
        """
        most = np.fmax.reduce(hazard[rows.unseen], axis=1, initial=LEAST_RUNG).clip(max=LARGEST_HAZARD)
        rungs = np.ceil(np.log(most) / np.log(RUNG_RATIO)) * (self._variances > 0)
        distinct, which = np.unique(rungs, axis=0, return_inverse=True)
        for number, bounds in enumerate(RUNG_RATIO**distinct):
            chosen = rows.unseen.copy()
            chosen[rows.unseen] = which.ravel() == number
            some = rows._replace(order=rows.order[chosen[rows.order]], unseen=chosen)
            for logs, weight in self._combinations(bounds):
                yield weight, some._replace(offset=rows.offset + logs[:, None])

    def _combinations(self, most: np.ndarray) -> Iterator[tuple[np.ndarray, float]]:
        """The causes' log frailties and their weight, for hazards up to these."""
        rules = [
            list(zip(*self._rule(*pair), strict=True)) for pair in zip(self._variances, most, strict=True)
        ]
        if (count := prod(map(len, rules))) > limits.FRAILTY_NODES:
            raise ModelError(
                f"Averaging over the frailties of {self.causes} causes for an unseen group would take {count:,} "
                f"curves a row; the limit is {limits.FRAILTY_NODES:,}. Merge causes, or ask for earlier times."
            )
        for combination in product(*rules):
            logs, weights = np.transpose(combination)
            if weights.prod() > LEAST_WEIGHT:
                yield logs, weights.prod()

    def _average_hazards(self, hazard: np.ndarray, unseen: np.ndarray) -> None:
        """Minus the log of the mean survival from each cause."""
        for cause in self._errors:
            hazard[unseen, :, cause] = np.log1p(self._variances[cause] * hazard[unseen, :, cause])
            hazard[unseen, :, cause] /= self._variances[cause]
