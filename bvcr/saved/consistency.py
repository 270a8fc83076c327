"""What the types cannot say: that a loaded fit's parts agree. Kernels trust shapes and order, so these are checked."""

import numpy as np

from bvcr import limits
from bvcr.design.basis import Basis
from bvcr.design.design import Design
from bvcr.design.support import PLACES
from bvcr.estimation.estimate import Estimate
from bvcr.estimation.record import FitRecord
from bvcr.kernels.single_event import POINTS
from bvcr.likelihood.baseline import Baseline
from bvcr.reading import roles


def require(condition: object, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def require_shapes(record: object, kind: str = "f", /, **shapes: tuple[int | None, ...]) -> None:
    """Of the named arrays that are present. `kind` is NumPy's, and None allows any length."""
    for name, shape in shapes.items():
        if (array := getattr(record, name)) is not None:
            lengths = zip(array.shape, shape, strict=False)
            fits = array.ndim == len(shape) and all(wanted in (found, None) for found, wanted in lengths)
            require(
                fits and array.dtype.kind == kind, f"{name} has a shape or type that does not match the model"
            )


def check_fit(fitted: FitRecord) -> None:
    outcomes, data, labels = fitted.outcomes, fitted.data, tuple(each.cause for each in fitted.causes)
    keys = [each.key for each in roles.stratum_columns(fitted.model)]
    require(
        keys == ([] if fitted.strata is None else fitted.strata.columns),
        "the strata are not those of the model",
    )
    require(len({type(each) for each in outcomes.causes + labels}) == 1, "the causes are not of one type")
    known = len(set(labels) & set(outcomes.causes)) == len(labels)
    require(known and labels == outcomes.fitted, "the fitted causes are not among the outcomes")
    require(len(data.events) == len(outcomes.causes), "the events are not counted for each cause")
    counts = data.rows_read, data.rows, data.weightless, data.censored, *data.events, *data.missing.values()
    require(min(counts) >= 0, "a count is negative")
    names = {tuple(term.name for term in each.estimate.design.stated_terms) for each in fitted.causes}
    require(len(names) == 1, "the causes do not share their terms")
    _check_frailties(fitted)
    for support in fitted.support.values():
        require_shapes(support, times=(None,))
        require_shapes(
            support, "b", cells=(PLACES if support.lower < support.upper else 1, len(support.times))
        )


def _check_frailties(fitted: FitRecord) -> None:
    keys = [each.key for each in roles.frailty_columns(fitted.model)]
    require(
        keys == ([] if fitted.groups is None else fitted.groups.columns), "the groups are not the model's"
    )
    groups, strata = (1 if each is None else each.height for each in (fitted.groups, fitted.strata))
    for each in fitted.causes:
        frailty, effects = each.estimate.frailty, each.estimate.group_effects
        require(bool(frailty) == bool(keys and fitted.events(each.cause)), "a frailty is not the model's")
        require(not frailty or 0 <= frailty.variance < np.inf, "a frailty's variance is out of range")
        bounds = (frailty.lower or 0.0, frailty.upper or 0.0) if frailty else ()
        require(all(0 <= each < np.inf for each in bounds), "a frailty's limits are out of range")
        require(not frailty or bool(effects) == bool(each.baseline), "a frailty's effects are missing")
        if effects:
            own, cells = (groups,), effects.cell_expected.shape[:1]
            require_shapes(effects, estimate=own, events=own, variance=own, cell_expected=cells)
            require_shapes(effects, drift=(groups, each.estimate.design.size))
            require_shapes(effects, "i", cell_group=cells, cell_stratum=cells)
            for codes, count in ((effects.cell_group, groups), (effects.cell_stratum, strata)):
                require(
                    np.array_equal(np.unique(codes), np.arange(count)), "a frailty's groups are out of range"
                )


def _check_design(design: Design) -> None:
    for term in design.terms:
        bases = [basis for basis in (term.time_basis, term.modifier_basis) if basis]
        require(term.has_surface == bool(bases), f"the kind of {term.name!r} does not match its splines")
        for key, level in term.multiplied:
            require(level in design.levels.get(key, (None, False, True)), f"{term.name!r} is not a level")
        for basis in bases:
            _check_basis(basis)
    require(design.size <= limits.PARAMETERS, f"it has more than {limits.PARAMETERS:,} parameters")


def _check_basis(basis: Basis) -> None:
    edges = np.array([basis.lower, *basis.knots, basis.upper])
    require(np.isfinite(edges).all() and (np.diff(edges) >= 0).all(), "a spline's knots are out of order")
    require(0 <= basis.degree <= limits.SPLINE_DEGREE, "a spline's degree is out of range")


def check_estimate(estimate: Estimate) -> None:
    _check_design(estimate.design)
    size = estimate.design.size
    require(set(estimate.penalties) <= set(estimate.design.slices), "a penalty belongs to no term")
    require_shapes(estimate, params=(size,), score=(size,), aliased=(size, None), infinite=(size, None))
    require_shapes(estimate, constraints=(size, None), event_products=(size, size))
    require_shapes(estimate, information=(size, size), inverse=(size, size), score_products=(size, size))


def check_baseline(baseline: Baseline, design: Design, strata: int) -> None:
    """Its means are still as they were saved."""
    stratum, entries = baseline.stratum, baseline.time.size
    slots = sum(term.shape[0] for term in design.terms)
    require_shapes(baseline, "i", stratum=(entries,), events=(entries,))
    require_shapes(
        baseline, time=(entries,), log_hazard=(entries,), variance=(entries,), means=(entries, slots)
    )
    require(((stratum >= 0) & (stratum < strata)).all(), "a baseline belongs to no stratum")
    steps = np.diff(stratum)
    require(((steps > 0) | ((steps == 0) & (np.diff(baseline.time) > 0))).all(), "a baseline is out of order")
    if (points := baseline.single_event) is not None:
        require_shapes(points, "i", stratum=(strata,))
        require_shapes(points, span=(strata, 2), log_hazard=(strata, POINTS))
        require((points.stratum == np.arange(strata)).all(), "a baseline's strata are out of order")
