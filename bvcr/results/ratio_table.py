"""`Fit.table`: the hazard ratios as a journal prints them. The forest plot has the same lines."""

from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from bvcr.design.terms import Term
from bvcr.estimation.record import CauseRecord, FitRecord
from bvcr.model.model import Model, is_subdistribution
from bvcr.model.types import Data, Label
from bvcr.prediction.tables import spare_name
from bvcr.results import naming, tables, text
from bvcr.results.evidence import Evidence
from bvcr.results.level_counts import LevelCounts
from bvcr.results.masking import mask_fit, show_count

CHANGING = "†"


@dataclass(frozen=True)
class RatioLine:
    """A term, or the reference level of its column."""

    term: Term
    reference: Label | None = None

    def name(self, model: Model) -> str:
        if self.reference is None:
            return naming.of_term(model, self.term)
        return naming.of_level(model, self.term.column, self.reference)


def with_references(fitted: FitRecord, terms: list[Term]) -> Iterator[RatioLine]:
    """Each categorical column's levels come after its reference."""
    levels, previous = fitted.design.levels, None
    for term in terms:
        if term.key in levels and (type(term), term.key) != previous:
            yield RatioLine(term, levels[term.key][0])
        previous = type(term), term.key
        yield RatioLine(term)


def ratio_table(
    fitted: FitRecord, level: float, min_cell: int | None, data: "Data | None" = None
) -> pl.DataFrame:
    model, events = fitted.model, mask_fit(fitted, min_cell).counts.events
    tests, coefficients = tables.tests(fitted, None), tables.coefficients(fitted, level)
    lines = list(with_references(fitted, fitted.design.stated_terms))
    names = [("Events", ""), *(_names(fitted, line) for line in lines)]
    columns = {"term": [term for term, _ in names], "level": [each for _, each in names]}
    ratio = f"{'SHR' if is_subdistribution(model) else 'HR'} ({100 * level:g}% CI)"
    for each in fitted.causes:
        found = _cells(each, tests.filter(cause=each.cause), coefficients.filter(cause=each.cause), level)
        cells = [(show_count(events[each.cause]), "")]
        cells += [found[line.term.name] if line.reference is None else (text.REFERENCE, "") for line in lines]
        for heading, values in zip((ratio, "p"), zip(*cells, strict=True), strict=True):
            columns[spare_name(f"{naming.of_cause(model, each.cause)}: {heading}", columns)] = list(values)
    if data is not None:
        headings = ["rows", *(f"{naming.of_cause(model, each.cause)}: events" for each in fitted.causes)]
        counts = _counts(fitted, lines, data, min_cell)
        for heading, values in zip(headings, zip(*counts, strict=True), strict=True):
            columns[spare_name(heading, columns)] = list(values)
        for ratios, total in zip(list(columns.values())[2::2], counts[0][1:], strict=False):
            ratios[0] = total  # the rows may show that a cause's events are those of a few people
    return pl.DataFrame(columns)


def _counts(fitted: FitRecord, lines: list[RatioLine], data: Data, min_cell: int | None) -> list[list[str]]:
    """The totals, and then each line's rows and events. A measurement, a product and a smooth term have none."""
    from bvcr.prediction.fitted_rows import read_fitted_rows  # only now, since a summary needs no readers

    tally = LevelCounts(fitted, read_fitted_rows(fitted, data, "table"), min_cell)
    levels = {**dict.fromkeys(fitted.data.indicators, (0, 1)), **fitted.design.levels}
    keys = {line.term.key for line in lines if len(line.term.multiplied) == 1}
    by_key = {key: tally.of_column(key, list(own)) for key, own in levels.items() if key in keys}
    found = [tally.totals()]
    for line in lines:
        level = next(each for each in (line.reference, line.term.level, 1) if each is not None)
        found.append(by_key[line.term.key][level] if line.term.key in by_key else [""] * len(found[0]))
    return found


def _names(fitted: FitRecord, line: RatioLine) -> tuple[str, str]:
    """The first two cells."""
    model, term = fitted.model, line.term
    if line.reference is not None:
        return naming.of_column(model, term.column), text.label(line.reference)
    if term.anchor is not None:
        return naming.of_term(model, term), "smooth"
    mean = ", mean" * term.has_surface
    if term.level is not None:
        return naming.of_column(model, term.column), f"{text.label(term.level)}{mean}"
    per = "yes" if term.key in fitted.data.indicators else naming.comparison(fitted, term)
    return naming.of_term(model, term), per + mean


def _cells(
    cause: CauseRecord, tests: pl.DataFrame, coefficients: pl.DataFrame, level: float
) -> dict[str, tuple[str, str]]:
    """By term, the ratio and its p-value. A smooth term has no one ratio, so it shows only its test."""
    cells = {
        name: (text.hazard_ratio(*interval), text.journal_p(p))
        for name, *interval, p in coefficients.select("term", "estimate", "lower", "upper", "p").iter_rows()
    }
    for term in cause.estimate.design.surface_terms:
        evidence = Evidence.of(cause.estimate, term, tests)
        if term.anchor is not None:
            cells[term.name] = "", text.journal_p(evidence.p.get("zero"))
        else:
            mean = evidence.mean(level)
            ratio = text.hazard_ratio(mean["estimate"], mean["lower"], mean["upper"])
            cells[term.name] = ratio + CHANGING * bool(evidence.changes), text.journal_p(mean["p"])
    return cells
