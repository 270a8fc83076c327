"""Choose the report's figures, and draw them as images inside the page, without pyplot."""

import base64
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np
import polars as pl

from bvcr.errors import counted
from bvcr.estimation.record import CauseRecord, FitRecord
from bvcr.model.types import Label
from bvcr.observed.groups import GroupedRows
from bvcr.plots import plot
from bvcr.plots.effects import shared_limits
from bvcr.plots.forest import forest_lines, forest_size
from bvcr.plots.grid import Subject, extents
from bvcr.plots.observed import draw_incidence, incidence_size
from bvcr.report.markup import Html, tag
from bvcr.report.svg import as_svg
from bvcr.results import naming
from bvcr.results.evidence import Evidence
from bvcr.results.findings import LEVEL
from bvcr.results.masking import MaskedFit

MOST_FIGURES = 24  # of each of the functions here
MOST_CAUSES = 6  # whose observed incidence is drawn
MOST_FOREST_TERMS = 45  # as many as print on one page
SIZE = (5.4, 3.9)
CAPTIONS = {
    "contour": "{term} over follow-up and {modifier}. Red is a higher hazard, and blue a lower one.",
    "time": "{term} over follow-up.",
    "modifier": "{term} over {modifier}.",
    "forest": "The fixed effects. That of a measurement is per unit.",
    "caterpillar": "Each group's frailty, which is drawn towards 1 the fewer events the group has.",
    "tuning": "The penalties that were tried. Lower is better.",
}


@dataclass(frozen=True)
class FigureSpec:
    cause: Label
    term: str | None
    kind: str
    rank: int = 0  # the lowest are drawn, if not all can be
    size: tuple[float, float] = SIZE


def incidence_figures(rows: GroupedRows, causes: list[Label], min_cell: int | None) -> Iterator[Html]:
    figures = [
        figure(
            partial(draw_incidence, rows, cause, LEVEL, min_cell, None),
            incidence_size(len(rows.members())),
            naming.of_cause(rows.survey.columns.model, cause),
            "Aalen–Johansen estimates, with no adjustment.",
        )
        for cause in causes[:MOST_CAUSES]
    ]
    if figures:
        yield tag("div", *figures, kind="figures")
    if len(causes) > MOST_CAUSES:
        yield tag("p", "bvcr.plots.incidence() draws the other causes.", kind="note")


def surface_figures(fitted: FitRecord, tests: pl.DataFrame) -> Iterator[Html]:
    """Of the effects that change. A term's maps share their colours, and its causes stand side by side."""
    specs = [
        spec for each in _eventful(fitted) for spec in _surface_specs(each, tests.filter(cause=each.cause))
    ]
    drawn, order = sorted(specs, key=lambda spec: spec.rank)[:MOST_FIGURES], list(fitted.design.slices)
    drawn.sort(key=lambda spec: (order.index(str(spec.term)), list(CAPTIONS).index(spec.kind)))
    figures = []
    for (term, kind), group in groupby(drawn, key=lambda spec: (spec.term, spec.kind)):
        views, options = list(group), {}
        if kind == "contour" and len(views) > 1:
            options["limits"] = tuple(
                np.exp(shared_limits(Subject.of(fitted, each.cause, term) for each in views))
            )
        figures += [_figure(fitted, each, scale="hazard_ratio", **options) for each in views]
    yield from _grid(figures, len(specs))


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
        [_figure(fitted, spec, scale="hazard_ratio") for spec in specs[:MOST_FIGURES]], len(specs)
    )


def effect_figures(fitted: FitRecord, min_cell: int | None) -> Iterator[Html]:
    """The fixed effects and the frailties."""
    draws = []
    if 0 < len(fitted.design.fixed_terms) <= MOST_FOREST_TERMS:
        size = forest_size(len(forest_lines(Subject.of(fitted, None, None))))
        draws += [
            partial(_figure, fitted, FigureSpec(each.cause, None, "forest", size=size))
            for each in _eventful(fitted)
        ]
    draws += [
        partial(_figure, fitted, FigureSpec(each.cause, None, "caterpillar"), min_cell=min_cell)
        for each in _eventful(fitted)
        if each.estimate.group_effects
    ]
    yield from _grid([draw(scale="hazard_ratio") for draw in draws[:MOST_FIGURES]], len(draws))


def tuning_figures(fitted: FitRecord, masked: MaskedFit) -> Iterator[Html]:
    """After cross-validation."""
    specs = [
        FigureSpec(each.cause, None, "tuning")
        for each in _eventful(fitted)
        if len(tried := each.estimate.candidates) > 1
        and tried[0].method != "auto"
        and masked.counts.events[each.cause] is not None
    ]
    yield from _grid([_figure(fitted, spec) for spec in specs[:MOST_FIGURES]], len(specs))


def _eventful(fitted: FitRecord) -> list[CauseRecord]:
    return [each for each in fitted.causes if fitted.events(each.cause)]


def _grid(figures: list[Html], wanted: int) -> Iterator[Html]:
    if figures:
        yield tag("div", *figures, kind="figures")
    if omitted := wanted - len(figures):
        yield tag(
            "p", f"To keep this file small, it omits {counted(omitted, 'figure')}. fit.plot() draws any."
        )


def _figure(fitted: FitRecord, spec: FigureSpec, **options: object) -> Html:
    model, caption = fitted.model, CAPTIONS[spec.kind]
    if spec.term is not None:
        term = fitted.cause(spec.cause).estimate.design.term(spec.term)
        names = {
            "term": f"The effect of {naming.of_term(model, term)}",
            "modifier": naming.of_column(model, term.modifier),
        }
        caption = caption.format(**names)
    draw = partial(plot, fitted, spec.term, spec.kind, spec.cause, **options)
    return figure(draw, spec.size, naming.of_cause(model, spec.cause), caption)


def figure(draw: Callable[[Any], object], size: tuple[float, float], about: str, caption: str) -> Html:
    """What `draw` puts on the axes that it is given."""
    source = f"data:image/svg+xml;base64,{base64.b64encode(as_svg(draw, size).encode()).decode()}"
    picture = tag("img", src=source, alt=f"{about}: {caption}")
    return tag("figure", picture, tag("figcaption", caption))
