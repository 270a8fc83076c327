"""Whether a modifier needs a background, judged at a fit that has none. docs/method.md gives the reasons."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.linalg import cho_factor, cho_solve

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
        layout, design = estimator.backend.layout, point.design
        self.modifier, self._point = modifier, point
        self._exposures = [term for term in design.terms if term.key and term.modifier == modifier]
        terms = [*self._exposures, *_main_effects(layout, design, modifier)]
        (self._surface,) = layout.background(modifier, self._exposures)
        edges = _cell_edges(self._surface.modifier_basis, CELLS)
        timed = max((term.time_basis for term in terms if term.time_basis), key=_size, default=None)
        time_edges = _cell_edges(timed, TIME_CELLS)
        slots = [design.first_slot[term.name] + each for term in terms for each in range(term.shape[0])]
        screen = Screen(self._exposures[0], tuple(slots), tuple(edges[1:-1]), tuple(time_edges[1:-1]))
        backend, problem = estimator.backend, estimator.problem(design)
        at = problem, point.params, point.effects, backend.risk_sums(problem, point.params, point.effects)
        products = backend.total(screened_products, *at, screen, backend.across(cell_sums, *at, screen))
        products = np.tril(products) + np.tril(products, -1).swapaxes(1, 2)
        lifts = self._lifts(terms, _middles(edges), _middles(time_edges))
        whole = np.tensordot(lifts, products @ lifts, ([0, 1], [0, 1])) / point.dispersion
        self._score, self._information = whole[-1, :-1], whole[:-1, :-1]
        sizes = [term.size for term in terms] + [self._surface.size, screen.cells]
        *parts, self._coarse, self._fine = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
        self._own, self._stated = parts[: len(self._exposures)], np.concatenate(parts)

    def _lifts(self, terms: list[Term], middles: np.ndarray, times: np.ndarray) -> np.ndarray:
        """(times, screen's width, parameters + 1): from a line to the design row, with the 1 still last."""
        surface = self._surface.basis_rows(times.repeat(len(middles)), np.tile(middles, len(times)))
        steps = np.broadcast_to(np.eye(len(middles)), (len(times), len(middles), len(middles)))
        blocks = [
            np.kron(np.eye(term.shape[0]), term.time_basis.matrix(times)[:, None])
            if term.time_basis
            else np.eye(term.size)
            for term in terms
        ]
        blocks += [np.concatenate([surface.reshape(len(times), len(middles), -1), steps], axis=2), np.eye(1)]
        corners = np.cumsum([(0, 0), *(each.shape[-2:] for each in blocks)], axis=0)
        lifts = np.zeros((len(times), *corners[-1]))
        for block, ((top, left), (bottom, right)) in zip(blocks, pairwise(corners), strict=True):
            lifts[:, top:bottom, left:right] = block
        return lifts

    @cached_property
    def p(self) -> float:
        """Of no background, from the rows' evidence that the exposures' surfaces cannot take up."""
        contrasts = dict(self._surface.hypotheses())["zero"]
        coarse = directional_test(self._profile(self._coarse, self._stated), contrasts, DIRECTIONAL_DF)
        rest = self._profile(self._fine, np.append(self._stated, self._coarse))
        fine = directional_test(rest, np.eye(len(self._fine)), FINE_DF)
        return min(coarse.p or 1.0, 2 * (fine.p or 1.0))

    @cached_property
    def overlap(self) -> float:
        """The largest share of an exposure's information on change with the modifier that a background would take."""
        shares = [0.0]
        for term, own in zip(self._exposures, self._own, strict=True):
            without, beside = (_across(term, profile) for profile in self._profiles(own))
            shares += [1 - beside / without] if without > 0 else []
        return max(shares)

    @property
    def matters(self) -> bool:
        return self.p < max(PLAIN, EAGERNESS * self.overlap**2)

    @property
    def worries(self) -> bool:
        """A stricter test than `matters`, which holds whenever most rows are exposed."""
        return self.matters and (
            self.p < WORRYING or any(map(self._loses_change, self._exposures, self._own))
        )

    def warning(self) -> Note:
        return Note.of(
            f"The data call for a background: the hazard of all rows may depend on {self.modifier!r} in a way that "
            f"the model lacks, and the surface of {listing([term.name for term in self._exposures])} takes that up "
            "as an effect of its own. Fit with background=True or --background yes."
        )

    def _loses_change(self, term: Term, own: np.ndarray) -> bool:
        contrasts, params = (
            dict(term.hypotheses())["modifier"],
            self._point.params[self._point.design.slices[term.name]],
        )
        at_zero = (
            replace(each, score=each.score + each.information @ params) for each in self._profiles(own)
        )
        without, beside = (directional_test(each, contrasts, DIRECTIONAL_DF).p or 1.0 for each in at_zero)
        return without < FOUND and (beside > LOST or self.overlap > INSEPARABLE)

    def _profiles(self, own: np.ndarray) -> tuple[ProfiledScore, ProfiledScore]:
        """Of one exposure: without the background, and beside it."""
        others = np.setdiff1d(self._stated, own)
        return self._profile(own, others), self._profile(own, np.r_[others, self._coarse, self._fine])

    def _profile(self, own: np.ndarray, others: np.ndarray) -> ProfiledScore:
        whole, cross = self._information[np.ix_(own, own)], self._information[np.ix_(others, own)]
        adjusting = self._information[np.ix_(others, others)]
        ridge = np.where(adjusting.diagonal() > 0, RIDGE * adjusting.diagonal(), 1.0)
        regression = cho_solve(cho_factor(adjusting + np.diag(ridge)), cross) if len(others) else cross
        information, score = whole - cross.T @ regression, self._score[own] - self._score[others] @ regression
        return ProfiledScore(information, score, (information,), 10 * RIDGE * np.trace(whole))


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
        dispersion = variance / information if min(variance, information) > 0 else 1.0
        point = FitPoint(design, estimate.params, effects.estimate if effects else None, dispersion)
        if (check := BackgroundCheck(estimator, point, modifier)).worries:
            estimator.notes.append(check.warning())
        elif not check.matters:
            spared.append(modifier)
    return replace(estimate, spared=tuple(spared))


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
