"""What each used column is for, which decides how it is read and typed."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from enum import Enum, auto

from bvcr.model.derivation import inputs, is_factor
from bvcr.model.model import Model, axis_columns, covariate_columns, frailty_term, source_name, strata_columns


class Role(Enum):
    """Each role's comment gives the polars types that a column has once it is read."""

    NUMBER = auto()  # any integer or float, or Boolean
    DURATION = auto()  # as NUMBER; a Duration becomes Float64 days
    DATE = auto()  # Date or a naive Datetime; or numbers, where the source holds plain numbers
    AXIS = auto()  # as NUMBER, or Date or a naive Datetime
    COVARIATE = auto()  # as NUMBER, or categories: String or Enum
    CATEGORY = auto()  # String, Enum, Boolean or any integer
    OUTCOME = auto()  # String, Enum, Boolean, any integer, or the float type that the source has
    LEVEL = auto()  # categories of new rows: as IDENTIFIER, but codes that have value labels become those
    IDENTIFIER = auto()  # String, exactly as written in a text file; a typed source keeps its type
    KEPT = auto()  # as it is stored, missing codes and all: it is only copied to a result


LABEL_ROLES = (Role.CATEGORY, Role.OUTCOME, Role.LEVEL, Role.IDENTIFIER, Role.KEPT)
DATE_ROLES = (Role.DATE, Role.AXIS)
INPUT_ROLES = {"numbers": Role.NUMBER, "labels": Role.LEVEL, "dates": Role.AXIS}  # of a derived column


@dataclass(frozen=True)
class Wanted:
    """One column to read. A source column with several roles is read once for each."""

    column: str
    role: Role
    default_reference: bool = field(
        default=False, compare=False, repr=False
    )  # a term whose first level would be that

    @property
    def key(self) -> str:
        """The column's name in the table that is read."""
        return f"{self.role.name.lower()}:{self.column}"


def covariate(model: Model, column: str) -> Wanted:
    """`factor(stage)` is the column stage itself, as categories."""
    if column in model.derived and is_factor(column):
        return Wanted(source_name(model, column), Role.CATEGORY)
    forced = column in model.categorical or (column in model.reference and not _has_factor(model, column))
    return Wanted(column, Role.CATEGORY if forced else Role.COVARIATE)


def _has_factor(model: Model, column: str) -> bool:
    """Then a reference is for `factor(column)`, and the bare column stays as it is."""
    return any(name != column and source_name(model, name) == column for name in model.derived)


def source_columns(model: Model, wanted: Iterable[Wanted]) -> list[Wanted]:
    """Those that are read for these: in place of a derived column, the ones that it is computed from."""
    found: list[Wanted] = []
    for each in wanted:
        if each.column in model.derived:
            found += [Wanted(column, INPUT_ROLES[holds]) for column, holds in inputs(each.column)]
        else:
            found.append(each)
    return list(dict.fromkeys(found))


def predictor_columns(model: Model) -> list[Wanted]:
    """All that a row's linear predictor needs."""
    wanted = [covariate(model, column) for column in covariate_columns(model)]
    wanted = [replace(each, default_reference=each.column not in model.reference) for each in wanted]
    wanted += [Wanted(column, Role.AXIS) for column in axis_columns(model)]
    return wanted + ([Wanted(model.offset, Role.NUMBER)] if model.offset else [])


def stratum_columns(model: Model) -> list[Wanted]:
    return [Wanted(column, Role.IDENTIFIER) for column in strata_columns(model)]


def frailty_columns(model: Model) -> list[Wanted]:
    return [Wanted(frailty.column, Role.IDENTIFIER)] if (frailty := frailty_term(model)) else []


def baseline_columns(model: Model) -> list[Wanted]:
    """Those that decide a row's hazard but for its covariates."""
    return stratum_columns(model) + frailty_columns(model)


def clock(model: Model, column: str) -> Wanted:
    """A time column: dates if the model counts follow-up from a `start` column, else durations."""
    return Wanted(column, Role.DATE if model.start else Role.DURATION)


def outcome_columns(model: Model) -> list[Wanted]:
    """Follow-up, its outcome, its weight and its censoring group."""
    wanted = [clock(model, column) for column in (model.time, model.start, model.entry) if column]
    wanted += [Wanted(model.event, Role.OUTCOME), *censoring_columns(model)]
    return wanted + ([Wanted(model.weights, Role.NUMBER)] if model.weights else [])


def censoring_columns(model: Model) -> list[Wanted]:
    return [Wanted(model.censoring_by, Role.IDENTIFIER)] if model.censoring_by else []


def subject_columns(model: Model) -> list[Wanted]:
    """Those that say which rows belong together."""
    return ([Wanted(model.cluster, Role.IDENTIFIER)] if model.cluster else []) + id_columns(model)


def id_columns(model: Model) -> list[Wanted]:
    return [Wanted(model.id, Role.IDENTIFIER)] if model.id else []
