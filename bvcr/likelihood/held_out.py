"""Sums over all rows in which each row's η comes from the fit that left out its fold.

Fits of different folds are compared here, so the origin of η matters: it is zero for the `reference`
slots, which have no exposure and the adjusters at their means.
"""

from dataclasses import dataclass, replace

import numpy as np

from bvcr.kernels.times import Ties, resolve_ties
from bvcr.likelihood.baseline import estimate_baseline
from bvcr.likelihood.folds import Folds
from bvcr.likelihood.residuals import event_design
from bvcr.likelihood.risk_sets import Block, gather_all
from bvcr.likelihood.shard import Problem, Shard
from bvcr.likelihood.sweep import Effects
from bvcr.likelihood.tiles import Tile
from bvcr.runtime.threads import Mapper


@dataclass(frozen=True)
class FoldFits:
    folds: Folds
    params: np.ndarray  # (candidate, fold, P)
    reference: np.ndarray  # (slots,)


def pooled_loglik(shard: Shard, problem: Problem, fits: FoldFits) -> np.ndarray:
    """ℓ of all rows, for each candidate."""
    codes = shard.fold_codes(problem.design, fits.folds)

    def block_loglik(block: Block, run: Mapper) -> np.ndarray:
        mixed = _MixedBlock(block, codes, fits, run)
        ties, ones = Ties(*np.empty((len(Ties._fields), block.times.count))), np.ones(block.times.count)
        result = mixed.event_sums()
        for candidate in range(len(result)):
            log_sums = mixed.log_sums(mixed.at_risk, candidate)
            result[candidate] -= block.weight @ log_sums
            if block.efron:
                share = np.exp(mixed.log_sums(mixed.tied, candidate) - log_sums)
                resolve_ties(ones, share, block.events, block.weight, ties)
                result[candidate] -= ties.log_sum.sum()
        return result

    likelihood = shard.likelihood(problem)
    offsets = likelihood.event_sum(np.zeros(problem.design.size))
    return sum(likelihood.over_blocks(block_loglik), np.full(len(fits.params), offsets))


def deviance(shard: Shard, problem: Problem, fits: FoldFits, baseline_params: np.ndarray) -> np.ndarray:
    """Σ weight · d_i² for each candidate, with Breslow's Λ₀ at `baseline_params`.

    The rows' integrals add up to Σ_t S_0(t) dΛ₀(t), so none is computed alone.
    """
    design, likelihood = problem.design, shard.likelihood(replace(problem, efron=False))
    codes = shard.fold_codes(design, fits.folds)
    baseline = estimate_baseline(likelihood, baseline_params, keep_means=False)
    reference = np.bincount(design.time_function, fits.reference[design.slot] * baseline_params)
    functions = design.time_functions(baseline.time)[:, : len(reference)]
    log_hazard = baseline.log_hazard + functions @ reference
    log_cumulative = _running_log_sums(log_hazard, baseline.stratum)

    def block_sum(block: Block, run: Mapper) -> np.ndarray:
        mixed = _MixedBlock(block, codes, fits, run)
        result = mixed.event_sums() + block.weight @ (log_cumulative[block.range] + 1)
        with np.errstate(over="ignore"):
            for candidate in range(len(result)):
                result[candidate] -= np.exp(
                    mixed.log_sums(mixed.at_risk, candidate) + log_hazard[block.range]
                ).sum()
        return result

    offsets = likelihood.event_sum(np.zeros(design.size))
    return -2 * sum(likelihood.over_blocks(block_sum), np.full(len(fits.params), offsets))


def _running_log_sums(logs: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """log Σ exp within each stratum so far, by doubling the reach."""
    logs, reach = logs.copy(), 1
    while (same := stratum[reach:] == stratum[:-reach]).any():
        logs[reach:] = np.where(same, np.logaddexp(logs[reach:], logs[:-reach]), logs[reach:])
        reach *= 2
    return logs


class _MixedBlock:
    """A block's rows, fold by fold."""

    def __init__(self, block: Block, codes: np.ndarray, fits: FoldFits, run: Mapper) -> None:
        self.block, self.codes, self.fits, self.run = block, codes, fits, run
        design = block.spans.design
        self.reference_rows = block.times.functions[:, design.time_function] * fits.reference[design.slot]
        self.at_risk = self._split([part.at_risk for part in block.parts])
        self.tied = self._split([part.tied for part in block.parts]) if block.efron else []

    def _split(self, tiles: list[Tile]) -> list[list[Tile]]:
        return [
            [
                tile.narrowed(np.where(self.codes[tile.rows] == fold, tile.low, tile.high)).pooled()
                for tile in tiles
            ]
            for fold in range(self.fits.folds.count)
        ]

    def event_sums(self) -> np.ndarray:
        """Σ weight · η_i(X_i) less the offsets, for each candidate."""
        observed = np.zeros(self.fits.params.shape[1:])
        for part in self.block.parts:
            rows = event_design(self.block, part) - self.reference_rows[part.event_times]
            fold = self.codes[part.at_risk.rows][part.events]
            observed += ((fold == np.arange(len(observed))[:, None]) * part.weights) @ rows
        return np.tensordot(self.fits.params, observed, 2)

    def log_sums(self, tiles: list[list[Tile]], candidate: int) -> np.ndarray:
        """log S_0 at each time."""
        total = np.full(self.block.times.count, -np.inf)
        for own, params in zip(tiles, self.fits.params[candidate], strict=True):
            _, sums = gather_all(own, Effects(*self.block.spans.localize(params)), self.run)
            with np.errstate(divide="ignore", invalid="ignore"):
                logs = np.log(sums.tables[0][:, -1]) + sums.shift
                total = np.logaddexp(total, logs - self.reference_rows @ params)
        return total
