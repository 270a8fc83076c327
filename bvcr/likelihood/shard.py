"""Whole strata in memory, or a fragment of one, with the buffers and the likelihood that were last asked of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import polars as pl

from bvcr.cohort.coding import Coding
from bvcr.cohort.sort import Cohort, sort_cohort
from bvcr.design.design import Design
from bvcr.design.encode import Arrays, encode, keys_of, read_arrays
from bvcr.design.terms import Term
from bvcr.kernels.covariates import Covariates
from bvcr.likelihood.folds import Folds, buckets
from bvcr.likelihood.fragments import Fragment, ShiftedSums
from bvcr.likelihood.partial import PartialLikelihood
from bvcr.runtime.threads import Mapper

Built = TypeVar("Built")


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
    """`rows` are usable rows of a tidy table, or a function that reads these columns of them, or all.

    `kept` holds all that was built from them, by name, each with the key that it was built for. `passing` holds
    what serves only a few tasks, and is not worth storing. `number` is the shard's place among the others.
    """

    def __init__(
        self,
        rows: pl.DataFrame | Callable[[list[str] | None], pl.DataFrame],
        coding: Coding,
        run: Mapper = map,
        number: int = 0,
    ) -> None:
        self._rows, self.coding, self.run, self.number = rows, coding, run, number
        self.fragment: Fragment | None = None
        self.passing: dict[str, tuple[object, Any]] = {}
        self.kept: dict[str, tuple[object, Any]] = {}
        self.builds = 0

    @cached_property
    def frame(self) -> pl.DataFrame:
        return self._rows if isinstance(self._rows, pl.DataFrame) else self._rows(None)

    def arrays(self, design: Design, terms: Sequence[Term]) -> Arrays:
        """As `read_arrays`, without reading other columns."""
        if callable(self._rows) and "frame" not in vars(self):
            return read_arrays(design, terms, self._rows(keys_of(terms)), self.run)
        return read_arrays(design, terms, self.frame, self.run)

    @property
    def cohort(self) -> Cohort:
        return self.recall("cohort", None, lambda: sort_cohort(self.frame, self.coding, self.run))

    def covariates(self, design: Design) -> Covariates:
        def build() -> Covariates:
            self.kept.pop("likelihood", None)  # it holds the old buffers
            self.passing.clear()
            return encode(design, self.frame, self.cohort.order, self.run, constants)

        key, constants = self.kept.get("covariates", ((None, None), None))
        constants = constants if key[0] == design.constant_encoding else None  # type: ignore[index]
        return self.recall("covariates", (design.constant_encoding, design.encoding), build)

    @property
    def leads(self) -> bool:
        """Whether it counts what belongs to its strata and their times, and not to rows."""
        return self.fragment is None or self.fragment.leads

    def likelihood(
        self, problem: Problem, total: ShiftedSums | None = None, effects: np.ndarray | None = None
    ) -> PartialLikelihood:
        """`total` is that of a fragment's stratum, and `effects` are those of a frailty's groups."""
        likelihood = self._likelihood(problem)
        if effects is not None:
            likelihood = likelihood.with_offsets(effects[self.cohort.group])
        return likelihood if total is None else likelihood.with_total(total)

    def _likelihood(self, problem: Problem) -> PartialLikelihood:
        def build() -> PartialLikelihood:
            self.passing.clear()
            design, included = problem.design, None
            if problem.folds:
                included = (self.fold_codes(design, problem.folds) == problem.fold) == problem.inside
            return PartialLikelihood(
                design,
                self.cohort,
                self.covariates(design),
                problem.cause,
                problem.efron,
                included,
                self.run,
                self.coding.censoring,
                self.fragment,
            )

        return self.recall("likelihood", problem, build)

    def buckets(self, design: Design, seed: int) -> np.ndarray:
        return self.recall(
            "buckets", seed, lambda: buckets(self.cohort, design, self.covariates(design), seed)
        )

    def fold_codes(self, design: Design, folds: Folds) -> np.ndarray:
        if folds.dealt is not None:
            return np.frombuffer(folds.dealt, dtype=np.uint8)[self.buckets(design, folds.seed)]
        assert self.cohort.fold is not None
        return self.cohort.fold

    def recall(self, name: str, key: object, build: Callable[[], Built]) -> Built:
        self.builds += name not in self.kept or self.kept[name][0] != key
        return _recall(self.kept, name, key, build)

    def recall_passing(self, name: str, key: object, build: Callable[[], Built]) -> Built:
        return _recall(self.passing, name, key, build)


def _recall(
    store: dict[str, tuple[object, Any]], name: str, key: object, build: Callable[[], Built]
) -> Built:
    if name not in store or store[name][0] != key:
        store.pop(name, None)  # free the old buffers first
        store[name] = key, build()
    return store[name][1]
