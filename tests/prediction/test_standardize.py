"""Average incidences under set columns."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from matplotlib.figure import Figure
from polars.testing import assert_frame_equal

from bvcr import DataError, FitWarning, Model, ModelError, Smooth, Varying
from bvcr.prediction import curves, settings
from tests.helpers.cases import SMALL, assert_close, random_table
from tests.helpers.risk_oracles import DirectRisks, plain_model, quiet_fit
from tests.prediction import FEW_ROWS

pytestmark = pytest.mark.filterwarnings("error", FEW_ROWS)

TABLE = random_table(2, rows=120, strata=2)
TIMES = [0, 2, 9]
MODEL = plain_model(
    varying=[Varying("flag", "x", SMALL, SMALL)],
    fixed=["sex", Smooth("x", SMALL)],
    strata="site",
    weights="weight",
    offset="offset",
    ties="efron",
)


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(MODEL, TABLE)


@pytest.mark.parametrize(("column", "values"), [("flag", [0, 1]), ("x", [3.0, 1.0]), ("site", [1, 0])])
def test_averages_and_differences_match_direct_sums(fit, column, values):
    rows = TABLE.head(30)
    stacked = pl.concat([rows.with_columns(pl.lit(value).alias(column)) for value in values])

    def summary(incidence):
        first, second = (np.average(half, 0, rows["weight"].to_numpy()) for half in np.split(incidence, 2))
        return np.stack([first, second, second - first], axis=2)

    expected, se = DirectRisks(fit, TABLE, stacked).delta_method(TIMES, summary)
    got = fit.standardize(rows.drop(column, "time", "event"), {column: values}, TIMES)
    assert got.columns == ["cause", "time", "kind", column, "incidence", "se", "lower", "upper"]
    lines = [("average", values[0]), ("average", values[1]), ("difference", values[1])]
    assert got.select("kind", column).rows() == lines * 6
    assert_close(got["incidence"], expected.ravel())
    assert_close(got["se"], se.ravel(), 1e-7)
    differences = got.filter(kind="difference")
    assert_close(differences["upper"] - differences["lower"], 2 * 1.959963985 * differences["se"].to_numpy())


def test_one_row_gives_its_prediction(fit):
    names = ["cause", "time", "incidence", "se", "lower", "upper"]
    got = fit.standardize(TABLE.head(1), {"flag": 1}, TIMES, level=0.8)
    expected = fit.predict(TABLE.head(1).with_columns(flag=1), TIMES, level=0.8)
    assert_frame_equal(got.select(names), expected.select(names), rel_tol=1e-10)


def test_every_combination_without_weights_in_the_data(fit):
    stream = pa.table(TABLE.drop("weight")).to_reader()
    got = fit.standardize(stream, {"sex": ["m", "f"], "flag": np.arange(2)}, 9).filter(
        cause=2, kind="average"
    )
    assert got.select("sex", "flag").rows() == [("m", 0), ("m", 1), ("f", 0), ("f", 1)]
    risks = fit.predict(TABLE.with_columns(sex=pl.lit("f"), flag=0), 9).filter(cause=2)
    assert_close(got["incidence"][2], risks["incidence"].mean())


def test_chunks_and_batches_change_nothing(fit, monkeypatch):
    whole = fit.standardize(TABLE, {"flag": [0, 1]}, TIMES)
    monkeypatch.setattr(curves, "CHUNK_ROWS", 7)
    monkeypatch.setattr(settings, "BATCH_VALUES", 1)
    assert_frame_equal(fit.standardize(TABLE, {"flag": [0, 1]}, TIMES), whole, rel_tol=1e-10)


def test_a_date_can_be_set_as_text():
    table = TABLE.with_columns(x=(pl.col("x") * 20 + 18_262).cast(pl.Int32).cast(pl.Date))
    fit = quiet_fit(MODEL, table)
    got = fit.standardize(table, {"x": ["2020-02-01"]}, 9)
    assert_frame_equal(got, fit.standardize(table, {"x": [date(2020, 2, 1)]}, 9))
    with pytest.raises(DataError, match="outside the fitted range, 2020-01"):
        fit.standardize(table, {"x": ["2021-02-01"]}, 9)


def test_setting_every_column_and_a_name_that_is_taken():
    table = TABLE.rename({"sex": "kind"})
    fit = quiet_fit(plain_model(fixed=["kind"]), table)
    got = fit.standardize(table, {"kind": ["f", "m"]}, 9).filter(kind="average", kind_="m")
    assert_close(got["incidence"], fit.predict({"kind": ["m"]}, 9)["incidence"].to_numpy())


def test_incomplete_rows_are_dropped_with_a_warning(fit):
    holed = TABLE.with_columns(sex=pl.when(pl.int_range(pl.len()) > 1).then("sex"))
    with pytest.warns(FitWarning, match=r"Dropped 2 of 120 rows \(missing 'sex'\)"):
        got = fit.standardize(holed, {"flag": [0, 1]}, 9)
    assert_frame_equal(got, fit.standardize(TABLE[2:], {"flag": [0, 1]}, 9))


def test_an_aliased_setting_is_blank():
    table = TABLE.with_columns(never=0)
    fit = quiet_fit(replace(MODEL, fixed=["never"]), table)
    with pytest.warns(FitWarning, match="aliased"):
        got = fit.standardize(table, {"never": [0, 1]}, 9).filter(cause=1)
    assert got["incidence"].is_null().to_list() == got["se"].is_null().to_list() == [False, True, True]


@pytest.mark.parametrize(
    ("choices", "message"),
    [
        ({}, "must map columns"),
        (["flag"], "must map columns"),
        ({"flags": [0]}, "Did you mean 'flag'"),
        ({"flag": []}, "no values"),
        ({"flag": [0, None]}, "missing value"),
        ({"flag": range(3_000), "x": range(3_000)}, "the limit is"),
    ],
)
def test_bad_settings(fit, choices, message):
    with pytest.raises(ModelError, match=message):
        fit.standardize(TABLE, choices, 9)


@pytest.mark.parametrize("names", [("time", "time_"), ("^a$", "*"), ("row", "kind"), ("incidence", "id")])
def test_any_name_can_be_set_and_drawn(names):
    table = TABLE.select(
        days="time", event="event", **dict(zip(names, [pl.col("flag"), pl.col("sex")], strict=True))
    )
    fit = quiet_fit(Model(time="days", event="event", fixed=names), table)
    choices = dict(zip(names, [[0, 1], ["f"]], strict=True))
    got = fit.standardize(table, choices, 9)
    expected = quiet_fit(plain_model(fixed=["flag", "sex"]), TABLE).standardize(
        TABLE, {"flag": [0, 1], "sex": "f"}, 9
    )
    assert got.rows() == expected.rows()
    ax = fit.plot(kind="incidence", cause=1, data=table, set=choices, ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["0, f", "1, f"]
