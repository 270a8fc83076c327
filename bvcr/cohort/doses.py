"""Modifiers that only the exposed have, such as a dose. The unexposed lack them, and are complete all the same.

A tidy table marks such rows in a column `excused(key)` beside each column of the modifier.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import polars as pl

from bvcr.cohort.derived import Derivation
from bvcr.cohort.labels import find_label
from bvcr.model import Model
from bvcr.model.model import varying_terms
from bvcr.model.types import Label
from bvcr.reading import roles
from bvcr.reading.roles import Role, Wanted

LACKS = "lacks"


@dataclass(frozen=True)
class Dose:
    """`references` has, for each of the modifier's exposures, its reference level; or None if it is a number."""

    modifier: str
    references: tuple[Label | None, ...]


def excused(key: str) -> str:
    return f"excused {key.replace(':', ' ')}"


def exposures_of(model: Model, modifier: str) -> list[Wanted]:
    return [roles.covariate(model, term.column) for term in varying_terms(model) if term.modifier == modifier]


def possible_doses(model: Model, wanted: Sequence[Wanted]) -> Iterator[str]:
    """The wanted modifiers whose columns the model has no other use for."""
    others_wanted = set(wanted) - set(roles.predictor_columns(model))
    for modifier in dict.fromkeys(term.modifier for term in varying_terms(model) if term.modifier):
        own = Wanted(modifier, Role.AXIS)
        if {own, *exposures_of(model, modifier)} <= set(wanted):
            others = [term for term in varying_terms(model) if term.modifier != modifier]
            rest = replace(model, varying=others, modifier=None, reference={}, categorical=())
            needed = [*roles.predictor_columns(rest), *exposures_of(model, modifier), *others_wanted]
            if not {each.column for each in roles.source_columns(model, needed)} & _sources(model, own):
                yield modifier


def _sources(model: Model, modifier: Wanted) -> set[str]:
    return {each.column for each in roles.source_columns(model, [modifier])}


def exposure_states(
    frame: pl.DataFrame, model: Model, modifier: str, levelled: Sequence[str]
) -> pl.DataFrame:
    """Each exposure's level, or whether it is not zero; and whether the row `LACKS` the modifier."""
    keys = [each.key for each in exposures_of(model, modifier)]
    states = (pl.col(key) if key in levelled else pl.col(key).cast(pl.Boolean) for key in keys)
    return frame.select(*states, pl.col(Wanted(modifier, Role.AXIS).key).is_null().alias(LACKS)).drop_nulls()


def as_dose(model: Model, modifier: str, states: pl.DataFrame, levelled: Sequence[str]) -> Dose | None:
    """If there are unexposed rows, and all of them lack the modifier. `states` are the distinct `exposure_states`."""
    if not states[LACKS].any() or states[LACKS].all():
        return None
    references: list[Label | None] = []
    for each in exposures_of(model, modifier):
        levels = states[each.key].unique().sort().to_list()
        asked = model.reference.get(each.column, levels[0])
        references.append(find_label(asked, levels) if each.key in levelled else None)
    dose = Dose(modifier, tuple(references))
    lacking = states.filter(_is_unexposed(model, dose, states.schema))[LACKS]
    return dose if len(lacking) and lacking.all() else None


def excuses(model: Model, doses: Sequence[Dose], schema: Mapping[str, pl.DataType]) -> dict[str, pl.Expr]:
    """The columns to add to a tidy table. It gets none for a modifier if it lacks one of its exposures."""
    found: dict[str, pl.Expr] = {}
    for dose in doses:
        exposures, own = exposures_of(model, dose.modifier), Wanted(dose.modifier, Role.AXIS)
        if all(each.key in schema for each in roles.source_columns(model, exposures)):
            keys = [each.key for each in (own, *roles.source_columns(model, [own])) if each.key in schema]
            found |= dict.fromkeys(map(excused, keys), _is_unexposed(model, dose, schema))
    return found


def _is_unexposed(model: Model, dose: Dose, schema: Mapping[str, pl.DataType]) -> pl.Expr:
    tests = []
    for each, reference in zip(exposures_of(model, dose.modifier), dose.references, strict=True):
        values = (
            pl.col(each.key) if each.key in schema else Derivation(each.column, pl.Schema(schema)).values()
        )
        if reference is None:
            tests.append(values.cast(pl.Float64) == 0)
        else:
            tests.append(values.cast(pl.String) == pl.lit(reference).cast(pl.String))
    return pl.all_horizontal(tests).fill_null(False)


def is_missing(frame: pl.DataFrame, key: str) -> pl.Series:
    """Which rows lack a value that they need."""
    return (
        frame[key].is_null() & ~frame[excused(key)] if excused(key) in frame.columns else frame[key].is_null()
    )
