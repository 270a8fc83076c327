"""Strata that span several shards, in scratch files."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from bvcr import CrossValidation, DataError, Penalty, limits
from bvcr.backends import chunks, partition, streamed
from bvcr.backends.partition import Partition
from bvcr.backends.streamed import Streamed
from bvcr.design.support import SupportGrid
from tests.helpers.backends import (
    FULL,
    GRID,
    ONE_CAUSE,
    PLAIN,
    ROWS,
    SPLIT_FITS,
    assert_same_fit,
    lopsided,
    quiet_fit,
)

TIGHT = "2MB"
UNSTRATIFIED = replace(ONE_CAUSE, strata=None)
UNTIED = pl.col("time") + pl.int_range(ROWS) / ROWS


@pytest.fixture(autouse=True)
def split(monkeypatch):
    """For each streamed fit, how many fragments each split stratum has."""
    found, start = [], Streamed.__init__

    def noting(self, *rest):
        start(self, *rest)
        found.append([len(each) for each in self._partition.by_stratum.values()])

    monkeypatch.setattr(Streamed, "__init__", noting)
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 700)
    monkeypatch.setattr(streamed, "SMALLEST_BUCKET", 1)
    return found


def assert_streams_alike(model, table, penalty=None, **options):
    assert_same_fit(
        quiet_fit(model, table, penalty, memory=TIGHT, **options), quiet_fit(model, table, penalty)
    )


@pytest.mark.parametrize("name", SPLIT_FITS)
def test_same_answer_as_in_memory(name, split):
    model, penalty = SPLIT_FITS[name]
    assert_streams_alike(model, lopsided(), penalty)
    assert len(split[0]) >= (2 if model.strata else 1) and min(split[0]) > 1


@pytest.mark.parametrize(
    "model", [replace(FULL, strata=None), SPLIT_FITS["frailty"][0]], ids=["robust", "frailty"]
)
def test_untied_times_of_which_each_fragment_has_few(model, split):
    assert_streams_alike(model, lopsided().with_columns(UNTIED))
    assert split[0][0] > 3


def test_a_split_stratum_without_events_of_a_cause_and_one_with_a_single_event():
    site, event = pl.col("site"), pl.col("event")
    lone = pl.int_range(ROWS) == 1_000
    removed = (event == 1) & site.is_in(["site 3", "site 7"])
    table = lopsided().with_columns(event=pl.when(lone).then(1).when(removed).then(0).otherwise(event))
    assert_streams_alike(replace(FULL, strata="site"), table)
    assert_streams_alike(replace(ONE_CAUSE, frailty="clinic", ties="efron"), table)


def test_risks_that_each_fragment_shifts_by_its_own_amount():
    table = lopsided().with_columns(offset=900 + 5 * pl.col("offset"))
    assert_streams_alike(replace(UNSTRATIFIED, offset="offset", ties="efron"), table)


def test_support_reaches_as_far_as_the_comparison_in_any_fragment(monkeypatch):
    """One unexposed row outlasts the others, so only its fragment knows that the exposed can be compared."""
    last = pl.int_range(ROWS) == 1_000
    early = (pl.col("flag").cast(pl.Int8) == 0) & ~last
    table = lopsided().with_columns(
        time=pl.when(last).then(16.0).when(early).then(pl.col("time").clip(upper_bound=8)).otherwise("time"),
        flag=pl.when(last).then(0).otherwise(pl.col("flag").cast(pl.Int8)),
    )
    counts, judge = [], SupportGrid.judge
    monkeypatch.setattr(
        SupportGrid, "judge", lambda grid, changes: (counts.append(changes), judge(grid, changes))[1]
    )
    assert_streams_alike(UNSTRATIFIED, table, Penalty(1, 1))
    assert np.array_equal(*counts)


def test_threads_change_no_digit(monkeypatch):
    monkeypatch.setattr(streamed, "FEWEST_ROWS", 1)
    monkeypatch.setattr(streamed, "usable_cores", lambda: 2)
    model = replace(FULL, strata=None, causes=[1])
    one, four = (quiet_fit(model, lopsided(), memory="4MB", threads=threads) for threads in (1, 4))
    assert np.array_equal(one[1].covariance, four[1].covariance)


def test_too_many_times_are_refused_before_any_file_is_written(monkeypatch):
    monkeypatch.setattr(limits, "SPLIT_TIMES", 100)
    monkeypatch.setattr(streamed, "Bins", None)
    with pytest.raises(
        DataError, match=r"no strata.* 2,993 rows .*2.0 MB.* distinct event times.* 100\. Round"
    ):
        quiet_fit(UNSTRATIFIED, lopsided().with_columns(UNTIED), memory=TIGHT)


def test_the_limit_on_times_is_for_each_stratum_that_must_be_split(monkeypatch, split):
    monkeypatch.setattr(limits, "SPLIT_TIMES", 100)
    large = pl.int_range(ROWS) > 500
    table = lopsided().with_columns(site=pl.when(large).then(pl.lit("large")).otherwise("site"))
    assert_streams_alike(PLAIN, table.with_columns(time=pl.when(large).then("time").otherwise(UNTIED)))
    assert_streams_alike(PLAIN, lopsided().with_columns(UNTIED))
    assert [len(each) for each in split] == [1, 0]
    with pytest.raises(DataError, match=r"stratum 'large' has 2,495 rows.*Round the times"):
        quiet_fit(PLAIN, table.with_columns(UNTIED), memory=TIGHT)


def test_folds_keep_a_stratum_whole_or_refuse_it(split):
    folds = CrossValidation("uc", folds=2, grid=GRID)
    assert_streams_alike(ONE_CAUSE, lopsided(), folds)
    assert split == [[]]
    with pytest.raises(DataError, match="cross-validation with folds does not work on a split stratum"):
        quiet_fit(UNSTRATIFIED, lopsided(), folds, memory=TIGHT)


@pytest.mark.parametrize("seed", range(20))
def test_a_partition_keeps_the_strata_in_order_and_the_shards_small(seed):
    random = np.random.default_rng(seed)
    sizes = np.ceil(300 * random.pareto(0.8, random.integers(1, 40))).astype(int)
    shards = int(random.integers(1, 12))
    found = Partition.of(
        SimpleNamespace(strata=pl.DataFrame({"site": np.arange(len(sizes))})), sizes, shards, 0
    )
    strata = np.repeat(np.arange(len(sizes)), sizes)
    placed = found.shards_of(pl.DataFrame({"site": strata}).with_row_index("row"))
    counts, share = np.bincount(placed), max(sizes.sum() / shards, partition.FEWEST_FRAGMENT_ROWS)
    assert len(counts) == len(found) and counts.min() > 0 and counts.max() <= 2 * share
    held = [set(strata[placed == shard].tolist()) for shard in range(len(found))]
    assert [min(each) for each in held] == sorted(min(each) for each in held)
    for own, code, rows, count in zip(held, found.split, found.rows, counts, strict=True):
        assert rows == count if code is None else (own, rows) == ({code}, sizes[code])
