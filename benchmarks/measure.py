"""Wall time, and peak memory as Linux counts it."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

GIGABYTE = 1e9
MOST_RUNS = 7
REPEAT_SECONDS = 3.0

Result = TypeVar("Result")


def timed(call: Callable[[], Result]) -> tuple[float, Result]:
    start = time.perf_counter()
    result = call()
    return time.perf_counter() - start, result


def best_time(call: Callable[[], object], least_runs: int = 2) -> float:
    """The shortest of several runs. The first may load or compile kernels, so it uses none of the time allowed."""
    seconds: list[float] = []
    while len(seconds) < least_runs or (len(seconds) < MOST_RUNS and sum(seconds[1:]) < REPEAT_SECONDS):
        seconds.append(timed(call)[0])
    return min(seconds)


def in_turns(turns: int, **calls: Callable[[], object]) -> dict[str, list[float]]:
    """Each call's seconds, taken in turns because the machine's speed drifts. A first, untimed turn warms them up."""
    seconds = [[timed(call)[0] for call in calls.values()] for _ in range(turns + 1)]
    return {name: [turn[position] for turn in seconds[1:]] for position, name in enumerate(calls)}


def proc_field(file: str, name: str) -> str:
    """A value from a `name: value` file under /proc, or nothing."""
    lines = (line.partition(":") for line in Path("/proc", file).read_text().splitlines())
    return next((value.strip() for key, _, value in lines if key.strip() == name), "")


def peak_gigabytes() -> float:
    """This process's peak resident memory. Unlike `ru_maxrss`, it is not inherited from the parent."""
    return int(proc_field("self/status", "VmHWM").split()[0]) * 1024 / GIGABYTE


def reset_peak() -> None:
    """Lower the peak to what is resident now."""
    Path("/proc/self/clear_refs").write_text("5")


def in_fresh_process(function: Callable[..., Result], *arguments: Any) -> Result:
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()
