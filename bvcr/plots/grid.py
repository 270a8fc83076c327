"""Choose where to evaluate one cause's surface for a figure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from bvcr.cohort.days import number_line
from bvcr.design.basis import Basis
from bvcr.design.terms import Term
from bvcr.errors import ModelError
from bvcr.estimation.record import FitRecord
from bvcr.results import naming, text
from bvcr.results.places import flare, round_within
from bvcr.results.surfaces import THIN, axis_values, quotable, surface

CURVE_POINTS = 200
MAP_POINTS = 91
SLICES = (0.12, 0.5, 0.8)  # shares of the way through the knots, which by default follow the data
LEAST_SHARE = 0.25  # a default curve has at least this share of the support of the best


@dataclass(frozen=True)
class GridAxis:
    name: str
    points: np.ndarray  # one NaN, if the term lacks the axis
    dated: bool

    def labels(self) -> list[str]:
        """Short, unless more digits are needed to tell the points apart."""
        if self.dated:
            return list(map(str, _values(self.points, True)))
        short = [f"{each:.6g}" if 1e3 <= abs(each) < 1e4 else text.position(each) for each in self.points]
        return short if len(set(short)) == len(short) else [f"{each:.12g}" for each in self.points]


@dataclass(frozen=True)
class Grid:
    """Log hazard ratios of shape (times, modifiers); NaN where the data do not determine them."""

    time: GridAxis
    modifier: GridAxis
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    supported: np.ndarray  # of Booleans
    is_relative: bool  # to a place on the surface

    @property
    def unsupported(self) -> np.ndarray:
        """Where there is an estimate, but too few were at risk."""
        return ~self.supported & ~np.isnan(self.estimate)

    @property
    def solid(self) -> np.ndarray:
        """The points that set a figure's scale: those that are not thin among the supported, or else among all."""
        return self.thinness < THIN

    @property
    def thinness(self) -> np.ndarray:
        return flare(self.se, self.supported | ~self.supported.any(), self.is_relative)

    @property
    def empty(self) -> bool:
        return bool(np.isnan(self.estimate).all())


def extents(term: Term) -> dict[str, Basis]:
    """The axes along which the term can vary."""
    bases = {"time": term.time_basis, "modifier": term.modifier_basis}
    return {axis: basis for axis, basis in bases.items() if basis and basis.lower < basis.upper}


@dataclass(frozen=True)
class Subject:
    """What a figure is about. `fitted` is `whole`, narrowed to one cause."""

    whole: FitRecord
    fitted: FitRecord
    name: str | None  # of a term

    @classmethod
    def of(cls, fitted: FitRecord, cause: Any, name: str | None) -> "Subject":
        """By default, of the first cause."""
        chosen = fitted.causes[0] if cause is None else fitted.cause(cause)
        return cls(fitted, fitted.only(chosen), name)

    @property
    def cause(self) -> Any:
        return self.fitted.causes[0].cause

    @property
    def term(self) -> Term:
        """The named term; else the first with a surface."""
        design = self.fitted.design
        first = next((term.name for term in design.terms if extents(term)), None)
        if not (name := self.name or first):
            raise ModelError("The model has no varying or smooth term to draw. Use kind='forest'.")
        return design.term(name)

    @property
    def outcome(self) -> str:
        return naming.of_cause(self.fitted.model, self.cause)

    @property
    def title(self) -> str:
        model, term = self.fitted.model, self.term
        if term.is_nuisance:
            return f"Background of {self.outcome} over {naming.of_column(model, term.column)}"
        return f"Effect of {naming.of_term(model, term)} on {self.outcome}"

    def grid(
        self, along: Sequence[str], asked: Mapping[str, Any], level: float, band: str, relative_to: object
    ) -> Grid:
        """Fine along these axes and at a few values of the other, except where points are asked for."""
        term, points = self.term, dict(asked)
        bases = extents(term)
        for axis in along:
            if axis not in bases:
                kind = next(iter(bases), None if term.has_surface else "forest")
                advice = f"Use kind={kind!r}." if kind else "See surface() for its value."
                raise ModelError(f"{term.name!r} does not vary along the {axis} axis. {advice}")
        for axis, basis in bases.items():
            if points[axis] is None:
                fine = np.linspace(basis.lower, basis.upper, CURVE_POINTS if len(along) == 1 else MAP_POINTS)
                chosen = fine if axis in along else self._slices(axis)
                points[axis] = _values(chosen, axis != "time" and term.dated)
        table = surface(
            self.fitted, term.name, points["time"], points["modifier"], level, band, None, relative_to
        )
        grid = self._arrange(table, bool(relative_to))
        if any(len(getattr(grid, axis).points) < 2 for axis in along):
            raise ModelError(f"This kind of plot needs two or more points of {' and of '.join(along)}.")
        return grid

    def _slices(self, axis: str) -> np.ndarray:
        """A few round values that are typical of the axis, among those at which the surface has data."""
        term, bases, support = self.term, extents(self.term), self.fitted.support.get(self.term.name)
        basis, dated = bases[axis], axis != "time" and term.dated
        other = next(
            (np.linspace(each.lower, each.upper, MAP_POINTS) for name, each in bases.items() if name != axis),
            None,
        )

        def shares(points: np.ndarray) -> np.ndarray:
            """Of each point's curve that is supported."""
            if support is None:
                return np.ones(len(points))
            own, across = np.meshgrid(points, np.zeros(1) if other is None else other, indexing="ij")
            pairs = (own.ravel(), across.ravel())[:: 1 if axis == "time" else -1]
            return support.at(*pairs).reshape(own.shape).mean(axis=1)

        fine = np.linspace(basis.lower, basis.upper, CURVE_POINTS)
        least = LEAST_SHARE * shares(fine).max()
        low, high = fine[shares(fine) >= least][[0, -1]]
        breaks = [low, *(each for each in basis.knots if low < each < high), high]
        points = np.interp(SLICES, np.linspace(0, 1, len(breaks)), breaks)
        points = round_within(points, low, high, np.diff(points).min() / 2, dated)
        if axis == "modifier" and len(points) > 1:
            points = points[points != term.anchor]  # whose curve is 1 throughout
        return (
            points[shares(points) >= least]
            if (shares(points) >= least).any()
            else fine[[shares(fine).argmax()]]
        )

    def _arrange(self, table: pl.DataFrame, is_relative: bool) -> Grid:
        table = table.with_columns(number_line("modifier", table.schema["modifier"]))
        table = table.unique(["time", "modifier"]).sort("time", "modifier")
        times, modifiers = (np.unique(table[axis].to_numpy()) for axis in ("time", "modifier"))
        return Grid(
            GridAxis(naming.of_time(self.fitted.model), times, False),
            GridAxis(naming.of_column(self.fitted.model, self.term.modifier), modifiers, self.term.dated),
            **{
                name: table[name].to_numpy().reshape(len(times), -1)
                for name in ("estimate", "se", "lower", "upper")
            },
            supported=quotable(table).to_numpy().reshape(len(times), -1),
            is_relative=is_relative,
        )


def _values(points: np.ndarray, dated: bool) -> list[Any]:
    return axis_values(points, True).to_list() if dated else points.tolist()
