"""A table with a one-cause model, and what it costs to fit."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import polars as pl

import bvcr
from benchmarks.measure import best_time, in_fresh_process, peak_gigabytes, reset_peak

THREADS = 2
WARM_UP_ROWS = 20_000
ROWS = {"readmission": 436_745, "destination": 544_677, "continuous": 1_000_000, "registry": 100_000}
CAUSES: dict[str, str | int] = {
    "readmission": "readmission",
    "destination": "home",
    "continuous": 1,
    "registry": 1,
}


@dataclass(frozen=True)
class Case:
    table: pl.DataFrame
    model: bvcr.Model
    cause: str | int

    def changed(self, *columns: pl.Expr | pl.Series, **arguments: Any) -> "Case":
        """The case with these columns added or replaced, and these arguments of the model."""
        return Case(self.table.with_columns(*columns), replace(self.model, **arguments), self.cause)

    def constant(self) -> "Case":
        """With no varying term."""
        return self.changed(varying=(), modifier=None, fixed=[*self.model.varying, *self.model.fixed])

    def fit(self, penalty: Any = None, threads: int = THREADS) -> "bvcr.Fit":
        return self.model.fit(self.table, penalty=penalty, threads=threads, progress=False)

    def fit_seconds(self) -> float:
        """From the table in memory to the unpenalized result, with the kernels compiled."""
        return best_time(self.fit)


def workload(name: str, rows: int | None = None) -> Case:
    table = pl.concat(bvcr.simulate.pieces(name, rows or ROWS[name]))
    return Case(table, replace(bvcr.simulate.model(name), causes=[CAUSES[name]]), CAUSES[name])


@dataclass(frozen=True)
class Footprint:
    """An action's result, and its process's gigabytes before it (libraries and table) and at the peak."""

    result: Any
    before: float
    peak: float


def footprint(name: str, action: Callable[[Case], Any], rows: int | None = None) -> Footprint:
    """Apply `action` to a workload in a fresh process. The action and its result must pickle."""
    workload(name, WARM_UP_ROWS).fit()  # leaves the compiled kernels on disk
    return in_fresh_process(_footprint, name, action, rows)


def fit_once(case: Case) -> None:
    case.fit()


def _footprint(name: str, action: Callable[[Case], Any], rows: int | None) -> Footprint:
    workload(name, WARM_UP_ROWS).fit()
    case = workload(name, rows)
    reset_peak()
    before = peak_gigabytes()
    result = action(case)
    return Footprint(result, before, peak_gigabytes())
