"""A profile's norm: baselines that are pooled over some rows, and the events that they expect of others."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl
from msgspec import structs

from bvcr.cohort.coding import stratum_codes
from bvcr.cohort.matching import KnownValues
from bvcr.cohort.survey import COUNT
from bvcr.errors import DataError, keeping_warnings, listing, warn
from bvcr.estimation.record import FitRecord
from bvcr.kernels.padding import LANES, pad_columns
from bvcr.likelihood.partial import PartialLikelihood
from bvcr.likelihood.risk_sets import Block, OutOfRange, RiskSets
from bvcr.likelihood.shard import Problem, Shard
from bvcr.likelihood.spans import Spans
from bvcr.likelihood.sweep import Effects, Sweep
from bvcr.likelihood.timeline import Cut, Timeline, divide
from bvcr.notes import Count, Note, Private
from bvcr.prediction.identity import MOST_SHOWN, stratum_labels
from bvcr.prediction.profiled_rows import ProfiledRows
from bvcr.runtime.threads import Mapper

IN_NORM = "In the norm: "


class PooledHazards(NamedTuple):
    """One cause's pooled baselines, sorted by stratum and time."""

    stratum: np.ndarray
    time: np.ndarray
    log_hazard: np.ndarray
    spared: np.ndarray  # the share of it that Efron's method spares a row with an event at that time

    @classmethod
    def of(cls, likelihood: PartialLikelihood, params: np.ndarray) -> "PooledHazards":
        timeline = likelihood.timeline
        log_hazard, spared = np.zeros((2, len(timeline.time)))

        def fill(sets: RiskSets, run: Mapper) -> None:
            log_hazard[sets.block.range] = np.log(sets.ties.hazard) - sets.shift
            if sets.block.efron:
                spared[sets.block.range] = sets.ties.spared_hazard / sets.ties.hazard

        list(likelihood.over_risk_sets(params, fill))
        return cls(timeline.stratum.astype(np.int64), timeline.time, log_hazard, spared)

    @classmethod
    def joined(cls, parts: list["PooledHazards"]) -> "PooledHazards":
        """Of shards. The fragments of a stratum each have all of its times."""
        whole = cls(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.lexsort((whole.time, whole.stratum))
        is_new = (np.diff(whole.stratum[order], prepend=-1) != 0) | (
            np.diff(whole.time[order], prepend=0) != 0
        )
        return whole.at(order[is_new])

    def at(self, lines: np.ndarray) -> "PooledHazards":
        return PooledHazards(*(each[lines] for each in self))

    def recoded(self, strata: np.ndarray) -> "PooledHazards":
        """For rows whose stratum i is strata[i] here."""
        start, stop = (np.searchsorted(self.stratum, strata, side) for side in ("left", "right"))
        code = np.arange(len(strata)).repeat(stop - start)
        return self.at(np.arange(len(code)) + (stop - np.cumsum(stop - start))[code])._replace(stratum=code)

    def expected_events(
        self, shard: Shard, problem: Problem, params: np.ndarray, offsets: np.ndarray | None
    ) -> np.ndarray:
        """As `residuals.expected_events`, but that the rows have no part in the baseline."""
        cohort, covariates, spans = shard.cohort, shard.covariates(problem.design), Spans(problem.design)
        (own, timeline), effects = (
            self._timeline(shard, problem.cause),
            Effects(*spans.localize(params), offsets),
        )

        def shares(cut: Cut) -> list[tuple[slice | np.ndarray, np.ndarray]]:
            log_hazard, spared, found = own.log_hazard[cut.times], own.spared[cut.times], []
            for part in Block(cut, cohort, covariates, timeline, spans, False, [], map).parts:
                out = np.zeros((len(part.at_risk.low), LANES))
                for tile, factor in [(part.at_risk, 1.0), *([(part.tied, -spared)] if spared.any() else [])]:
                    sweep = Sweep(tile, effects)
                    with np.errstate(over="ignore", invalid="ignore"):
                        sweep.integrate(
                            pad_columns((factor * np.exp(log_hazard + sweep.shift))[:, None]), out
                        )
                found.append((part.at_risk.rows, out[:, 0]))
            return found

        expected = np.zeros(len(cohort))
        for block in shard.run(shares, divide(timeline, cohort.bounds, spans.edges)):
            for rows, share in block:
                expected[rows] += share
        if not np.isfinite(expected).all():
            raise OutOfRange
        return expected

    def _timeline(self, shard: Shard, cause: int) -> tuple["PooledHazards", Timeline]:
        """The times that the shard's rows reach. Those that differ from a row's by rounding error are tied to it."""
        cohort = shard.cohort
        entries = () if cohort.entry is None else (cohort.entry,)
        distinct = np.unique(np.concatenate([self.time, cohort.time, *entries]))
        rounded, tied_to = shard.coding.rounding.ties(distinct)
        tie = replace(shard.coding, rounded=rounded, tied_to=tied_to).tie

        def keys(stratum: np.ndarray, time: np.ndarray) -> np.ndarray:
            return stratum.astype(np.int64) * len(distinct) + np.searchsorted(distinct, tie(time))

        exits, times = keys(cohort.stratum, cohort.time), keys(self.stratum, self.time)
        first_row = np.searchsorted(exits, times)
        reached = np.flatnonzero(np.append(cohort.stratum.astype(np.int64), -1)[first_row] == self.stratum)
        own, times = self.at(reached), times[reached]
        high = np.searchsorted(times, exits, "right").astype(np.int32)
        low = np.searchsorted(own.stratum, cohort.stratum)
        if cohort.entry is not None:
            low = np.searchsorted(times, keys(cohort.stratum, cohort.entry), "right")
        event = (cohort.cause == cause) & (np.append(-1, times)[high] == exits)
        return own, Timeline(own.time, own.stratum, first_row[reached], low.astype(np.int32), high, event)


def match_strata(fitted: FitRecord, rows: ProfiledRows, norm: ProfiledRows) -> np.ndarray:
    """The norm's code for each of the rows' kept strata, however the two spell them."""
    own, known = rows.coding.strata, norm.coding.strata
    if own is None or known is None:
        return np.zeros(1, dtype=np.int64)
    codes = stratum_codes(pl.DataFrame([_spelt_as(fitted, each, known[each.name]) for each in own]), known)
    if codes.has_nulls():
        columns = listing(each.column for each in norm.kept if each.key in own.columns)
        raise DataError(
            f"The norm has no rows, and so no baseline, for some strata of {columns}",
            Private(f": {listing(stratum_labels(own.filter(codes.is_null())), MOST_SHOWN)}"),
            ". Leave their rows out, or pool the strata with within=.",
        )
    return codes.to_numpy()


def _spelt_as(fitted: FitRecord, values: pl.Series, known: pl.Series) -> pl.Series:
    if values.dtype == known.dtype:
        return values
    known, is_numeric = known.unique(), known.dtype.is_numeric() or values.name in fitted.data.numeric_labels
    matches = KnownValues(known, is_numeric).match(values, fitted.data.reading)
    return known.gather(pl.Series([match and match.position for match in matches], dtype=pl.Int64))


def warn_of_later_events(fitted: FitRecord, rows: ProfiledRows, norm: ProfiledRows) -> None:
    exits, last = rows.survey.tallies["exits"], norm.survey.tallies["exits"]["time"].max()
    warn(
        Note.of(
            Count(later, "event"),
            " after the norm's longest follow-up, where it expects none, so ratios are too high. "
            "Censor the rows at the same time as the norm's.",
            code="beyond-follow-up",
        ).about(each.cause)
        for each in fitted.causes
        if (later := int(exits.filter(pl.col("time") > last, outcome=each.cause)[COUNT].sum()))
    )


@contextmanager
def reading_norm() -> Iterator[list[Note]]:
    """Errors say that they are the norm's. Its warnings are kept for `warn_of_both`."""
    try:
        with keeping_warnings() as notes:
            yield notes
    except DataError as error:
        raise DataError(IN_NORM, *error.note.parts, option=error.option) from None


def warn_of_both(of_rows: list[Note], of_norm: list[Note]) -> None:
    """What is said of both is said once."""
    warn(
        [
            *of_rows,
            *(structs.replace(each, parts=(IN_NORM, *each.parts)) for each in of_norm if each not in of_rows),
        ]
    )
