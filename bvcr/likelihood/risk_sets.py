"""A block of event times with its rows, and its risk sets at given parameters."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add

import numpy as np

from bvcr.cohort.sort import Cohort
from bvcr.kernels.covariates import Covariates
from bvcr.kernels.times import Ties, resolve_ties
from bvcr.likelihood.fragments import ShiftedSums, rescaled
from bvcr.likelihood.lingering import Layer
from bvcr.likelihood.spans import Spans
from bvcr.likelihood.sweep import Effects, Sweep
from bvcr.likelihood.tiles import Tile
from bvcr.likelihood.timeline import Cut, Timeline
from bvcr.likelihood.times import Times
from bvcr.runtime.buffers import empty
from bvcr.runtime.lazy import lazy
from bvcr.runtime.threads import Mapper

SMALLEST_SUM = 1e-285  # below it, risks that underflowed could matter


class OutOfRange(ArithmeticError):
    """A stratum's risks span more than floating point can hold."""


@dataclass(frozen=True)
class EventTile:
    """One tile of a block, and its events."""

    at_risk: Tile
    events: np.ndarray  # the tile's rows whose event is in the block
    weights: np.ndarray  # of those rows

    @property
    def event_times(self) -> np.ndarray:
        return self.at_risk.high[self.events] - 1

    @property
    def event_rows(self) -> np.ndarray:
        """In the cohort."""
        rows = self.at_risk.rows
        return rows.start + self.events if isinstance(rows, slice) else rows[self.events]

    @lazy
    def pooled(self) -> Tile:
        return self.at_risk.pooled()

    @lazy
    def tied(self) -> Tile:
        """The tile with just the event rows, each at risk at just its own time."""
        low = self.at_risk.high.copy()
        low[self.events] -= 1
        return self.at_risk.narrowed(low)


class Block:
    """Times whose terms of the likelihood can be computed with no others."""

    def __init__(
        self,
        cut: Cut,
        cohort: Cohort,
        covariates: Covariates,
        timeline: Timeline,
        spans: Spans,
        efron: bool,
        lingering: Sequence[Layer],
        run: Mapper,
    ) -> None:
        self.spans, self.cut, self.range = spans, cut, cut.times
        self.times = Times(timeline.time[cut.times], timeline.stratum[cut.times], spans)
        self.parts = list(
            run(lambda rows: self._part(rows, cut.times, cohort, covariates, timeline), cut.tiles)
        )
        no_events = np.empty(0, dtype=np.int64), np.empty(0)
        self.parts += [
            EventTile(tile, *no_events) for layer in lingering for tile in layer.tiles(cut, self.times)
        ]
        self.leads = timeline.leads
        if timeline.tally:
            self.events, self.weight = timeline.tally.events, timeline.tally.weight
        else:
            event_times = np.concatenate([part.event_times for part in self.parts])
            self.events = np.bincount(event_times)
            self.weight = np.bincount(event_times, np.concatenate([part.weights for part in self.parts]))
        self.efron = efron and bool(self.events.max() > 1)

    def tiles(self, effects: Effects, run: Mapper, by_row: bool) -> list[Tile]:
        """`by_row` keeps twins apart, so that the sweeps give each row its own integrals."""
        by_row = by_row or effects.by_row is not None
        return list(run(lambda part: part.at_risk if by_row else part.pooled, self.parts))

    def _part(
        self, rows: slice, times: slice, cohort: Cohort, covariates: Covariates, timeline: Timeline
    ) -> EventTile:
        low, high = (
            (bound[rows] - times.start).clip(0, self.times.count) for bound in (timeline.low, timeline.high)
        )
        events = np.flatnonzero(timeline.event[rows] & (low < high) & (timeline.high[rows] <= times.stop))
        base = np.broadcast_to(0.0, len(low)) if cohort.offset is None else cohort.offset[rows]
        if cohort.weight is not None:
            base = base + np.log(cohort.weight[rows])
        tile = Tile(rows, covariates.between(rows), base, low, high, self.times)
        return EventTile(tile, events, cohort.weights(rows.start + events))


def gather_all(tiles: list[Tile], effects: Effects, run: Mapper) -> tuple[list[Sweep], ShiftedSums]:
    """Sweep tiles that share their times. Returns the sweeps, and the one table of their total sums."""

    def sweep_and_gather(tile: Tile) -> tuple[Sweep, ShiftedSums]:
        sweep = Sweep(tile, effects)
        return sweep, ShiftedSums(sweep.shift, (sweep.gather(),))

    results = run(sweep_and_gather, tiles)
    first, total = next(results)
    sweeps = [first]
    for sweep, more in results:
        sweeps.append(sweep)
        total += more
    return sweeps, total


def gather_block(
    block: Block, effects: Effects, run: Mapper, by_row: bool = False
) -> tuple[list[Sweep], list[Sweep], ShiftedSums]:
    """The sweeps of the rows at risk and, for Efron's method, of the tied rows; and a table of sums for each kind."""
    sweeps, total = gather_all(block.tiles(effects, run, by_row), effects, run)
    if not block.efron:
        return sweeps, [], total
    tied_sweeps, tied = gather_all([part.tied for part in block.parts], effects, run)
    tables = *total.tables, rescaled(tied.tables[0], tied.shift, total.shift)
    return sweeps, tied_sweeps, ShiftedSums(total.shift, tables)


class RiskSets:
    """The sums over a block's risk sets, with ties resolved.

    The block has T times, sorted by stratum and time. A table's row is `Spans.width` long: the design's slots v,
    then padding, and last the constant 1. A risk is weight · exp(η − shift).

    sweeps       one for each of the block's tiles, in their order
    shift        (T,) on the scale of η; zero unless the risks would overflow
    sums         (T, width): Σ risk · (v, 1) over the rows at risk, that is S_1 before the time factors, and S_0
    risk_sum     (T,): S_0
    ties         (T,) each
    tied_sweeps  as `sweeps`, of the event rows at their own times; empty for Breslow's method
    contrast     (T, width): Efron's Δ times S_0; None for Breslow's method
    """

    def __init__(
        self,
        block: Block,
        effects: Effects,
        run: Mapper,
        by_row: bool = False,
        total: ShiftedSums | None = None,
    ) -> None:
        """`by_row` is as for `Block.tiles`. A fragment needs the `total` of `gather_block` over its stratum."""
        self.block = block
        if total is None:
            self.sweeps, self.tied_sweeps, total = gather_block(block, effects, run, by_row)
        else:
            sweep, tied_parts = partial(Sweep, effects=effects), block.parts if block.efron else []
            self.sweeps = list(run(sweep, block.tiles(effects, run, by_row)))
            self.tied_sweeps = list(run(sweep, [part.tied for part in tied_parts]))
        self.shift, (self.sums, *tied) = total.shift, total.tables
        self.risk_sum = self.sums[:, -1].copy()
        if not (self.risk_sum.min() > SMALLEST_SUM and self.risk_sum.max() < np.inf):
            raise OutOfRange
        self.ties = Ties(*empty(len(Ties._fields), block.times.count))
        self.contrast = self._contrast(self.sums, tied)
        tied_sum, count = np.zeros(block.times.count), np.ones_like(block.events)
        if tied:
            tied_sum, count = tied[0][:, -1].copy(), block.events
        resolve_ties(self.risk_sum, tied_sum, count, block.weight, self.ties)

    def _contrast(self, sums: np.ndarray, tied: Sequence[np.ndarray]) -> np.ndarray | None:
        return sums * (tied[0][:, -1] / self.risk_sum)[:, None] - tied[0] if tied else None

    def log_sum(self) -> float:
        """Σ log S_0 over the events; 0 for a fragment that does not lead."""
        return float(self.ties.log_sum.sum() + self.block.weight @ self.shift) if self.block.leads else 0.0

    def corrected_sums(self, correction: np.ndarray) -> np.ndarray:
        """S_0 · (U + correction · Δ)."""
        return self.sums if self.contrast is None else self.sums + correction[:, None] * self.contrast

    def means(self, correction: np.ndarray | None = None) -> np.ndarray:
        """U + correction · Δ."""
        return (self.sums if correction is None else self.corrected_sums(correction)) / self.risk_sum[:, None]

    def gather(
        self, values: Callable[[slice | np.ndarray], Covariates], run: Mapper, width: int = 0
    ) -> np.ndarray:
        """As the tables of `gather_block`, on this `shift`, of the values that are given for a tile's rows."""

        def of_part(index: int) -> np.ndarray:
            own = values(self.sweeps[index].tile.rows)
            sweeps = self.sweeps[index], *self.tied_sweeps[index : index + 1]
            return np.array([rescaled(each.gather(own, width), each.shift, self.shift) for each in sweeps])

        return reduce(add, run(of_part, range(len(self.sweeps))))

    def gathered_increments(
        self, tables: np.ndarray, convert: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """`mean_increments` of what `gather` gave."""
        sums, *tied = tables
        return self.mean_increments(sums, self._contrast(sums, tied), convert)

    def mean_increments(
        self, sums: np.ndarray, contrast: np.ndarray | None, convert: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """The tables whose `increments` integrate the risk sets' mean of these sums, once converted, over dΛ."""
        ties, means = self.ties, convert(sums / self.risk_sum[:, None])
        shared = ties.hazard[:, None] * means
        if contrast is None:
            return shared, None
        contrast = convert(contrast / self.risk_sum[:, None])
        shared += ties.hazard_correction[:, None] * contrast
        return shared, ties.spared_hazard[:, None] * means + ties.spared_correction[:, None] * contrast

    def increments(
        self, index: int, shared: np.ndarray, spared: np.ndarray | None
    ) -> Iterator[tuple[Sweep, np.ndarray]]:
        """The sweeps of one part with the tables to integrate: `shared` by all, less `spared` for tied rows."""
        sweep = self.sweeps[index]
        yield sweep, rescaled(shared, sweep.shift, self.shift)
        if spared is not None:
            sweep = self.tied_sweeps[index]
            yield sweep, rescaled(-spared, sweep.shift, self.shift)
