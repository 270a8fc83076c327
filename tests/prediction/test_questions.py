"""Risks given no event so far, along a subject's rows, and as time lost."""

from dataclasses import replace
from datetime import date, timedelta

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal
from survival import r_api

from bvcr import DataError, FitWarning, Model, ModelError, Varying
from bvcr.cli import main
from bvcr.prediction import curves
from tests.helpers.cases import SMALL, assert_close, random_table
from tests.helpers.risk_oracles import DirectRisks, peer_fit, plain_model, quiet_fit
from tests.prediction import FEW_ROWS

pytestmark = pytest.mark.filterwarnings("error", FEW_ROWS)

TABLE = random_table(3, rows=80, strata=2).with_columns(patient=pl.int_range(80))
TIMES = [0, 2, 3, 6.5, 12]
MODEL = plain_model(
    varying=[Varying("z", "x", SMALL, replace(SMALL, knots="even"))],
    fixed=["age"],
    strata="site",
    offset="offset",
    entry="entry",
    id="patient",
    ties="efron",
)
MEASURES = ["incidence", "time_lost"]
# Out of order: "b" changes twice, "a" enters late, "c" has one row.
PATHS = TABLE.head(6).with_columns(
    patient=pl.Series(list("babcab")),
    entry=pl.Series([2.0, 1, 0, 0, 4, 5]),
    time=pl.Series([5.0, 4, 2, 3, 9, 7]),
    site=pl.Series([1, 0, 0, 1, 0, 0]),
)
WINDOWS = [[(1, 1, 4), (4, 4, np.inf)], [(2, 0, 2), (0, 2, 5), (5, 5, np.inf)], [(3, 0, np.inf)]]


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(MODEL, TABLE)


def split(table, at):
    crossing = (pl.col("entry") < at) & (pl.col("time") > at)
    early = table.filter(crossing).with_columns(time=at, event=pl.col("event") * 0)
    return pl.concat([table.with_columns(entry=pl.when(crossing).then(at).otherwise("entry")), early])


def assert_direct(got, measure, fit, new, windows):
    value, se = DirectRisks(fit, TABLE, new, windows, measure == "time_lost").delta_method(TIMES)
    assert_close(got[measure], value.ravel())
    assert_close(got["se"], se.ravel(), 1e-7)
    assert (got["lower"] <= got[measure]).all() and (got[measure] <= got["upper"]).all()


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("given", [0, 3, "entry"])
def test_given_matches_direct_sums(fit, given, measure):
    starts = PATHS["entry"] if given == "entry" else [given] * 6
    got = fit.predict(PATHS.drop("time"), TIMES, given=given, measure=measure)
    assert got.columns == [
        "row",
        "cause",
        "time",
        measure,
        "se",
        "lower",
        "upper",
        "survival",
        "cumulative_hazard",
    ]
    assert_direct(got, measure, fit, PATHS, [[(row, start, np.inf)] for row, start in enumerate(starts)])


def test_given_is_a_conditional_probability(fit):
    new = PATHS.drop("entry")
    before, after = (fit.predict(new, time) for time in (3, 12))
    got = fit.predict(new, [1, 3, 12], given=3)
    assert_close(
        got.filter(time=12)["incidence"], ((after - before)["incidence"] / before["survival"]).to_numpy()
    )
    early = got.filter(pl.col("time") <= 3).select("incidence", "se", "upper", "survival")
    assert early.unique().rows() == [(0, 0, 0, 1)]


@pytest.mark.parametrize("measure", MEASURES)
@pytest.mark.parametrize("given", [None, "entry", 2.5])
def test_paths_match_direct_sums(fit, given, measure):
    got, start = (
        fit.predict(PATHS, TIMES, path=True, given=given, measure=measure),
        2.5 if given == 2.5 else 0,
    )
    assert got.select("row", "patient").unique(maintain_order=True).rows() == [(1, "a"), (2, "b"), (3, "c")]
    assert_direct(
        got, measure, fit, PATHS, [[(row, max(a, start), b) for row, a, b in own] for own in WINDOWS]
    )


def test_a_gap_adds_no_hazard_and_is_a_warning(fit):
    with pytest.warns(FitWarning, match="gaps between the rows of 1 subject"):
        got = fit.predict(PATHS[[2, 5]], TIMES, path=True)
    assert_direct(got, "incidence", fit, PATHS, [[(2, 0, 2), (5, 5, np.inf)]])


@pytest.mark.parametrize("measure", MEASURES)
def test_splitting_follow_up_changes_nothing(fit, measure, monkeypatch):
    pieces = split(split(TABLE, 2.0), 4.5).sample(fraction=1, shuffle=True, seed=0)
    refit = quiet_fit(MODEL, pieces)
    whole = fit.predict(TABLE, TIMES, given="entry", measure=measure)
    monkeypatch.setattr(curves, "CHUNK_ROWS", 7)
    got = refit.predict(pieces, TIMES, path=True, measure=measure).sort("patient", maintain_order=True)
    assert_frame_equal(got.drop("row", "patient"), whole.drop("row"), rel_tol=1e-7)
    assert_frame_equal(
        refit.standardize(pieces, {"z": [0, 1]}, TIMES, measure=measure),
        fit.standardize(TABLE, {"z": [0, 1]}, TIMES, measure=measure),
        rel_tol=1e-7,
    )


def test_standardize_takes_each_subjects_first_row(fit):
    expected = fit.standardize(PATHS[[1, 2, 3]], {"z": [0, 1]}, TIMES)
    assert_frame_equal(fit.standardize(pa.table(PATHS).to_reader(), {"z": [0, 1]}, TIMES), expected)
    with pytest.warns(FitWarning, match="first row in the table"):
        got = fit.standardize(PATHS[[1, 2, 3, 0, 4, 5]].drop("entry"), {"z": [0, 1]}, TIMES)
    assert_frame_equal(got, expected)


def test_a_subject_with_an_incomplete_row_is_blank(fit):
    holed = PATHS.with_columns(age=pl.when(pl.int_range(6) != 4).then("age"))
    nameless = PATHS.head(2).with_columns(patient=pl.lit(None, pl.String))
    got = fit.predict(pl.concat([holed, nameless]), 6, path=True).filter(cause=1)
    assert got["patient"].to_list() == ["a", "b", "c", None, None]
    expected = fit.predict(PATHS, 6, path=True).filter(cause=1)["incidence"].to_list()
    assert got["incidence"].to_list() == [None, *expected[1:], None, None]
    assert fit.predict(PATHS.clear(), 6, path=True).schema == got.schema


def test_time_lost_of_averages_and_differences_matches_direct_sums(fit):
    rows = TABLE.head(20)
    stacked = pl.concat([rows.with_columns(z=value) for value in (0.0, 1.0)])

    def summary(lost):
        first, second = (half.mean(axis=0) for half in np.split(lost, 2))
        return np.stack([first, second, second - first], axis=2)

    expected, se = DirectRisks(fit, TABLE, stacked, time_lost=True).delta_method(TIMES, summary)
    got = fit.standardize(rows, {"z": [0, 1]}, TIMES, measure="time_lost")
    assert got.columns == ["cause", "time", "kind", "z", "time_lost", "se", "lower", "upper"]
    assert_close(got["time_lost"], expected.ravel())
    assert_close(got["se"], se.ravel(), 1e-7)
    assert (got["upper"] <= got["time"]).all()


@pytest.fixture(scope="module")
def one_cause():
    table = random_table(4).with_columns(pl.col("event").clip(0, 1), patient=pl.int_range(200))
    model = plain_model(fixed=["z", "age"], entry="entry", id="patient")
    return quiet_fit(model, table), peer_fit(model, table, 1, ["z", "age"])


def test_given_and_time_lost_match_the_peer(one_cause):
    fit, peer = one_cause
    new = {"z": [0.7], "age": [50.0]}
    curve = r_api.survfit(peer, newdata=new, start_time=3.5, conf_type="log-log")
    got = fit.predict(new, curve.time, given=3.5)
    assert_close(got["survival"], np.ravel(curve.surv), 1e-7)
    assert_close(got["se"], np.ravel(curve.std_chaz) * np.ravel(curve.surv), 1e-7)
    lost = np.cumsum((1 - np.ravel(curve.surv))[:-1] * np.diff(curve.time))
    assert_close(fit.predict(new, curve.time[1:], given=3.5, measure="time_lost")["time_lost"], lost, 1e-7)


def test_a_path_matches_the_peer(one_cause):
    fit, peer = one_cause
    rows = PATHS[[2, 0, 5]].with_columns(status=0, patient=1)
    curve = r_api.survfit(peer, newdata=rows.to_dict(as_series=False), id="patient")
    got = fit.predict(rows, curve.time, path=True)
    assert_close(got["survival"], np.ravel(curve.surv), 1e-7)
    assert_close(got["se"], np.ravel(curve.std_chaz) * np.ravel(curve.surv), 1e-7)


def test_ignored_entry_times_are_a_warning(fit):
    with pytest.warns(FitWarning, match="Follow-up starts late .* in 4 rows"):
        got = fit.predict(PATHS, 6)
    for silent in (
        PATHS.drop("entry"),
        *(PATHS.with_columns(entry=each) for each in (0, None, pl.lit("soon"))),
    ):
        assert_frame_equal(fit.predict(silent, 6), got)
    nameless = quiet_fit(replace(MODEL, id=None), TABLE)
    for each, data in [(nameless, PATHS), (nameless, PATHS.drop("entry")), (fit, PATHS.drop("patient"))]:
        with pytest.warns(FitWarning, match="start–stop rows"):
            got = each.standardize(data, {"z": 1}, 6)
        assert_frame_equal(got, nameless.standardize(PATHS.with_columns(entry=0), {"z": 1}, 6))


def test_dates(fit):
    def dated(table):
        days = (pl.col(name).cast(pl.Int32).add(18_000).cast(pl.Date) for name in ("entry", "time"))
        return table.with_columns(*days, origin=date(1970, 1, 1) + timedelta(18_000))

    other = quiet_fit(replace(MODEL, start="origin"), dated(TABLE))
    for options in ({"path": True}, {"given": "entry"}, {"given": timedelta(days=2)}):
        expected = fit.predict(
            PATHS, 6, **options | ({"given": 2} if options.get("given", "entry") != "entry" else {})
        )
        assert_frame_equal(other.predict(dated(PATHS), 6, **options), expected)
    assert_frame_equal(other.predict(dated(PATHS).drop("origin"), 6), fit.predict(PATHS.drop("entry"), 6))


def test_an_event_at_the_given_time_is_past_whatever_the_rounding():
    fit = Model(time="time", event="event").fit({"time": [0.1 + 0.2, 0.7, 0.8, 1], "event": [1, 1, 1, 0]})
    assert fit.predict({"any": [1]}, 0.3)["cumulative_hazard"].item() == pytest.approx(1 / 4)
    assert fit.predict({"any": [1]}, 0.7 + 0.1, given=0.3)["cumulative_hazard"].item() == pytest.approx(5 / 6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"given": "start"}, "given must be one time or 'entry'"),
        ({"given": [1, 2]}, "given must be one time or 'entry'"),
        ({"given": -1}, "given must be"),
        ({"given": 1e6}, "outside the fitted range"),
        ({"given": "entry"}, "needs a model with entry"),
        ({"path": True}, "with id="),
        ({"measure": "time lost"}, "Did you mean 'time_lost'"),
    ],
)
def test_bad_questions(options, message):
    with pytest.raises(ModelError, match=message):
        quiet_fit(plain_model(fixed=["z"]), TABLE).predict(TABLE, 4, **options)


def test_overlapping_rows_are_no_path(fit):
    with pytest.raises(DataError, match="overlap"):
        fit.predict(PATHS.with_columns(pl.col("time") + 1), 4, path=True)
    with pytest.raises(DataError, match="overlap"):
        quiet_fit(replace(MODEL, entry=None), TABLE).predict(PATHS, 4, path=True)


def test_the_command_line(fit, tmp_path):
    fit.save(tmp_path / "fit.bvcr")
    PATHS.write_parquet(tmp_path / "rows.parquet")
    files = [str(tmp_path / name) for name in ("fit.bvcr", "rows.parquet", "out.parquet")]
    flags = ["--times", "6,12", "--given", "2", "--path", "--measure", "time_lost"]
    assert main(["predict", *files[:2], *flags, "--out", files[2]]) == 0
    expected = fit.predict(PATHS, [6, 12], given=2, path=True, measure="time_lost")
    assert_frame_equal(pl.read_parquet(files[2]), expected)
