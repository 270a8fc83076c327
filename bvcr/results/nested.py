"""`bvcr.compare`: the likelihood-ratio test between two fits of the same rows."""

from dataclasses import replace
from math import isclose
from typing import NamedTuple

import numpy as np
import polars as pl

from bvcr.design.basis import Basis
from bvcr.design.design import Design
from bvcr.design.terms import Term
from bvcr.errors import ModelError, warn
from bvcr.estimation.estimate import Estimate
from bvcr.estimation.record import FitRecord
from bvcr.inference.intervals import chi_square_tail
from bvcr.model.derivation import defined
from bvcr.model.expression import Node
from bvcr.model.model import Model, frailty_term, is_subdistribution, strata_columns
from bvcr.model.types import Label
from bvcr.notes import Note
from bvcr.results import tables

SAME = 1e-9  # relative; sums over the same rows in another order differ by less


def compare(smaller: FitRecord, larger: FitRecord) -> pl.DataFrame:
    """For the causes that both have fitted."""
    causes = [each for each in larger.outcomes.fitted if each in smaller.outcomes.fitted]
    if not causes:
        raise ModelError("The two fits have no cause in common.")
    _refuse_other_likelihoods(smaller, larger)
    aic = [dict(tables.statistics(each).select("cause", "aic").iter_rows()) for each in (smaller, larger)]
    lines, notes = [], []
    for cause in causes:
        small, large = smaller.cause(cause).estimate, larger.cause(cause).estimate
        _refuse_other_rows(smaller, larger, small, large, smaller.events(cause) == larger.events(cause))
        test: tuple[float | None, int | None, float | None] = None, None, None
        if reason := _model_obstacle(smaller, larger) or _estimate_obstacle(smaller, larger, cause):
            notes.append(
                Note.of(f"There is no likelihood-ratio test, only the AIC: {reason}.", code="no-test").about(
                    cause
                )
            )
        else:
            statistic, df = max(2 * (large.loglik - small.loglik), 0.0), large.rank - small.rank
            test = statistic, df, float(chi_square_tail(statistic, df)) if df > 0 else None
        lines.append((cause, *test, aic[1][cause] - aic[0][cause]))
    warn(notes)
    return tables.typed_table(larger, lines, statistic=float, df=int, p=float, aic_difference=float)


def _refuse_other_likelihoods(smaller: FitRecord, larger: FitRecord) -> None:
    for name, setting in {
        "strata": lambda model: set(strata_columns(model)),
        "hazard": lambda model: model.hazard,
        "censoring_by": lambda model: model.censoring_by,
        "ties": lambda model: model.ties,
        "weights": lambda model: model.weights,
    }.items():
        if setting(smaller.model) != setting(larger.model):
            raise ModelError(f"The fits differ in their {name}, so their likelihoods cannot be compared.")


def _refuse_other_rows(
    smaller: FitRecord, larger: FitRecord, small: Estimate, large: Estimate, same_events: bool
) -> None:
    """The likelihood with no effects stands for all follow-up, and the means for the columns that both use."""
    first, second = smaller.model, larger.model
    same = same_events and (smaller.data.rows, smaller.data.last_time) == (
        larger.data.rows,
        larger.data.last_time,
    )
    if _same_offsets(first, second) and frailty_term(first) == frailty_term(second):
        same = same and isclose(small.null_loglik, large.null_loglik, rel_tol=SAME, abs_tol=SAME)
    means = {_value(second, term): term.mean for term in large.design.terms}
    for term in small.design.terms:
        if (mean := means.get(_value(first, term))) is not None:
            same = same and isclose(term.mean, mean, abs_tol=SAME * (term.scale + abs(term.centre)))
    if not same:
        raise ModelError(
            "The fits are of different rows, so their likelihoods cannot be compared. If a column that only one "
            "uses has missing values, drop those rows before both fits."
        )


def _meaning(model: Model, name: str | None) -> Node | None:
    """Of a column or an expression, whatever its spaces, brackets and I(…)."""
    if name is None:
        return None
    return _bare(defined(name)) if name in model.derived else Node("column", name)


def _bare(node: Node) -> Node:
    if node.is_call("I"):
        return _bare(node.arguments[0])
    return replace(node, arguments=tuple(map(_bare, node.arguments)))


def _value(model: Model, term: Term) -> frozenset[tuple[Node | None, Label | None]]:
    """`Term.multiplied`, by meaning."""
    return frozenset((_meaning(model, key.partition(":")[2]), level) for key, level in term.multiplied)


def _same_offsets(first: Model, second: Model) -> bool:
    return _meaning(first, first.offset) == _meaning(second, second.offset)


def _model_obstacle(smaller: FitRecord, larger: FitRecord) -> str | None:
    first, second = smaller.model, larger.model
    if first.cluster or second.cluster:
        return "rows are not independent in a fit with clusters. anova() has robust tests"
    if is_subdistribution(first):
        return "Fine and Gray's weighted likelihood gives it no χ² distribution. anova() has robust tests"
    if frailty_term(first) != frailty_term(second):
        return "the frailties differ. tests() has the test of a frailty's variance"
    plain = [_meaning(second, each) for each in second.fixed if isinstance(each, str)]
    if not _same_offsets(first, second) and (second.offset or _meaning(first, first.offset) not in plain):
        return "the offsets differ"
    return None


def _estimate_obstacle(smaller: FitRecord, larger: FitRecord, cause: Label) -> str | None:
    small, large = smaller.cause(cause).estimate, larger.cause(cause).estimate
    if small.penalties or large.penalties:
        return "it does not hold its level under a penalty. Use anova() or tests(), or fit with penalty=None"
    if not (small.converged and large.converged):
        return "a fit did not converge"
    first, second = _whole_terms(smaller.model, small.design), _whole_terms(larger.model, large.design)
    if outside := _not_within(first, second):
        swapped = "" if _not_within(second, first) else ". Give the smaller fit first"
        return f"the second model does not contain {outside!r} of the first{swapped}"
    return None


class _WholeTerm(NamedTuple):
    term: Term  # its first
    columns: dict[Node | None, bool]  # the meaning of each that is multiplied, and whether it has levels
    modifier: Node | None


def _whole_terms(model: Model, design: Design) -> dict[str, _WholeTerm]:
    return {
        name: _WholeTerm(
            term,
            {column: level is not None for column, level in _value(model, term)},
            _meaning(model, term.modifier),
        )
        for name, (term, *_) in (
            design.whole_terms | {each.name: [each] for each in design.backgrounds}
        ).items()
    }


def _not_within(small: dict[str, _WholeTerm], large: dict[str, _WholeTerm]) -> str | None:
    """A term of the first model that no term of the second spans."""
    for name, term in small.items():
        if not any(_spans(other, term) for other in large.values()):
            return name
    return None


def _spans(outer: _WholeTerm, inner: _WholeTerm) -> bool:
    """With all its levels, an interaction spans what is left without its factors."""
    (term, columns, modifier), (other, wider, other_modifier) = inner, outer
    is_line = not term.has_surface and len(columns) == 1 and term.level is None
    if is_line and not other.multiplied and other.modifier_basis:
        return other_modifier in columns and other.modifier_basis.degree > 0
    return (
        all(name in wider and wider[name] >= levelled for name, levelled in columns.items())
        and all(levelled for name, levelled in wider.items() if name not in columns)
        and bool(columns) == bool(wider)
        and modifier in (None, other_modifier)
        and _refines(other.time_basis, term.time_basis)
        and _refines(other.modifier_basis, term.modifier_basis)
    )


def _refines(fine: Basis | None, coarse: Basis | None) -> bool:
    """Whether the first spline can be any of the second's functions."""
    if coarse is None or fine is None:
        return coarse is None
    kept = all(np.isclose(knot, fine.knots, rtol=SAME, atol=0).any() for knot in coarse.knots)
    return kept and (fine.degree == coarse.degree or (fine.degree > coarse.degree and not coarse.knots))
