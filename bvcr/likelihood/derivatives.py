"""The log partial likelihood, its score and its information, from the blocks' risk sets."""

from dataclasses import dataclass, fields
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from bvcr.kernels.padding import LANES, pad_columns
from bvcr.kernels.pieces import MOMENTS, Moments, add_moments
from bvcr.kernels.rows import Listed
from bvcr.kernels.scores import add_events
from bvcr.likelihood.grams import row_gram, time_gram
from bvcr.likelihood.risk_sets import Block, RiskSets
from bvcr.likelihood.spans import Spans, binomials
from bvcr.runtime.buffers import empty, zeros
from bvcr.runtime.threads import Mapper


@dataclass(frozen=True)
class Additive:
    """A record that adds field by field."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, each.name) + getattr(other, each.name) for each in fields(self)))


@dataclass(frozen=True)
class Evaluation(Additive):
    loglik: float
    score: np.ndarray
    information: np.ndarray
    # The diagonal of Σ U U': information + this is Σ S_2/S_0, against which the rounding error is measured.
    mean_squares: np.ndarray

    @classmethod
    def flat(cls, loglik: float, size: int) -> "Evaluation":
        return cls(loglik, np.zeros(size), np.zeros((size, size)), np.zeros(size))


@dataclass(frozen=True)
class MeanSums(Additive):
    """Sums over events, in local coordinates."""

    log_sum: float  # Σ log S_0
    first: np.ndarray  # Σ U, (span, local)
    constant: np.ndarray  # Σ U U', its (w, w) block, on and below the diagonal
    exposure: np.ndarray  # and its (span, a ⊗ φ, local) rows

    @classmethod
    def zero(cls, spans: Spans) -> "MeanSums":
        count, local, split = spans.count, spans.local_size, spans.constants
        return cls(
            0.0, np.zeros((count, local)), np.zeros((split, split)), np.zeros((count, local - split, local))
        )


@dataclass(frozen=True)
class RowSums(Additive):
    """Σ S_2/S_0, summed the other way round: over rows, each with its cumulative hazard."""

    gram: np.ndarray  # the (w, w) block, on and below the diagonal
    squares: np.ndarray  # these two as in `Moments`
    cross: np.ndarray


@dataclass(frozen=True)
class BlockSums(Additive):
    means: MeanSums
    rows: RowSums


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


def block_sums(sets: RiskSets, run: Mapper) -> BlockSums:
    rows = reduce(add, run(lambda index: _row_sums(sets, index), range(len(sets.sweeps))))
    return BlockSums(_mean_sums(sets) if sets.block.leads else MeanSums.zero(sets.block.spans), rows)


def _mean_sums(sets: RiskSets) -> MeanSums:
    """One Gram matrix of the rows √d · (U, 1) gives Σ U U' and, in its last row, Σ U."""
    times, ties = sets.block.times, sets.ties
    constant, below = time_gram(
        times, sets.corrected_sums(ties.correction), np.sqrt(sets.block.weight) / sets.risk_sum
    )
    first, exposure = below[:, -1, :-1], below[:, :-1, :-1]
    if sets.contrast is not None:
        more_constant, more_below = time_gram(times, sets.contrast, np.sqrt(ties.spread) / sets.risk_sum)
        constant, exposure = constant + more_constant, exposure + more_below[:, :-1, :-1]
    return MeanSums(sets.log_sum(), first, constant, exposure)


def _row_sums(sets: RiskSets, index: int) -> RowSums:
    times, spans = sets.block.times, sets.block.spans
    covariates = sets.sweeps[index].tile.covariates
    hazards = zeros(len(covariates.dense), LANES)
    moments = Moments(
        hazards,
        zeros(spans.count, spans.exposures, spans.exposures, times.products.shape[1]),
        zeros(spans.exposures, spans.most_strips, spans.constants, MOMENTS),
    )
    spared = sets.ties.spared_hazard[:, None] if sets.block.efron else None
    for sweep, increment in sets.increments(index, sets.ties.hazard[:, None], spared):
        sweep.integrate_steady(increment.repeat(LANES, axis=1), hazards)
        pieces = sweep.tile.pieces
        if len(pieces.row):
            integrals, table = zeros(len(pieces.row), times.products.shape[1]), empty(*times.products.shape)
            np.multiply(increment, times.products, out=table)
            sweep.integrate_pieces(table, integrals, np.arange(len(integrals), dtype=np.uint32))
            one = pad_columns(binomials(2 * spans.degree)[None], MOMENTS)[0]
            workspace = Listed.of(spans.width), zeros(int(spans.functions.own.max()), MOMENTS)
            add_moments(covariates, pieces, integrals, one, spans.functions, *workspace, moments)
    return RowSums(row_gram(covariates, hazards, spans.constants), moments.squares, moments.cross)


def assemble(spans: Spans, event_sum: float, observed: np.ndarray, sums: BlockSums) -> Evaluation:
    """`event_sum` is Σ weight · η_i(X_i) and `observed` Σ weight · L_i(X_i), over the events."""
    means, rows = sums.means, sums.rows
    exposure = spans.expand_moments(rows.squares) - means.exposure
    information = spans.lift_matrix(rows.gram - means.constant, exposure, rows.cross)
    squares = spans.lift_diagonal(means.constant, means.exposure)
    score = observed - spans.lift_vector(means.first)
    return Evaluation(event_sum - means.log_sum, score, information, squares)
