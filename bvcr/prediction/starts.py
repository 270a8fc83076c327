"""Read the rows whose risks are asked for, and say where their entry times would change the answer."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial, reduce
from operator import add

import numpy as np
import polars as pl

from bvcr.backends.pieces import PiecedTable
from bvcr.cohort.clean import usable
from bvcr.errors import DataError, ModelError, warn
from bvcr.estimation.record import FitRecord
from bvcr.model import Model
from bvcr.model.types import Data
from bvcr.notes import Note
from bvcr.prediction.checks import NO_ROWS, Checks, check, checked
from bvcr.prediction.new_rows import Completeness, check_subjects, scan_rows, warn_of_rows
from bvcr.prediction.paths import by_subject
from bvcr.prediction.population import Given
from bvcr.prediction.workspace import Needs, Workspace
from bvcr.reading import column_names, roles
from bvcr.reading.raw import name_key
from bvcr.reading.roles import Role, Wanted

TIMING = ("id", "entry")


def read_curves(
    space: Workspace, fitted: FitRecord, data: Data, from_entry: bool, path: bool, needs: Needs
) -> PiecedTable:
    """For `predict`: pieces that hold whole curves."""
    model = fitted.model
    wanted = _risk_columns(model)
    if path:
        if not model.id:
            raise ModelError("path=True needs to know each row's subject. Fit the model with id=.")
        wanted += roles.id_columns(model) + _clock_columns(model, model.entry, model.time)
        return space.by_subject(space.read(fitted, scan_rows(fitted, data, wanted), needs))
    if from_entry:
        return space.read(fitted, scan_rows(fitted, data, wanted + _clock_columns(model, model.entry)), needs)
    return _read_with_timing(space, fitted, data, wanted, (), needs)[0]


def find_curves(
    fitted: FitRecord, frame: pl.DataFrame, from_entry: bool, path: bool, from_zero: bool
) -> tuple[pl.DataFrame, pl.DataFrame, np.ndarray]:
    """Of such a piece: each curve's `row` (and `id`), the rows of the complete curves, and their places among all."""
    model = fitted.model
    if path:
        return _find_paths(fitted, frame)
    if not from_entry:
        frame, timing = _apart_from_timing(model, frame, _risk_columns(model))
        advice = (
            "Their risks are counted from time 0 all the same. given='entry' counts from each row's entry, "
            "and path=True follows a subject through its rows."
        )
        if from_zero:
            check(
                partial(
                    warn_of_rows, f"Follow-up starts late ({model.entry!r})", advice=advice, code="late-entry"
                ),
                _late_rows(timing),
            )
    complete = usable(frame)
    return frame.select("row"), complete, _places(frame, complete)


def _find_paths(fitted: FitRecord, frame: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame, np.ndarray]:
    check_subjects(fitted, frame)
    if frame.is_empty():
        return frame.select("row", "id"), frame, np.empty(0, dtype=np.int64)
    order, starts = by_subject(frame)
    subject = np.cumsum(starts) - 1
    is_usable = np.zeros(frame.height, dtype=bool)
    is_usable[_places(frame, usable(frame))] = True
    whole = np.logical_and.reduceat(is_usable[order], np.flatnonzero(starts))
    lines = frame[order[starts]].select("row", "id")
    by_row = np.argsort(order[starts])
    return lines[by_row], frame[order[whole[subject]]], np.argsort(by_row)[whole]


def _places(frame: pl.DataFrame, some: pl.DataFrame) -> np.ndarray:
    if some.height == frame.height:
        return np.arange(frame.height)
    return np.searchsorted(frame["row"].to_numpy(), some["row"].to_numpy())


def read_population(
    space: Workspace, fitted: FitRecord, data: Data, wanted: list[Wanted], needs: Needs, given: Given
) -> tuple[PiecedTable, float]:
    """For `standardize`: the complete rows to average, with weights if they have any, and their total weight.

    An id counts once.
    """
    model = fitted.model
    weights = [Wanted(model.weights, Role.NUMBER)] if model.weights else []
    if given == "entry":
        wanted = [*wanted, *_clock_columns(model, model.entry)]
    pieces, read = _read_with_timing(space, fitted, data, wanted, [*weights, *roles.id_columns(model)], needs)
    if any(each in read for each in roles.id_columns(model)):
        pieces = space.by_subject(pieces)
    pieces, found = pieces.step(partial(_complete_subjects, model, [*wanted, *weights], given))
    space.report(sum((checks for checks, _ in found), Checks()))
    completeness = reduce(add, (each for _, each in found))
    completeness.report()
    return pieces, completeness.weight


def _complete_subjects(
    model: Model, used: list[Wanted], given: Given, frame: pl.DataFrame, run: object
) -> tuple[pl.DataFrame, tuple[Checks, Completeness]]:
    frame, timing = _apart_from_timing(model, frame, used)
    if given == "entry":
        frame = frame.with_columns(timing["entry"])
    subjects, checks = checked(each_subject_once)(model, frame, timing, given is None)
    assert subjects is not None  # it refuses nothing
    kept = usable(subjects)
    return kept, (checks, Completeness.of(subjects, kept))


def each_subject_once(
    model: Model, frame: pl.DataFrame, timing: pl.DataFrame, from_zero: bool
) -> pl.DataFrame:
    """`timing` has the same rows' `row`, and their `id` and `entry` if they are known."""
    if "id" in timing.columns and frame.height:
        order, starts = by_subject(timing)
        if "entry" not in timing.columns and not starts.all():
            text = f"Some subjects ({model.id!r}) have several rows, and no entry times say which is first. "
            warn(
                [
                    Note.of(
                        text,
                        "Each is counted once, with the values of its first row in the table.",
                        code="rows-as-subjects",
                    )
                ]
            )
        frame = frame[np.sort(order[starts])]
    elif from_zero and model.entry and ("entry" not in timing.columns or len(_late_rows(timing))):
        cure = f"Add the column {model.id!r}" if model.id else "Fit the model with id="
        text = "Every row is averaged as a subject followed from time 0. If these are start–stop rows, those who "
        warn(
            [
                Note.of(
                    text,
                    f"were followed longest count several times. {cure}, or give rows that enter at 0. "
                    "If subjects enter late, as on a scale of age, say where risks start with given=.",
                    code="rows-as-subjects",
                )
            ]
        )
    return frame


def _read_with_timing(
    space: Workspace,
    fitted: FitRecord,
    data: Data,
    wanted: list[Wanted],
    optional: Sequence[Wanted],
    needs: Needs,
) -> tuple[PiecedTable, tuple[Wanted, ...]]:
    """The rows, with their entry times if they have any; and the columns that were read."""

    def read(*more: Wanted) -> tuple[PiecedTable, tuple[Wanted, ...]]:
        rows = scan_rows(fitted, data, wanted, [*optional, *more])
        return space.read(fitted, rows, needs), rows.columns.wanted

    if entry := _clock_columns(fitted.model, fitted.model.entry):
        if read_all := getattr(type(data), "read_all", None):  # an Arrow stream opens only once
            data = read_all(data)
        names = set(map(name_key, column_names(data, fitted.data.reading, [each.column for each in entry])))
        if all(name_key(each.column) in names for each in entry):
            with suppress(
                DataError
            ):  # the risks do not need the entry times, so bad ones must not refuse them
                return read(*entry)
    return read()


def _apart_from_timing(
    model: Model, frame: pl.DataFrame, used: list[Wanted]
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The rows; and apart from them, so that a missing one drops no row, their `entry` and `id` if they have any."""
    keys = [each.key for each in _clock_columns(model, model.entry) if each not in used]
    timing = frame.select("row", *(name for name in TIMING if name in frame.columns))
    return frame.drop(*TIMING, *keys, strict=False), timing


def _late_rows(timing: pl.DataFrame) -> pl.Series:
    return timing.filter(pl.col("entry") > 0)["row"] if "entry" in timing.columns else NO_ROWS


def _risk_columns(model: Model) -> list[Wanted]:
    return roles.predictor_columns(model) + roles.baseline_columns(model)


def _clock_columns(model: Model, *columns: str | None) -> list[Wanted]:
    """These time columns and the one that they count from, if the model has entry times."""
    return [roles.clock(model, column) for column in (*columns, model.start) if column] if model.entry else []
