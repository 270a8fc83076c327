"""What a sweep needs that does not depend on the parameters: a block's times, and a tile's rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bvcr.data.design import LANES, padded
from bvcr.data.encode import Covariates
from bvcr.kernels.panels import NODES
from bvcr.kernels.pieces import Pieces, cut_pieces
from bvcr.kernels.walk import cut_legs, lay_out
from bvcr.likelihood.spans import Spans, powers_of

# With fewer (piece, time) pairs than this in a segment, planning its panels costs more than they save.
FEWEST_PAIRS = 30_000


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
        self.by_span = [(span, np.flatnonzero(self.span == span)) for span in np.unique(self.span).tolist()]

    @cached_property
    def functions(self) -> np.ndarray:
        """`Design.time_functions`, padded."""
        distinct, index = np.unique(self.time, return_inverse=True)
        return pad_columns(self.spans.design.time_functions(distinct))[index]

    @cached_property
    def products(self) -> np.ndarray:
        """(T, padded 2d + 1): the basis ψ of degree 2d, in which products of two polynomials lie."""
        return pad_columns(powers_of(self.u, 2 * self.spans.degree).T)


def pad_columns(table: np.ndarray) -> np.ndarray:
    result = np.zeros((len(table), padded(table.shape[1])))
    result[:, : table.shape[1]] = table
    return result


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


@dataclass(frozen=True)
class Segment:
    """A segment with so many pieces and times that interpolation may pay."""

    start: int
    stop: int
    members: np.ndarray  # its pieces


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
        self.steady = np.flatnonzero(at_risk & ~exposed).astype(np.int32)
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
        count = cut_pieces(*arguments, Pieces(*np.empty((4, 0), dtype=np.int32)))
        pieces = Pieces(*np.empty((4, count), dtype=np.int32))
        cut_pieces(*arguments, pieces)
        return pieces

    def _sort_pieces(self) -> tuple[np.ndarray, list[Segment]]:
        """The pieces that are always summed directly, and the segments of the others."""
        bounds, lengths = self.times.segment_bounds, self.pieces.high - self.pieces.low
        long = np.flatnonzero(lengths > 2 * NODES).astype(np.int32)
        segment = self.times.segment[self.pieces.low[long]]
        order = np.argsort(segment, kind="stable")
        long, segment = long[order], segment[order]
        direct = np.ones(len(lengths), dtype=bool)
        segments = []
        for index in np.flatnonzero(np.bincount(segment, lengths[long]) > FEWEST_PAIRS):
            members = long[slice(*np.searchsorted(segment, np.array([index, index + 1], dtype=np.int32)))]
            segments.append(Segment(int(bounds[index]), int(bounds[index + 1]), members))
            direct[members] = False
        return np.flatnonzero(direct).astype(np.int32), segments
