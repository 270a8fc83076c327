"""Each row's cumulative incidence of each cause, or the time that it loses to each."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from bvcr.backends.pieces import PiecedTable
from bvcr.cohort.coding import stratum_codes
from bvcr.cohort.dropped import report_rows, rows_are_watched
from bvcr.errors import ModelError, warn
from bvcr.estimation.record import FitRecord
from bvcr.inference.intervals import normal_quantile
from bvcr.kernels.influence import Derivatives
from bvcr.kernels.slopes import Entries
from bvcr.kernels.strides import Rows
from bvcr.model.model import is_subdistribution
from bvcr.model.types import Data, Point, Points
from bvcr.prediction.bands import TableSizes, arrange, count_strata, curve_bands
from bvcr.prediction.cautions import has_errors
from bvcr.prediction.checks import checked
from bvcr.prediction.curves import CHUNK_VALUES, UNDETERMINED, Curves, check_measure, parts
from bvcr.prediction.doubts import UNKNOWN, DoubtedCurves, Doubts
from bvcr.prediction.eventless import Eventless
from bvcr.prediction.frail_curves import check_groups, curves_of
from bvcr.prediction.lending import Lines, borrowed, lend, without_baselines
from bvcr.prediction.new_rows import KEPT
from bvcr.prediction.population import Given, Population
from bvcr.prediction.risk_limits import NEARLY_CERTAIN, least_risk, share_limits
from bvcr.prediction.starts import find_curves, read_curves
from bvcr.prediction.steps import require_baselines
from bvcr.prediction.subdistribution import apart, warn_if_over_one
from bvcr.prediction.tables import asked_times, cause_column, numbers, refuse_large, spare_name, spare_names
from bvcr.prediction.workspace import ANYWHERE, Needs, Placement, Workspace, population_bytes
from bvcr.runtime.threads import Mapper

ERROR_COLUMNS = ("se", "lower", "upper")
KEPT_BYTES = 24  # of each value that is carried along, taking it to be short text
RESULT_COPIES = 2.5  # of a piece's result: as arrays and as a table, or as it is sent, joined and sorted


def predict(
    fitted: FitRecord,
    data: Data,
    times: Points,
    level: float,
    se: bool,
    *,
    given: Point | None = None,
    path: bool = False,
    measure: str = "incidence",
    placement: Placement = ANYWHERE,
) -> pl.DataFrame:
    question = Question.of(fitted, times, level, se, given, path, measure)
    with closing(predict_in_pieces(fitted, data, question, placement, is_kept=True)) as tables:
        return pl.concat(list(tables))


@dataclass(frozen=True)
class Question:
    times: np.ndarray
    level: float | None  # None skips the standard errors
    given: Given
    path: bool
    measure: str

    @classmethod
    def of(
        cls,
        fitted: FitRecord,
        times: Points,
        level: float,
        se: bool,
        given: Point | None,
        path: bool,
        measure: str,
    ) -> "Question":
        require_baselines(fitted, se)
        normal_quantile(level)
        if is_subdistribution(fitted.model) and (given is not None or path):
            raise ModelError(
                f"{'path' if path else 'given'} does not work with hazard='subdistribution', whose risks count from "
                "time 0 and for values that never change. Fit a cause-specific model."
            )
        asked = asked_times(fitted, times)
        return cls(
            asked,
            level if se and has_errors(fitted) else None,
            _given(fitted, given),
            path,
            check_measure(measure),
        )

    @property
    def columns(self) -> tuple[str, ...]:
        return self.measure, *ERROR_COLUMNS, "survival", "cumulative_hazard"

    @property
    def line_bytes(self) -> int:
        """Of the result, whose cause and id may be text."""
        return 32 + 8 * (4 if self.level is None else 6) + 24 * self.path


def predict_in_pieces(
    fitted: FitRecord, data: Data, question: Question, placement: Placement, is_kept: bool = False
) -> Generator[pl.DataFrame, None, None]:
    """At least one table, in order. All warnings and errors come before the first. `is_kept` if all will be held."""
    lines = len(fitted.causes) * len(question.times)
    curve_bytes = lines * (question.line_bytes + KEPT_BYTES * len(fitted.keep))
    sizes = TableSizes.of(fitted, question.level is not None)
    with Workspace(placement) as space:

        def kept_bytes(curves: int) -> float:
            refuse_large(curves * lines, 3 + len(question.columns) + len(fitted.keep))
            space.refuse_large_result(curves * lines, curves * curve_bytes)
            return curves * curve_bytes

        def expected_bytes(rows: int) -> float:
            """The subjects of paths are not counted yet."""
            return min(rows * curve_bytes, space.result_room) if question.path else kept_bytes(rows)

        row_bytes = population_bytes(fitted) + RESULT_COPIES * curve_bytes
        needs = Needs(row_bytes, result=expected_bytes if is_kept else None)
        pieces = read_curves(space, fitted, data, question.given == "entry", question.path, needs)
        if rows_are_watched():
            counts = [
                own for _, own in pieces.results(partial(_count_curves, without_baselines(fitted), question))
            ]
            read, complete = np.sum([(0, 0), *counts], axis=0).tolist()
            report_rows(read, complete, "a value is missing or was not fitted")
        if is_kept and question.path:
            kept_bytes(sum(count for _, count in pieces.results(_count_subjects)))
        keys, strata = [] if fitted.strata is None else fitted.strata.columns, np.arange(count_strata(fitted))
        arranged = arrange(space, pieces, fitted, sizes, strata, keys, question.path)[0]
        back, pieces = space.by_row() if question.path or arranged is not pieces else None, arranged
        del arranged  # on a cluster it would keep the workers' copies
        own = lend(pieces, fitted, partial(_needed_strata, pieces, fitted), question.level is not None)
        room = _Room(sizes.size, space.table_room, space.table_limit)
        task = partial(_table, question, room, Doubts(fitted, question.times[-1], space.rows))
        pieces = space.step(pieces, task, own, back)
        yield from pieces.tables()


@dataclass(frozen=True)
class _Room:
    """The arguments of `curve_bands`."""

    size: np.ndarray
    room: float
    limit: float


def _count_subjects(frame: pl.DataFrame, run: Mapper) -> int:
    return frame["id"].drop_nulls().n_unique() + frame["id"].null_count()


def _count_curves(fitted: FitRecord, question: Question, frame: pl.DataFrame, run: Mapper) -> tuple[int, int]:
    """All, and those that have every value. The checks are left for when the curves are computed."""
    found = checked(find_curves)(fitted, frame, question.given == "entry", question.path, False)[0]
    return (0, 0) if found is None else (found[0].height, len(found[2]))


def _needed_strata(pieces: PiecedTable, fitted: FitRecord) -> list[np.ndarray]:
    found = dict(pieces.results(partial(_strata_of, fitted.strata)))
    return [found.get(number, np.empty(0, dtype=np.uint32)) for number in range(pieces.count)]


def _strata_of(strata: pl.DataFrame | None, frame: pl.DataFrame, run: Mapper) -> np.ndarray:
    return np.unique(stratum_codes(frame, strata).drop_nulls().to_numpy())


def _table(
    question: Question,
    room: _Room,
    doubts: Doubts,
    frame: pl.DataFrame,
    run: Mapper,
    fitted: FitRecord,
    lent: Lines,
) -> pl.DataFrame:
    """The result for one piece."""
    fitted, given = borrowed(fitted, lent), question.given
    source = frame
    lines, frame, place = find_curves(
        fitted, source.drop(KEPT, strict=False), given == "entry", question.path, given is None
    )
    check_groups(fitted, frame)
    curves, causes, count = lines.height, len(fitted.causes), len(question.times)
    values: dict[str, pl.Series] = {}
    if frame.height:
        found, curve = _compute_all(fitted, frame, question, room, doubts, run)
        of_line = np.full(curves, len(curve))
        of_line[place[curve]] = np.arange(len(curve))
        for column in run(lambda name: numbers({name: found.pop(name).take(of_line, axis=0)}), list(found)):
            values |= column
    table = {
        "row": np.repeat(lines["row"].to_numpy().astype(np.int64), causes * count),
        "cause": cause_column(fitted, np.tile(np.arange(causes, dtype=np.uint32).repeat(count), curves)),
        "time": np.tile(question.times, curves * causes),
    }
    blank = pl.repeat(None, curves * causes * count, dtype=pl.Float64, eager=True)
    table |= {name: values.get(name, blank) for name in question.columns}
    if question.path:
        table[spare_name(str(fitted.model.id), table)] = lines["id"].gather(
            np.arange(curves).repeat(causes * count)
        )
    if fitted.keep:
        places = np.searchsorted(source["row"].to_numpy(), lines["row"].to_numpy()).repeat(causes * count)
        kept = dict(zip(fitted.keep, source[KEPT].struct.unnest(), strict=True))
        names = [name for name in kept if not (question.path and name == fitted.model.id)]
        for name, spare in zip(names, spare_names(names, table), strict=True):
            table[spare] = kept[name].gather(places)
    return pl.DataFrame(table)


def _given(fitted: FitRecord, given: Point | None) -> Given:
    if given is None:
        return None
    if isinstance(given, str) and given == "entry":
        if not fitted.model.entry:
            raise ModelError("given='entry' needs a model with entry=. Or give a time, such as given=7.")
        return "entry"
    is_word = isinstance(given, str) and not any(map(str.isdigit, given))
    if is_word or len(times := asked_times(fitted, given, "given")) > 1:
        raise ModelError(f"given must be one time or 'entry', not {given!r}.")
    return float(times[0])


def _compute_all(
    fitted: FitRecord, frame: pl.DataFrame, question: Question, room: _Room, doubts: Doubts, run: Mapper
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """As `_compute`. For Fine–Gray, the survival is what all causes' risks leave, if all were fitted."""
    results = [_compute(each, frame, question, room, doubts, run) for each in apart(fitted)]
    if not is_subdistribution(fitted.model):
        return results[0]
    found = {name: np.concatenate([own[name] for own, _ in results], axis=1) for name in results[0][0]}
    total = (1 - found["survival"]).sum(axis=1, keepdims=True)
    warn_if_over_one(fitted, total)
    is_whole = len(fitted.causes) == len(fitted.outcomes.causes)
    found["survival"][:] = (1 - total).clip(min=0) if is_whole else np.nan
    return found, results[0][1]


def _compute(
    fitted: FitRecord, frame: pl.DataFrame, question: Question, room: _Room, doubts: Doubts, run: Mapper
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns as (curves + 1, causes, times), ending in a blank curve; and `Population.curve`."""
    population = Population(fitted, frame, run, question.given, question.path)
    names = [name for name in question.columns if question.level is not None or name not in ERROR_COLUMNS]
    out = {name: np.empty((len(population) + 1, len(fitted.causes), len(question.times))) for name in names}
    for column in out.values():
        column[-1] = np.nan
    finder, doubted = (
        DoubtedCurves(doubts, population, frame),
        np.zeros((doubts.kinds, len(population)), bool),
    )
    for band in curve_bands(population, room.size, room.room, room.limit):
        for chunk, found in _fill(fitted, population, finder, band, question, run, out):
            doubted[:, chunk] |= found
    doubts.check_rows(frame["row"].to_numpy()[population.source[population.first[:-1]]], doubted)
    return out, population.curve


def _fill(
    fitted: FitRecord,
    population: Population,
    finder: DoubtedCurves,
    band: slice,
    question: Question,
    run: Mapper,
    out: dict[str, np.ndarray],
) -> list[tuple[slice, np.ndarray]]:
    """It returns chunks of the curves, each with its doubts: (kinds, curves)."""
    times, level, strata = question.times, question.level, population.stratum[population.rows_of(band)]
    curves = curves_of(fitted, strata, times, run, question.given, question.measure == "time_lost")
    errors = None if level is None else _Errors(curves, population, curves.entries(run), level)
    width = curves.causes if errors is None else curves.gradient_size

    def fill_part(part: tuple[slice, slice]) -> tuple[bool, np.ndarray]:
        chunk, batch = part
        rows = curves.rows(population, chunk, times[batch])
        values: dict[str, np.ndarray] = {}
        if errors is None:
            measure, hazard = curves.values(rows)
        else:
            derivatives = curves.derivatives(rows, errors.entries)
            measure, hazard = derivatives.measure, derivatives.hazard
            values.update(zip(ERROR_COLUMNS, errors.of(chunk, rows, derivatives), strict=True))
        with np.errstate(over="ignore"):
            survival = np.exp(-hazard.sum(axis=2, keepdims=True))
        values |= {question.measure: measure, "survival": survival, "cumulative_hazard": hazard}
        is_undetermined, found = bool(np.isnan(measure).any()), finder.find(curves, chunk, rows, hazard)
        is_doubted = found.any()
        for name, array in values.items():
            shown = np.where(found[UNKNOWN].any(axis=0), np.nan, array) if is_doubted else array
            out[name][chunk, :, batch] = shown.swapaxes(1, 2)
        return is_undetermined, found.max(axis=(2, 3)) if is_doubted else np.zeros((len(found), 1), bool)

    tasks = [
        (chunk, batch)
        for batch in parts(len(times), CHUNK_VALUES // width)
        for chunk in curves.chunks(population, curves.causes * (batch.stop - batch.start), band)
    ]
    results = list(run(fill_part, tasks))
    if any(is_undetermined for is_undetermined, _ in results):
        warn([UNDETERMINED])
    return [(chunk, found) for (chunk, _), (_, found) in zip(tasks, results, strict=True)]


class _Errors:
    """Standard errors and limits."""

    def __init__(self, curves: Curves, population: Population, entries: Entries, level: float) -> None:
        self._curves, self._population, self.entries = curves, population, entries
        self._quantile, self._eventless = normal_quantile(level), Eventless(curves.steps, level)

    def of(self, chunk: slice, rows: Rows, found: Derivatives) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        curves, measure = self._curves, found.measure
        se = np.sqrt(found.variance.clip(min=0)) * np.sign(measure)  # blank or zero where the measure is
        most = self._population.elapsed(chunk, rows.times)[:, :, None] if curves.time_lost else 1.0
        lower, upper = share_limits(measure, se, self._quantile, most)
        if (zero := measure == 0).any():
            upper += most * self._eventless.limit(
                self._eventless.hazards(self._population, chunk, rows, zero)
            )
        if not curves.time_lost and (certain := measure > NEARLY_CERTAIN).any():
            self._widen_certain(found, certain, lower, upper)
        return se, lower, upper

    def _widen_certain(
        self, found: Derivatives, certain: np.ndarray, lower: np.ndarray, upper: np.ndarray
    ) -> None:
        """A risk that rounds to 1 is at least the least risk of any event, less the most of the other causes'."""
        curve, time, _ = np.nonzero(certain)
        hazard, variance = found.reached[curve, time].T
        others = np.where(certain, 0.0, upper).sum(axis=2)[curve, time]
        least = least_risk(hazard, np.sqrt(variance), self._quantile) - others
        lower[certain], upper[certain] = least.clip(0, lower[certain]), 1.0
