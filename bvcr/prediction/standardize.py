"""A population's average incidence with some of its columns set, and the differences between settings."""

from collections.abc import Callable, Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np
import polars as pl

from bvcr import limits
from bvcr.backends.pieces import PiecedTable
from bvcr.cohort.doses import exposures_of
from bvcr.errors import ModelError, listing, suggest
from bvcr.estimation.record import FitRecord
from bvcr.inference.intervals import normal_quantile
from bvcr.model.arguments import as_tuple, plain
from bvcr.model.types import Data, Points
from bvcr.prediction.curves import check_measure
from bvcr.prediction.new_rows import read_rows
from bvcr.prediction.settings import Comparison
from bvcr.prediction.starts import read_population
from bvcr.prediction.steps import require_baselines
from bvcr.prediction.subdistribution import warn_if_over_one
from bvcr.prediction.tables import asked_times, cause_column, numbers, spare_names
from bvcr.prediction.workspace import ANYWHERE, Needs, Placement, Workspace
from bvcr.reading import roles
from bvcr.reading.roles import Role, Wanted

KEYS, ERRORS = ("cause", "time", "kind"), ("se", "lower", "upper")
COLUMNS = (*KEYS, "incidence", *ERRORS)

# The complete rows to average, with the columns that are asked for; and their total weight.
Reader = Callable[[Workspace, list[Wanted], Needs], tuple[PiecedTable, float]]


def standardize(
    fitted: FitRecord,
    data: Data,
    choices: Mapping[str, object],
    times: Points,
    level: float,
    *,
    measure: str = "incidence",
    placement: Placement = ANYWHERE,
) -> pl.DataFrame:
    def read(space: Workspace, wanted: list[Wanted], needs: Needs) -> tuple[PiecedTable, float]:
        return read_population(space, fitted, data, wanted, needs)

    return _standardize(fitted, read, choices, times, level, measure, placement)


def standardize_rows(
    fitted: FitRecord,
    population: Callable[[list[Wanted]], pl.DataFrame],
    choices: Mapping[str, object],
    times: Points,
    level: float,
    measure: str = "incidence",
    threads: int | None = None,
) -> pl.DataFrame:
    """`population` gives the rows to average, with the columns that it is asked for."""

    def read(space: Workspace, wanted: list[Wanted], needs: Needs) -> tuple[PiecedTable, float]:
        frame = population(wanted)
        return space.whole(frame), float(frame["weight"].sum()) if "weight" in frame.columns else frame.height

    return _standardize(fitted, read, choices, times, level, measure, Placement(threads=threads))


def _standardize(
    fitted: FitRecord,
    read: Reader,
    choices: Mapping[str, object],
    times: Points,
    level: float,
    measure: str,
    placement: Placement,
) -> pl.DataFrame:
    require_baselines(fitted, errors=True)
    normal_quantile(level)
    model, asked = fitted.model, asked_times(fitted, times)
    time_lost = check_measure(measure) == "time_lost"
    wanted = roles.source_columns(model, roles.predictor_columns(model) + roles.baseline_columns(model))
    grid = _grid(choices, wanted, len(asked) * len(fitted.causes))
    _require_doses(fitted, grid)
    settings = read_rows(fitted, grid, [each for each in wanted if each.column in grid]).drop("row")
    for each in wanted:
        if each.column in grid and settings[each.key].has_nulls():
            raise ModelError(f"set gives {each.column!r} a missing value.")
    with Workspace(placement) as space:
        comparison = Comparison(space, fitted, settings, asked, level, time_lost)
        pieces, weight = read(space, [each for each in wanted if each.column not in grid], comparison.needs)
        estimates = comparison.estimates(pieces, weight)
    warn_if_over_one(
        fitted, estimates[: settings.height, 0].sum(axis=2) / (asked.clip(min=1e-300) if time_lost else 1)
    )
    shown = {each.column: settings[each.key] for each in wanted if each.column in grid}
    return _table(fitted, {name: shown[name] for name in grid}, asked, estimates, measure)


def _grid(choices: Any, wanted: list[Wanted], rows_each: int) -> dict[str, list[Any]]:
    """Every combination of the chosen values, the last column's changing fastest."""
    if not isinstance(choices, Mapping) or not choices:
        raise ModelError(f"set must map columns to values, such as {{'covid': [0, 1]}}, not be {choices!r}.")
    known = dict.fromkeys(each.column for each in wanted)
    values = {name: as_tuple(each, f"set[{name!r}]") for name, each in choices.items()}
    for name in values:
        if name not in known:
            raise ModelError(f"set names {name!r}, on which the risks do not depend.{suggest(name, known)}")
        if not values[name]:
            raise ModelError(f"set gives {name!r} no values.")
    if (size := prod(map(len, values.values())) * rows_each) > limits.GRID_POINTS:
        raise ModelError(f"Settings × times × causes come to {size:,}; the limit is {limits.GRID_POINTS:,}.")
    columns = zip(*product(*values.values()), strict=True)
    return {name: list(map(plain, column)) for name, column in zip(values, columns, strict=True)}


def _require_doses(fitted: FitRecord, grid: Mapping[str, object]) -> None:
    for dose in fitted.data.doses:
        exposures, own = (
            {each.column for each in roles.source_columns(fitted.model, wanted)}
            for wanted in (exposures_of(fitted.model, dose.modifier), [Wanted(dose.modifier, Role.AXIS)])
        )
        if (changed := exposures & set(grid)) and (absent := own - set(grid)):
            raise ModelError(
                f"Only the exposed have {listing(sorted(absent))}, so set must give that "
                f"with {listing(sorted(changed))}."
            )


def _table(
    fitted: FitRecord, settings: dict[str, pl.Series], times: np.ndarray, estimates: np.ndarray, measure: str
) -> pl.DataFrame:
    names, values = (measure, *ERRORS), estimates.transpose(1, 3, 2, 0)
    cause, time, line = np.indices(values.shape[1:]).reshape(3, -1)
    count = (len(estimates) + 1) // 2
    setting = np.where(line < count, line, line - count + 1)  # the first has no difference
    keys = {"cause": cause_column(fitted, cause), "time": times[time]}
    keys["kind"] = pl.Series(["average", "difference"]).gather((line >= count).astype(int))
    for name, column in zip(spare_names(list(settings), (*KEYS, *names)), settings.values(), strict=True):
        keys[name] = column.gather(setting)
    return pl.DataFrame(keys | numbers(dict(zip(names, values, strict=True))))
