"""A block's event times, and walks over them."""

import numpy as np

from bvcr.kernels.padding import pad_columns
from bvcr.kernels.pieces import MOMENTS, STRIDE
from bvcr.kernels.walk import cut_legs, lay_out
from bvcr.likelihood.spans import Spans, powers_of
from bvcr.runtime.lazy import lazy

FEWEST_SHARING = 40  # strata for each time, on average


class Times:
    """A block's event times, numbered from 0. A *segment* is those of one stratum in one span."""

    def __init__(self, time: np.ndarray, stratum: np.ndarray, spans: Spans) -> None:
        self.time, self.spans = time, spans
        self.count = len(time)
        self.span, self.u = spans.locate(time)
        new_stratum = np.diff(stratum, prepend=stratum[0] ^ 1) != 0
        new_segment = new_stratum | (np.diff(self.span, prepend=-1) != 0)
        self.origin = np.flatnonzero(new_stratum).astype(np.int32)[np.cumsum(new_stratum) - 1]
        self.segment = (np.cumsum(new_segment) - 1).astype(np.int32)
        self.segment_bounds = np.append(np.flatnonzero(new_segment), self.count).astype(np.int32)
        self.powers = powers_of(np.append(self.u, np.zeros(STRIDE)), spans.degree)
        self.power_rows = pad_columns(self.powers.T)
        self.by_span = [np.flatnonzero(self.span == span) for span in range(spans.count)]

    @lazy
    def shared(self) -> tuple[np.ndarray, np.ndarray] | None:
        """If many strata share each time: an order that brings equal times together, and the bounds of their runs.

        Without varying effects, all are as good as equal.
        """
        if not self.spans.exposures:
            return np.arange(self.count), np.array([0, self.count])
        if self.segment[-1] + 1 < FEWEST_SHARING:
            return None
        order = np.argsort(self.time, kind="stable")
        bounds = np.concatenate([[0], np.flatnonzero(np.diff(self.time[order])) + 1, [self.count]])
        return (order, bounds) if self.count >= FEWEST_SHARING * (len(bounds) - 1) else None

    @lazy
    def functions(self) -> np.ndarray:
        """`Design.time_functions`, padded."""
        distinct, index = np.unique(self.time, return_inverse=True)
        return pad_columns(self.spans.design.time_functions(distinct))[index]

    @lazy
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
