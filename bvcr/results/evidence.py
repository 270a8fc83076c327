"""What the data support of one cause's surface. The findings, the table and the choice of figures share it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from bvcr.design.terms import Term
from bvcr.estimation.coordinates import AXES
from bvcr.estimation.estimate import Estimate
from bvcr.results.combinations import combinations

SIGNIFICANCE = 0.05
FLAT_EDF = 0.01  # an axis with fewer effective parameters than this for variation along it is called flat


@dataclass(frozen=True)
class Evidence:
    estimate: Estimate
    term: Term
    p: dict[str, float]  # by hypothesis, of the tests that the data determine

    @classmethod
    def of(cls, estimate: Estimate, term: Term, tests: pl.DataFrame) -> "Evidence":
        """`tests` holds this cause's rows."""
        own = tests.filter(term=term.name).drop_nulls("p")
        return cls(estimate, term, dict(own.select("hypothesis", "p").iter_rows()))

    def rejects(self, hypothesis: str) -> bool:
        return self.p.get(hypothesis, 1.0) < SIGNIFICANCE

    @cached_property
    def changes(self) -> list[str]:
        """The axes along which the tests find change. A term that has no level of its own is nothing but change."""
        if self.term.anchor is not None:
            return ["time"] * self.rejects("time") + ["modifier"] * (
                self.rejects("zero") or self.rejects("time")
            )
        return [axis for axis in AXES if self.rejects(axis)] or list(AXES) * self.rejects("joint")

    @cached_property
    def shaped(self) -> list[str]:
        """Those of `changes` that the smoothing has not flattened."""
        return [axis for axis in self.changes if not is_flat(self.estimate, self.term, axis)]

    def mean(self, level: float) -> dict[str, float | None]:
        """The surface's mean, weighted by the information on it: close to the estimate of a constant effect."""
        fit, own = self.estimate, self.estimate.design.slices[self.term.name]
        weights, row = fit.information[own, own].sum(axis=1), np.zeros((1, fit.design.size))
        known = weights.sum() > 0
        row[0, own] = weights / weights.sum() if known else 1
        found = combinations(fit, row, level, as_reported=True)
        return {name: each.item() if known and not np.isnan(each) else None for name, each in found.items()}


def is_flat(estimate: Estimate, term: Term, axis: str) -> bool:
    """Whether the penalty leaves no variation along "time" or "modifier".

    The effective parameters of that variation are the trace of MH over the deviations from the axis's mean.
    """
    if not getattr(estimate.penalties.get(term.name), axis, 0):
        return False
    own, (across, along) = estimate.design.slices[term.name], (np.eye(size) for size in term.shape)
    factors = (across, along - 1 / len(along)) if axis == "time" else (across - 1 / len(across), along)
    deviations = np.kron(*factors)
    return bool((deviations * (estimate.inverse[own] @ estimate.information[:, own])).sum() < FLAT_EDF)
