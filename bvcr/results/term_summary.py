"""One surface in the summary: a few of its values, its tests, and its smoothing."""

from typing import Any

import numpy as np
import polars as pl

from bvcr.design.basis import Basis
from bvcr.design.terms import Term
from bvcr.estimation.estimate import Estimate
from bvcr.estimation.record import CauseRecord, FitRecord
from bvcr.results import naming, text
from bvcr.results.evidence import is_flat
from bvcr.results.surfaces import against_anchor, axis_values, quotable, surface

WEIGHTED_TESTS = ("directional", "gray")
UNSUPPORTED = "too few at risk"
MOST_LISTED_KNOTS = 10  # of those that were placed by a rule; `knots` gives them all


def term_lines(fitted: FitRecord, cause: CauseRecord, term: Term, tests: pl.DataFrame) -> list[str]:
    """`tests` holds the rows of this cause and term."""
    estimate = cause.estimate
    axes = {"time": (term.time_basis, False), "modifier": (term.modifier_basis, term.dated)}
    names = {"time": "time", "modifier": str(term.modifier)}
    edf = estimate.term_edf(term)
    lines = text.paragraph(
        f"{term.name}, {term.description} ({edf:.1f} effective parameters of {term.size})", "  "
    )
    lines += [*_values(fitted, cause, term), "", *_tests(term, tests), ""]
    for axis, (basis, dated) in axes.items():
        if basis:
            described = f"{names[axis]}: {_penalty(estimate, term, axis)}; {_knots(basis, dated)}"
            lines += text.paragraph(described, "    ", hanging=6)
    return lines


def _penalty(estimate: Estimate, term: Term, axis: str) -> str:
    strength = getattr(estimate.penalties.get(term.name), axis, 0)
    if not strength:
        return "no penalty"
    penalty = f"{'equivalent ' * (term.name in estimate.smoothness)}penalty {strength:.3g}"
    return f"flat ({penalty})" if is_flat(estimate, term, axis) else penalty


def _knots(basis: Basis, dated: bool) -> str:
    lower, *knots, upper = (text.position(each, dated) for each in (basis.lower, *basis.knots, basis.upper))
    inside = f"{basis.placement} knots at {', '.join(knots)}" if knots else "no inner knots"
    if len(knots) > MOST_LISTED_KNOTS and basis.placement != "given":
        inside = f"{len(knots)} {basis.placement} knots"
    return f"degree {basis.degree} from {lower} to {upper}, {inside}"


def _points(basis: Basis, dated: bool, count: int, last: float = np.inf) -> np.ndarray:
    """Spread like the knots, which follow the data, up to `last`; and rounded to what is printed."""
    edges = np.unique(np.minimum([basis.lower, *basis.knots, basis.upper], max(last, basis.lower)))
    points = np.interp((np.arange(count) + 0.5) / count, np.linspace(0, 1, len(edges)), edges)
    whole = dated or basis.upper - basis.lower >= 20
    rounded = points.round() if whole else np.array([float(text.position(each)) for each in points])
    return np.unique(np.where(basis.covers(rounded), rounded, points))


def _values(fitted: FitRecord, cause: CauseRecord, term: Term) -> list[str]:
    """Hazard ratios, with the modifier down and time across; or with the only axis down."""
    last = support.last_time if (support := fitted.support.get(term.name)) else np.inf
    times: Any = (
        _points(term.time_basis, False, 3 if term.modifier_basis else 5, last) if term.time_basis else None
    )
    points = _points(term.modifier_basis, term.dated, 5) if term.modifier_basis else None
    modifiers = None if points is None else axis_values(points, term.dated).to_list()
    values = surface(
        fitted.only(cause), term.name, times, modifiers, 0.95, "pointwise", None, against_anchor(term)
    )
    ratios = values.select("estimate", "lower", "upper").iter_rows()
    cells = [
        text.hazard_ratio(*row) if quoted or row[0] is None else UNSUPPORTED
        for row, quoted in zip(ratios, quotable(values), strict=True)
    ]
    down = [text.position(each, term.dated) for each in (times if points is None else points)]
    both = times is not None and points is not None
    head = [f"time {text.position(each)}" for each in times] if both else [text.ratio_name(fitted.model)]
    rows = [[label, *cells[index :: len(down)]] for index, label in enumerate(down)]
    per = naming.comparison(fitted, term)
    title = text.paragraph(f"{text.ratio_name(fitted.model).capitalize()} (95% CI), {per}", "    ")
    return title + text.table([[term.modifier or "time", *head], *rows], indent=4)


def _tests(term: Term, tests: pl.DataFrame) -> list[str]:
    hypotheses = {
        "time": "constant over time",
        "modifier": f"constant over {term.modifier}",
        "joint": "constant over both",
        "zero": "no effect",
    }
    rows = [
        (hypotheses[hypothesis], text.number(statistic, 2), str(df), text.p_value(p))
        for hypothesis, statistic, df, p in tests.select("hypothesis", "statistic", "df", "p").iter_rows()
    ]
    method = tests["method"][0]
    head = (
        f"Null hypothesis ({method} test)",
        "statistic",
        "rank" if method in WEIGHTED_TESTS else "df",
        "p",
    )
    return text.table([head, *rows], indent=4)
