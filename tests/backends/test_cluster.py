"""Fits on real worker processes, on loopback."""

import logging
import os
import socket
import sys
import time
from contextlib import contextmanager
from dataclasses import replace

import polars as pl
import psutil
import pytest
from distributed import Client, LocalCluster

from bvcr import DataError, ModelError
from bvcr.backends import chunks, cluster, scheduler
from bvcr.backends.cluster import Cluster, connect
from bvcr.backends.splits import divide
from bvcr.cohort.clean import Columns
from bvcr.likelihood import tasks
from bvcr.reading import scan
from tests.helpers.backends import (
    FITS,
    FULL,
    ONE_CAUSE,
    PLAIN,
    ROWS,
    SPLIT_FITS,
    assert_same_fit,
    extract,
    lopsided,
    quiet_fit,
    write_files,
)


@contextmanager
def local_client(workers):
    options = {
        "host": "127.0.0.1",
        "scheduler_port": 0,
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},  # its other HTTP routes
        "silence_logs": logging.CRITICAL,
    }
    with LocalCluster(n_workers=workers, threads_per_worker=2, **options) as local, Client(local) as client:
        yield client


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


@pytest.fixture
def folder(tmp_path):
    return write_files(extract(), tmp_path / "extract")


def at_pass(monkeypatch, number, action):
    """Act just before this pass over the shards. Returns the list that counts the passes."""
    passes, total = [], Cluster.total

    def counted(*arguments):
        passes.append(None)
        if len(passes) == number:
            action()
        return total(*arguments)

    monkeypatch.setattr(Cluster, "total", counted)
    return passes


def after_first_round(monkeypatch, number, action):
    """Act between the two rounds of this pass. Returns a list of how many strata each pass found split."""
    rounds, first_round = [], Cluster.risk_sums

    def counted(*arguments):
        sums = first_round(*arguments)
        rounds.append(len(sums))
        if len(rounds) == number:
            action()
        return sums

    monkeypatch.setattr(Cluster, "risk_sums", counted)
    return rounds


@pytest.mark.parametrize("name", FITS)
def test_same_answer_as_in_memory(name, client, folder):
    model, penalty = FITS[name]
    assert_same_fit(quiet_fit(model, folder, penalty, client=client), quiet_fit(model, folder, penalty))


def test_tables_queries_and_text_files(client, tmp_path):
    for data in (extract(), extract().lazy(), write_files(extract(), tmp_path / "text", "csv")):
        assert_same_fit(quiet_fit(ONE_CAUSE, data, client=client), quiet_fit(ONE_CAUSE, data))


@pytest.mark.parametrize("name", SPLIT_FITS)
def test_split_strata_give_the_same_answer(name, client, monkeypatch, tmp_path):
    (model, penalty), folder = SPLIT_FITS[name], write_files(lopsided(), tmp_path / "lopsided")
    rounds = after_first_round(monkeypatch, None, None)
    assert_same_fit(quiet_fit(model, folder, penalty, client=client), quiet_fit(model, folder, penalty))
    assert set(rounds) == {2 if model.strata else 1}


@pytest.mark.parametrize("name", ["every option", "frailty"])
def test_a_worker_that_is_killed_between_the_two_rounds_changes_nothing(name, client, monkeypatch, tmp_path):
    (model, penalty), folder = SPLIT_FITS[name], write_files(lopsided(), tmp_path / "lopsided")
    client.wait_for_workers(2)
    before = client.run(os.getpid)

    def kill_the_holder_of_a_fragment():
        held = {worker for worker, keys in client.has_what().items() if "as_fragment" in str(keys)}
        psutil.Process(before[min(held)]).kill()

    rounds = after_first_round(monkeypatch, 3, kill_the_holder_of_a_fragment)
    assert_same_fit(quiet_fit(model, folder, penalty, client=client), quiet_fit(model, folder, penalty))
    client.wait_for_workers(2)
    assert len(rounds) > 3 and client.run(os.getpid) != before


def test_workers_read_and_add_up_and_keep_nothing_afterwards(client, folder, monkeypatch):
    model = replace(FULL, causes=[1])
    expected = quiet_fit(model, folder)
    monkeypatch.setattr(chunks.RowRange, "chunks", None)  # in this process only
    monkeypatch.setattr(cluster, "SHARD_ROWS", 400)
    monkeypatch.setattr(cluster, "FAN_IN", 3)
    held = {}
    at_pass(monkeypatch, 2, lambda: held.update(client.has_what()))
    assert_same_fit(quiet_fit(model, folder, client=client), expected)
    assert [any("receive_rows" in str(key) for key in keys) for keys in held.values()] == [True, True]
    deadline = time.monotonic() + 20
    while any(client.has_what().values()):
        assert time.monotonic() < deadline
        time.sleep(0.05)


def test_files_are_read_alone_only_if_that_changes_nothing(tmp_path):
    def queries(name, table, model):
        data, columns = write_files(table, tmp_path / name), Columns.to_fit(model)
        return len(divide(data, scan(data, columns.wanted), columns, 2)[0])

    assert queries("typed", extract(), PLAIN) == 3
    assert queries("parsed", extract().cast({"time": pl.String}), PLAIN) == 1
    late_fraction = pl.col("site").str.slice(5).cast(pl.Float64) + (pl.int_range(ROWS) == ROWS - 1) / 2
    assert queries("unlike", extract().with_columns(late_fraction), PLAIN) == 1


def test_data_errors_arrive_with_the_whole_tables_row_numbers(client, tmp_path):
    table = extract().with_columns(extract()["time"].scatter([800, 2_900], -1.0))
    with pytest.raises(DataError, match="negative in 2 rows: 800, 2900 "):
        quiet_fit(PLAIN, write_files(table, tmp_path / "bad"), client=client)
    with pytest.raises(DataError, match="no rows"):
        quiet_fit(PLAIN, extract().clear(), client=client)


def test_a_query_whose_stratum_no_worker_can_hold_is_refused(client, monkeypatch):
    monkeypatch.setattr(scheduler.Scheduler, "workers", lambda _: [{"nthreads": 1, "memory_limit": 10**6}])
    with pytest.raises(DataError, match="worker's memory limit of 1.0 MB.*LazyFrame.*Parquet"):
        quiet_fit(replace(PLAIN, strata=None), extract().lazy(), client=client)


def test_a_failing_task_is_a_clear_error(client, folder, monkeypatch):
    monkeypatch.setattr(tasks, "evaluate", lambda *_: 1 / 0)
    with pytest.raises(ChildProcessError, match="task failed on the Dask cluster: ZeroDivisionError"):
        quiet_fit(PLAIN, folder, client=client)


def test_a_killed_worker_changes_nothing(client, folder, monkeypatch):
    expected, before = quiet_fit(FULL, folder), client.run(os.getpid)
    passes = at_pass(monkeypatch, 3, lambda: psutil.Process(min(before.values())).kill())
    assert_same_fit(quiet_fit(FULL, folder, client=client), expected)
    assert len(passes) > 3 and min(before.values()) not in client.run(os.getpid).values()


def test_connect(client, folder):
    with connect(client.scheduler.address) as second:
        assert_same_fit(quiet_fit(ONE_CAUSE, folder, client=second), quiet_fit(ONE_CAUSE, folder))
    with pytest.raises(ConnectionError, match="closed or lost"):
        quiet_fit(PLAIN, folder, client=second)


def test_a_cluster_that_scales_from_zero_is_asked_for_a_worker():
    with local_client(0) as idle:
        idle.cluster.adapt(minimum=0, maximum=1, interval="100ms")
        assert len(scheduler.Scheduler(idle).workers()) == 1


def test_no_workers_and_a_lost_scheduler_are_clear_errors(folder, monkeypatch):
    monkeypatch.setattr(scheduler, "PATIENCE_SECONDS", 0.1)
    with local_client(0) as idle, connect(idle.scheduler.address) as remote:
        with pytest.raises(ConnectionError, match="no workers"):
            quiet_fit(PLAIN, folder, client=remote)
        waiting = scheduler.Scheduler(remote)
        futures = waiting.map(abs, [-1])
        with pytest.raises(ConnectionError, match="no workers"):
            waiting.gather(futures)
        idle.cluster.close()
        with pytest.raises(ConnectionError, match="closed or lost"):
            waiting.gather(futures)


def test_an_unreachable_scheduler_is_a_clear_error(monkeypatch):
    monkeypatch.setattr(scheduler, "CONNECT_SECONDS", 0.5)
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
    with (
        pytest.raises(ConnectionError, match=f"Cannot reach a Dask scheduler at {address}"),
        connect(address),
    ):
        pass


def test_bad_arguments_and_a_missing_library(monkeypatch):
    with pytest.raises(ModelError, match="client must be"):
        quiet_fit(PLAIN, extract(), client="a name")
    with pytest.raises(ModelError, match="not a scheduler's address"), connect("nonsense://"):
        pass
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(ModelError, match="pip install"), connect("nonsense://"):
        pass
