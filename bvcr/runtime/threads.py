"""A thread pool whose results come back in order, so that sums do not depend on the thread count."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from bvcr.model.arguments import whole_number
from bvcr.runtime import buffers

Mapper = Callable[..., Iterator[Any]]  # like the built-in `map` over one iterable, which is one itself


def usable_cores() -> int:
    """The cores that this process may use, within its affinity and its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        cores = min(cores, -(-int(quota) // int(period)))
    return cores


@cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (it loads a BLAS of its own, which the controller must see)

    return ThreadpoolController().select(user_api="blas")


class _SerialBlas:
    """Holds BLAS to one thread while any pool is open, since the pools already fill the cores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._pools = 0

    def __enter__(self) -> None:
        with self._lock:
            if self._pools == 0:
                self._limiter = _blas().limit(limits=1)
            self._pools += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._pools -= 1
            if self._pools == 0:
                self._limiter.restore_original_limits()


_serial_blas = _SerialBlas()


@contextmanager
def thread_pool(threads: int | None = None) -> Iterator[Mapper]:
    """Yield a `map` that runs on `threads` threads and stays only a few tasks ahead of its reader."""
    count = usable_cores() if threads is None else whole_number(threads, "threads", 1, 4096)
    executor = ThreadPoolExecutor(count, thread_name_prefix="bvcr")

    def ordered_map(function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
        tasks = list(items)
        if count == 1 or len(tasks) == 1:
            yield from map(function, tasks)
            return
        running: deque[Future[Any]] = deque()
        for task in tasks:
            running.append(executor.submit(function, task))
            if len(running) > 3 * count:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()

    buffers.keep_freed_pages()
    with _serial_blas:
        try:
            yield ordered_map
        finally:
            executor.shutdown(cancel_futures=True)
            buffers.release()
