"""Lay out a design from a survey: levels, centres, scales and knots."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl
from msgspec.structs import asdict, replace

from bvcr import limits
from bvcr.cohort.cautions import model_warnings
from bvcr.cohort.coding import Coding, make_coding, resolve_outcomes
from bvcr.cohort.labels import find_label
from bvcr.cohort.survey import COUNT, Survey, refuse_identifier
from bvcr.design.basis import Basis, bound_slack
from bvcr.design.design import Design
from bvcr.design.interactions import Multiplier, keeps_every_level, product_terms
from bvcr.design.terms import AnyTerm, BackgroundTerm, FixedTerm, SmoothTerm, Term, VaryingTerm
from bvcr.errors import DataError, ModelError, suggest
from bvcr.model import Model, Smooth, Spline, Varying
from bvcr.model.model import columns_read, covariate_columns, strata_columns, varying_smooths, varying_terms
from bvcr.model.points import as_number
from bvcr.model.terms import Interaction, OpenSize
from bvcr.notes import Note, Part
from bvcr.reading import roles
from bvcr.reading.roles import Role, Wanted

# A column that is not zero in more than this share of the rows is centred and stored for every row.
DENSE_SHARE = 0.7
# A background is that of an exposure's level if it has more than this share of the rows. Were it that of a small
# reference group, smoothing would pull it towards the majority's, and the effect towards a constant.
MAJORITY = 0.6
EXTREME_SCALE = 1e140  # beyond it, either way, sums of squares leave floating point's range
# Knots that crowd towards the start are at (exp(cu) − 1) / (exp(c) − 1) of the range, for even u. Of three
# knots, the first is then at 3% or at 0.3%.
CROWDING = {"early": 4.0, "very early": 7.5}


@dataclass(frozen=True)
class Knots:
    """A spline's size, and how its knots are placed: "quantile", "even" or a key of CROWDING."""

    size: int
    placement: str


@dataclass(frozen=True)
class TermSpline:
    """One spline of a model. The levels of a categorical exposure share it."""

    term: Varying | Smooth
    axis: str  # "time" or "modifier"
    spline: Spline
    column: str | None  # that it is laid over; None for time

    @classmethod
    def all_of(cls, term: Varying | Smooth) -> Iterator["TermSpline"]:
        if term.time_spline:
            yield cls(term, "time", term.time_spline, None)
        if isinstance(term, Smooth):
            yield cls(term, "modifier", term.spline, term.column)
        elif term.modifier:
            yield cls(term, "modifier", term.modifier_spline, term.modifier)

    @property
    def has_given_knots(self) -> bool:
        return isinstance(self.spline.knots, tuple)

    @property
    def has_open_size(self) -> bool:
        return isinstance(self.spline.size, OpenSize)

    @property
    def label(self) -> str:
        if isinstance(self.term, Smooth):
            return f"{'time_' * (self.axis == 'time')}spline of the smooth of {self.column!r}"
        return f"{self.axis}_spline of {self.term.column!r}"


@dataclass(frozen=True)
class Axis:
    """The values that a spline is laid over."""

    label: str
    values: np.ndarray  # distinct and sorted
    counts: np.ndarray
    dated: bool = False

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """As `numpy.quantile` would give on the repeated values."""
        values, ends = self.values, np.cumsum(self.counts)
        position = shares * (ends[-1] - 1)
        low, high = (values[np.searchsorted(ends, f(position), side="right")] for f in (np.floor, np.ceil))
        return low + (position % 1) * (high - low)

    @property
    def median(self) -> float:
        """The lower one, which is one of the values."""
        return float(self.values[np.searchsorted(np.cumsum(self.counts), self.counts.sum() / 2)])

    def fullest_span(self, knots: tuple[float, ...]) -> float:
        """The largest share of the values between two neighbouring knots."""
        return float(np.bincount(np.searchsorted(knots, self.values), self.counts).max() / self.counts.sum())

    def snapped(self, knots: np.ndarray) -> np.ndarray:
        """Knots that differ from a value only by rounding, moved onto it. A step's side then hangs on no last digit."""
        slack = bound_slack(self.values[0], self.values[-1])
        nearest = self.values[np.searchsorted(self.values, knots - slack).clip(max=len(self.values) - 1)]
        return np.where(np.abs(nearest - knots) <= slack, nearest, knots)

    def show(self, value: float) -> str:
        return str(np.datetime64(int(np.floor(value)), "D")) if self.dated else f"{value:.12g}"


@dataclass
class Layout:
    """A model bound to its data, short of the sizes and knots that the user left open."""

    survey: Survey
    coding: Coding
    notes: list[Note]
    _axes: dict[str, Axis] = field(default_factory=dict)
    _bases: dict[tuple[TermSpline, Knots | None], Basis] = field(default_factory=dict)

    @classmethod
    def of(cls, survey: Survey, reading_notes: tuple[Note, ...] = ()) -> "Layout":
        if survey.rows == 0:
            reason = " ".join(map(str, survey.drop_notes()))
            raise DataError(f"No rows are left to fit. {reason}" if reason else "The data have no rows.")
        outcomes, notes = resolve_outcomes(survey.columns.model, list(survey.outcomes))
        notes = [*reading_notes, *survey.drop_notes(), *notes, *model_warnings(survey)]
        return cls(survey, make_coding(survey, outcomes), notes)

    @property
    def model(self) -> Model:
        return self.survey.columns.model

    @cached_property
    def time_axis(self) -> Axis:
        """The distinct event times, of all causes together."""
        exits, censored = self.survey.tallies["exits"], self.coding.outcomes.censored
        events = exits if censored is None else exits.filter(pl.col("outcome") != censored)
        times = np.unique(self.coding.tie(np.sort(events["time"].to_numpy())))
        return Axis(f"the event times in {self.model.time!r}", times, np.ones(len(times), dtype=int))

    def axis(self, column: str) -> Axis:
        if column not in self._axes:
            key = Wanted(column, Role.AXIS).key
            tally = self.survey.tallies[key]
            values, counts = (
                each.to_numpy() for each in (tally if tally[key].is_sorted() else tally.sort(key))
            )
            dated = self.survey.schema[key].is_temporal()
            self._axes[column] = Axis(f"the values of {column!r}", values, counts, dated)
        return self._axes[column]

    @cached_property
    def levels(self) -> dict[str, dict[Any, int]]:
        """By key, the count of each level of the categorical columns, the reference first."""
        wanted = [each for each in roles.predictor_columns(self.model) if each.role is not Role.AXIS]
        return {each.key: self._level_counts(each) for each in wanted if each.key in self.survey.tallies}

    def smoothed_splines(self) -> list[TermSpline]:
        """Those that "auto" acts on."""
        smooths = [term for term in self.model.fixed if isinstance(term, Smooth) and _is_penalized(term)]
        terms: list[Smooth | Varying] = [*varying_terms(self.model), *smooths]
        return [spline for term in terms for spline in TermSpline.all_of(term)]

    def axis_of(self, spline: TermSpline) -> Axis:
        return self.time_axis if spline.column is None else self.axis(spline.column)

    @property
    def doses(self) -> list[str]:
        """The modifiers that only the exposed have."""
        return [each.modifier for each in self.survey.columns.doses]

    @property
    def bare_modifiers(self) -> list[str]:
        """The modifiers that could have a background: all rows have them, and no stratum or term takes its place."""
        covered = {
            None,
            *self.doses,
            *strata_columns(self.model),
            *(term.column for term in varying_smooths(self.model)),
        }
        modifiers = dict.fromkeys(term.modifier for term in varying_terms(self.model))
        return [
            str(each) for each in modifiers if each not in covered and len(self.axis(str(each)).values) > 1
        ]

    @property
    def open_modifiers(self) -> list[str]:
        """The modifiers whose background the model neither asks for nor rules out."""
        return self.bare_modifiers if self.model.background is None else []

    def design(
        self, choices: Mapping[TermSpline, Knots] | None = None, added: Collection[str] = ()
    ) -> Design:
        """The design as the model states it, with quantile knots where it names none; but for these choices.

        `added` are open modifiers that get a background.
        """
        return self._design(choices or {}, added) if choices or added else self._stated_design

    @cached_property
    def _stated_design(self) -> Design:
        return self._design({}, ())

    def _design(self, choices: Mapping[TermSpline, Knots], added: Collection[str]) -> Design:
        backgrounds = [each for each in self.bare_modifiers if self.model.background or each in added]
        absorbing = {None, *backgrounds, *(term.column for term in varying_smooths(self.model))}
        terms: list[AnyTerm] = []
        for varying in varying_terms(self.model):
            own = self._varying_terms(varying, choices, varying.modifier in absorbing)
            is_free = varying.modifier in backgrounds and not self._has_main_effect(str(varying.modifier))
            terms += map(self._from_majority, own) if is_free else own
        of_backgrounds = [each for modifier in backgrounds for each in self.background(modifier, terms)]
        terms += [*self._adjusters(choices), *of_backgrounds]
        design = Design(
            tuple(self._named_apart(terms)), {key: tuple(counts) for key, counts in self.levels.items()}
        )
        if design.size > limits.PARAMETERS:
            raise ModelError(
                f"The model has {design.size:,} parameters; the limit is {limits.PARAMETERS:,}. "
                "Use smaller splines, fewer varying terms or fewer levels."
            )
        return design

    def _has_main_effect(self, modifier: str) -> bool:
        """Such a term is that of the unexposed, and so the background must be theirs too."""
        smooths = (term.column for term in self.model.fixed if isinstance(term, Smooth))
        own = columns_read(self.model, modifier)
        return any(
            own & columns_read(self.model, each) for each in (*covariate_columns(self.model), *smooths)
        )

    def _from_majority(self, term: VaryingTerm) -> VaryingTerm:
        is_indicator = term.level is not None or self.survey.extents[str(term.key)].is_indicator
        return replace(term, centre=1.0) if is_indicator and term.mean > MAJORITY else term

    def _named_apart(self, terms: list[AnyTerm]) -> Iterator[AnyTerm]:
        """A column may be called `k[b]` or `s(x)`. Results find terms by name, so the later one is renamed."""
        taken: set[str] = set()
        for term in terms:
            name = term.name
            while not taken.isdisjoint([term.name, *term.parameter_names]):
                term = replace(term, name=f"{term.name}_")
            if term.name != name:
                self.note(
                    f"Two terms would be called {name!r}, so that of {term.column!r} is {term.name!r}.",
                    code="term-renamed",
                )
            taken.update([term.name, *term.parameter_names])
            yield term

    def reference_slots(self, design: Design) -> np.ndarray:
        """The slots of a row with no exposure and every adjuster at its mean."""
        slots = design.origin()
        for term in design.terms:
            first = design.first_slot[term.name]
            slots[first : first + term.shape[0]] += term.reference_slots(self._distribution)
        return slots

    def _distribution(self, column: str) -> tuple[np.ndarray, np.ndarray]:
        return self.axis(column).values, self.axis(column).counts

    def _adjusters(self, choices: Mapping[TermSpline, Knots]) -> list[AnyTerm]:
        varying = {term.column for term in varying_terms(self.model)}
        terms: list[AnyTerm] = []
        for adjuster in self.model.fixed:
            if isinstance(adjuster, Smooth):
                terms.append(self._smooth_term(adjuster, choices))
            elif isinstance(adjuster, Interaction):
                terms += product_terms(
                    adjuster, [self._multipliers(adjuster, each) for each in adjuster.columns]
                )
            else:
                suffix = " (fixed)" if adjuster in varying else ""
                for term in self._plain_terms(adjuster):
                    terms.append(replace(term, name=term.name + suffix) if suffix else term)
        return terms

    def _multipliers(self, interaction: Interaction, column: str) -> list[Multiplier]:
        """As in R, a Boolean column is a factor."""
        key, every = (
            roles.covariate(self.model, column).key,
            keeps_every_level(self.model, interaction, column),
        )
        if key in self.levels:
            counts = list(self.levels[key].items())[not every :]
        elif every and self.survey.schema[key] == pl.Boolean:
            counts = [(False, self.survey.rows - (true := self.survey.extents[key].nonzero)), (True, true)]
        else:
            (term,), extent = self._plain_terms(column), self.survey.extents[key]
            return [Multiplier(column, key, None, extent.least, extent.most, term.mean, term.dense)]
        return [
            Multiplier(f"{column}[{level}]", key, level, 0, 1, count / self.survey.rows, False)
            for level, count in counts
        ]

    def _level_counts(self, wanted: Wanted) -> dict[Any, int]:
        tally = self.survey.tallies[wanted.key].sort(wanted.key)
        if tally.height > max(20, self.survey.rows / 2):
            refuse_identifier(wanted.column, tally[wanted.key], f"in only {self.survey.rows:,} rows")
        counts = dict(zip(tally[wanted.key], tally[COUNT], strict=True))
        asked = self.model.reference.get(wanted.column, next(iter(counts)))
        reference = find_label(asked, counts)
        if reference is None:
            raise DataError(
                f"The reference level {asked!r} does not occur in {wanted.column!r}.{suggest(asked, counts)}"
            )
        if len(counts) == 1:
            self.note(
                f"{wanted.column!r} is constant (always {reference!r}), so it has no effect to estimate.",
                code="constant",
            )
        return {reference: counts[reference]} | counts

    def _plain_terms(self, column: str, centred: bool = True) -> Iterator[FixedTerm]:
        """A fixed term for a numeric column, or one for each level but the reference."""
        key, rows = roles.covariate(self.model, column).key, self.survey.rows
        if key in self.levels:
            for level, count in list(self.levels[key].items())[1:]:
                yield FixedTerm(
                    name=f"{column}[{level}]", column=column, key=key, level=level, mean=count / rows
                )
            return
        extent = self.survey.extents[key]
        mean = min(max(extent.total / rows, extent.least), extent.most)
        dense = centred and extent.nonzero > DENSE_SHARE * rows
        centre = mean if dense else 0.0
        scale = max(extent.most - centre, centre - extent.least) or 1.0
        if not 1 / EXTREME_SCALE <= scale <= EXTREME_SCALE:
            raise DataError(
                f"The values of {column!r} are too {'large' if scale > 1 else 'small'} to square. "
                "Rescale the column, for instance by a change of unit."
            )
        yield FixedTerm(
            name=column, column=column, key=key, centre=centre, mean=mean, scale=scale, dense=dense
        )

    def _term_bases(self, term: Varying | Smooth, choices: Mapping[TermSpline, Knots]) -> dict[str, Any]:
        return {f"{each.axis}_basis": self.basis(each, choices.get(each)) for each in TermSpline.all_of(term)}

    def _varying_terms(
        self, varying: Varying, choices: Mapping[TermSpline, Knots], shift_is_absorbed: bool
    ) -> Iterator[VaryingTerm]:
        """Beside a background a 0/1 exposure is not centred at its mean, which no row has."""
        axes, centred = self._term_bases(varying, choices), shift_is_absorbed
        if varying.modifier:
            axes.update(modifier=varying.modifier, dated=self.axis(varying.modifier).dated)
            extent = self.survey.extents.get(roles.covariate(self.model, varying.column).key)
            centred = centred and extent is not None and not extent.is_indicator
        for term in self._plain_terms(varying.column, centred):
            yield VaryingTerm(**asdict(replace(term, dense=False)) | axes)

    def _smooth_term(self, smooth: Smooth, choices: Mapping[TermSpline, Knots]) -> SmoothTerm:
        own = self._along(smooth.column) | self._term_bases(smooth, choices)
        return SmoothTerm(name=f"s({smooth.column})", penalized=_is_penalized(smooth), **own)

    def background(self, modifier: str, varying: Sequence[Term]) -> Iterator[BackgroundTerm]:
        """It takes the exposures' largest spline on each axis, so that it can follow whatever they can."""
        bases: dict[str, Any] = {
            axis: max(
                (getattr(term, axis) for term in varying if term.modifier == modifier),
                key=lambda basis: basis.size if basis else 0,
                default=None,
            )
            for axis in ("time_basis", "modifier_basis")
        }
        if bases["modifier_basis"] and bases["modifier_basis"].size > 1:
            yield BackgroundTerm(
                name=f"background({modifier})", penalized=True, **self._along(modifier), **bases
            )

    def _along(self, column: str) -> dict[str, Any]:
        axis = self.axis(column)
        return {"column": column, "modifier": column, "dated": axis.dated, "median": axis.median}

    def basis(self, of: TermSpline, chosen: Knots | None = None) -> Basis:
        """With the `chosen` knots, or else as the model states it. The bounds are the same either way."""
        if (of, chosen) not in self._bases:
            self._bases[of, chosen] = self._basis(of.spline, self.axis_of(of), chosen)
        return self._bases[of, chosen]

    def _basis(self, spline: Spline, axis: Axis, chosen: Knots | None) -> Basis:
        lower, upper = _bounds(spline, axis)
        if lower == upper:
            self.note(
                f"All of {axis.label} are {axis.show(lower)}, so no effect can vary along them.",
                code="constant",
            )
            return Basis(0, (), lower, upper)
        if chosen is None and isinstance(spline.knots, tuple):
            knots, placement = np.array(_given_knots(spline, axis, lower, upper)), "given"
        else:
            chosen = chosen or Knots(spline.size, str(spline.knots or "quantile"))
            shares, placement = np.linspace(0, 1, chosen.size - spline.degree + 1)[1:-1], chosen.placement
            if placement in CROWDING:
                shares = np.expm1(CROWDING[placement] * shares) / np.expm1(CROWDING[placement])
            knots = axis.quantiles(shares) if placement == "quantile" else lower + shares * (upper - lower)
        knots = np.unique(knots if spline.degree else axis.snapped(knots))
        knots = knots[(knots > lower) & (knots < upper)]
        return Basis(spline.degree, tuple(knots.tolist()), lower, upper, placement)

    def note(self, *parts: Part, code: str) -> None:
        """Add a warning, once."""
        if Note(parts, code=code) not in self.notes:
            self.notes.append(Note(parts, code=code))


def _is_penalized(smooth: Smooth) -> bool:
    return smooth.penalized or smooth.time_spline is not None


def _positions(points: Any, axis: Axis) -> list[float]:
    if any(isinstance(point, date) != axis.dated for point in points):
        kind = "dates" if axis.dated else "numbers"
        raise ModelError(f"Knots and bounds for {axis.label} must be {kind}, as those are; got {points}.")
    return [as_number(point) for point in points]


def _bounds(spline: Spline, axis: Axis) -> tuple[float, float]:
    least, most = float(axis.values[0]), float(axis.values[-1])
    if spline.bounds is None:
        return least, most
    lower, upper = _positions(spline.bounds, axis)
    if not Basis(0, (), lower, upper).covers(np.array([least, most])).all():
        raise ModelError(
            f"The spline's bounds, {axis.show(lower)} to {axis.show(upper)}, do not cover {axis.label}, "
            f"which run from {axis.show(least)} to {axis.show(most)}."
        )
    return lower, upper


def _given_knots(spline: Spline, axis: Axis, lower: float, upper: float) -> tuple[float, ...]:
    knots = _positions(spline.knots, axis)
    for knot in knots:
        if not lower < knot < upper:
            raise ModelError(
                f"The knot at {axis.show(knot)} is not strictly inside the range of {axis.label}, "
                f"{axis.show(lower)} to {axis.show(upper)}. Move it, or give wider bounds."
            )
    return tuple(knots)
