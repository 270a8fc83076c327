"""The log partial likelihood, its score and its information, from the blocks' risk sets."""

from dataclasses import dataclass, fields
from functools import reduce
from operator import add
from typing import Self

import numpy as np

from bvcr.data.design import LANES
from bvcr.kernels.pieces import add_hazards, add_moments
from bvcr.kernels.rows import add_gram
from bvcr.likelihood.buffers import zeros
from bvcr.likelihood.risk_sets import Block, Part, RiskSets
from bvcr.likelihood.spans import Spans, binomials
from bvcr.likelihood.sweep import Effects, Sweep
from bvcr.runtime.threads import Mapper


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


def observed_sum(block: Block, run: Mapper) -> np.ndarray:
    """Σ weight · L_i(X_i) over the block's events: (span, local)."""
    spans = block.spans
    no_effects = spans.localize(np.zeros(spans.design.size))

    def gather(part: Part) -> np.ndarray:
        log_weight = np.zeros(len(part.at_risk.low))
        log_weight[part.events] = np.log(part.weights)
        sweep = Sweep(part.only_events(log_weight), no_effects)
        return sweep.gather() * np.exp(sweep.shift)[:, None] if sweep.shift.any() else sweep.gather()

    total = np.zeros((spans.count, spans.local_size))
    sums = reduce(add, run(gather, block.parts))
    for span, _, rows in block.design_rows(sums, np.ones(block.times.count)):
        total[span] += np.ones(len(rows)) @ rows[:, :-1]
    return total


def block_sums(block: Block, effects: Effects, run: Mapper) -> tuple[MeanSums, RowSums]:
    sets = RiskSets(block, effects, run)
    rows = reduce(add, run(lambda index: _row_sums(sets, index), range(len(block.parts))))
    return _mean_sums(sets), rows


def _mean_sums(sets: RiskSets) -> MeanSums:
    """One Gram matrix of the rows √d · (U, 1) gives Σ U U' and, in its last row, Σ U."""
    block, spans, split = sets.block, sets.block.spans, sets.block.spans.constants
    constant = np.zeros((split, split))
    below = np.zeros((spans.count, spans.local_size + 1 - split, spans.local_size + 1))

    def add_products(span: int, rows: np.ndarray) -> None:
        products = rows.T @ rows
        constant[:] += products[:split, :split]
        below[span] += products[split:]

    means = sets.tilted_sums(sets.ties.tilt), np.sqrt(block.weight) / sets.risk_sum
    for span, _, rows in block.design_rows(*means):
        add_products(span, rows)
    if sets.contrast is not None:
        for span, times, rows in block.design_rows(sets.contrast, np.sqrt(sets.ties.spread) / sets.risk_sum):
            add_products(span, rows[block.events[times] > 1])
    return MeanSums(sets.log_sum(), below[:, -1, :-1], constant, below[:, :-1, :-1])


def _row_sums(sets: RiskSets, index: int) -> RowSums:
    times, spans = sets.block.times, sets.block.spans
    covariates = sets.sweeps[index].tile.covariates
    hazards = np.zeros((len(covariates.dense), LANES))
    moments = zeros(spans.count, spans.exposures, spans.design.slots, times.products.shape[1])
    spared = sets.ties.relief[:, None] if sets.block.efron else None
    for sweep, increment in sets.increments(index, sets.ties.hazard[:, None], spared):
        sweep.integrate_steady(increment.repeat(LANES, axis=1), hazards)
        pieces = sweep.tile.pieces
        if len(pieces.row):
            integrals = np.zeros((len(pieces.row), moments.shape[3]))
            sweep.integrate_pieces(
                increment * times.products, integrals, np.arange(len(integrals), dtype=np.uint32)
            )
            add_moments(covariates, pieces, integrals, moments)
            add_hazards(pieces.row, integrals, binomials(2 * spans.degree), hazards)
    gram, scaled = np.zeros((spans.constants, spans.constants)), np.empty(covariates.dense.shape)
    dense = scaled[: add_gram(covariates, hazards, gram, scaled)]
    gram[: spans.design.dense_slots, : spans.design.dense_slots] = dense.T @ dense
    return RowSums(gram, moments)


def assemble(
    spans: Spans, event_sum: float, observed: np.ndarray, means: MeanSums, rows: RowSums
) -> Evaluation:
    """`event_sum` is Σ weight · η_i(X_i) and `observed` Σ weight · L_i(X_i), over the events."""
    gram = np.tril(rows.gram) + np.tril(rows.gram, -1).T
    second = spans.lift_matrix(gram, spans.expand_moments(rows.moments))
    squares = spans.lift_matrix(means.constant, means.exposure)
    score = observed - spans.lift_vector(means.first)
    return Evaluation(event_sum - means.log_sum, score, second - squares, squares.diagonal().copy())
