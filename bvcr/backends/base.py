"""What estimation asks of a back end."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from functools import partial, reduce
from operator import add
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import polars as pl

from bvcr.backends.budget import table_bytes
from bvcr.cohort.subjects import survey_subjects, with_subjects
from bvcr.design.layout import Layout
from bvcr.kernels.padding import padded
from bvcr.kernels.scores import add_rows
from bvcr.likelihood import tasks
from bvcr.likelihood.derivatives import Evaluation
from bvcr.likelihood.fragments import ByStratum
from bvcr.likelihood.influence import (
    CensoringPull,
    ScoreProducts,
    censoring_changes,
    cluster_pulls,
    row_products,
)
from bvcr.likelihood.shard import Problem, Shard
from bvcr.reading.remembered import Decisions

Result = TypeVar("Result")
Sender = Callable[..., pl.DataFrame]  # a task
ClusterScores = Callable[..., tuple[np.ndarray, np.ndarray]]  # a task like `tasks.cluster_scores`


class Backend(ABC):
    """The data, as shards, and the layout that a survey of all of them gave."""

    layout: Layout
    stored: Mapping[str, pl.DataType]  # by key, the columns' types in the source
    decisions: Decisions  # what reading decided about the columns
    baseline_folder: Path | None = None  # for the baselines' files, if they are too large for memory

    @abstractmethod
    def map(self, task: Callable[..., Result], *arguments: Any) -> Iterable[Result]:
        """task(shard, *arguments) for every shard, in the order of the strata. See `ByStratum`."""

    @abstractmethod
    def across(self, task: Callable[..., Any], *arguments: Any) -> ByStratum:
        """As `total`, over the fragments of each split stratum. With none, nothing is run."""

    @abstractmethod
    def regroup(
        self, send: Sender, receive: Callable[[pl.DataFrame], Result], row_bytes: float, *arguments: Any
    ) -> Result:
        """Add up `receive` over parts of the tables send(shard, *arguments), with equal keys in the same part.

        Clusters and subjects cross shards. The tables have a column "key" of 64-bit hashes, and take at most
        `row_bytes` for each row of the data.
        """

    def total(self, task: Callable[..., Result], *arguments: Any) -> Result:
        return reduce(add, self.map(task, *arguments))

    def risk_sums(self, problem: Problem, params: np.ndarray, effects: np.ndarray | None = None) -> ByStratum:
        """The first round of any sum over risk sets."""
        return self.across(tasks.risk_sums, problem, params, effects)

    def evaluate(self, problem: Problem, params: np.ndarray) -> Evaluation:
        return self.total(tasks.evaluate, problem, params, self.risk_sums(problem, params))

    def score_products(self, problem: Problem, params: np.ndarray) -> tuple[np.ndarray, int]:
        """The sum of the clusters' score outer products, and the number of clusters. For Fine–Gray, rows will do."""
        size, point = len(params), (problem, params, self.risk_sums(problem, params))
        if (censoring := self.layout.coding.censoring) is None:
            products = self.cluster_products(size, tasks.cluster_scores, *point)
        else:
            pull = CensoringPull.of(censoring, self.total(censoring_changes, *point))
            if self.layout.model.cluster:
                products = self.cluster_products(size, cluster_pulls, *point, pull)
            else:
                products = self.total(row_products, *point, pull)
        return products.matrix[:size, :size], products.clusters

    def cluster_products(self, size: int, task: ClusterScores, *arguments: Any) -> ScoreProducts:
        """Of the clusters' scores, to which task(shard, *arguments) gives each shard's share."""
        return self.regroup(_as_table, _score_products, 8 * padded(size), task, *arguments)

    def join_subjects(self, seeded_folds: bool) -> None:
        """Check each subject's rows, and lay the design out anew as if no follow-up had been split."""
        layout, coding = self.layout, self.layout.coding
        receive = partial(
            survey_subjects, model=layout.model, rounding=coding.rounding, censored=coding.outcomes.censored
        )
        subjects = self.regroup(_subject_rows, receive, table_bytes(layout.survey.schema))
        subjects.refuse_faults(layout.model, seeded_folds)
        self.layout = Layout(subjects.applied_to(layout.survey), coding, layout.notes)


def own_arguments(arguments: Iterable[Any], stratum: int | None) -> list[Any]:
    """As a shard gets them. `stratum` is None unless it is a fragment."""
    return [each.get(stratum) if isinstance(each, ByStratum) else each for each in arguments]  # type: ignore[arg-type]


def _as_table(shard: Shard, task: ClusterScores, *arguments: Any) -> pl.DataFrame:
    clusters, sums = task(shard, *arguments)
    return pl.DataFrame({"key": clusters, "sums": sums})


def _score_products(table: pl.DataFrame) -> ScoreProducts:
    clusters, group = np.unique(table["key"].to_numpy(), return_inverse=True)
    shares = table["sums"].to_numpy(writable=True)
    sums = np.zeros((len(clusters), shares.shape[1]))
    add_rows(shares, group, sums)
    return ScoreProducts(sums.T @ sums, len(clusters))


def _subject_rows(shard: Shard) -> pl.DataFrame:
    return with_subjects(shard.frame)
