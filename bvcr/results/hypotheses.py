"""Tests of one term's surface. docs/method.md gives the formulas."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from bvcr.design.design import Design
from bvcr.design.terms import Term
from bvcr.estimation.coordinates import rotation
from bvcr.estimation.estimate import LEAKAGE, Estimate
from bvcr.inference.directional import (
    DIRECTIONAL_DF,
    UNTESTED,
    ProfiledScore,
    Significance,
    directional_test,
    whitener,
)

METHODS = ("wald", "model", "sandwich", "gray", "directional")


def run_tests(estimate: Estimate, term: Term, method: str) -> dict[str, Significance]:
    """By hypothesis. Only the contrasts that the data determine are tested, and their number is the df.

    A term with no estimate has no test. A penalty would lend its contrasts a variance that no data back.
    """
    if (key := (term.name, method)) not in estimate.known_tests:
        estimate.known_tests[key] = _run_tests(estimate, term, method)
    return estimate.known_tests[key]


def _run_tests(estimate: Estimate, term: Term, method: str) -> dict[str, Significance]:
    if not (estimate.has_errors and estimate.determined_params()[estimate.design.slices[term.name]].any()):
        return {name: UNTESTED for name, _ in term.hypotheses()}
    if method == "directional" or (method == "wald" and estimate.penalties):
        profile, target_df = (
            _known_profile(estimate, [term]),
            DIRECTIONAL_DF if method == "directional" else np.inf,
        )
        return {
            name: directional_test(profile, contrasts, target_df) for name, contrasts in term.hypotheses()
        }
    return {name: _wald_type(estimate, term, contrasts, method) for name, contrasts in term.hypotheses()}


def joint_test(estimate: Estimate, terms: Sequence[Term]) -> Significance:
    """That all these terms are zero: by the default test if they have surfaces, and else by Wald's."""
    determined = estimate.determined_params()
    terms = [term for term in terms if determined[estimate.design.slices[term.name]].any()]
    if not (terms and estimate.has_errors):
        return UNTESTED
    if estimate.penalties and terms[0].has_surface:
        contrasts = block_diag(*(dict(term.hypotheses())["zero"] for term in terms))
        return directional_test(_known_profile(estimate, terms), contrasts, DIRECTIONAL_DF * len(terms))
    own = _positions(estimate, terms)
    rows = np.zeros((len(own), estimate.design.size))
    rows[np.arange(len(own)), own] = 1.0
    rows = _determined_part(estimate, rows)
    root = whitener(rows @ estimate.covariance @ rows.T)
    return Significance.of(float(((rows @ estimate.params @ root) ** 2).sum()), root.shape[1])


def _positions(estimate: Estimate, terms: Sequence[Term]) -> np.ndarray:
    return np.r_[tuple(estimate.design.slices[term.name] for term in terms)]


def _wald_type(estimate: Estimate, term: Term, contrasts: np.ndarray, method: str) -> Significance:
    if estimate.penalties:
        # The same hypothesis in the penalty's eigenvectors, where a flat axis loses no digits.
        cosines = rotation(term)
        contrasts = cosines.T[np.abs(contrasts @ cosines).max(axis=0, initial=0) > 1e-9]
    rows = np.zeros((len(contrasts), estimate.design.size))
    rows[:, estimate.design.slices[term.name]] = contrasts
    return _quadratic_form(estimate, _determined_part(estimate, rows), method)


def _determined_part(estimate: Estimate, rows: np.ndarray) -> np.ndarray:
    leak = rows @ estimate.undetermined()
    if np.abs(leak).max(initial=0) <= LEAKAGE:
        return rows
    vectors, values, _ = np.linalg.svd(leak)
    return vectors[:, np.count_nonzero(values > LEAKAGE) :].T @ rows


def _quadratic_form(estimate: Estimate, rows: np.ndarray, method: str) -> Significance:
    """v'[CΩC']⁻¹v, with v = C(γ̃ − b)."""
    loadings = rows @ estimate.inverse
    model = estimate.weight_unit * loadings @ rows.T
    sandwich = loadings @ estimate.score_variance @ loadings.T
    if method == "model" and estimate.score_products is not None:
        model = model + sandwich - estimate.weight_unit * loadings @ estimate.information @ loadings.T
    robust = method == "sandwich" or (method == "wald" and estimate.score_products is not None)
    root = whitener(sandwich if robust else model)
    statistic = float((((rows @ (estimate.params - estimate.bias)) @ root) ** 2).sum())
    weights = np.linalg.eigvalsh(root.T @ sandwich @ root) if method == "gray" else None
    return Significance.of(statistic, root.shape[1], weights)


def _known_profile(estimate: Estimate, terms: Sequence[Term]) -> ProfiledScore:
    """It takes a decomposition of all the other parameters, and a term's tests and its joint test share it."""
    if (key := (repr([term.name for term in terms]), "profile")) not in estimate.known_tests:
        estimate.known_tests[key] = _profile(estimate, _positions(estimate, terms))
    return estimate.known_tests[key]


def _profile(estimate: Estimate, own: np.ndarray) -> ProfiledScore:
    """An undetermined direction's information is rounding error, so those directions are projected out."""
    design, information = estimate.design, estimate.information
    moves = adjusting = _without(design, estimate.undetermined())
    if estimate.constraints is not None:  # a background may not stand in for the terms that it gives way to
        of_others = estimate.constraints[:, ~estimate.constraints[own].any(axis=0)]
        adjusting = moves @ _without(design, np.linalg.qr(of_others / design.scale[:, None])[0])
    adjusting = np.delete(adjusting, own, axis=1)
    adjusting = adjusting @ whitener(adjusting.T @ information @ adjusting)
    pull, unit = information @ moves[:, own], estimate.weight_unit
    efficient = moves[:, own] - adjusting @ (adjusting.T @ pull)
    variances = estimate.score_variance, estimate.event_products
    return ProfiledScore(
        information=efficient.T @ information @ efficient / unit,
        score=(information @ estimate.params + estimate.score) @ efficient / unit,
        variances=tuple(efficient.T @ each @ efficient / unit**2 for each in variances if each is not None),
        noise=1e-12 * max(np.trace(moves[:, own].T @ pull), 0) / unit,
    )


def _without(design: Design, directions: np.ndarray) -> np.ndarray:
    """(P, P): a move in each parameter, less its part in these directions, which are orthonormal in units of η."""
    projected = np.eye(design.size) - directions @ directions.T
    projected[:, np.linalg.norm(projected, axis=0) <= LEAKAGE] = 0
    return projected * np.outer(1 / design.scale, design.scale)
