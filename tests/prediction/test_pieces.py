"""Risks from rows that are streamed, or on a cluster, against those from rows in memory."""

import gzip
import os
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import psutil
import pytest
from polars.testing import assert_frame_equal

from bvcr import DataError, FitWarning, Model, ModelError
from bvcr.backends.budget import Budget
from bvcr.backends.pieces import Spooled
from bvcr.backends.scattered import Scattered
from bvcr.cli import main
from bvcr.prediction import blocks, lending, predict, settings, workspace
from tests.backends.test_cluster import local_client
from tests.helpers.backends import FULL, PLAIN, ROWS, extract, quiet_fit, write_files

TIMES, FLAG, ROW = [0, 0.5, 4, 9], {"flag": [0, 1]}, pl.int_range(pl.len())
FORMULA = "Surv(time, event) ~ vary(flag) + log(dose + 10) + I(age / 10) * group + strata(site)"
MODELS = {
    "plain": PLAIN,
    "full": FULL,
    "one stratum": replace(PLAIN, strata=None),
    "no columns": Model(time="time", event="event", strata="site"),
    "frailty": replace(PLAIN, strata="sex", frailty="site"),
    "fine-gray": replace(PLAIN, hazard="subdistribution"),
    "formula": Model.from_formula(FORMULA),
    "aliased": replace(PLAIN, fixed=["age", "twin"]),
    "subjects": replace(PLAIN, entry="entry", id="subject", weights="weight"),
}


def table():
    return extract().with_columns(twin=pl.col("age") * 2, subject=ROW)


@cache
def fit_of(name):
    return quiet_fit(MODELS[name], table())


def stays():
    """Subjects with rows all over the table, gaps, moves between strata, and missing values and ids."""
    place, subject = ROW // 1_000, ROW % 1_000
    moves = subject % 5 == 0
    return (
        table()
        .with_columns(
            subject=pl.when(ROW % 400 != 7).then(pl.format("s{}", subject)),
            entry=3.0 * place + (subject % 9 == 0),
            time=3.0 * place + 3,
            site=pl.when(moves).then("site").otherwise(pl.col("site").gather(subject)),
        )
        .sample(fraction=1, shuffle=True, seed=1)
    )


def changed(column, value, every):
    return table().with_columns(pl.when(ROW % every == every - 1).then(value).otherwise(column).alias(column))


def with_text(column, text, every):
    other = pl.format(text, ROW // 500) if "{}" in text else pl.lit(text)
    kept = pl.col(column).cast(pl.String)
    return table().with_columns(pl.when(ROW % every == every - 1).then(other).otherwise(kept).alias(column))


def unseen_groups():
    return with_text("site", "new {}", 7)


def respelt():
    return table().with_columns(
        pl.when(ROW % 3 == 0).then(pl.col("site").str.to_uppercase()).otherwise("site")
    )


# The model, the rows, and the arguments.
PREDICTIONS = {
    **{name: (name, table, {}) for name in MODELS if name != "aliased"},
    "undetermined": ("aliased", lambda: changed("twin", 1.0, 900), {}),
    "undetermined without errors": ("aliased", lambda: changed("twin", 1.0, 900), {"se": False}),
    "without errors": ("plain", table, {"se": False}),
    "given": ("full", table, {"given": 2, "measure": "time_lost"}),
    "from entry": ("full", table, {"given": "entry"}),
    "unreadable entry": ("full", lambda: changed("entry", np.inf, 2_500), {}),
    "paths": ("subjects", stays, {"path": True, "given": 1}),
    "unseen groups": ("frailty", unseen_groups, {"given": 0.5}),
    "held": ("plain", lambda: changed("x", 1e3, 300), {"outside": "hold"}),
    "respelt": ("plain", respelt, {}),
    "no rows": ("plain", lambda: table().clear(), {}),
    "no complete rows": ("plain", lambda: changed("age", None, 1), {}),
}
AVERAGES = {
    **{name: (name, table, {}) for name in MODELS if name not in ("no columns", "aliased")},
    "undetermined": ("aliased", lambda: changed("twin", 1.0, 900), {}),
    "time lost": ("full", table, {"measure": "time_lost", "set": {"flag": [0, 1], "group": ["a", "b"]}}),
    "derived": ("formula", table, {"set": {"age": [0, 1, 2]}}),
    "set strata": ("no columns", table, {"set": {"site": ["site 1", "site 2"]}}),
    "set some strata": ("full", table, {"set": {"sex": table()["sex"].unique().sort().to_list()}}),
    "first rows": ("subjects", stays, {}),
    "first rows without entry": ("subjects", lambda: stays().drop("entry"), {}),
    "unseen groups": ("frailty", unseen_groups, {}),
    "held": ("plain", lambda: changed("x", 1e3, 300), {"outside": "hold"}),
}
# Each has a later fault in its first rows, or the same one throughout.
REFUSALS = {
    "infinite in 2 rows: 1399, 2799 ": (
        "plain",
        lambda: changed("age", np.inf, 1_400).with_columns(group=pl.lit("z")),
        {},
    ),
    "not fitted: 'z0', 'z1', 'z2', 'z3', 'z4', 'z5'": ("plain", lambda: with_text("group", "z{}", 100), {}),
    "not in the fitted data in 428 rows.* and 1 more": ("plain", unseen_groups, {}),
    "outside the fitted range.* in 9 rows: 299, 599, 899, 1199, 1499, …": (
        "plain",
        lambda: changed("x", 1e3, 300),
        {},
    ),
    "is zero or less.* in 3 rows": ("formula", lambda: changed("dose", -10.0, 990), {}),
}


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


@pytest.fixture
def small_pieces(monkeypatch, tmp_path):
    """With these options, there are a few pieces, each with a few strata."""
    shares = {"WHOLE_SHARE": 1e-4, "TABLES_SHARE": 0.004, "SMALLEST_PIECE": 1, "MOST_PIECE_ROWS": 1_100}
    for name, value in shares.items():
        monkeypatch.setattr(workspace, name, value)
    (tmp_path / "scratch").mkdir()
    yield {"memory": "200MB", "scratch": tmp_path / "scratch"}
    assert not any((tmp_path / "scratch").iterdir())


@pytest.fixture(params=["streamed", "cluster"])
def mode(request, small_pieces):
    return small_pieces | (
        {"client": request.getfixturevalue("client")} if request.param == "cluster" else {}
    )


def in_modes(cases, on_cluster):
    """All are streamed. A call on a cluster takes seconds, so only those that send something different go there."""
    pairs = [(case, "streamed") for case in cases] + [(case, "cluster") for case in on_cluster]
    return pytest.mark.parametrize(("case", "mode"), pairs, indirect=["mode"])


def outcome(call, *arguments, **options):
    """The table or the error, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        try:
            result = call(*arguments, **options)
        except DataError as error:
            result = str(error)
    notes = [each for each in caught if each.category is FitWarning]
    assert {each.filename for each in notes} <= {__file__}
    return result, [str(each.message) for each in notes]


def assert_same(call, data, mode, **options):
    (got, notes), (expected, expected_notes) = (outcome(call, data, **options, **each) for each in (mode, {}))
    assert notes == expected_notes and len(set(notes)) == len(notes)
    if isinstance(expected, str):
        assert got == expected
    else:
        assert_frame_equal(got.lazy().collect(), expected, rel_tol=1e-8, abs_tol=1e-13)
    return expected, notes


@in_modes(
    PREDICTIONS, ["full", "fine-gray", "undetermined without errors", "paths", "unseen groups", "no rows"]
)
def test_predictions(case, mode):
    name, data, options = PREDICTIONS[case]
    assert isinstance(
        assert_same(fit_of(name).predict, data(), mode, times=TIMES, **options)[0], pl.DataFrame
    )


@in_modes(AVERAGES, ["one stratum", "fine-gray", "set some strata", "first rows", "unseen groups"])
def test_averages(case, mode):
    name, data, options = AVERAGES[case]
    found, _ = assert_same(fit_of(name).standardize, data(), mode, times=TIMES, **{"set": FLAG} | options)
    assert isinstance(found, pl.DataFrame)


@in_modes(REFUSALS, list(REFUSALS)[2:4])
def test_refusals_count_all_rows(case, mode):
    name, data, options = REFUSALS[case]
    for call, more in ((fit_of(name).predict, {}), (fit_of(name).standardize, {"set": FLAG})):
        error, _ = assert_same(call, data(), mode, times=4, **options, **more)
        assert pl.Series([error]).str.contains(case).item(), error


def test_subjects_are_checked_across_pieces(mode):
    fit = fit_of("subjects")
    _, notes = assert_same(fit.predict, stays(), mode, times=4, path=True)
    assert any("gaps between the rows of 11" in note for note in notes)
    error, _ = assert_same(fit.predict, pl.concat([stays(), stays().head(9)]), mode, times=4, path=True)
    assert "overlaps an earlier row of the same subject ('subject') in 9 rows" in error
    error, _ = assert_same(fit.standardize, changed("age", None, 1), mode, times=4, set=FLAG)
    assert error.startswith("No rows are left")


def test_the_rows_and_the_strata_are_really_divided(small_pieces, monkeypatch):
    seen, curves_of = [], predict.curves_of
    monkeypatch.setattr(predict, "curves_of", lambda *given: seen.append(given[1]) or curves_of(*given))
    monkeypatch.setattr(workspace, "TABLES_SHARE", 0.001)
    assert_same(fit_of("subjects").predict, stays(), small_pieces, times=TIMES, path=True)
    *pieces, whole = seen
    assert len(np.unique(whole)) == 12 and len(pieces) > 3 and max(map(len, pieces)) < ROWS / 2
    assert min(len(np.unique(each)) for each in pieces) < 12


def test_streaming_is_chosen_when_memory_is_short(monkeypatch):
    expected, steps, step = fit_of("plain").predict(table(), 4), [], Spooled.step
    monkeypatch.setattr(Spooled, "step", lambda *given, **more: steps.append(1) or step(*given, **more))
    fit_of("plain").predict(table(), 4, memory="100MB")
    assert not steps
    monkeypatch.setattr(workspace, "SMALLEST_PIECE", 1)
    monkeypatch.setattr("bvcr.backends.budget.available_memory", lambda: 4e6)
    assert_frame_equal(fit_of("plain").predict(table(), 4), expected, rel_tol=1e-8)
    assert steps


def test_long_strata_and_several_passes(small_pieces, monkeypatch):
    monkeypatch.setattr(blocks, "DIRECT_STEPS", 50)
    untied = table().with_columns(pl.col("time") + ROW / ROWS)
    fit, options = (
        quiet_fit(replace(PLAIN, strata="sex"), untied),
        {"times": TIMES, "set": {"age": [0, 1, 2]}},
    )
    assert_same(fit.predict, untied, small_pieces, times=TIMES)
    expected, _ = assert_same(fit.standardize, untied, small_pieces, **options)
    monkeypatch.setattr(settings, "BATCH_VALUES", 1)
    assert_frame_equal(outcome(fit.standardize, untied, **options, **small_pieces)[0], expected, rel_tol=1e-8)


def test_baselines_that_are_mapped_from_files(mode, monkeypatch):
    monkeypatch.setattr(Budget, "holds_baselines", lambda *_: False)
    fit = quiet_fit(PLAIN, table(), memory="1MB")
    assert not fit._fitted.causes[0].baseline.means.flags.writeable
    found, _ = assert_same(fit.predict, table(), mode, times=4)
    assert_frame_equal(found, fit_of("plain").predict(table(), 4), rel_tol=1e-8)


def test_the_profile_command_takes_the_flags(mode, tmp_path, monkeypatch):
    fit_of("plain").save(tmp_path / "fit.bvcr")
    table().write_parquet(tmp_path / "rows.parquet")
    expected, _ = assert_same(fit_of("plain").profile, table(), mode)
    placements, start = [], workspace.Workspace.__init__
    monkeypatch.setattr(
        workspace.Workspace, "__init__", lambda *given: placements.append(given[1]) or start(*given)
    )
    words = ["profile", tmp_path / "fit.bvcr", tmp_path / "rows.parquet", "--out", tmp_path / "a.parquet"]
    words += ["--memory", mode["memory"], "--scratch", mode["scratch"]]
    words += ["--scheduler", mode["client"].scheduler.address] if "client" in mode else []
    assert main(list(map(str, words))) == 0
    assert_frame_equal(pl.read_parquet(tmp_path / "a.parquet"), expected, rel_tol=1e-8)
    assert [(each.memory, each.client is not None) for each in placements] == [("200MB", "client" in mode)]


def test_files(mode, tmp_path):
    (tmp_path / "rows.csv.gz").write_bytes(gzip.compress(table().write_csv().encode()))
    for data in (write_files(table(), tmp_path / "typed"), tmp_path / "rows.csv.gz", table().lazy()):
        assert_same(fit_of("plain").predict, data, mode, times=4)


def test_a_worker_gets_only_its_strata_and_may_die(client, small_pieces, monkeypatch):
    lent, lines, step, steps = [], lending._lines, Scattered.step, []

    def counted(*given, **more):
        steps.append(1)
        if len(steps) == 3:
            psutil.Process(min(client.run(os.getpid).values())).kill()
        return step(*given, **more)

    monkeypatch.setattr(lending, "_lines", lambda *given: lent.append(len(given[1])) or lines(*given))
    monkeypatch.setattr(Scattered, "step", counted)
    monkeypatch.setattr(workspace, "TABLES_SHARE", 0.001)
    assert_same(fit_of("plain").predict, table(), small_pieces | {"client": client}, times=TIMES)
    assert len(steps) == 3 and 0 < max(lent) < 12
    client.wait_for_workers(2)


def test_out_in_every_mode(mode, tmp_path):
    out, data = tmp_path / "risks.parquet", stays().cast({"subject": pl.Categorical})
    for options in (mode, {}):
        for rows in (data, data.clear()):
            assert_same(fit_of("subjects").predict, rows, options | {"out": out}, times=TIMES, path=True)
    assert isinstance(fit_of("plain").predict(table(), 4, out=str(out)), pl.LazyFrame)


@pytest.mark.parametrize("failure", [KeyboardInterrupt, OSError])
def test_out_is_whole_or_untouched(failure, small_pieces, tmp_path, monkeypatch):
    from pyarrow.parquet import ParquetWriter

    out, written, write = tmp_path / "risks.parquet", [], ParquetWriter.write_table
    out.write_bytes(b"old")

    def failing(*given):
        written.append(write(*given))
        if len(written) == 2:
            raise failure

    with pytest.raises(DataError):
        fit_of("plain").predict(changed("x", 1e3, ROWS - 9), TIMES, out=out, **small_pieces)
    monkeypatch.setattr(ParquetWriter, "write_table", failing)
    with pytest.raises(failure):
        fit_of("plain").predict(table(), TIMES, out=out, **small_pieces)
    assert out.read_bytes() == b"old" and {each.name for each in tmp_path.iterdir()} == {out.name, "scratch"}


def test_a_reading_that_ends_early_gives_no_result(small_pieces, monkeypatch):
    monkeypatch.setattr(workspace, "count_rows", lambda _: ROWS + 1)
    with pytest.raises(DataError, match="had 3,001 rows, and then 3,000"):
        fit_of("plain").predict(table(), 4, **small_pieces)


def test_what_is_refused_before_any_work(small_pieces, tmp_path, monkeypatch):
    fit, data = fit_of("plain"), tmp_path / "rows.parquet"
    table().write_parquet(data)
    monkeypatch.setattr(workspace, "SMALL_RESULT", 0)
    monkeypatch.setattr(Spooled, "step", None)
    for options, message in (
        ({"out": tmp_path / "risks.csv"}, "path of a Parquet file"),
        ({"out": 3}, "path of a Parquet file"),
        ({"out": data}, "is an input"),
        ({"memory": "lots"}, "memory must be"),
        ({"client": "a name"}, "client must be"),
        ({"scratch": tmp_path / "nowhere"}, "scratch must be"),
        ({"memory": "2MB"}, "24,000 rows .* out='risks.parquet'"),
    ):
        with pytest.raises(ModelError, match=message):
            fit.predict(data, TIMES, **options)
    with pytest.raises(FileNotFoundError):
        fit.predict(data, TIMES, out=tmp_path / "nowhere" / "risks.parquet")


def test_baselines_that_cannot_be_divided_are_refused(small_pieces, monkeypatch):
    monkeypatch.setattr(workspace, "SMALL_TABLES", 0)
    untied = table().with_columns(pl.col("time") + ROW / ROWS)
    fit = quiet_fit(MODELS["one stratum"], untied)
    for call, options in ((fit.predict, {}), (fit.standardize, {"set": FLAG})):
        with pytest.raises(ModelError, match="baselines that some rows need at once"):
            call(untied.drop_nulls().head(50), times=4, **options, **small_pieces | {"memory": "1MB"})


def test_the_command_writes_every_format(mode, tmp_path, capfd):
    fit_of("full").save(tmp_path / "fit.bvcr")
    table().write_parquet(tmp_path / "rows.parquet")
    expected, notes = outcome(fit_of("full").predict, table(), [4, 9])
    words = ["predict", tmp_path / "fit.bvcr", tmp_path / "rows.parquet", "--times", "4,9"]
    words += ["--memory", mode["memory"], "--scratch", mode["scratch"]]
    words += ["--scheduler", mode["client"].scheduler.address] if "client" in mode else []
    for name, read in (("a.parquet", pl.read_parquet), ("a.arrow", pl.read_ipc), ("a.csv", pl.read_csv)):
        assert main([*map(str, words), "--out", str(tmp_path / name)]) == 0
        assert_frame_equal(read(tmp_path / name), expected, rel_tol=1e-8, check_dtypes=False)
    assert main(list(map(str, words))) == 0
    shown = capfd.readouterr()
    assert shown.out == (tmp_path / "a.csv").read_text() and shown.err.count(notes[0]) == 4
