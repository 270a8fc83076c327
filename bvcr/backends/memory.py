"""All rows in this process's memory, as one shard."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from bvcr.backends.base import Backend, Result
from bvcr.data.clean import Columns, tidy, usable
from bvcr.data.layout import Layout
from bvcr.data.read import Table, collect
from bvcr.data.survey import take_survey
from bvcr.likelihood import tasks
from bvcr.likelihood.shard import Problem, Shard
from bvcr.runtime.threads import Mapper


class InMemory(Backend):
    def __init__(self, table: Table, columns: Columns, run: Mapper) -> None:
        frame = collect(tidy(table.frame, columns))
        self.layout = Layout.of(take_survey(frame, columns), table.notes)
        self._shard = Shard(usable(frame), self.layout.coding, run)

    def map(self, task: Callable[..., Result], *arguments: Any) -> Iterable[Result]:
        return [task(self._shard, *arguments)]

    def score_products(self, problem: Problem, params: np.ndarray) -> tuple[np.ndarray, int]:
        clusters, sums = tasks.cluster_scores(self._shard, problem, params)
        return (sums.T @ sums)[: len(params), : len(params)], len(clusters)
