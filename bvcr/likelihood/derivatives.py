"""The log partial likelihood, its score and its information, from the blocks' risk sets."""

from dataclasses import dataclass, fields
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from bvcr.data.covariates import BITS, FLAG_VALUES, Covariates
from bvcr.data.design import LANES, padded
from bvcr.kernels.pieces import add_hazards, add_moments
from bvcr.kernels.rows import Gram, Listed, add_gram
from bvcr.kernels.scores import add_events
from bvcr.kernels.times import fill_design_rows
from bvcr.likelihood.risk_sets import Block, RiskSets
from bvcr.likelihood.spans import Spans, binomials
from bvcr.likelihood.times import Times
from bvcr.runtime.buffers import empty, zeros
from bvcr.runtime.threads import Mapper

BATCH = 4096  # design rows that are fed to BLAS at a time


@dataclass(frozen=True)
class Additive:
    """A record that adds field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))

    def __radd__(self, zero: int) -> Self:
        return self


@dataclass(frozen=True)
class Evaluation(Additive):
    loglik: float
    score: np.ndarray
    information: np.ndarray
    # The diagonal of Σ U U': information + this is Σ S_2/S_0, against which the rounding error is measured.
    mean_squares: np.ndarray


@dataclass(frozen=True)
class MeanSums(Additive):
    """Sums over events, in local coordinates."""

    log_sum: float  # Σ log S_0
    first: np.ndarray  # Σ U, (span, local)
    constant: np.ndarray  # Σ U U', its (w, w) block
    exposure: np.ndarray  # and its (span, a ⊗ φ, local) rows


@dataclass(frozen=True)
class RowSums(Additive):
    """Σ S_2/S_0, summed the other way round: over rows, each with its cumulative hazard."""

    gram: np.ndarray  # the (w, w) block, on and below the diagonal
    moments: np.ndarray  # as `add_moments` leaves them


def observed_sum(block: Block) -> np.ndarray:
    """Σ weight · L_i(X_i) over the block's events: (span, local)."""
    spans, times = block.spans, block.times
    constants, exposures = (
        zeros(1, spans.width),
        zeros(spans.count, spans.design.slots, times.power_rows.shape[1]),
    )
    for part in block.parts:
        events = part.events, part.event_times, part.weights
        add_events(part.at_risk.covariates, *events, times.span, times.power_rows, constants, exposures)
    total = np.zeros((spans.count, spans.local_size))
    total[0, : spans.constants] = constants[0, : spans.constants]
    total[:, spans.constants :] = exposures[:, spans.constants :, : spans.degree + 1].reshape(spans.count, -1)
    return total


def block_sums(sets: RiskSets, run: Mapper) -> tuple[MeanSums, RowSums]:
    rows = reduce(add, run(lambda index: _row_sums(sets, index), range(len(sets.sweeps))))
    return _mean_sums(sets), rows


def _mean_sums(sets: RiskSets) -> MeanSums:
    """One Gram matrix of the rows √d · (U, 1) gives Σ U U' and, in its last row, Σ U."""
    times, ties = sets.block.times, sets.ties
    constant, below = _time_gram(
        times, sets.tilted_sums(ties.tilt), np.sqrt(sets.block.weight) / sets.risk_sum
    )
    first, exposure = below[:, -1, :-1], below[:, :-1, :-1]
    if sets.contrast is not None:
        more_constant, more_below = _time_gram(times, sets.contrast, np.sqrt(ties.spread) / sets.risk_sum)
        constant, exposure = constant + more_constant, exposure + more_below[:, :-1, :-1]
    return MeanSums(sets.log_sum(), first, constant, exposure)


def _time_gram(times: Times, table: np.ndarray, factor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the rows factor[t] · (w, a ⊗ φ(t), s), where table[t] is (w, a, s).

    Returns its (w, w) block, and for each span the lines below that block: (span, a ⊗ φ and s, local + 1).
    """
    spans, split = times.spans, times.spans.constants
    constant = np.zeros((split, split))
    below = np.zeros((spans.count, spans.local_size + 1 - split, spans.local_size + 1))
    shape = split, spans.exposures, spans.degree + 1
    buffer = empty(min(BATCH, times.count), spans.local_size + LANES)
    for span, members in enumerate(times.by_span):
        for start in range(0, len(members), BATCH):
            batch = members[start : start + BATCH]
            fill_design_rows(batch, table, factor, times.power_rows, shape, buffer)
            rows = buffer[: len(batch), : spans.local_size + 1]
            products = rows.T @ rows
            constant += products[:split, :split]
            below[span] += products[split:]
    return constant, below


def _row_sums(sets: RiskSets, index: int) -> RowSums:
    times, spans = sets.block.times, sets.block.spans
    covariates = sets.sweeps[index].tile.covariates
    hazards = zeros(len(covariates.dense), LANES)
    moments = zeros(spans.count, spans.exposures, spans.design.slots, times.products.shape[1])
    spared = sets.ties.relief[:, None] if sets.block.efron else None
    for sweep, increment in sets.increments(index, sets.ties.hazard[:, None], spared):
        sweep.integrate_steady(increment.repeat(LANES, axis=1), hazards)
        pieces = sweep.tile.pieces
        if len(pieces.row):
            integrals, table = zeros(len(pieces.row), moments.shape[3]), empty(*times.products.shape)
            np.multiply(increment, times.products, out=table)
            sweep.integrate_pieces(table, integrals, np.arange(len(integrals), dtype=np.uint32))
            add_moments(covariates, pieces, integrals, Listed.of(spans.width), moments)
            add_hazards(pieces.row, integrals, binomials(2 * spans.degree), hazards)
    return RowSums(_gram(covariates, hazards, spans.constants), moments)


def _gram(covariates: Covariates, hazards: np.ndarray, size: int) -> np.ndarray:
    first, groups = covariates.dense.shape[1], covariates.flags.shape[1]
    leading = first + BITS * groups
    gram = zeros(size + BITS, padded(size + BITS))
    parts = Gram(gram, empty(*covariates.dense.shape), zeros(groups * len(FLAG_VALUES), leading))
    scaled = parts.scaled[: add_gram(covariates, hazards, parts)]
    gram[:first, :first] += scaled.T @ scaled
    of_flags = FLAG_VALUES.T @ parts.by_flags.reshape(groups, len(FLAG_VALUES), leading)
    gram[first:leading, :leading] += of_flags.reshape(BITS * groups, leading)
    return gram[:size, :size]


def assemble(
    spans: Spans, event_sum: float, observed: np.ndarray, means: MeanSums, rows: RowSums
) -> Evaluation:
    """`event_sum` is Σ weight · η_i(X_i) and `observed` Σ weight · L_i(X_i), over the events."""
    gram = np.tril(rows.gram) + np.tril(rows.gram, -1).T
    second = spans.lift_matrix(gram, spans.expand_moments(rows.moments))
    squares = spans.lift_matrix(means.constant, means.exposure)
    score = observed - spans.lift_vector(means.first)
    return Evaluation(event_sum - means.log_sum, score, second - squares, squares.diagonal().copy())
