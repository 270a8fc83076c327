"""Shards in scratch files, of which one at a time is in memory."""

from collections.abc import Callable, Iterator
from copy import deepcopy
from functools import reduce
from itertools import chain
from math import ceil
from operator import add
from pathlib import Path
from typing import Any

import numpy as np

from bvcr.backends.base import Backend, Result
from bvcr.backends.budget import Budget, refuse_large_stratum, row_bytes, show_size
from bvcr.backends.chunks import Stretch, refuse_all_impossible
from bvcr.backends.mapped import MappedValue
from bvcr.backends.partition import Partition, bucket_products, score_parcels
from bvcr.backends.scratch import Bins
from bvcr.data.clean import Columns
from bvcr.data.design import padded
from bvcr.data.layout import Layout
from bvcr.data.read import Table
from bvcr.data.survey import Survey
from bvcr.errors import DataError
from bvcr.likelihood.shard import Problem, Shard
from bvcr.runtime.threads import Mapper

SHARD_SHARE = (
    0.25  # of the room, for a shard or a bucket; the rest is for baselines and the allocators' slack
)
STRATUM_SHARE = 0.75  # for a stratum that is a shard by itself
SHARD_ROWS = 1_000_000  # larger shards are no faster
SMALLEST_BUCKET = 30e6  # bytes; smaller ones would only multiply the parcels


def survey_in_chunks(table: Table, columns: Columns) -> Survey:
    """Survey a table of any length. Only the tallies of distinct values grow with it."""
    stretch = Stretch(table.frame, columns)
    try:
        return stretch.survey()
    except DataError:
        refuse_all_impossible([stretch.impossible_rows()])
        raise


class Streamed(Backend):
    def __init__(self, table: Table, layout: Layout, budget: Budget, folder: Path, run: Mapper) -> None:
        refuse_large_stratum(layout, STRATUM_SHARE * budget.room, f"a budget of {show_size(budget.total)}")
        self.layout, self.keep_means = layout, budget.keeps_means(layout)
        self._folder, self._run, self._room = folder, run, SHARD_SHARE * budget.room
        rows = min(SHARD_ROWS, self._room / row_bytes(layout, layout.design()))
        self._partition = Partition.of(layout, ceil(layout.survey.rows / rows))
        self._rows = Bins(
            folder, "rows", self._partition.parcels(Stretch(table.frame, layout.survey.columns))
        )
        self._kept = [
            MappedValue(folder / f"shard-{each}", {}, [run]) for each in range(len(self._partition))
        ]

    def map(self, task: Callable[..., Result], *arguments: Any) -> Iterator[Result]:
        for index in range(len(self._partition)):
            # The copy holds no view that would keep the shard's files mapped.
            yield self._visit(index, lambda shard: deepcopy(task(shard, *arguments)))

    def score_products(self, problem: Problem, params: np.ndarray) -> tuple[np.ndarray, int]:
        copies = 4  # read, joined, made writable and summed
        buckets = ceil(
            self.layout.survey.rows * padded(len(params)) * 8 * copies / max(self._room, SMALLEST_BUCKET)
        )
        shards = self.map(lambda shard: list(score_parcels(shard, problem, params, buckets)))
        bins = Bins(self._folder, "scores", chain.from_iterable(shards))
        products = reduce(add, (bucket_products(bins.contents(each), len(params)) for each in range(buckets)))
        bins.remove()
        return products.matrix, products.clusters

    def _visit(self, index: int, task: Callable[[Shard], Result]) -> Result:
        """Map what was built for a shard, run the task, and store whatever else it built."""
        partition, stored = self._partition, self._kept[index]
        shard = Shard(
            lambda: partition.gather(index, self._rows.contents(index)), partition.coding, self._run
        )
        shard.kept = stored.load()
        try:
            result = task(shard)
            if shard.builds:
                stored.save(shard.kept)
            return result
        finally:
            stored.release()
