"""Round places and windows on a surface's axes, at which it is quoted and drawn."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from bvcr.design.terms import Term
from bvcr.estimation.estimate import Estimate
from bvcr.results.surfaces import THIN, thinness
from bvcr.results.windows import LEAST_SUPPORT

FLARE = 2.5  # against a reference, data are thin where the error is this many times the median
MONTH_DAYS, YEAR_DAYS = 30, 365
INFORMATION_POINTS = 400


def rounded(points: np.ndarray, spacing: float, dated: bool, towards: int = 0) -> np.ndarray:
    """To a step of 1, 2 or 5 times a power of ten, or to a day, month or year, that is no longer than `spacing`.

    `towards` is 1 to round up, and −1 to round down.
    """
    if dated and spacing >= MONTH_DAYS:
        unit, days = "Y" if spacing >= YEAR_DAYS else "M", np.floor(points).astype("datetime64[D]")
        start = days.astype(f"datetime64[{unit}]")
        low, high = (each.astype("datetime64[D]").astype(float) for each in (start, start + 1))
        later = {1: points > low, -1: False, 0: points - low > high - points}[towards]
        return np.where(later, high, low)
    if not spacing > 0:
        return points
    power = 10.0 ** np.floor(np.log10(spacing * (1 + 1e-9)))
    step = 1.0 if dated else power * max(each for each in (1, 2, 5) if each * power <= spacing * (1 + 1e-8))
    steps = {1: np.ceil(points / step - 1e-9), -1: np.floor(points / step + 1e-9), 0: np.round(points / step)}
    return np.array([float(f"{each:.12g}") for each in steps[towards] * step]) + 0.0


def round_within(points: np.ndarray, low: float, high: float, spacing: float, dated: bool) -> np.ndarray:
    """As `rounded`, but never beyond these ends."""
    least, most = (rounded(np.array([end]), spacing, dated, way)[0] for end, way in ((low, 1), (high, -1)))
    return np.unique(
        rounded(points, spacing, dated).clip(least, most) if least <= most else points.clip(low, high)
    )


def flare(se: np.ndarray, supported: np.ndarray, is_relative: bool) -> np.ndarray:
    """`thinness` among the supported points. Near a reference, errors are small only because it is pinned to zero."""
    se = np.where(supported, se, np.nan)
    return THIN * se / (FLARE * np.median(se[se > 0])) if is_relative and (se > 0).any() else thinness(se)


def solid_box(solid: np.ndarray) -> tuple[slice, slice]:
    """A large rectangle of a Boolean table in which nearly all is true. The worst edge goes until it is."""
    rows, columns = np.flatnonzero(solid.any(axis=1)), np.flatnonzero(solid.any(axis=0))
    ends = [rows[0], rows[-1] + 1, columns[0], columns[-1] + 1]
    while (box := solid[ends[0] : ends[1], ends[2] : ends[3]]).mean() < LEAST_SUPPORT:
        shares = np.array([box[0].mean(), box[-1].mean(), box[:, 0].mean(), box[:, -1].mean()])
        edge = int(np.where(np.repeat(box.shape, 2) > 1, shares, np.inf).argmin())
        ends[edge] += -1 if edge % 2 else 1
    return slice(ends[0], ends[1]), slice(ends[2], ends[3])


def windows(fit: Estimate, term: Term, axis: str, ends: np.ndarray, count: int) -> Iterator[np.ndarray]:
    """Up to `count` between these ends, which hold about equal shares of the information and meet at round places."""
    basis, own = getattr(term, f"{axis}_basis"), fit.design.slices[term.name]
    by_function = np.abs(
        fit.information[own, own].sum(axis=1).reshape(term.shape).sum(axis=int(axis != "time"))
    )
    points = np.linspace(max(ends[0], basis.lower), ends[1], INFORMATION_POINTS)
    density = basis.matrix(points) @ (by_function / basis.mean(basis.lower, basis.upper).clip(min=1e-12))
    mass = np.cumsum(density + 1e-300)
    places = np.interp(np.linspace(0, 1, count + 1), (mass - mass[0]) / (mass[-1] - mass[0]), points)
    room, dated = np.minimum(np.diff(places)[:-1], np.diff(places)[1:]), term.dated and axis == "modifier"
    cuts = [
        rounded(np.array([at]), 0.6 * each, dated)[0] for at, each in zip(places[1:-1], room, strict=True)
    ]
    yield from map(
        np.array, pairwise(np.unique([*ends, *(each for each in cuts if ends[0] < each < ends[1])]))
    )
