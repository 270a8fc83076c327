"""Where a way of storing the data changes the answer, or leaves none, the message says so and names the cure."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import bvcr
from bvcr import DataError, Model, cli, limits
from tests.helpers.results import quiet_fit
from tests.helpers.simple import cohort

ROWS = cohort(200)


def fit(terms, data, **more):
    return quiet_fit(Model.from_formula(f"Surv(t, e) ~ {terms}", **more), data)


def stored(form, folder, labels, categories, ordered=False):
    frame = ROWS.to_pandas()
    frame["g"] = pd.Categorical([labels[each] for each in frame["g"]], categories, ordered)
    if form == "table":
        return frame, pa.Table.from_pandas(frame)
    getattr(frame, f"to_{form}")(path := folder / f"rows.{form}")
    return frame, path


@pytest.mark.parametrize("form", ["parquet", "feather", "table"])
def test_a_categorical_that_loses_its_reference_is_told(form, tmp_path):
    frame, data = stored(form, tmp_path, "abc", ["unused", "c", "a", "b"])
    for terms in ("g", "factor(g)"):
        (said,) = fit(terms, data).warnings
        assert "sorted order, 'a'; in pandas it is 'c'" in said and "reference={'g': 'c'}" in said
    cured = fit("g", data, reference={"g": "c"})
    assert not cured.warnings and cured[1].names == fit("g", frame)[1].names
    assert not fit("x + strata(g)", data).warnings
    for categories, ordered in ((["unused", "a", "c", "b"], False), (["c", "a", "b"], True)):
        assert not fit("g", stored(form, tmp_path, "abc", categories, ordered)[1]).warnings


@pytest.mark.parametrize("form", ["parquet", "feather", "table"])
def test_a_categorical_that_becomes_a_number_is_told(form, tmp_path):
    frame, data = stored(form, tmp_path, [1, 2, 5], [1, 2, 5])
    assert "gets one slope" in fit("g", data).warnings[0]
    cured = fit("g", data, categorical="g")
    assert not cured.warnings and cured[1].names == fit("g", frame)[1].names


def test_levels_with_signs_that_a_zip_file_changes_are_saved(tmp_path):
    levels = {0: "a", 1: "b\0\\", 2: "b%00%5C"}
    fitted = fit("vary(g, size = 4)", ROWS.with_columns(pl.col("g").replace_strict(levels)))
    fitted.save(tmp_path / "fit.bvcr")
    for level in ("b\0\\", "b%00%5C"):
        assert bvcr.load(tmp_path / "fit.bvcr").surface(f"g[{level}]").equals(fitted.surface(f"g[{level}]"))


@pytest.mark.parametrize(
    "labels", [("low", "mid", "high"), ("arm 1", "arm 2", "arm 3"), ("<40", "40-64", "65+")]
)
def test_a_categorical_modifier_is_pointed_to_other_terms(labels, tmp_path):
    rows = ROWS.with_columns(pl.col("g").replace_strict(dict(enumerate(labels))))
    rows.write_csv(tmp_path / "rows.csv")
    for data in (rows, tmp_path / "rows.csv"):
        with pytest.raises(DataError, match=r"'g' holds categories.*vary\(I\(.*interaction"):
            fit("vary(z, g)", data)


def test_more_rows_than_can_be_numbered_are_refused(tmp_path, monkeypatch):
    ROWS.write_csv(tmp_path / "rows.csv")
    for number in range(2):
        ROWS.write_parquet(tmp_path / f"{number}.parquet")
        ROWS.write_ipc(tmp_path / f"{number}.arrow")
    monkeypatch.setattr(limits, "ROWS", 399)
    for pattern in ("*.parquet", "*.arrow"):
        with pytest.raises(DataError, match="400 rows or more; the limit is 399"):
            fit("x", tmp_path / pattern)
    monkeypatch.setattr(limits, "ROWS", 199)
    assert cli.main(["check", str(tmp_path / "rows.csv"), "--time", "t", "--event", "e"]) == 2
