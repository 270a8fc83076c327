"""What a sweep needs that does not depend on the parameters: a block's times, and a tile's rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvcr.data.design import LANES
from bvcr.data.encode import Covariates
from bvcr.kernels.pieces import MOMENTS, Pieces, cut_pieces
from bvcr.kernels.walk import cut_legs, lay_out
from bvcr.likelihood.buffers import pad_columns
from bvcr.likelihood.spans import Spans, powers_of

# Costs in units of one directly summed risk: of a panel's visit to a piece or a time, and of planning panels.
PANEL_COST = 8
LEAST_SAVING = 15_000


class Times:
    """A block's event times, numbered from 0. A *segment* is those of one stratum in one span."""

    def __init__(self, time: np.ndarray, stratum: np.ndarray, spans: Spans) -> None:
        self.time, self.stratum, self.spans = time, stratum, spans
        self.count = len(time)
        self.span, self.u = spans.locate(time)
        new_stratum = np.diff(stratum, prepend=stratum[0] ^ 1) != 0
        new_segment = new_stratum | (np.diff(self.span, prepend=-1) != 0)
        self.origin = np.flatnonzero(new_stratum).astype(np.int32)[np.cumsum(new_stratum) - 1]
        self.segment = (np.cumsum(new_segment) - 1).astype(np.int32)
        self.segment_bounds = np.append(np.flatnonzero(new_segment), self.count).astype(np.int32)
        self.powers = powers_of(np.append(self.u, np.zeros(LANES)), spans.degree)
        self.power_rows = pad_columns(self.powers.T)
        self.by_span = [(span, np.flatnonzero(self.span == span)) for span in np.unique(self.span).tolist()]

    @cached_property
    def functions(self) -> np.ndarray:
        """`Design.time_functions`, padded."""
        distinct, index = np.unique(self.time, return_inverse=True)
        return pad_columns(self.spans.design.time_functions(distinct))[index]

    @cached_property
    def products(self) -> np.ndarray:
        """(T, padded 2d + 1): the basis ψ of degree 2d, in which products of two polynomials lie."""
        return pad_columns(powers_of(self.u, 2 * self.spans.degree).T, MOMENTS)


def plan_walk(
    items: np.ndarray, low: np.ndarray, high: np.ndarray, times: Times, start: int, stop: int
) -> np.ndarray:
    """The walk over these items and the times from `start` to `stop`."""
    keys, owners = np.empty(2 * len(items), dtype=np.int64), np.empty(2 * len(items), dtype=np.int32)
    legs = cut_legs(items, low, high, times.origin, start, stop, keys, owners)
    keys, owners = keys[:legs], owners[:legs]
    if (keys[1:] < keys[:-1]).any():
        order = np.argsort(keys, kind="stable")
        keys, owners = keys[order], owners[order]
    walk = np.empty(lay_out(keys, owners, np.empty(0, dtype=np.int32)), dtype=np.int32)
    lay_out(keys, owners, walk)
    return walk


def _new_pieces(count: int) -> Pieces:
    return Pieces(np.empty(count, dtype=np.uint32), *np.empty((3, count), dtype=np.int32))


@dataclass(frozen=True)
class Segment:
    """A segment with so many pieces and times that interpolation may pay."""

    start: int
    stop: int
    members: np.ndarray  # its pieces
    lengths: np.ndarray  # of those
    walk: np.ndarray  # over all of them, for when one panel will do


class Tile:
    """A range of a cohort's rows against a block's times. Row r is at risk at low[r] <= t < high[r]."""

    def __init__(
        self,
        rows: slice,
        covariates: Covariates,
        base: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        times: Times,
    ) -> None:
        self.rows, self.covariates, self.times = rows, covariates, times
        self.base = base  # log weight + offset
        self.low, self.high = low, high
        exposed = np.diff(covariates.exposures.starts) > 0
        at_risk = low < high
        self.steady = np.flatnonzero(at_risk & ~exposed).astype(np.uint32)
        self.walk = plan_walk(self.steady, low, high, times, 0, times.count)
        self.pieces = self._cut(np.flatnonzero(at_risk & exposed))
        self.direct, self.segments = self._sort_pieces()

    def narrowed(self, low: np.ndarray, base: np.ndarray | None = None) -> "Tile":
        """The same rows, at risk only from `low`."""
        return Tile(
            self.rows, self.covariates, self.base if base is None else base, low, self.high, self.times
        )

    def _cut(self, rows: np.ndarray) -> Pieces:
        times = self.times
        arguments = rows, self.low, self.high, times.span, times.segment_bounds[times.segment + 1]
        pieces = _new_pieces(cut_pieces(*arguments, _new_pieces(0)))
        cut_pieces(*arguments, pieces)
        return pieces

    def _sort_pieces(self) -> tuple[np.ndarray, list[Segment]]:
        """The pieces that are always summed directly, and the segments of the others."""
        pieces, times = self.pieces, self.times
        lengths, segment = pieces.high - pieces.low, times.segment[pieces.low]
        bounds = times.segment_bounds
        savings = np.bincount(segment, lengths - PANEL_COST, len(bounds) - 1) - PANEL_COST * np.diff(bounds)
        pays = savings > LEAST_SAVING
        interpolated = np.flatnonzero(pays[segment]).astype(np.uint32)
        interpolated = interpolated[np.argsort(segment[interpolated], kind="stable")]
        ends = np.cumsum(np.bincount(segment, minlength=len(pays))[pays])
        segments = []
        for index, members in zip(np.flatnonzero(pays), np.split(interpolated, ends), strict=False):
            start, stop = bounds[index : index + 2].tolist()
            walk = plan_walk(members, pieces.low, pieces.high, times, start, stop)
            segments.append(Segment(start, stop, members, lengths[members], walk))
        return np.flatnonzero(~pays[segment]).astype(np.uint32), segments
