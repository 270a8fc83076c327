"""Models and penalties as plain data, fit for both TOML and strict JSON.

Defaults are left out. TOML has no null, so `censored = []` and `time_spline = false` stand for None.
data_schemas/model.schema.json describes the form.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import MISSING, fields
from datetime import date
from typing import Any

from bvcr.errors import ModelError, suggest
from bvcr.model.arguments import as_tuple, one_of
from bvcr.model.model import AssumedZero, Label, Model
from bvcr.model.smoothing import METHODS, CrossValidation, Penalty, Smoothing, as_smoothing
from bvcr.model.terms import Frailty, Interaction, OpenSize, Smooth, Spline, Varying


def model_to_dict(model: Model) -> dict[str, Any]:
    table = _plain(model)
    if not isinstance(model.censored, AssumedZero):
        table["censored"] = [] if model.censored is None else model.censored
    return {name: table[name] for name in field_names(Model) if name in table}


def model_from_dict(table: Any) -> Model:
    """A `formula` key stands for the keys that it sets."""
    formula = table.get("formula") if isinstance(table, Mapping) else None
    if formula is None:
        arguments = _arguments(Model, table, "the model")
    else:
        arguments = _arguments(
            Model, {key: table[key] for key in table if key != "formula"}, "the model", False
        )
    if arguments.get("censored") == []:
        arguments["censored"] = None
    if arguments.get("background") == "auto":
        arguments["background"] = None
    for name in ("varying", "fixed"):
        if name in arguments:
            arguments[name] = [_term(each, name) for each in as_tuple(arguments[name])]
    if isinstance(arguments.get("frailty"), Mapping):
        arguments["frailty"] = Frailty(**_arguments(Frailty, arguments["frailty"], "frailty"))
    model = Model(**arguments) if formula is None else Model.from_formula(formula, **arguments)
    for column, level in model.reference.items():
        if not isinstance(level, Label):
            raise ModelError(f"The reference of {column!r} must be one level, not {level!r}.")
    return model


def smoothing_to_dict(penalty: Smoothing) -> dict[str, Any] | str:
    """The value of a model file's `penalty` key: a table, or "auto" or "none"."""
    penalty = as_smoothing(penalty)
    if isinstance(penalty, Mapping):
        return {"terms": _plain(penalty)}
    if isinstance(penalty, CrossValidation):
        return {"method": penalty.method, **_plain(penalty)}
    return "none" if penalty is None else _plain(penalty)


def smoothing_from_dict(value: Any) -> Smoothing:
    if value is None or value is False:
        return None
    if isinstance(value, str):
        name = one_of(value.lower(), "penalty", ("auto", "none", *METHODS))
        return CrossValidation(name) if name in METHODS else {"auto": "auto", "none": None}[name]
    if not isinstance(value, Mapping):
        return _penalty(value)
    if value and all(isinstance(each, Mapping) for each in value.values()):
        terms = value["terms"] if list(value) == ["terms"] else value
        return {term: _penalty(each) for term, each in terms.items()}
    check_keys(value, field_names(Penalty) + field_names(CrossValidation) + ["terms"], "penalty")
    if value.keys() <= set(field_names(Penalty)):
        return _penalty(value)
    if not value.keys() <= set(field_names(CrossValidation)):
        raise ModelError(
            "penalty takes one of: time and modifier; method, folds, grid and seed; a table for each term. "
            f"It mixes {', '.join(value)}."
        )
    grid = None if value.get("grid") is None else [_penalty(each) for each in as_tuple(value["grid"])]
    return CrossValidation(**{**value, "grid": grid})


def field_names(kind: type) -> list[str]:
    return [field.name for field in fields(kind)]


def check_keys(table: Any, known: Iterable[str], where: str) -> None:
    """Refuse anything but a table of known keys."""
    if not isinstance(table, Mapping):
        raise ModelError(f"Expected a table of keys for {where}, not {table!r}.")
    for key in table:
        if key not in known:
            misplaced = " The model's own keys go above the first [table]."
            hint = misplaced if key in [*field_names(Model), "formula", "penalty"] else suggest(key, known)
            raise ModelError(f"Unknown key {key!r} in {where}.{hint}")


def _plain(value: Any) -> Any:
    if isinstance(value, Penalty):
        return {axis: "inf" if math.isinf(size) else size for axis, size in vars(value).items()}
    if isinstance(value, Model | Varying | Smooth | Interaction | Frailty | Spline | CrossValidation):
        return {name: _plain(each) for name, each in _given(value).items()}
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, tuple):
        return [_plain(each) for each in value]
    if isinstance(value, date):
        return value.isoformat()
    return False if value is None else value


def _given(description: Any) -> dict[str, Any]:
    """The arguments that differ from their defaults."""
    given = {}
    for field in fields(description):
        default = field.default if field.default_factory is MISSING else field.default_factory()
        value = getattr(description, field.name)
        if value != default or _has_given_size(value):
            given[field.name] = value
    if _has_given_size(description):
        given = {"size": description.size} | given
    if isinstance(given.get("knots"), tuple):
        given.pop("size", None)
    return given


def _has_given_size(value: Any) -> bool:
    """A given size of 7 equals the default, but "auto" may not raise it."""
    return isinstance(value, Spline) and not isinstance(value.size, OpenSize)


def _term(term: Any, argument: str) -> Any:
    if not isinstance(term, Mapping):
        return term
    kind = Varying if argument == "varying" else Interaction if "columns" in term else Smooth
    return kind(**_arguments(kind, term, f"a term of {argument}"))


def _arguments(kind: type, table: Any, where: str, complete: bool = True) -> dict[str, Any]:
    """A table's keys as the arguments of `kind`, with its splines built."""
    check_keys(table, field_names(kind), where)
    for field in fields(kind) if complete else ():
        if field.default is MISSING and field.default_factory is MISSING and field.name not in table:
            raise ModelError(f"The key {field.name!r} is missing from {where}.")
    return {key: _spline(value, key) if key.endswith("spline") else value for key, value in table.items()}


def _spline(value: Any, key: str) -> Spline | None:
    if value is None or value is False or value == "none":
        return None
    return Spline(value) if isinstance(value, int) else Spline(**_arguments(Spline, value, key))


def _penalty(value: Any) -> Penalty:
    if isinstance(value, list) and len(value) == 2:
        value = dict(zip(field_names(Penalty), value, strict=True))
    sizes = _arguments(Penalty, value, "a penalty (time and modifier)")
    return Penalty(**{axis: math.inf if size == "inf" else size for axis, size in sizes.items()})
