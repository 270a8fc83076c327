"""The events' Schoenfeld residuals for cells of a modifier, summed within cells of time.

They give the score for any coarse surface that the model lacks and, by their outer products, its variance. That
takes one sweep, in which only the exposed rows' risks change with time.
"""

from dataclasses import dataclass
from functools import reduce
from operator import add

import numpy as np

from bvcr.design.terms import Term
from bvcr.kernels.covariates import Covariates
from bvcr.kernels.narrow_gram import HELD_LINES, STRIP, add_narrow_grams
from bvcr.kernels.padding import padded
from bvcr.kernels.scores import fill_cell_residuals, find_cells
from bvcr.likelihood.fragments import ShiftedSums
from bvcr.likelihood.risk_sets import RiskSets
from bvcr.likelihood.shard import Problem, Shard
from bvcr.reading.roles import Role, Wanted
from bvcr.runtime.buffers import zeros
from bvcr.runtime.threads import Mapper


@dataclass(frozen=True)
class Screen:
    """An event's line holds its residuals for the `slots`, then those for the modifier's cells, and then 1."""

    term: Term  # one that has the modifier
    slots: tuple[int, ...]
    cuts: tuple[float, ...]  # between the modifier's cells
    time_cuts: tuple[float, ...]

    @property
    def cells(self) -> int:
        return len(self.cuts) + 1

    @property
    def width(self) -> int:
        return len(self.slots) + self.cells + 1


def cell_sums(
    shard: Shard,
    problem: Problem,
    params: np.ndarray,
    effects: np.ndarray | None,
    total: ShiftedSums | None,
    screen: Screen,
) -> np.ndarray:
    """A round for fragments alone: each cell's share of the risks, at each of the stratum's times."""
    cells, likelihood = _cells(shard, problem, screen), shard.likelihood(problem, total, effects)
    found = likelihood.over_risk_sets(
        params, lambda sets, run: _gather(sets, cells, screen, run), by_row=True
    )
    return next(found, np.empty(0))


def screened_products(
    shard: Shard,
    problem: Problem,
    params: np.ndarray,
    effects: np.ndarray | None,
    total: ShiftedSums | None,
    screen: Screen,
    gathered: np.ndarray | None,
) -> np.ndarray:
    """(time cells, width, width): Σ weight · line line′ over the events, on and below the diagonal."""
    cells, slots = _cells(shard, problem, screen), np.array(screen.slots, dtype=np.uint32)
    count, width = len(screen.time_cuts) + 1, padded(screen.width)

    def of_block(sets: RiskSets, run: Mapper) -> np.ndarray:
        by_cell = _gather(sets, cells, screen, run) if gathered is None else gathered
        time_cell = np.searchsorted(screen.time_cuts, sets.block.times.time, side="right").astype(np.uint16)
        products = zeros(count, width, padded(width, STRIP))
        for part in sets.block.parts:
            times, lines = part.event_times, zeros(len(part.events), width)
            events = part.events, times, cells[part.event_rows]
            sums, spare = (sets.sums, by_cell), zeros(1, sets.sums.shape[1])
            fill_cell_residuals(part.at_risk.covariates, *events, slots, screen.cells, *sums, spare, lines)
            order = np.argsort(time_cell[times], kind="stable")
            bounds = np.append(0, np.bincount(time_cell[times], minlength=count).cumsum())
            held = zeros(HELD_LINES, products.shape[2])
            add_narrow_grams(order, bounds, lines, np.sqrt(part.weights), held, products)
        return products[:, : screen.width, : screen.width]

    blocks = shard.likelihood(problem, total, effects).over_risk_sets(params, of_block, by_row=True)
    return reduce(add, blocks, np.zeros((count, screen.width, screen.width)))


def _cells(shard: Shard, problem: Problem, screen: Screen) -> np.ndarray:
    """In the cohort's order."""

    def build() -> np.ndarray:
        values = shard.arrays(problem.design, [screen.term])[Wanted(str(screen.term.modifier), Role.AXIS).key]
        cells = np.empty(len(values), dtype=np.uint16)
        find_cells(np.array(screen.cuts), np.array(values, dtype=float), cells)
        return cells.take(shard.cohort.order)

    return shard.recall_passing("cells", (screen.term.modifier, screen.cuts), build)


def _gather(sets: RiskSets, cells: np.ndarray, screen: Screen, run: Mapper) -> np.ndarray:
    return sets.gather(lambda rows: Covariates.one_of(cells[rows]), run, padded(screen.cells + 1))[0]
