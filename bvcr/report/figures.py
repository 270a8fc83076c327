"""Choose the report's figures, and draw them as images inside the page, without pyplot."""

import base64
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import polars as pl

from bvcr.design.terms import Term
from bvcr.errors import counted
from bvcr.estimation.record import CauseRecord, FitRecord
from bvcr.model.types import Label
from bvcr.plots import plot
from bvcr.plots.canvas import fitting
from bvcr.plots.effects import shared_limits
from bvcr.plots.forest import forest_lines, forest_size
from bvcr.plots.grid import Subject, extents
from bvcr.plots.observed import draw_incidence, incidence_size
from bvcr.report.markup import Html, tag
from bvcr.report.rows import FittedRows
from bvcr.report.svg import as_svg
from bvcr.results import naming, text
from bvcr.results.evidence import Evidence
from bvcr.results.findings import LEVEL
from bvcr.results.masking import MaskedFit

MOST_FIGURES = 24  # of each of the functions here
MOST_CAUSES = 6  # whose observed incidence is drawn
MOST_FOREST_TERMS = 45  # as many as print on one page
SIZE = (5.4, 3.9)
TALLEST_MAIN = 7.0  # inches; a longer forest plot would push the next cause's findings far down
CAPTIONS = {
    "contour": "{term} over follow-up and {modifier}. Red is a higher hazard, and blue a lower one.",
    "time": "{term} over follow-up.",
    "modifier": "{term} over {modifier}.",
    "forest": "The fixed effects. That of a measurement is per unit.",
    "caterpillar": "Each group's frailty, which is drawn towards 1 the fewer events the group has.",
    "tuning": "The penalties that were tried. Lower is better.",
}
# A term whose modifier is its own column.
OWN_CAPTIONS = {
    "contour": "The hazard at each value of {modifier}, against {anchor}, over follow-up. Red is a higher hazard, and "
    "blue a lower one.",
    "time": "The hazard at a few values of {modifier}, against {anchor}, over follow-up.",
    "modifier": "The hazard at each value of {modifier}, against {anchor}.",
}


@dataclass(frozen=True)
class FigureSpec:
    cause: Label
    term: str | None
    kind: str
    rank: int = 0  # the lowest are drawn, if not all can be
    size: tuple[float, float] = SIZE


def incidence_figures(rows: FittedRows, causes: list[Label], min_cell: int | None) -> Iterator[Html]:
    grouped, start = rows.for_curves(), rows.curve_period.start
    model, by_status = grouped.survey.columns.model, rows.changes and bool(rows.by)
    caption = "Aalen–Johansen estimates, with no adjustment."
    if by_status:
        caption = (
            f"Simon–Makuch curves, with no adjustment: at each time a subject counts under its current "
            f"{naming.of_column(model, next(iter(rows.by)))}. They are not the risks of fixed groups of people."
        )
    if start is not None:
        caption += (
            f" They start at {start:g}, among those free of events then, since too few were at risk before."
        )

    def draw(cause: Label, ax: Any) -> None:
        draw_incidence(grouped, cause, LEVEL, min_cell, None, ax)
        if by_status:
            ax.title.set_text(
                fitting(f"Incidence of {naming.of_cause(model, cause)}, by current status", 56, 2)
            )
        if start is not None:
            ax.xaxis.set_major_formatter(lambda time, _: f"{time + start:g}")

    size = incidence_size(len(grouped.members()))
    figures = [
        figure(partial(draw, cause), size, naming.of_cause(model, cause), caption)
        for cause in causes[:MOST_CAUSES]
    ]
    if figures:
        yield tag("div", *figures, kind="figures")
    if len(causes) > MOST_CAUSES:
        yield tag("p", "bvcr.plots.incidence() draws the other causes.", kind="note")


class EffectFigures:
    """Each is shown once. A cause's `main` one is its first that changes, or else its forest plot."""

    def __init__(self, fitted: FitRecord, tests: pl.DataFrame, min_cell: int | None) -> None:
        specs = [
            spec
            for each in _eventful(fitted)
            for spec in _surface_specs(each, tests.filter(cause=each.cause))
        ]
        others = _effect_specs(fitted)
        self._surfaces = dict(
            _draw_surfaces(fitted, sorted(specs, key=lambda spec: spec.rank)[:MOST_FIGURES])
        )
        self._others = {
            spec: _figure(
                fitted,
                spec,
                scale="hazard_ratio",
                **({"min_cell": min_cell} if spec.kind == "caterpillar" else {}),
            )
            for spec in others[:MOST_FIGURES]
        }
        self._omitted = len(specs) - len(self._surfaces), len(others) - len(self._others)
        self.main: dict[Label, Html] = {}
        for drawn in (self._surfaces, self._others):
            for spec in sorted(drawn, key=lambda spec: spec.rank):
                if spec.cause not in self.main and spec.size[1] <= TALLEST_MAIN:
                    self.main[spec.cause] = drawn.pop(spec)

    def surfaces(self) -> Iterator[Html]:
        return _grid(list(self._surfaces.values()), self._omitted[0])

    def others(self) -> Iterator[Html]:
        """The fixed effects and the frailties."""
        return _grid(list(self._others.values()), self._omitted[1])


def _draw_surfaces(fitted: FitRecord, specs: list[FigureSpec]) -> Iterator[tuple[FigureSpec, Html]]:
    """A term's maps share their colours, and its causes stand side by side."""
    order = list(fitted.design.slices)
    specs = sorted(specs, key=lambda spec: (order.index(str(spec.term)), list(CAPTIONS).index(spec.kind)))
    for (term, kind), group in groupby(specs, key=lambda spec: (spec.term, spec.kind)):
        views, options = list(group), {}
        if kind == "contour" and len(views) > 1:
            options["limits"] = tuple(
                np.exp(shared_limits(Subject.of(fitted, each.cause, term) for each in views))
            )
        yield from ((each, _figure(fitted, each, scale="hazard_ratio", **options)) for each in views)


def _surface_specs(cause: CauseRecord, tests: pl.DataFrame) -> Iterator[FigureSpec]:
    """Every term's main view ranks before any second view."""
    terms = cause.estimate.design.surface_terms
    for index, term in enumerate(terms):
        kinds = [axis for axis in Evidence.of(cause.estimate, term, tests).shaped if axis in extents(term)]
        for view, kind in enumerate(["contour", *kinds] if len(kinds) == 2 else kinds):
            yield FigureSpec(cause.cause, term.name, kind, view * len(terms) + index)


def background_figures(fitted: FitRecord) -> Iterator[Html]:
    specs = [
        FigureSpec(each.cause, term.name, "contour" if "time" in extents(term) else "modifier")
        for each in _eventful(fitted)
        for term in each.estimate.design.backgrounds
    ]
    yield from _grid(
        [_figure(fitted, spec, scale="hazard_ratio") for spec in specs[:MOST_FIGURES]],
        len(specs[MOST_FIGURES:]),
    )


def _effect_specs(fitted: FitRecord) -> list[FigureSpec]:
    """The forest plots, and after them the frailties."""
    specs = []
    if 0 < len(fitted.design.fixed_terms) <= MOST_FOREST_TERMS:
        size = forest_size(len(forest_lines(Subject.of(fitted, None, None))))
        specs += [FigureSpec(each.cause, None, "forest", size=size) for each in _eventful(fitted)]
    frail = (each for each in _eventful(fitted) if each.estimate.group_effects)
    return specs + [FigureSpec(each.cause, None, "caterpillar", rank=1) for each in frail]


def tuning_figures(fitted: FitRecord, masked: MaskedFit) -> Iterator[Html]:
    """After cross-validation."""
    specs = [
        FigureSpec(each.cause, None, "tuning")
        for each in _eventful(fitted)
        if len(tried := each.estimate.candidates) > 1
        and tried[0].method != "auto"
        and masked.counts.events[each.cause] is not None
    ]
    yield from _grid([_figure(fitted, spec) for spec in specs[:MOST_FIGURES]], len(specs[MOST_FIGURES:]))


def _eventful(fitted: FitRecord) -> list[CauseRecord]:
    return [each for each in fitted.causes if fitted.events(each.cause)]


def _grid(figures: list[Html], omitted: int) -> Iterator[Html]:
    if figures:
        yield tag("div", *figures, kind="figures")
    if omitted:
        yield tag(
            "p", f"To keep this file small, it omits {counted(omitted, 'figure')}. fit.plot() draws any."
        )


def _figure(fitted: FitRecord, spec: FigureSpec, **options: object) -> Html:
    model, caption = fitted.model, CAPTIONS[spec.kind]
    if spec.term is not None:
        term = fitted.cause(spec.cause).estimate.design.term(spec.term)
        caption = _caption(fitted, term, spec.kind)
    draw = partial(plot, fitted, spec.term, spec.kind, spec.cause, **options)
    return figure(draw, spec.size, naming.of_cause(model, spec.cause), caption)


def _caption(fitted: FitRecord, term: Term, kind: str) -> str:
    model, modifier = fitted.model, naming.of_column(fitted.model, term.modifier)
    if term.anchor is not None:
        return OWN_CAPTIONS[kind].format(modifier=modifier, anchor=text.position(term.anchor, term.dated))
    modifier = "its own value" if term.modifier == term.column else modifier
    return CAPTIONS[kind].format(term=f"The effect of {naming.of_term(model, term)}", modifier=modifier)


def figure(draw: Callable[[Any], object], size: tuple[float, float], about: str, caption: str) -> Html:
    """What `draw` puts on the axes that it is given."""
    source = f"data:image/svg+xml;base64,{base64.b64encode(as_svg(draw, size).encode()).decode()}"
    picture = tag("img", src=source, alt=f"{about}: {caption}")
    return tag("figure", picture, tag("figcaption", caption))
