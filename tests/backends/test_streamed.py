"""Fits from scratch files, and the choice to make them."""

import errno
import os
import stat
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal

from bvcr import DataError, ModelError, load
from bvcr.backends import budget, chunks, scratch, streamed
from bvcr.backends.mapped import MappedValue
from bvcr.backends.streamed import Streamed
from bvcr.likelihood import shard, tasks
from bvcr.reading import scan
from tests.helpers.backends import (
    FITS,
    FULL,
    ONE_CAUSE,
    PLAIN,
    ROWS,
    assert_same_fit,
    extract,
    lopsided,
    quiet_fit,
    write_files,
)

TIGHT = "2.5MB"  # several shards of the extract
LINUX = pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ROWS", 700)
    monkeypatch.setattr(streamed, "SMALLEST_BUCKET", 1)


@pytest.fixture
def backends(monkeypatch):
    """The streamed back ends that were made."""
    made, start = [], Streamed.__init__
    monkeypatch.setattr(Streamed, "__init__", lambda self, *rest: (made.append(self), start(self, *rest))[1])
    return made


def before_each_evaluation(monkeypatch, action):
    evaluate = tasks.evaluate
    monkeypatch.setattr(tasks, "evaluate", lambda *arguments: (action(), evaluate(*arguments))[1])


@pytest.mark.parametrize("name", FITS)
def test_same_answer_as_in_memory(name, backends, tmp_path):
    model, penalty = FITS[name]
    folder = write_files(extract(), tmp_path / "extract")
    assert_same_fit(quiet_fit(model, folder, penalty, memory=TIGHT), quiet_fit(model, folder, penalty))
    assert [len(each._partition) > 2 for each in backends] == [True]


def test_text_files_and_tables_stream_too(backends, tmp_path):
    for data in (write_files(extract(), tmp_path / "extract", "csv"), extract()):
        assert_same_fit(quiet_fit(FULL, data, memory=TIGHT), quiet_fit(FULL, data))
    assert len(backends) == 2


def test_threads_that_take_whole_shards_change_no_digit(monkeypatch, backends):
    monkeypatch.setattr(streamed, "FEWEST_ROWS", 1)
    monkeypatch.setattr(streamed, "usable_cores", lambda: 2)
    one, four = (quiet_fit(FULL, extract(), memory="5MB", threads=threads) for threads in (1, 4))
    assert backends[1]._across is not map
    assert np.array_equal(one[1].covariance, four[1].covariance)
    assert_same_fit(four, quiet_fit(FULL, extract()))


def test_streams_only_what_does_not_fit(monkeypatch, backends):
    quiet_fit(PLAIN, extract(), memory="2GB")
    assert not backends
    monkeypatch.setattr(budget, "available_memory", lambda: 1e6)
    quiet_fit(PLAIN, extract())
    assert backends


def test_each_shard_is_prepared_once(monkeypatch, backends):
    calls = []
    for name in ("sort_cohort", "encode", "PartialLikelihood"):
        build = getattr(shard, name)
        monkeypatch.setattr(shard, name, lambda *rest, n=name, b=build: (calls.append(n), b(*rest))[1])
    quiet_fit(PLAIN, extract(), memory=TIGHT)
    shards = len(backends[0]._partition)
    assert [calls.count(name) for name in ("sort_cohort", "encode")] == [shards, shards]
    assert calls.count("PartialLikelihood") == 2 * shards  # one for each cause


@LINUX
def test_only_the_shard_in_use_is_mapped(monkeypatch, tmp_path):
    mapped = []

    def look():
        lines = Path("/proc/self/maps").read_text().splitlines()
        mapped.append(len({line.rpartition("/")[2].split(".")[0] for line in lines if str(tmp_path) in line}))

    before_each_evaluation(monkeypatch, look)
    fit = quiet_fit(FULL, extract(), memory=TIGHT, scratch=tmp_path)
    assert max(mapped) == 1
    look()
    assert mapped[-1] == 0 and fit.baseline().height


def test_stored_arrays_keep_their_layout_and_are_written_once(tmp_path):
    table = np.arange(4_000.0).reshape(1_000, 4)
    arrays = [
        np.arange(3, dtype=np.int8),
        table,
        table[5:9],
        table.T,
        table[::-2, 1],
        np.broadcast_to(2.0, 7),
    ]
    stored = MappedValue(tmp_path / "value", arrays, [])
    (first,) = tmp_path.iterdir()
    assert first.stat().st_size < 1.1 * table.nbytes
    assert pa.ipc.open_file(first).get_batch(1)["bytes"].to_numpy().tobytes() == table.tobytes()
    with stored.opened() as loaded:
        stored.save([*loaded, np.ones(2)])
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 1.1 * table.nbytes
    with stored.opened() as loaded:
        for got, expected in zip(loaded, [*arrays, np.ones(2)], strict=True):
            np.testing.assert_array_equal(got, expected, strict=True)
            assert (got.strides, got.flags.writeable) == (expected.strides, expected.flags.writeable)
            assert got.flags.aligned
        stored.save([])
    assert not any(tmp_path.iterdir())


@LINUX
def test_scratch_is_private_and_removed(monkeypatch, tmp_path):
    modes = set()

    def look():
        modes.update((path.is_dir(), stat.S_IMODE(path.stat().st_mode)) for path in tmp_path.rglob("*"))

    before_each_evaluation(monkeypatch, look)
    quiet_fit(ONE_CAUSE, extract(), memory=TIGHT, scratch=tmp_path)
    assert modes == {(True, 0o700), (False, 0o600)}
    assert not any(tmp_path.iterdir())


@pytest.mark.parametrize("failure", [KeyboardInterrupt, RuntimeError])
@pytest.mark.parametrize("fewest_rows", [1, ROWS])
def test_scratch_is_removed_after_a_failure(failure, fewest_rows, monkeypatch, tmp_path):
    passed = iter(range(3))

    def fail():
        if next(passed, None) is None:
            raise failure

    monkeypatch.setattr(streamed, "FEWEST_ROWS", fewest_rows)
    before_each_evaluation(monkeypatch, fail)
    with pytest.raises(failure):
        quiet_fit(FULL, extract(), memory="5MB", scratch=tmp_path)
    assert not any(tmp_path.iterdir())


@LINUX
def test_a_full_disk_is_a_clear_error(monkeypatch, tmp_path):
    """/dev/full answers every write as a full disk does."""
    for stem in ("rows", "shard", "buckets"):
        monkeypatch.setattr(
            scratch,
            "_private",
            lambda path, flags, s=stem: os.open(
                "/dev/full" if Path(path).name.startswith(s) else path, flags
            ),
        )
        with pytest.raises(
            OSError, match="Cannot write scratch files in .*No space left.*--scratch"
        ) as caught:
            quiet_fit(FULL, extract(), memory=TIGHT, scratch=tmp_path)
        assert caught.value.errno == errno.ENOSPC
        assert not any(tmp_path.iterdir())


def test_baselines_that_would_break_the_budget_are_kept_in_files_without_names(monkeypatch, tmp_path):
    monkeypatch.setattr(budget, "SMALL_BASELINES", 0)
    table = extract().with_columns(pl.col("time") + pl.int_range(ROWS) / ROWS)
    got, expected = quiet_fit(PLAIN, table, memory="1MB", scratch=tmp_path), quiet_fit(PLAIN, table)
    assert not got._fitted.cause(1).baseline.means.flags.writeable and not any(tmp_path.iterdir())
    assert_same_fit(got, expected)
    got.save(tmp_path / "fit.bvcr")
    rows = table.drop_nulls().head(50)
    for fit in (got, load(tmp_path / "fit.bvcr")):
        assert_frame_equal(fit.predict(rows, [3, 9]), expected.predict(rows, [3, 9]), rel_tol=1e-8)


def test_a_frailty_with_more_groups_than_the_budget_holds_is_refused(monkeypatch):
    monkeypatch.setattr(budget, "SMALL_BASELINES", 0)
    with pytest.raises(DataError, match="frailty's 2,993 groups need about .* 1.0 MB of memory"):
        quiet_fit(replace(PLAIN, frailty="stay"), lopsided(), memory="1MB")


def test_errors_count_and_number_the_rows_of_the_whole_table():
    table = extract().with_columns(pl.Series("time", extract()["time"]).scatter([800, 2_900], -1.0))
    with pytest.raises(DataError, match="negative in 2 rows: 800, 2900 "):
        quiet_fit(PLAIN, table, memory="1MB")


def test_chunks_without_a_usable_row_are_passed_over(backends):
    table = extract().with_columns(pl.when(pl.int_range(ROWS) >= 700).then("age").alias("age"))
    assert_same_fit(quiet_fit(PLAIN, table, memory=TIGHT), quiet_fit(PLAIN, table))
    assert backends


def test_a_file_that_changes_between_readings_is_refused(monkeypatch):
    frames = iter([extract(), extract().head(2_000)])
    read = chunks.RowRange.chunks

    def changing(row_range):
        return read(replace(row_range, frame=scan(next(frames), row_range.columns.wanted).frame))

    monkeypatch.setattr(chunks.RowRange, "chunks", changing)
    with pytest.raises(DataError, match="changed while"):
        quiet_fit(PLAIN, extract(), memory="1.5MB")


@pytest.mark.parametrize(
    ("memory", "size"),
    [("2GB", 2e9), (" 1.5 gib", 1.5 * 2**30), ("500m", 5e8), (10**7, 1e7), ("3000000", 3e6)],
)
def test_sizes(memory, size):
    assert budget.parse_size(memory) == size


@pytest.mark.parametrize(
    "memory", ["lots", "", "2 GBs", "-1GB", 0, 2, True, float("inf"), float("nan"), [2e9]]
)
def test_bad_budgets(memory):
    with pytest.raises(ModelError, match="memory must be"):
        quiet_fit(PLAIN, extract(), memory=memory)


def test_a_missing_scratch_folder_is_refused(tmp_path):
    with pytest.raises(ModelError, match="scratch must be a folder"):
        quiet_fit(PLAIN, extract(), scratch=tmp_path / "absent")
