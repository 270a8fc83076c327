"""One pass on two one-thread Dask workers, against one on two threads in memory."""

import logging
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter
from typing import Any

import numpy as np
from distributed import Client, LocalCluster

from benchmarks.case import ROWS, THREADS, WARM_UP_ROWS, workload
from benchmarks.figure import Figure, ratio
from benchmarks.groups.streamed import write_pieces
from benchmarks.measure import best_time
from bvcr import Model
from bvcr.backends.choose import open_backend
from bvcr.cohort.clean import Columns
from bvcr.likelihood.shard import Problem
from bvcr.runtime.threads import thread_pool

CLUSTER_ROWS = 10 * ROWS["readmission"]
LOCAL = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0, "silence_logs": logging.ERROR}


def run(full: bool) -> Iterator[Figure]:
    warm = workload("readmission", WARM_UP_ROWS)
    warm.fit()
    with TemporaryDirectory() as folder:
        files = write_pieces(Path(folder), CLUSTER_ROWS)
        _, threads_s = _seconds(warm.model, files, None)
        with LocalCluster(n_workers=THREADS, threads_per_worker=1, **LOCAL) as local, Client(local) as client:
            warm.model.fit(warm.table, penalty=None, progress=False, client=client)
            prepare_s, workers_s = _seconds(warm.model, files, client)
    name = f"{CLUSTER_ROWS:,} rows"
    yield ratio(
        f"{name}: a pass on workers over threads", at_most=1.3, workers_s=workers_s, threads_s=threads_s
    )
    yield Figure(f"{name}: workers read, shuffle and prepare", prepare_s, "s")


def _seconds(model: Model, files: list[Path], client: Any) -> tuple[float, float]:
    """From the files to the end of the first pass; and the best of the later passes."""
    start = perf_counter()
    columns = Columns.to_fit(model)
    with thread_pool(THREADS) as pool, open_backend(files, columns, pool, client, None, None) as backend:
        design, outcomes = backend.layout.design(), backend.layout.coding.outcomes
        problem = Problem(design, outcomes.causes.index(outcomes.fitted[0]))
        one_pass = partial(backend.evaluate, problem, np.full(design.size, 0.01))
        one_pass()
        return perf_counter() - start, best_time(one_pass, least_runs=5)
