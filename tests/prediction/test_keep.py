"""`predict` carries columns along, and can give null to rows that the fit never saw."""

from dataclasses import replace
from datetime import date

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from bvcr import DataError, FitWarning, Model, ModelError, Source
from tests.backends.test_cluster import local_client

MODEL = Model(time="time", event="event", fixed=["z", "kind"], strata=["site", "year"])
ROW = np.arange(600)
RANDOM = np.random.default_rng(0)
TABLE = pl.DataFrame(
    {
        "time": RANDOM.integers(1, 20, 600),
        "event": RANDOM.integers(3, size=600),
        "z": RANDOM.normal(size=600),
        "kind": RANDOM.choice(["a", "b"], 600),
        "site": ROW % 3,
        "year": np.where(ROW % 3, ROW % 2, 0),
        "claim": [None if each == 5 else f"{each:05}" for each in ROW],
        "paid": np.where(ROW == 6, np.nan, ROW),
        "seen": [date(2020, 1, 1 + each % 28) for each in ROW],
    }
)
AT = pl.int_range(pl.len())
NEW = TABLE.with_columns(  # a new level, a new site, and a new pair of a known site and year
    kind=pl.when(AT.is_in([1, 400])).then(pl.lit("c")).otherwise("kind"),
    site=pl.when(AT == 2).then(9).otherwise("site"),
    year=pl.when(AT == 300).then(1).otherwise("year"),
)
KEEP = ["claim", "paid", "seen", "site", "time"]


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(TABLE)


def test_every_mode_keeps_columns_and_blanks_unseen_rows(fit, tmp_path, monkeypatch):
    plain = fit.predict(TABLE, [5, 10])
    known = ~pl.col("row").is_in([1, 2, 300, 400])
    expected = plain.with_columns(pl.when(known).then(pl.col(plain.columns[3:])).name.keep())
    expected = expected.hstack(NEW.select(KEEP).rename({"time": "time_"})[plain["row"]])
    NEW.write_parquet(path := tmp_path / "new.parquet")
    monkeypatch.setattr("bvcr.prediction.workspace.SMALLEST_PIECE", 5e4)
    with local_client(1) as client:
        for mode in ({}, {"memory": "1MB"}, {"out": tmp_path / "out.parquet"}, {"client": client}):
            with pytest.warns(FitWarning) as raised:
                found = fit.predict(path, [5, 10], keep=KEEP, unseen="null", **mode)
            assert_frame_equal(found.lazy().collect(), expected)
            assert [each.message.code for each in raised] == ["unseen"] * 3
            assert "'kind' was not in the fitted data in 2 rows: 1, 400" in str(raised[0].message)
    with pytest.raises(DataError, match="not fitted"):
        fit.predict(NEW, 5, keep="claim")


def test_text_is_kept_as_it_is_written_even_if_it_is_a_missing_code(fit, tmp_path):
    TABLE.head(3).with_columns(claim=pl.Series(["007", "999", "NA"])).write_csv(path := tmp_path / "new.csv")
    found = fit.predict(Source(path, missing=["999"]), 5, keep="claim")
    assert found.filter(cause=1)["claim"].to_list() == ["007", "999", "NA"]


def test_a_path_keeps_the_values_of_its_first_row():
    table = TABLE.with_columns(
        patient=ROW // 2,
        entry=20 * (1 - ROW % 2),
        time=pl.when(AT % 2 == 0).then(20 + pl.col("time")).otherwise(20),
    )
    fit = replace(MODEL, strata=None, id="patient", entry="entry").fit(table)
    found = fit.predict(table.head(4), 30, path=True, keep=["patient", "claim"]).filter(cause=1)
    assert found[:, -2:].rows() == [(0, "00001"), (1, "00003")]


def test_no_rows_only_unseen_rows_and_bad_arguments(fit):
    assert fit.predict(TABLE.head(0), 5, keep="seen").schema["seen"] == pl.Date
    with pytest.warns(FitWarning):
        assert fit.predict(NEW[2], 5, unseen="null", keep="site").select("incidence", "site").row(0) == (
            None,
            9,
        )
    with pytest.raises(DataError, match="Did you mean 'claim'"):
        fit.predict(TABLE, 5, keep="clam")
    with pytest.raises(ModelError, match="unseen"):
        fit.predict(TABLE, 5, unseen="drop")
