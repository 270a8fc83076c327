"""Splines, and the terms that are built from them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date
from itertools import pairwise
from typing import Any

from bvcr import limits
from bvcr.errors import ModelError
from bvcr.model.arguments import as_tuple, column_name, is_number, one_of, plain, settle, whole_number
from bvcr.model.points import as_number, as_point
from bvcr.model.types import Point

LEAST_VARIANCE, MOST_VARIANCE = (
    1e-30,
    1e3,
)  # of a frailty; beyond them its terms overflow or lose their digits


class OpenSize(int):
    """The default of a spline's `size`: equal to 7, but `penalty="auto"` may raise it."""


@dataclass(frozen=True)
class Spline:
    """A full B-spline basis of `size` functions.

    `knots` is a list of interior knots, which then sets the size; or "quantile" or "even". None means
    "quantile", except that `penalty="auto"` may choose. It may also raise a size that is not given.
    `bounds` default to the range of the data.
    """

    size: int = OpenSize(7)
    degree: int = 3
    knots: Sequence[Point] | str | None = None
    bounds: Sequence[Point] | None = None

    def __post_init__(self) -> None:
        settle(self, degree=whole_number(self.degree, "A spline's degree", 0, limits.SPLINE_DEGREE))
        knots: tuple[float | date, ...] = ()
        if isinstance(self.knots, str):
            one_of(self.knots, "knot placement", ("quantile", "even"))
        elif self.knots is not None:
            knots = tuple(sorted((as_point(knot, "Knots") for knot in as_tuple(self.knots)), key=as_number))
            settle(self, knots=knots, size=len(knots) + self.degree + 1)
        size = f"The size of a spline of degree {self.degree}"
        checked = whole_number(self.size, size, self.degree + 1, limits.SPLINE_SIZE)
        if not isinstance(self.size, OpenSize):
            settle(self, size=checked)
        if self.bounds is not None:
            bounds = tuple(as_point(bound, "Bounds") for bound in as_tuple(self.bounds))
            if len(bounds) != 2:
                raise ModelError(f"A spline's bounds are a lower and an upper value, not {self.bounds!r}.")
            settle(self, bounds=bounds)
            knots = (bounds[0], *knots, bounds[1])
        if any(as_number(low) >= as_number(high) for low, high in pairwise(knots)):
            raise ModelError(
                "A spline's knots must be distinct and lie strictly between its lower and upper bounds; "
                f"got knots {self.knots} and bounds {self.bounds}."
            )


def check_spline(value: Any, argument: str) -> None:
    if not isinstance(value, Spline):
        raise ModelError(f"{argument} must be a bvcr.Spline, not {value!r}.")


@dataclass(frozen=True)
class Varying:
    """A column whose effect varies with time, with `modifier`, or with both.

    `time_spline=None` makes it vary with the modifier alone.
    """

    column: str
    modifier: str | None = None
    time_spline: Spline | None = Spline()
    modifier_spline: Spline = Spline()

    def __post_init__(self) -> None:
        column_name(self.column, "A varying term's column")
        if self.time_spline is not None:
            check_spline(self.time_spline, "time_spline")
        if self.modifier is not None:
            column_name(self.modifier, "modifier")
            check_spline(self.modifier_spline, "modifier_spline")
        elif self.time_spline is None:
            raise ModelError(
                f"{self.column!r} has neither a time spline nor a modifier to vary with. Put it in fixed."
            )


@dataclass(frozen=True)
class Smooth:
    """A non-linear main effect of a number or date, zero at its lower bound.

    If it is `penalized`, `penalty="auto"` smooths it, and may grow its spline. With a `time_spline` it changes
    with time, as a formula's `vary(s(column))` does, and is smoothed as a varying term is.
    """

    column: str
    spline: Spline = Spline()
    penalized: bool = False
    time_spline: Spline | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        settle(self, penalized=plain(self.penalized))
        if not isinstance(self.penalized, bool):
            raise ModelError(f"penalized must be true or false, not {self.penalized!r}.")
        column_name(self.column, "A smooth term's column")
        check_spline(self.spline, "spline")
        if self.time_spline is not None:
            check_spline(self.time_spline, "time_spline")


@dataclass(frozen=True)
class Frailty:
    """A gamma-distributed factor on the hazard, of mean 1, that the rows with one value of `column` share.

    Its `variance` is estimated for each cause, unless it is given. Under strata that estimate allows for what
    their baselines take up; `adjusted=False` gives the plain marginal likelihood's, as R does.
    """

    column: str
    variance: float | None = None
    adjusted: bool = True

    def __post_init__(self) -> None:
        column_name(self.column, "A frailty's column")
        if not isinstance(adjusted := plain(self.adjusted), bool):
            raise ModelError(f"A frailty's adjusted must be True or False, not {self.adjusted!r}.")
        settle(self, adjusted=adjusted)
        if (variance := plain(self.variance)) is not None:
            if not is_number(variance) or not (variance == 0 or LEAST_VARIANCE <= variance <= MOST_VARIANCE):
                raise ModelError(
                    f"A frailty's variance must be 0, a number from {LEAST_VARIANCE:g} to {MOST_VARIANCE:g}, or None "
                    f"to estimate it; not {self.variance!r}."
                )
            settle(self, variance=float(variance))


@dataclass(frozen=True)
class Interaction:
    """The products of these columns, as `Model.from_formula` puts them in `fixed`."""

    columns: Sequence[str]

    def __post_init__(self) -> None:
        settle(
            self,
            columns=tuple(column_name(each, "An interaction's column") for each in as_tuple(self.columns)),
        )
        if len(set(self.columns)) != len(self.columns) or len(self.columns) < 2:
            raise ModelError(f"An interaction has two or more different columns, not {self.columns!r}.")

    @property
    def name(self) -> str:
        return ":".join(self.columns)
