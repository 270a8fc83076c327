"""Whether a modifier needs a background, judged at a fit that has none. docs/method.md gives the reasons."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from bvcr.design.basis import Basis
from bvcr.design.design import Design
from bvcr.design.layout import Layout
from bvcr.design.terms import Term
from bvcr.errors import listing
from bvcr.estimation.estimate import Estimate
from bvcr.estimation.estimator import Estimator
from bvcr.inference.directional import DIRECTIONAL_DF, ProfiledScore, directional_test
from bvcr.likelihood.screening import Screen, cell_sums, screened_products
from bvcr.model.model import columns_read
from bvcr.notes import Note

CELLS, TIME_CELLS = 24, 12  # about as many; a spline with more spans gets two for each
FINE_DF = 12  # of the test for waves along the modifier that are too short for the spline
RIDGE = 1e-8  # relative; information below it is rounding error
# A background is fitted if its p-value is below PLAIN, or below EAGERNESS times the square of the overlap.
PLAIN, EAGERNESS = 0.001, 15.0
# A fit that cannot add one warns at WORRYING, or if an exposure's p-value goes from under FOUND to over LOST.
WORRYING, FOUND, LOST = 0.01, 0.05, 0.2
INSEPARABLE = 0.9  # an overlap beyond which the cells are too coarse to show what is left to the exposure


def inseparable_modifiers(layout: Layout) -> list[str]:
    """The open modifiers with an exposure that is so much like a column of ones that no check could spare them."""
    terms = [term for term in layout.design().terms if term.key and term.modifier in layout.open_modifiers]
    return list(
        dict.fromkeys(
            str(each.modifier) for each in terms if EAGERNESS * _least_overlap(layout, each) ** 2 >= 1
        )
    )


def _least_overlap(layout: Layout, term: Term) -> float:
    """mean² / mean square, with the largest mean square that the exposure's mean and range allow."""
    if term.level is not None:
        return term.mean
    extent = layout.survey.extents[str(term.key)]
    mean, least, most = (each / term.scale for each in (term.mean, extent.least, extent.most))
    return mean**2 / max((least + most) * mean - least * most, mean**2) if mean else 0.0


@dataclass(frozen=True)
class FitPoint:
    """Where a check is made. `dispersion` is the variance of a score over its information."""

    design: Design
    params: np.ndarray
    effects: np.ndarray | None  # of a frailty's groups
    dispersion: float


class BackgroundCheck:
    """Score tests in the exposures' surfaces, the background that they lack, and a step function of the modifier."""

    def __init__(self, estimator: Estimator, point: FitPoint, modifier: str) -> None:
        self._layout, design = estimator.backend.layout, point.design
        self.exposures: list[Term] = [term for term in design.terms if term.key and term.modifier == modifier]
        terms = [*self.exposures, *_main_effects(self._layout, design, modifier)]
        (self._surface,) = self._layout.background(modifier, self.exposures)
        edges = _cell_edges(self._surface.modifier_basis, CELLS)
        timed = max((term.time_basis for term in terms if term.time_basis), key=_size, default=None)
        time_edges = _cell_edges(timed, TIME_CELLS)
        slots = [design.first_slot[term.name] + each for term in terms for each in range(term.shape[0])]
        screen = Screen(self.exposures[0], tuple(slots), tuple(edges[1:-1]), tuple(time_edges[1:-1]))
        backend, problem = estimator.backend, estimator.problem(design)
        at = problem, point.params, point.effects, backend.risk_sums(problem, point.params, point.effects)
        products = backend.total(screened_products, *at, screen, backend.across(cell_sums, *at, screen))
        self._products = (np.tril(products) + np.tril(products, -1).swapaxes(1, 2)) / point.dispersion
        self._lifts = _lifts(terms, self._surface, _middles(edges), _middles(time_edges))
        whole = np.tensordot(self._lifts, self._products @ self._lifts, ([0, 1], [0, 1]))
        self._score, self._information = whole[-1, :-1], whole[:-1, :-1]
        sizes = [term.size for term in terms] + [self._surface.size, screen.cells]
        *parts, self._coarse, self._fine = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._own, self._stated = dict(zip(self.exposures, parts, strict=False)), np.concatenate(parts)

    @cached_property
    def p(self) -> float:
        """Of no background, from the evidence that the exposures' surfaces cannot take up. It errs towards small."""
        return self._p(self._information)

    @cached_property
    def overlap(self) -> float:
        """The largest share of an exposure's information on change with the modifier that a background would take."""
        shares = [0.0]
        for term in self.exposures:
            without, beside = (_across(term, self._of_exposure(term, each)) for each in (False, True))
            shares += [1 - beside / without] if without > 0 else []
        return max(shares)

    @property
    def matters(self) -> bool:
        return self.p < max(PLAIN, EAGERNESS * self.overlap**2)

    def worries(self, estimate: Estimate, dispersion: float) -> bool:
        """A stricter test than `matters`, which holds whenever many rows are exposed."""
        if not self.matters:
            return False
        if self.p < WORRYING and self._p(self._information + self._unseen_variance()) < WORRYING:
            return True
        return any(self._loses_change(term, estimate, dispersion) for term in self.exposures)

    def _p(self, information: np.ndarray) -> float:
        coarse = _profile(information, self._score, self._coarse, self._stated)
        fine = _profile(information, self._score, self._fine, np.append(self._stated, self._coarse))
        surface = directional_test(coarse, dict(self._surface.hypotheses())["zero"], DIRECTIONAL_DF)
        return min(surface.p or 1.0, 2 * (directional_test(fine, np.eye(len(self._fine)), FINE_DF).p or 1.0))

    def _unseen_variance(self) -> np.ndarray:
        """What outer products miss where fewer events came than were expected.

        A cell with no events has a negative score and next to no variance, which would pass for strong evidence.
        """
        cells, first = slice(-1 - len(self._fine), -1), len(self._stated)
        shortfall, rows = -self._products[:, -1, cells], self._lifts[:, cells, first:-1]
        values, vectors = np.linalg.eigh(np.tensordot(rows * shortfall[:, :, None], rows, ([0, 1], [0, 1])))
        return np.pad(vectors * values.clip(min=0) @ vectors.T, (first, 0))

    def _loses_change(self, term: Term, estimate: Estimate, dispersion: float) -> bool:
        """Whether the exposure changes with the modifier only as long as there is no background."""
        own = np.r_[estimate.design.slices[term.name]]
        others, params = np.delete(np.arange(estimate.design.size), own), estimate.params[own]
        as_fitted = _profile(estimate.information / dispersion, estimate.score / dispersion, own, others)
        profiles = as_fitted, self._of_exposure(term, True)
        at_zero = (replace(each, score=each.score + each.information @ params) for each in profiles)
        contrasts = dict(term.hypotheses())["modifier"]
        without, beside = (directional_test(each, contrasts, DIRECTIONAL_DF).p or 1.0 for each in at_zero)
        return without < FOUND and (beside > LOST or _least_overlap(self._layout, term) > INSEPARABLE)

    def _of_exposure(self, term: Term, beside_background: bool) -> ProfiledScore:
        others = np.arange(len(self._score)) if beside_background else self._stated
        return _profile(
            self._information, self._score, self._own[term], np.setdiff1d(others, self._own[term])
        )


def check_backgrounds(estimator: Estimator, estimate: Estimate) -> Estimate:
    """For a penalty other than "auto", which adds no background that the model does not ask for, but may warn."""
    design, effects, spared = estimate.design, estimate.group_effects, []
    for modifier in estimator.backend.layout.open_modifiers:
        own = np.repeat(
            [term.modifier == modifier for term in design.terms], [term.size for term in design.terms]
        )
        variance, information = (
            (each.diagonal() / design.scale**2)[own].sum()
            for each in (estimate.score_variance, estimate.information)
        )
        dispersion = variance / information if min(variance, information) > 0 and estimate.has_errors else 1.0
        point = FitPoint(design, estimate.params, effects.estimate if effects else None, dispersion)
        if (check := BackgroundCheck(estimator, point, modifier)).worries(estimate, dispersion):
            note = Note.of(
                f"The data call for a background: the hazard of all rows may depend on {modifier!r} in a way that "
                f"the model lacks, and the surface of {listing([term.name for term in check.exposures])} takes that up "
                "as an effect of its own. Fit with background=True or --background yes.",
                code="background-needed",
            )
            estimator.notes.append(note)
        elif not check.matters:
            spared.append(modifier)
    return replace(estimate, spared=tuple(spared))


def _profile(
    information: np.ndarray, score: np.ndarray, own: np.ndarray, others: np.ndarray
) -> ProfiledScore:
    whole, cross, adjusting = (
        information[np.ix_(*each)] for each in ((own, own), (others, own), (others, others))
    )
    regression = cross
    if len(others):
        units = np.sqrt(np.where(adjusting.diagonal() > 0, adjusting.diagonal(), np.inf))[:, None]
        scaled = adjusting / units / units.T + RIDGE * np.eye(len(others))
        regression = np.linalg.solve(scaled, cross / units) / units
    left = whole - cross.T @ regression
    return ProfiledScore(left, score[own] - score[others] @ regression, (left,), 10 * RIDGE * np.trace(whole))


def _lifts(terms: list[Term], surface: Term, middles: np.ndarray, times: np.ndarray) -> np.ndarray:
    """(times, screen's width, parameters + 1): from a line to the design row, with the 1 still last."""
    values = surface.basis_rows(times.repeat(len(middles)), np.tile(middles, len(times)))
    steps = np.broadcast_to(np.eye(len(middles)), (len(times), len(middles), len(middles)))
    blocks = [
        np.kron(np.eye(term.shape[0]), term.time_basis.matrix(times)[:, None])
        if term.time_basis
        else np.eye(term.size)
        for term in terms
    ]
    blocks += [np.concatenate([values.reshape(len(times), len(middles), -1), steps], axis=2), np.eye(1)]
    corners = np.cumsum([(0, 0), *(each.shape[-2:] for each in blocks)], axis=0)
    lifts = np.zeros((len(times), *corners[-1]))
    for block, ((top, left), (bottom, right)) in zip(blocks, pairwise(corners), strict=True):
        lifts[:, top:bottom, left:right] = block
    return lifts


def _across(term: Term, profile: ProfiledScore) -> float:
    """The total information on differences along the modifier, while the curve over time adjusts."""
    across, along = term.shape
    flat = np.kron(np.ones((across, 1)), np.eye(along))
    cross = profile.information @ flat
    left = np.trace(profile.information) - (cross * (cross @ np.linalg.pinv(flat.T @ cross, RIDGE))).sum()
    return float(left if left > profile.noise else 0.0)


def _main_effects(layout: Layout, design: Design, modifier: str) -> list[Term]:
    """The terms that may already follow the modifier. Other 0/1 columns are left out, which only weakens the tests."""
    source = columns_read(layout.model, modifier)

    def may_follow(term: Term) -> bool:
        if term.modifier:
            return term.key is None and not term.is_nuisance and term.size > 0
        return term.dense or bool(source & columns_read(layout.model, term.column))

    return [term for term in design.terms if may_follow(term)]


def _size(basis: Basis) -> int:
    return basis.size


def _cell_edges(basis: Basis | None, cells: int) -> np.ndarray:
    """Each span in equal parts. Without a basis there is one cell."""
    if basis is None:
        return np.zeros(2)
    knots = [basis.lower, *basis.knots, basis.upper]
    parts = max(cells // (len(knots) - 1), 2)
    return np.append([np.linspace(*ends, parts, endpoint=False) for ends in pairwise(knots)], basis.upper)


def _middles(edges: np.ndarray) -> np.ndarray:
    return (edges[1:] + edges[:-1]) / 2
