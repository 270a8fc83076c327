"""Refuse to work in a process that was forked after polars had started its threads. A query would never end."""

import os
import sys
import threading
from contextlib import suppress
from functools import cache
from pathlib import Path

PATIENCE_SECONDS = 4.0  # for queries that take milliseconds
FORKED_WITHOUT_EXEC = 0x40  # among the flags in Linux's /proc/self/stat

_importer = os.getpid()


def refuse_fork() -> None:
    if _is_stuck(os.getpid()):
        raise RuntimeError(
            "This process was forked from one that had already used polars, which would hang. Start workers "
            "with multiprocessing.get_context('spawn'), or run the fits in threads."
        )


@cache
def _is_stuck(process: int) -> bool:
    """polars does not say whether it has started its threads, so a forked process tries them."""
    if not _was_forked():
        return False
    import polars  # noqa: F401  (the time that this takes is not the trial's)

    trial = threading.Thread(target=_use_every_pool, daemon=True)
    trial.start()
    trial.join(PATIENCE_SECONDS)
    return trial.is_alive()


def _was_forked() -> bool:
    """The parent may never have imported bvcr."""
    if os.getpid() != _importer:
        return True
    workers = sys.modules.get("multiprocessing")
    if workers and workers.parent_process() and workers.get_start_method(allow_none=True) == "fork":
        return True
    with suppress(OSError, ValueError, IndexError):
        return bool(
            int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6]) & FORKED_WITHOUT_EXEC
        )
    return False


def _use_every_pool() -> None:
    """Each engine has threads of its own, and so has reading."""
    import polars as pl

    query = pl.scan_csv(b"a,b\n2,1\n1,2\n").group_by("a").agg(pl.sum("b")).sort("a")
    query.collect(engine="in-memory")
    query.collect(engine="streaming")
