"""Whole strata in memory, with the buffers and the likelihood that were last asked of them."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bvcr.data.coding import Coding
from bvcr.data.cohort import sort_cohort
from bvcr.data.design import Design
from bvcr.data.encode import Covariates, encode
from bvcr.likelihood.folds import Folds, buckets
from bvcr.likelihood.partial import PartialLikelihood
from bvcr.runtime.threads import Mapper


@dataclass(frozen=True)
class Problem:
    """Names one likelihood: of all rows, or with `folds`, of the rows inside or outside one fold."""

    design: Design
    cause: int
    efron: bool = False
    folds: Folds | None = None
    fold: int = 0
    inside: bool = False

    def without(self, folds: Folds, fold: int) -> "Problem":
        return replace(self, folds=folds, fold=fold, inside=False)

    def within(self, folds: Folds, fold: int) -> "Problem":
        return replace(self, folds=folds, fold=fold, inside=True)


class Shard:
    """`frame` holds usable rows of a tidy table."""

    def __init__(self, frame: pl.DataFrame, coding: Coding, run: Mapper = map) -> None:
        self.frame, self.run = frame, run
        self.cohort = sort_cohort(frame, coding)
        self._encoded: tuple[object, Covariates] | None = None
        self._likelihood: tuple[Problem, PartialLikelihood] | None = None
        self._buckets: tuple[int, np.ndarray] | None = None

    def covariates(self, design: Design) -> Covariates:
        if self._encoded is None or self._encoded[0] != design.encoding:
            self._encoded = self._likelihood = None  # free the old buffers first
            self._encoded = design.encoding, encode(design, self.frame, self.cohort.order, self.run)
        return self._encoded[1]

    def likelihood(self, problem: Problem) -> PartialLikelihood:
        if self._likelihood is None or self._likelihood[0] != problem:
            self._likelihood = None
            design, included = problem.design, None
            if problem.folds:
                included = (self.fold_codes(design, problem.folds) == problem.fold) == problem.inside
            likelihood = PartialLikelihood(
                design, self.cohort, self.covariates(design), problem.cause, problem.efron, included, self.run
            )
            self._likelihood = problem, likelihood
        return self._likelihood[1]

    def buckets(self, design: Design, seed: int) -> np.ndarray:
        if self._buckets is None or self._buckets[0] != seed:
            self._buckets = seed, buckets(self.cohort, design, self.covariates(design), seed)
        return self._buckets[1]

    def fold_codes(self, design: Design, folds: Folds) -> np.ndarray:
        if folds.dealt is not None:
            return np.frombuffer(folds.dealt, dtype=np.uint8)[self.buckets(design, folds.seed)]
        assert self.cohort.fold is not None
        return self.cohort.fold
