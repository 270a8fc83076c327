"""Tests of one term's surface. docs/method.md gives the formulas."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bvcr.design.terms import Term
from bvcr.estimation.coordinates import spectrum
from bvcr.estimation.estimate import LEAKAGE, Estimate
from bvcr.inference.chisquare import weighted_tail
from bvcr.inference.intervals import chi_square_tail

METHODS = ("wald", "model", "sandwich", "gray", "directional")
DIRECTIONAL_DF = 6


@dataclass(frozen=True)
class Significance:
    """The statistic and p are None if the data determine nothing that could be tested."""

    statistic: float | None
    df: int
    p: float | None


UNTESTED = Significance(None, 0, None)


def run_tests(estimate: Estimate, term: Term, method: str) -> dict[str, Significance]:
    """By hypothesis. Only the contrasts that the data determine are tested, and their number is the df.

    A term with no estimate has no test. A penalty would lend its contrasts a variance that no data back.
    """
    if (key := (term.name, method)) not in estimate.known_tests:
        estimate.known_tests[key] = _run_tests(estimate, term, method)
    return estimate.known_tests[key]


def _run_tests(estimate: Estimate, term: Term, method: str) -> dict[str, Significance]:
    if not estimate.determined_params()[estimate.design.slices[term.name]].any():
        return {name: UNTESTED for name, _ in term.hypotheses()}
    if method == "directional" or (method == "wald" and estimate.penalties):
        profile, target_df = (
            _known_profile(estimate, [term]),
            DIRECTIONAL_DF if method == "directional" else np.inf,
        )
        return {name: _directional(profile, contrasts, target_df) for name, contrasts in term.hypotheses()}
    return {name: _wald_type(estimate, term, contrasts, method) for name, contrasts in term.hypotheses()}


def joint_test(estimate: Estimate, terms: Sequence[Term]) -> Significance:
    """That all these terms are zero: by the default test if they have surfaces, and else by Wald's."""
    determined = estimate.determined_params()
    terms = [term for term in terms if determined[estimate.design.slices[term.name]].any()]
    if not terms:
        return UNTESTED
    if estimate.penalties and terms[0].has_surface:
        contrasts = block_diag(*(dict(term.hypotheses())["zero"] for term in terms))
        return _directional(_known_profile(estimate, terms), contrasts, DIRECTIONAL_DF * len(terms))
    own = _positions(estimate, terms)
    rows = np.zeros((len(own), estimate.design.size))
    rows[np.arange(len(own)), own] = 1.0
    rows = _determined_part(estimate, rows)
    whitener = _whitener(rows @ estimate.covariance @ rows.T)
    return _significance(float(((rows @ estimate.params @ whitener) ** 2).sum()), whitener.shape[1], None)


def _positions(estimate: Estimate, terms: Sequence[Term]) -> np.ndarray:
    return np.r_[tuple(estimate.design.slices[term.name] for term in terms)]


def _wald_type(estimate: Estimate, term: Term, contrasts: np.ndarray, method: str) -> Significance:
    if estimate.penalties:
        # The same hypothesis in the penalty's eigenvectors, where a flat axis loses no digits.
        rotation = spectrum(term)[0]
        contrasts = rotation.T[np.abs(contrasts @ rotation).max(axis=0, initial=0) > 1e-9]
    rows = np.zeros((len(contrasts), estimate.design.size))
    rows[:, estimate.design.slices[term.name]] = contrasts
    return _quadratic_form(estimate, _determined_part(estimate, rows), method)


def _determined_part(estimate: Estimate, rows: np.ndarray) -> np.ndarray:
    leak = rows @ estimate.undetermined()
    if np.abs(leak).max(initial=0) <= LEAKAGE:
        return rows
    vectors, values, _ = np.linalg.svd(leak)
    return vectors[:, np.count_nonzero(values > LEAKAGE) :].T @ rows


def _whitener(matrix: np.ndarray) -> np.ndarray:
    """W with W'(matrix)W = I, and as many columns as the rank."""
    units = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), np.inf))
    values, vectors = np.linalg.eigh(matrix / np.outer(units, units))
    kept = values > 1e-13 * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept]) / units[:, None]


def _quadratic_form(estimate: Estimate, rows: np.ndarray, method: str) -> Significance:
    """v'[CΩC']⁻¹v, with v = C(γ̃ − b)."""
    loadings = rows @ estimate.inverse
    model = estimate.weight_unit * loadings @ rows.T
    sandwich = loadings @ estimate.score_variance @ loadings.T
    if method == "model" and estimate.score_products is not None:
        model = model + sandwich - estimate.weight_unit * loadings @ estimate.information @ loadings.T
    robust = method == "sandwich" or (method == "wald" and estimate.score_products is not None)
    whitener = _whitener(sandwich if robust else model)
    statistic = float((((rows @ (estimate.params - estimate.bias)) @ whitener) ** 2).sum())
    weights = np.linalg.eigvalsh(whitener.T @ sandwich @ whitener) if method == "gray" else None
    return _significance(statistic, whitener.shape[1], weights)


def _significance(statistic: float, df: int, weights: np.ndarray | None) -> Significance:
    if df == 0:
        return UNTESTED
    p = chi_square_tail(statistic, df) if weights is None else weighted_tail(statistic, weights.clip(min=0))
    return Significance(statistic, df, float(p))


@dataclass(frozen=True)
class _Profile:
    """The quadratic approximation to ℓ in one term's control points, while all other parameters adjust."""

    information: np.ndarray
    score: np.ndarray  # at control points of zero
    variance: np.ndarray  # of that score
    noise: float  # information below this is rounding error


def _known_profile(estimate: Estimate, terms: Sequence[Term]) -> _Profile:
    """It takes a decomposition of all the other parameters, and a term's tests and its joint test share it."""
    if (key := (repr([term.name for term in terms]), "profile")) not in estimate.known_tests:
        estimate.known_tests[key] = _profile(estimate, _positions(estimate, terms))
    return estimate.known_tests[key]


def _profile(estimate: Estimate, own: np.ndarray) -> _Profile:
    """An undetermined direction's information is rounding error, so those directions are projected out."""
    design, information = estimate.design, estimate.information
    undetermined = estimate.undetermined()
    projected = np.eye(design.size) - undetermined @ undetermined.T
    projected[:, np.linalg.norm(projected, axis=0) <= LEAKAGE] = 0
    moves = projected * np.outer(1 / design.scale, design.scale)
    adjusting = np.delete(moves, own, axis=1)
    adjusting = adjusting @ _whitener(adjusting.T @ information @ adjusting)
    pull, unit = information @ moves[:, own], estimate.weight_unit
    efficient = moves[:, own] - adjusting @ (adjusting.T @ pull)
    return _Profile(
        information=efficient.T @ information @ efficient / unit,
        score=(information @ estimate.params + estimate.score) @ efficient / unit,
        variance=efficient.T @ estimate.score_variance @ efficient / unit**2,
        noise=1e-12 * max(np.trace(moves[:, own].T @ pull), 0) / unit,
    )


def _directional(profile: _Profile, contrasts: np.ndarray, target_df: float) -> Significance:
    """Penalize only the contrasts under test, by the k that leaves them `target_df` degrees of freedom.

    With J = (CH⁻¹C')⁻¹ their information and u their efficient score, the statistic is u'(J + kI)⁻¹u.
    Neither needs H⁻¹, so H may be singular.
    """
    left, singular, right = np.linalg.svd(contrasts)
    moving, free = (right[: len(contrasts)].T / singular) @ left.T, right[len(contrasts) :].T
    free, values = _informed(profile, free)
    efficient, values = _informed(profile, moving - free / values @ (free.T @ profile.information @ moving))
    score, variance = profile.score @ efficient, efficient.T @ profile.variance @ efficient
    if target_df == np.inf:
        whitener = _whitener(variance)
        return _significance(float(((score @ whitener) ** 2).sum()), whitener.shape[1], None)
    shrunk = values + _shrinkage(values, target_df)
    weights = np.linalg.eigvalsh(variance / np.sqrt(np.outer(shrunk, shrunk)))
    return _significance(float(score**2 @ (1 / shrunk)), len(values), weights)


def _informed(profile: _Profile, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvectors of the information within these directions, and its eigenvalues, if above the noise."""
    values, vectors = np.linalg.eigh(directions.T @ profile.information @ directions)
    return directions @ vectors[:, values > profile.noise], values[values > profile.noise]


def _shrinkage(values: np.ndarray, target_df: float) -> float:
    """k with Σ values/(values + k) = target_df. The sum is convex in k, so Newton's method from 0 rises to it."""
    k = 0.0
    while (excess := (values / (values + k)).sum() - target_df) > 1e-12:
        k += excess / (values / (values + k) ** 2).sum()
    return k
