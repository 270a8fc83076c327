"""Sums over each group's rows in one shard, through the likelihood's own sweeps."""

from collections.abc import Callable

import numpy as np

from bvcr.cohort.sort import Cohort
from bvcr.kernels.covariates import Covariates
from bvcr.kernels.padding import LANES, pad_columns, padded
from bvcr.kernels.scores import add_columns, add_group_slots, add_rows
from bvcr.likelihood.partial import PartialLikelihood
from bvcr.likelihood.residuals import in_parameters
from bvcr.likelihood.risk_sets import RiskSets
from bvcr.runtime.buffers import zeros
from bvcr.runtime.threads import Mapper

Increments = tuple[np.ndarray, np.ndarray | None]  # the tables that `RiskSets.increments` takes
# Of one tile: it adds each row's share to out[target[row]].
TileTask = Callable[[int, np.ndarray, np.ndarray], None]


class Division:
    """A cohort's rows in `count` parts. A tile sums into just the parts that it holds."""

    def __init__(self, codes: np.ndarray, count: int) -> None:
        self.codes, self.count = codes, count
        self._by_tile: dict[tuple[int, int], tuple[np.ndarray, np.ndarray]] = {}

    def of(self, rows: slice | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The parts that a tile's rows hold, and each row's position among them."""
        assert isinstance(rows, slice)
        if (key := (rows.start, rows.stop)) not in self._by_tile:
            present = np.bincount(self.codes[rows], minlength=self.count) > 0
            target = (np.cumsum(present) - 1).astype(np.uint32)[self.codes[rows]]
            self._by_tile[key] = np.flatnonzero(present), target
        return self._by_tile[key]


class Groups:
    """The rows by group, and by *cell*: a group's rows in one stratum. A cell's key is stratum · count + group."""

    def __init__(self, cohort: Cohort, count: int, stratified: bool) -> None:
        assert cohort.group is not None
        self.by_group = self.by_cell = Division(cohort.group, count)
        self.cell_keys = np.arange(count)
        if stratified:
            self.cell_keys, cell = np.unique(
                cohort.stratum.astype(np.int64) * count + cohort.group, return_inverse=True
            )
            self.by_cell = Division(cell, len(self.cell_keys))


class GroupSums:
    """The risk sets at given parameters, of a likelihood with the effects. All are kept, for several products."""

    def __init__(self, likelihood: PartialLikelihood, params: np.ndarray, groups: Groups) -> None:
        self.likelihood, self.groups = likelihood, groups
        self.sets = list(likelihood.over_risk_sets(params, lambda sets, _: sets))
        self.loglik = likelihood.event_sum(params) - sum(each.log_sum() for each in self.sets)

    def expected(self, bins: np.ndarray, width: int) -> np.ndarray:
        """Each cell's expected events in each bin of its stratum's times: (cells, width)."""

        def increments(sets: RiskSets, run: Mapper) -> Increments:
            tables = zeros(2, sets.block.times.count, padded(width))
            at = np.arange(tables.shape[1]), bins[sets.block.range]
            tables[0][at], tables[1][at] = sets.ties.hazard, sets.ties.spared_hazard
            return tables[0], tables[1] if sets.block.efron else None

        return self._integrate(increments, self.groups.by_cell, width)

    def gather(self, values: np.ndarray) -> np.ndarray:
        """A fragment's share of what `of_means` needs of its stratum."""
        return (
            self._gather(self.sets[0], pad_columns(values), self.likelihood.run) if self.sets else np.empty(0)
        )

    def _gather(self, sets: RiskSets, table: np.ndarray, run: Mapper) -> np.ndarray:
        codes = self.groups.by_group.codes
        return sets.gather(lambda rows: Covariates.of(table.take(codes[rows], axis=0)), run)

    def of_means(self, values: np.ndarray, gathered: np.ndarray | None) -> np.ndarray:
        """For each group, Σ over its expected events of the risk set's mean of `values`. Both are (groups, m)."""
        table = pad_columns(values)

        def increments(sets: RiskSets, run: Mapper) -> Increments:
            sums = self._gather(sets, table, run) if gathered is None else gathered
            return sets.gathered_increments(sums, lambda means: means[:, : table.shape[1]].copy())

        return self._integrate(increments, self.groups.by_group, values.shape[1])

    def residual_means(
        self, values: np.ndarray, gathered: np.ndarray | None, division: Division
    ) -> np.ndarray:
        """For each part, Σ over its events, less its expected ones, of the risk set's mean of the groups' `values`."""
        table = pad_columns(values)
        width = table.shape[1]

        def prepare(sets: RiskSets, run: Mapper) -> TileTask:
            sums = self._gather(sets, table, run) if gathered is None else gathered
            tables = sets.gathered_increments(sums, lambda means: -means[:, :width])
            at_event = sums[0] / sets.risk_sum[:, None]
            if sets.block.efron:
                contrast = at_event * sums[1][:, -1:] - sums[1]
                at_event += contrast * (sets.ties.correction / sets.risk_sum)[:, None]

            def add(index: int, target: np.ndarray, out: np.ndarray) -> None:
                part = sets.block.parts[index]
                add_rows(
                    part.weights[:, None] * at_event[part.event_times, :width],
                    target[part.events].astype(np.int64),
                    out,
                )
                for sweep, increments in sets.increments(index, *tables):
                    sweep.integrate(increments, out, target)

            return add

        return self._total(prepare, division, width)[:, : values.shape[1]]

    def cross_information(self) -> np.ndarray:
        """The (groups, P) block of the information: Σ over a group's expected events of L − U."""
        design, spans = self.likelihood.design, self.likelihood.spans
        functions = padded(int(design.time_function.max(initial=0)) + 1)
        exposure = spans.width + (design.slot - spans.constants) * functions + design.time_function
        columns = np.where(design.slot < spans.constants, design.slot, exposure)

        def prepare(sets: RiskSets, run: Mapper) -> TileTask:
            block, ties = sets.block, sets.ties
            of_means = sets.mean_increments(
                sets.sums, sets.contrast, lambda means: -in_parameters(block, means)
            )
            shared = ties.hazard[:, None] * block.times.functions
            spared = ties.spared_hazard[:, None] * block.times.functions if block.efron else None

            def add(index: int, target: np.ndarray, out: np.ndarray) -> None:
                integrals = zeros(len(target), functions)
                for sweep, table in sets.increments(index, shared, spared):
                    sweep.integrate(table, integrals)
                sums = zeros(len(out), spans.width + spans.exposures * functions + LANES)
                covariates = sets.sweeps[index].tile.covariates
                add_group_slots(covariates, integrals, target, spans.constants, spans.width, sums)
                add_columns(sums, columns, out)
                for sweep, table in sets.increments(index, *of_means):
                    sweep.integrate(table, out, target)

            return add

        return self._total(prepare, self.groups.by_group, padded(design.size))[:, : design.size]

    def _integrate(
        self, increments: Callable[[RiskSets, Mapper], Increments], division: Division, width: int
    ) -> np.ndarray:
        def prepare(sets: RiskSets, run: Mapper) -> TileTask:
            tables = increments(sets, run)

            def add(index: int, target: np.ndarray, out: np.ndarray) -> None:
                for sweep, table in sets.increments(index, *tables):
                    sweep.integrate(table, out, target)

            return add

        return self._total(prepare, division, padded(width))[:, :width]

    def _total(
        self, prepare: Callable[[RiskSets, Mapper], TileTask], division: Division, width: int
    ) -> np.ndarray:
        """The tiles' sums are added in a fixed order, so the threads change no bit."""

        def of_block(sets: RiskSets, run: Mapper) -> list[tuple[np.ndarray, np.ndarray]]:
            task = prepare(sets, run)

            def of_tile(index: int) -> tuple[np.ndarray, np.ndarray]:
                present, target = division.of(sets.sweeps[index].tile.rows)
                task(index, target, out := zeros(len(present), width))
                return out, present

            return list(run(of_tile, range(len(sets.sweeps))))

        total = zeros(division.count, width)
        for shares in self.likelihood.over_kept(self.sets, of_block):
            for out, present in shares:
                add_rows(out, present, total)
        return total
