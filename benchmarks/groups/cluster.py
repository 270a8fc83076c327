"""One pass on two one-thread Dask workers, against one on two threads in memory."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
from distributed import Client, LocalCluster

from benchmarks.case import ROWS, THREADS, WARM_UP_ROWS, workload
from benchmarks.figure import Figure, median_ratio
from benchmarks.groups.streamed import write_pieces
from benchmarks.measure import in_turns
from bvcr import Model
from bvcr.backends.choose import open_backend
from bvcr.cohort.clean import Columns
from bvcr.likelihood.shard import Problem
from bvcr.runtime.threads import thread_pool

CLUSTER_ROWS = 10 * ROWS["readmission"]
TURNS = 11
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0, "silence_logs": logging.ERROR}


def run(full: bool) -> Iterator[Figure]:
    warm, name = workload("readmission", WARM_UP_ROWS), f"{CLUSTER_ROWS:,} rows"
    warm.fit()
    with (
        TemporaryDirectory() as folder,
        LocalCluster(n_workers=THREADS, threads_per_worker=1, **LOCAL) as local,
        Client(local) as client,
    ):
        files = write_pieces(Path(folder), CLUSTER_ROWS)
        warm.model.fit(warm.table, penalty=None, progress=False, client=client)
        with (
            _prepared(warm.model, files, None) as (_, on_threads),
            _prepared(warm.model, files, client) as (prepare_s, on_workers),
        ):
            seconds = in_turns(TURNS, workers_s=on_workers, threads_s=on_threads)
    yield median_ratio(f"{name}: a pass on workers over threads", seconds, at_most=1.3)
    yield Figure(f"{name}: workers read, shuffle and prepare", prepare_s, "s")


@contextmanager
def _prepared(model: Model, files: list[Path], client: Any) -> Iterator[tuple[float, Callable[[], object]]]:
    """The seconds from the files to the end of the first pass, and a call that makes another."""
    start = perf_counter()
    columns = Columns.to_fit(model)
    with thread_pool(THREADS) as pool, open_backend(files, columns, pool, client, None, None) as backend:
        design, outcomes = backend.layout.design(), backend.layout.coding.outcomes
        problem = Problem(design, outcomes.causes.index(outcomes.fitted[0]))
        one_pass = partial(backend.evaluate, problem, np.full(design.size, 0.01))
        one_pass()
        yield perf_counter() - start, one_pass
