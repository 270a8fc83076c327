"""One cause's partial likelihood over the strata that are in memory."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import copy
from functools import reduce
from itertools import chain, groupby
from operator import add
from typing import Any, TypeVar

import numpy as np

from bvcr.cohort.censoring import Censoring
from bvcr.cohort.sort import Cohort
from bvcr.design.design import Design
from bvcr.kernels.covariates import Covariates
from bvcr.likelihood.derivatives import BlockSums, Evaluation, assemble, block_sums, observed_sum
from bvcr.likelihood.fragments import Fragment, ShiftedSums
from bvcr.likelihood.lingering import lingering_layers
from bvcr.likelihood.risk_sets import Block, OutOfRange, RiskSets, gather_block
from bvcr.likelihood.spans import Spans
from bvcr.likelihood.sweep import Effects
from bvcr.likelihood.timeline import Cut, divide, fragment_timeline, make_timeline
from bvcr.runtime.threads import Mapper

Result = TypeVar("Result")

MOST_SPLITS = 40  # of one block; parameters that need more are too wild to be worth the time


class PartialLikelihood:
    """`cause` is a code. Rows that are not `included` count as absent. With `censoring`, it is Fine and Gray's."""

    def __init__(
        self,
        design: Design,
        cohort: Cohort,
        covariates: Covariates,
        cause: int,
        efron: bool = False,
        included: np.ndarray | None = None,
        run: Mapper = map,
        censoring: Censoring | None = None,
        fragment: Fragment | None = None,
    ) -> None:
        self.design, self.cohort, self.covariates, self.run = design, cohort, covariates, run
        self.spans = Spans(design)
        assert fragment is None or included is None
        self.timeline = (
            fragment_timeline(cohort, cause, fragment) if fragment else make_timeline(cohort, cause, included)
        )
        self._efron, self.censoring = efron, censoring
        self._lingering = (
            lingering_layers(cohort, covariates, self.timeline, censoring, included) if censoring else []
        )
        self.added_offset: np.ndarray | None = None
        self._total: ShiftedSums | None = None
        cuts = divide(self.timeline, cohort.bounds, self.spans.edges)
        self.blocks = list(self._share(self._block, cuts, cuts))
        self._observed = self._sum_events()

    def with_offsets(self, added: np.ndarray) -> "PartialLikelihood":
        """The likelihood with this added to the cohort's offsets. It shares all buffers."""
        other = copy(self)
        other.added_offset = added
        return other

    def with_total(self, total: ShiftedSums) -> "PartialLikelihood":
        """A fragment's likelihood at the parameters for which its stratum's `risk_sums` add up to this."""
        other = copy(self)
        other._total = total
        return other

    def risk_sums(self, params: np.ndarray) -> ShiftedSums:
        """A fragment's share of its stratum's."""
        if not self.blocks:
            return ShiftedSums(np.empty(0), ())
        (block,) = self.blocks
        return gather_block(block, self.effects(params), self.run)[2]

    def effects(self, params: np.ndarray) -> Effects:
        return Effects(*self.spans.localize(params), self.added_offset)

    def _block(self, cut: Cut, run: Mapper) -> Block:
        return Block(
            cut, self.cohort, self.covariates, self.timeline, self.spans, self._efron, self._lingering, run
        )

    def _share(
        self, task: Callable[[Any, Mapper], Result], items: list[Any], cuts: list[Cut]
    ) -> Iterator[Result]:
        """Give the threads whole blocks, or the tiles of a block that has several."""
        for tiled, group in groupby(zip(cuts, items, strict=True), key=lambda pair: len(pair[0].tiles) > 1):
            if tiled:
                yield from (task(item, self.run) for _, item in group)
            else:
                yield from self.run(lambda pair: task(pair[1], map), group)

    def over_blocks(self, task: Callable[[Block, Mapper], Result]) -> Iterator[Result]:
        """The task's result for each block, in order. It is given the `map` to use on the block's tiles."""
        return self._share(task, self.blocks, [block.cut for block in self.blocks])

    def over_kept(self, sets: list[RiskSets], task: Callable[[RiskSets, Mapper], Result]) -> Iterator[Result]:
        """As `over_risk_sets`, on those that an earlier call gave."""
        return self._share(task, sets, [each.block.cut for each in sets])

    def over_risk_sets(
        self, params: np.ndarray, task: Callable[[RiskSets, Mapper], Result], by_row: bool = False
    ) -> Iterator[Result]:
        """As `over_blocks`. A block whose risks no one shift can bring into range is halved in time.

        A fragment's is not, since the others would have to follow.
        """
        assert (self._total is None) == (self.timeline.tally is None)
        effects, most_splits = self.effects(params), MOST_SPLITS if self._total is None else 0

        def in_range(block: Block, run: Mapper) -> list[Result]:
            results, pending, splits = [], [block], 0
            while pending:
                block = pending.pop()
                try:
                    results.append(task(RiskSets(block, effects, run, by_row, self._total), run))
                except OutOfRange:
                    splits += 1
                    if block.times.count == 1 or splits > most_splits:
                        raise
                    pending += [self._block(half, run) for half in reversed(block.cut.halves())]
            return results

        return chain.from_iterable(self.over_blocks(in_range))

    def _sum_events(self) -> tuple[np.ndarray, float]:
        """Over the events, Σ weight · L_i(X_i) and Σ weight · offset."""
        local = sum(self.run(observed_sum, self.blocks), np.zeros((self.spans.count, self.spans.local_size)))
        event, offset = self.timeline.event, self.cohort.offset
        offsets = 0.0 if offset is None else self.cohort.weights(event) @ offset[event]
        return self.spans.lift_vector(local), offsets

    def event_sum(self, params: np.ndarray) -> float:
        """Σ weight · η_i(X_i) over the events."""
        event, added = self.timeline.event, self.added_offset
        more = 0.0 if added is None else self.cohort.weights(event) @ added[event]
        return float(self._observed[0] @ params + self._observed[1] + more)

    def loglik(self, params: np.ndarray) -> float:
        """ℓ alone; −∞ if it is out of floating point's range."""
        try:
            return self.event_sum(params) - sum(self.over_risk_sets(params, lambda sets, _: sets.log_sum()))
        except OutOfRange:
            return -np.inf

    def evaluate(self, params: np.ndarray, kept: list[RiskSets] | None = None) -> Evaluation:
        """ℓ, score and information, perhaps from `kept` risk sets. ℓ is −∞ if they are out of range."""
        if not self.blocks:
            return Evaluation.flat(0.0, len(params))
        with suppress(OutOfRange):
            sums = self.over_kept(kept, block_sums) if kept else self.over_risk_sets(params, block_sums)
            return self._assemble(params, sums)
        return Evaluation.flat(-np.inf, len(params))

    def _assemble(self, params: np.ndarray, sums: Iterator[BlockSums]) -> Evaluation:
        result = assemble(self.spans, self.event_sum(params), self._observed[0], reduce(add, sums))
        if not np.isfinite(result.information).all():
            raise OutOfRange
        return result
