"""Cumulative incidences or times lost of a population's curves, with their derivatives, a chunk at a time."""

from collections.abc import Iterator

import numpy as np

from bvcr.estimation.estimate import Estimate
from bvcr.estimation.record import FitRecord
from bvcr.kernels.incidence import accumulate
from bvcr.kernels.influence import Derivatives, WeightedSums, differentiate
from bvcr.kernels.padding import LANES, padded
from bvcr.kernels.pooled import can_pool, pool
from bvcr.kernels.slopes import Entries, Running
from bvcr.kernels.strides import Blocks, Hazards, Predictor, Rows, Trajectory
from bvcr.model.arguments import one_of
from bvcr.notes import Note
from bvcr.prediction.baseline import release_pages
from bvcr.prediction.blocks import BlockTrees
from bvcr.prediction.cautions import warn_of_estimates, warn_of_hidden_events
from bvcr.prediction.population import Given, Population
from bvcr.prediction.steps import Steps
from bvcr.runtime.buffers import empty
from bvcr.runtime.threads import Mapper

MEASURES = ("incidence", "time_lost")
CHUNK_VALUES = 2**20  # the size of a task's largest buffer
# A task takes a share of the rows, within bounds that pay for its set-up and keep its rows in the cache.
CHUNKS, FEWEST_CHUNK_ROWS, CHUNK_ROWS = 16, 512, 8_192
RIVAL_TOLERANCE = 1e-4  # two equally good fits whose hazards differ by more than this share disagree

UNDETERMINED = Note.of(
    "Some risks depend on an effect that the fitted data did not identify (aliased), and are left blank.",
    code="aliased",
)
NO_SUMS = WeightedSums(np.empty(0), np.empty((0, 0)), np.empty((0, 0, 0)))


def check_measure(measure: object) -> str:
    return one_of(measure, "measure", MEASURES)


class Curves:
    """The fitted hazards in some strata, up to the last of `times`.

    The *measure* is the cumulative incidence, or with `time_lost` its integral. Arrays are (curves, times,
    causes) unless stated.
    """

    def __init__(
        self,
        fitted: FitRecord,
        strata: np.ndarray,
        times: np.ndarray,
        run: Mapper,
        given: Given = None,
        time_lost: bool = False,
    ) -> None:
        self.steps = steps = Steps(fitted, strata, times[-1])
        self.causes, self.time_lost = len(fitted.causes), time_lost
        self._channels = self.causes * (2 if time_lost else 1)
        self._rounding = fitted.data.rounding
        cuts = times if given is None or given == "entry" else np.union1d(times, [given])
        self._trees = BlockTrees(steps, self._rounding.reach(cuts))
        self._hazards = steps.hazards()
        self._blocks = self._trees.blocks(steps.estimates, self._hazards, run)
        self._rival, self._further = (
            rival and (rival[1], self._trees.blocks(*rival, run))
            for rival in map(steps.rival, (_idle_directions, _infinite_directions))
        )
        for each in steps.baselines:
            release_pages(each)
        warn_of_estimates(fitted, aliased=any(each.means is None for each in steps.baselines))
        warn_of_hidden_events(fitted)

    def entries(self, run: Mapper) -> Entries:
        return self._trees.entries(self._hazards, self._blocks, run)

    @property
    def gradient_size(self) -> int:
        """The values that a task's workspace holds for each time."""
        return self.causes**2 * (self.steps.parameters + self._channels)

    def chunks(
        self, population: Population, values_per_curve: int, within: slice | None = None
    ) -> list[slice]:
        """Of whole curves: all of them, or those `within` a range."""
        within = within or slice(0, len(population))
        rows = population.rows_of(within)
        by_size = CHUNK_VALUES // max(values_per_curve, self.causes * self.steps.slots)
        share = max(-((rows.start - rows.stop) // CHUNKS), FEWEST_CHUNK_ROWS)
        wanted = np.arange(rows.start, rows.stop, max(min(share, CHUNK_ROWS, by_size), 1))
        bounds = np.unique(np.append(np.searchsorted(population.first, wanted), within.stop))
        return list(map(slice, bounds[:-1].tolist(), bounds[1:].tolist()))

    def rows(self, population: Population, chunk: slice, times: np.ndarray, pooled: bool = False) -> Rows:
        """`pooled` says that only the curves' sum is wanted, whose error `by_group` completes."""
        steps, rows = self.steps, population.rows_of(chunk)
        encoded = {
            key: each.between(rows).toarray(steps.slots) for key, each in population.covariates.items()
        }
        slots, offset = (
            np.stack([encoded[design.encoding] for design in steps.designs]),
            population.offset[rows],
        )
        stratum, opens = population.stratum[rows], steps.rank(population.opens[rows])
        ranks = np.minimum(steps.rank(times), steps.rank(population.closes[rows])[:, None])
        first = population.first[chunk.start : chunk.stop + 1] - rows.start
        return Rows(
            first=first,
            order=self._order(slots[:, first[:-1]], offset[first[:-1]], stratum[first[:-1]])
            if len(self._trees.bounds)
            else np.arange(len(first) - 1),
            slots=slots,
            offset=np.tile(offset, (self.causes, 1)),
            start=steps.locate(stratum, opens),
            ends=steps.locate(stratum[:, None], np.maximum(ranks, opens[:, None])),
            times=times,
            unseen=np.zeros(len(first) - 1, dtype=bool),
        )

    def _order(self, slots: np.ndarray, offset: np.ndarray, stratum: np.ndarray) -> np.ndarray:
        """By stratum and by the part of the risk that is constant in time, which mostly decides a curve's blocks."""
        levels = np.einsum("crs,cs->cr", slots, self._hazards.constant)
        return np.lexsort((levels.max(axis=0) + offset, stratum))

    def values(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The measure and the cumulative hazards; NaN where an equally good fit would give others."""
        measure, hazard = self._accumulate(self._hazards, self._blocks, rows)
        self._finish(rows, measure, hazard)
        return measure, hazard

    def derivatives(self, rows: Rows, entries: Entries, sums: WeightedSums = NO_SUMS) -> Derivatives:
        """With the same values as `values`. Adds to any `sums`, and then may leave out the variances."""
        shape, path = (len(rows.first) - 1, len(rows.times)), self._path(rows)
        hazard, measure, variance = np.zeros((3, *shape, self.causes))
        out = Derivatives(hazard, measure, variance, np.full((*shape, 2), np.nan))
        if can_pool(self._blocks, rows, path, sums):
            pool(self._hazards, entries, self.steps.whitened, rows, self._predictor(), path, out, sums)
        else:
            model = self._hazards, self._trees.runs, self._blocks, entries, self.steps.whitened
            differentiate(*model, rows, self._predictor(), path, self._running(path), out, sums)
        self._finish(rows, measure, hazard)
        return out

    def unbounded(self, rows: Rows) -> np.ndarray | bool:
        """Whether a cause's measure or hazard would be another had the solver gone further towards infinity."""
        if self._further is None:
            return False
        further, here = (
            self._accumulate(*each, rows) for each in (self._further, (self._hazards, self._blocks))
        )
        return _differ(further[0], here[0]) | _differ(further[1], here[1])

    def by_group(
        self, population: Population, weight: np.ndarray, times: np.ndarray, run: Mapper
    ) -> list[np.ndarray]:
        """For each cause that has a frailty, the derivatives of the curves' weighted sum by its groups' effects."""
        return []

    def by_entry(self, entries: Entries, by_line: np.ndarray) -> np.ndarray:
        return self._trees.by_entry(self._hazards, self._blocks, entries, by_line)

    def _accumulate(self, hazards: Hazards, blocks: Blocks, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        measure, hazard = np.zeros((2, len(rows.first) - 1, len(rows.times), self.causes))
        accumulate(
            hazards, self._trees.runs, blocks, rows, self._predictor(), self._path(rows), hazard, measure
        )
        return measure, hazard

    def _finish(self, rows: Rows, measure: np.ndarray, hazard: np.ndarray) -> None:
        if self.time_lost:  # an event at the asked time itself has cost no time yet
            measure[measure <= np.minimum(hazard, 1) * self._rounding.error(rows.times)[:, None]] = 0.0
        else:
            np.minimum(measure, 1.0, out=measure)
        if self._rival is not None:
            rival = self._accumulate(*self._rival, rows)[1]
            differ = _differ(rival, hazard).any(axis=2)
            measure[differ] = hazard[differ] = np.nan

    def _predictor(self) -> Predictor:
        exposures = self.causes * self.steps.exposures
        return Predictor(
            level=np.empty(self.causes),
            first=np.empty(self.causes + 1, dtype=np.uint64),
            exposure=np.empty(exposures, dtype=np.int64),
            value=np.empty(exposures),
            lanes=np.empty(LANES),
        )

    def _path(self, rows: Rows) -> Trajectory:
        """With room for a curve that takes every step singly. What no curve reaches is never touched."""
        strides = np.add.reduceat(rows.ends[:, -1] - rows.start, rows.first[:-1]).max() + LANES
        causes, sums = self.causes, self.causes + self._channels
        return Trajectory(
            channels=self._channels,
            source=np.empty(strides, dtype=np.int64),
            survival=np.empty(strides),
            log_hazard=np.empty((causes, strides)),
            hazard=np.empty((causes, strides)),
            whole=np.empty(strides),
            gain=np.zeros((strides, padded(self._channels))),
            rates=np.empty((strides, causes * LANES)),
            slope=np.empty(strides),
            marks=np.empty((len(rows.times), np.diff(rows.first).max()), dtype=np.int64),
            sums=np.empty(sums),
            totals=np.empty((len(rows.times), sums)),
        )

    def _running(self, path: Trajectory) -> Running:
        causes, steps, times = self.causes, self.steps, len(path.totals)
        (strides, lanes), channels = path.gain.shape, padded(self._channels, 2)
        room = strides + self._trees.shapes * min(strides, len(self._trees.bounds)) + steps.lines
        return Running(
            unit=np.eye(channels, lanes),
            ahead=np.empty((strides, lanes)),
            line=np.empty((causes, room), dtype=np.int64),
            slopes=np.empty((causes, room, lanes)),
            listed=np.empty(causes, dtype=np.int64),
            listed_by=np.empty((times, causes), dtype=np.int64),
            table=empty(causes, channels, steps.columns),
            squares=empty(causes, channels, lanes),
            slack=empty(2, padded(causes)),
            mixtures=np.zeros((causes, channels, padded(times * causes))),
            gradient=empty(causes, times * causes, steps.parameters),
        )


def _idle_directions(fit: Estimate) -> np.ndarray:
    return fit.idle_directions if fit.aliased.size else fit.aliased


def _infinite_directions(fit: Estimate) -> np.ndarray:
    return fit.undetermined(fit.infinite) / fit.design.scale[:, None]


def _differ(rival: np.ndarray, values: np.ndarray) -> np.ndarray:
    return ~np.isclose(rival, values, rtol=RIVAL_TOLERANCE, atol=0)


def parts(count: int, size: int) -> Iterator[slice]:
    """Consecutive slices of `size` items, or of one if that is less."""
    size = max(size, 1)
    return (slice(start, min(start + size, count)) for start in range(0, count, size))
