"""Residuals of a cohort's rows, in its sorted order, each times the row's weight."""

from collections.abc import Iterator
from copy import copy
from dataclasses import replace
from functools import partial, reduce
from operator import add

import numpy as np

from bvcr.design.design import Design
from bvcr.kernels.padding import LANES, pad_columns, padded
from bvcr.kernels.scores import add_design_rows, add_rows, fill_residuals
from bvcr.likelihood.derivatives import BlockSums, Evaluation, MeanSums, assemble, block_sums
from bvcr.likelihood.grams import time_gram
from bvcr.likelihood.partial import PartialLikelihood
from bvcr.likelihood.risk_sets import Block, EventTile, OutOfRange, RiskSets
from bvcr.likelihood.tiles import Tile
from bvcr.likelihood.times import Times
from bvcr.runtime.buffers import zeros
from bvcr.runtime.threads import Mapper

TURNED_ROWS = 256  # that are turned into columns at a time, within the cache

Share = tuple[slice | np.ndarray, np.ndarray]  # a tile's rows, and what its block adds to their residuals


def expected_events(likelihood: PartialLikelihood, params: np.ndarray) -> np.ndarray:
    """weight · ∫ exp(η(t)) dΛ(t) over each row's follow-up. The martingale residual is its event less this."""

    def shares(sets: RiskSets, run: Mapper) -> list[Share]:
        hazard, spared_hazard = (
            pad_columns(each[:, None]) for each in (sets.ties.hazard, sets.ties.spared_hazard)
        )
        return list(
            run(lambda index: _integrate(sets, index, hazard, spared_hazard), range(len(sets.sweeps)))
        )

    expected = np.zeros((len(likelihood.cohort), LANES))
    for block in likelihood.over_risk_sets(params, shares, by_row=True):
        for rows, share in block:
            expected[rows] += share
    return expected[:, 0].copy()


def score_sums(likelihood: PartialLikelihood, params: np.ndarray, group: np.ndarray, out: np.ndarray) -> None:
    """Add each row's score residual to out[group[row]], unless that is negative. `out` is (groups, padded P)."""
    for block in likelihood.over_risk_sets(params, score_shares, by_row=True):
        for rows, share in block:
            add_rows(share, group[rows], out)


def score_columns(likelihood: PartialLikelihood, params: np.ndarray, out: np.ndarray) -> None:
    """Add each row's score residual to out[:, row]. `out` is (P, rows or more)."""
    for block in likelihood.over_risk_sets(params, score_shares, by_row=True):
        for rows, share in block:
            for start in range(0, len(share), TURNED_ROWS):
                part = share[start : start + TURNED_ROWS, : len(out)].T.copy()
                if isinstance(rows, slice):
                    out[:, rows][:, start : start + TURNED_ROWS] += part
                else:
                    out[:, rows[start : start + TURNED_ROWS]] += part


def new_score_sums(design: Design, groups: int) -> np.ndarray:
    return np.zeros((groups, padded(design.size)))


def schoenfeld(likelihood: PartialLikelihood, params: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield event rows with their L_i(X_i) − U(X_i), unweighted."""

    def differences(sets: RiskSets, run: Mapper) -> list[tuple[np.ndarray, np.ndarray]]:
        block = sets.block
        means = in_parameters(block, sets.means(sets.ties.correction))[:, : likelihood.design.size]
        return [
            (part.event_rows, event_design(block, part) - means[part.event_times]) for part in block.parts
        ]

    for block in likelihood.over_risk_sets(params, differences):
        yield from block


def evaluate_by_events(likelihood: PartialLikelihood, params: np.ndarray) -> Evaluation:
    """ℓ and the score; and for the information Σ weight · r r′, over the events' Schoenfeld residuals r.

    That estimates it if the model holds, and needs no integrals over the rows at risk.
    """
    spans = likelihood.spans

    def of_block(sets: RiskSets, run: Mapper) -> MeanSums:
        sums = sets.corrected_sums(sets.ties.correction)

        def of_part(part: EventTile) -> MeanSums:
            times, lines = part.event_times, zeros(len(part.events), spans.width)
            fill_residuals(part.at_risk.covariates, part.events, times, sums, lines)
            at = Times(sets.block.times.time[times], sets.block.times.origin[times], spans)
            constant, below = time_gram(at, lines, np.sqrt(part.weights))
            return MeanSums(0.0, below[:, -1, :-1], constant, below[:, :-1, :-1])

        parts = [part for part in sets.block.parts if len(part.events)]
        return reduce(add, run(of_part, parts), replace(MeanSums.zero(spans), log_sum=sets.log_sum()))

    try:
        total = reduce(add, likelihood.over_risk_sets(params, of_block), MeanSums.zero(spans))
    except OutOfRange:
        return Evaluation.flat(-np.inf, len(params))
    return Evaluation(
        likelihood.event_sum(params) - total.log_sum,
        spans.lift_vector(total.first),
        spans.lift_matrix(total.constant, total.exposure),
        likelihood.cohort.weights(likelihood.timeline.event).sum() * likelihood.design.scale**2,  # a bound
    )


def weighted_information(likelihood: PartialLikelihood, params: np.ndarray, factor: np.ndarray) -> np.ndarray:
    """The information with each time's share multiplied by its positive factor. There must be events."""
    effects = likelihood.effects(params)

    def sums(sets: RiskSets, run: Mapper) -> BlockSums:
        scaled = copy(sets.block)
        scaled.weight = scaled.weight * factor[scaled.range]
        return block_sums(RiskSets(scaled, effects, run), run)

    total = reduce(add, likelihood.over_risk_sets(params, sums))
    return assemble(likelihood.spans, 0.0, np.zeros(len(params)), total).information


def event_design(block: Block, part: EventTile) -> np.ndarray:
    """L_i(X_i) of a part's events: (events, P)."""
    rows = np.zeros((len(part.events), block.spans.design.size))
    _add_design_rows(part.at_risk, part.events, block.times.functions[part.event_times], rows)
    return rows


def score_shares(sets: RiskSets, run: Mapper) -> list[Share]:
    """∫ (L − U) dM, where dM = dN − exp(η) dΛ: first the integrals of U and of the time functions, then L."""
    block, ties, functions = sets.block, sets.ties, sets.block.times.functions
    shared, spared = sets.mean_increments(sets.sums, sets.contrast, partial(in_parameters, block))
    at_event = in_parameters(block, sets.means(ties.correction))
    increments = -ties.hazard[:, None] * functions, -ties.spared_hazard[:, None] * functions

    def share(index: int) -> Share:
        part = block.parts[index]
        rows, residuals = _integrate(sets, index, shared, spared)
        _, integrals = _integrate(sets, index, *increments)
        add_rows(-part.weights[:, None] * at_event[part.event_times], part.events, residuals)
        add_rows(part.weights[:, None] * functions[part.event_times], part.events, integrals)
        _add_design_rows(part.at_risk, np.arange(len(residuals)), integrals, residuals)
        return rows, residuals

    return list(run(share, range(len(block.parts))))


def _integrate(sets: RiskSets, index: int, shared: np.ndarray, spared: np.ndarray | None) -> Share:
    tile = sets.sweeps[index].tile
    out = zeros(len(tile.low), shared.shape[1])
    for sweep, table in sets.increments(index, shared, spared if sets.block.efron else None):
        sweep.integrate(table, out)
    return tile.rows, out


def in_parameters(block: Block, slots: np.ndarray) -> np.ndarray:
    """A (T, slots) table as design rows at the block's times: (T, padded P)."""
    design = block.spans.design
    rows = zeros(len(slots), padded(design.size))
    np.multiply(
        slots.take(design.slot, axis=1),
        block.times.functions.take(design.time_function, axis=1),
        out=rows[:, : design.size],
    )
    return rows


def _add_design_rows(tile: Tile, chosen: np.ndarray, functions: np.ndarray, out: np.ndarray) -> None:
    spans = tile.times.spans
    slot, function = spans.design.slot.astype(np.uint32), spans.design.time_function.astype(np.uint32)
    add_design_rows(chosen, tile.covariates, functions, slot, function, np.empty((1, spans.width)), out)
