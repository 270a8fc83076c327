"""All rows in this process's memory, as one shard."""

from collections.abc import Callable, Iterable
from typing import Any

import polars as pl

from bvcr.backends.base import Backend, ClusterScores, Result, Sender, own_arguments
from bvcr.cohort.clean import usable
from bvcr.design.layout import Layout
from bvcr.likelihood.fragments import ByStratum
from bvcr.likelihood.influence import ScoreProducts
from bvcr.likelihood.shard import Shard
from bvcr.runtime.threads import Mapper


class InMemory(Backend):
    """`frame` is the tidy table that the layout was made from."""

    def __init__(self, frame: pl.DataFrame, layout: Layout, run: Mapper) -> None:
        self.layout = layout
        self.shard = Shard(usable(frame), layout.coding, run)

    def map(self, task: Callable[..., Result], *arguments: Any) -> Iterable[Result]:
        return [task(self.shard, *own_arguments(arguments, None))]

    def across(self, task: Callable[..., Any], *arguments: Any) -> ByStratum:
        return ByStratum()

    def regroup(
        self, send: Sender, receive: Callable[[pl.DataFrame], Result], row_bytes: float, *arguments: Any
    ) -> Result:
        return receive(self.total(send, *arguments))

    def cluster_products(self, size: int, task: ClusterScores, *arguments: Any) -> ScoreProducts:
        """The one shard's clusters are whole, so their sums need no copies."""
        clusters, sums = self.total(task, *arguments)
        return ScoreProducts(sums.T @ sums, len(clusters))
