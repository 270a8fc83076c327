"""A population's average incidence with some of its columns set, and how the settings compare."""

from collections.abc import Callable, Mapping, Sequence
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
from bvcr.model.arguments import as_tuple, plain
from bvcr.model.types import Data, Point, Points
from bvcr.prediction.new_rows import read_rows
from bvcr.prediction.population import Given
from bvcr.prediction.predict import Question
from bvcr.prediction.settings import KINDS, Comparison
from bvcr.prediction.starts import read_population
from bvcr.prediction.steps import require_baselines
from bvcr.prediction.subdistribution import warn_if_over_one
from bvcr.prediction.subgroups import Subgroup, find_subgroups, subgroup_columns
from bvcr.prediction.tables import cause_column, numbers, spare_names
from bvcr.prediction.workspace import ANYWHERE, Needs, Placement, Workspace
from bvcr.reading import roles
from bvcr.reading.roles import Role, Wanted

KEYS, ERRORS = ("cause", "time", "kind"), ("se", "lower", "upper")

# The complete rows to average, with the columns that are asked for; and their total weight.
Reader = Callable[[Workspace, list[Wanted], Needs, Given], tuple[PiecedTable, float]]


def standardize(
    fitted: FitRecord,
    data: Data,
    choices: Mapping[str, object],
    times: Points,
    level: float,
    *,
    measure: str = "incidence",
    by: str | Sequence[str] | None = None,
    given: Point | None = None,
    ratios: bool = False,
    placement: Placement = ANYWHERE,
) -> pl.DataFrame:
    def read(space: Workspace, wanted: list[Wanted], needs: Needs, start: Given) -> tuple[PiecedTable, float]:
        return read_population(space, fitted, data, wanted, needs, start)

    if not isinstance(ratios, (bool, np.bool_)):
        raise ModelError(f"ratios must be True or False, not {ratios!r}.")
    question = Question.of(fitted, times, level, False, given, False, measure)
    return _standardize(fitted, read, choices, question, level, by, ratios, placement)


def standardize_rows(
    fitted: FitRecord,
    population: Callable[[list[Wanted]], pl.DataFrame],
    choices: Mapping[str, object],
    times: Points,
    level: float,
    given: float | None,
    threads: int | None,
) -> pl.DataFrame:
    """With ratios. `population` gives the rows to average, with the columns that it is asked for."""

    def read(space: Workspace, wanted: list[Wanted], needs: Needs, start: Given) -> tuple[PiecedTable, float]:
        frame = population(wanted)
        return space.whole(frame), float(frame["weight"].sum()) if "weight" in frame.columns else frame.height

    question = Question.of(fitted, times, level, False, given, False, "incidence")
    return _standardize(fitted, read, choices, question, level, None, True, Placement(threads=threads))


def _standardize(
    fitted: FitRecord,
    read: Reader,
    choices: Mapping[str, object],
    question: Question,
    level: float,
    by: str | Sequence[str] | None,
    ratios: bool,
    placement: Placement,
) -> pl.DataFrame:
    require_baselines(fitted, errors=True)
    model, times, time_lost = fitted.model, question.times, question.measure == "time_lost"
    wanted = roles.source_columns(model, roles.predictor_columns(model) + roles.baseline_columns(model))
    grid, grouping = (
        _grid(choices, wanted, len(times) * len(fitted.causes)),
        subgroup_columns(model, by, wanted),
    )
    _require_doses(fitted, grid)
    settings = read_rows(fitted, grid, [each for each in wanted if each.column in grid]).drop("row")
    for each in wanted:
        if each.column in grid and settings[each.key].has_nulls():
            raise ModelError(f"set gives {each.column!r} a missing value.")
    with Workspace(placement) as space:
        comparison = Comparison(space, fitted, settings, times, level, time_lost, question.given)
        kept = dict.fromkeys([*(each for each in wanted if each.column not in grid), *grouping.values()])
        pieces, weight = read(space, list(kept), comparison.needs, question.given)
        keys = list(dict.fromkeys(each.key for each in grouping.values()))
        subgroups = list(find_subgroups(pieces, keys)) if keys else [Subgroup(pl.DataFrame(), weight)]
        if (size := len(subgroups) * settings.height * len(times) * len(fitted.causes)) > limits.GRID_POINTS:
            raise ModelError(
                f"Groups × settings × times × causes come to {size:,}; the limit is {limits.GRID_POINTS:,}."
            )
        estimates = comparison.estimates(pieces, subgroups)
    warn_if_over_one(fitted, estimates[:, 0, :, 0].sum(axis=3) / (times.clip(min=1e-300) if time_lost else 1))
    shown, values = (
        {each.column: settings[each.key] for each in wanted if each.column in grid},
        pl.concat([each.values for each in subgroups]),
    )
    return _table(
        fitted,
        {name: shown[name] for name in grid},
        {name: values[each.key] for name, each in grouping.items()},
        question,
        estimates[:, : len(KINDS) - (not ratios)],
    )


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
    fitted: FitRecord,
    settings: dict[str, pl.Series],
    subgroups: dict[str, pl.Series],
    question: Question,
    estimates: np.ndarray,
) -> pl.DataFrame:
    """`estimates` are those of `Comparison`. The first setting is not compared with itself."""
    names, values = (question.measure, *ERRORS), estimates.transpose(3, 5, 0, 4, 1, 2)
    places = np.indices(values.shape[1:])
    is_shown = (places[-2] == 0) | (places[-1] > 0)
    cause, subgroup, time, kind, setting = places[:, is_shown]
    table = {"cause": cause_column(fitted, cause), "time": question.times[time]}
    table["kind"] = pl.Series(KINDS).gather(kind)
    for name, column in zip(spare_names(list(settings), (*KEYS, *names)), settings.values(), strict=True):
        table[name] = column.gather(setting)
    table |= numbers(dict(zip(names, values[:, is_shown], strict=True)))
    for name, column in zip(spare_names(list(subgroups), list(table)), subgroups.values(), strict=True):
        table[name] = column.gather(subgroup)
    return pl.DataFrame(table)
