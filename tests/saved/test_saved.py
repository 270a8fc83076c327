"""A saved fit loads as it was, and anything else is refused."""

import io
import json
import pickle
import shutil
import zipfile
from dataclasses import fields, is_dataclass, replace
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bvcr
from bvcr import CrossValidation, DataError, Model, ModelError, Penalty, limits
from bvcr.results.masking import mask_fit
from tests.helpers.results import RICH, assert_same_estimates, dated_table, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
FIXTURES = Path(__file__).parent / "fixtures"
TABLE = dated_table()
PLAIN = Model(time="time", event="event", fixed=["z"], strata="site")


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(RICH, TABLE, "auto")


@pytest.fixture
def path(fit, tmp_path):
    fit.save(tmp_path / "fit.bvcr")
    return tmp_path / "fit.bvcr"


def assert_identical(first, second):
    """Field by field, so that a field which the format lacks is noticed."""
    if is_dataclass(first):
        for field in fields(first):
            assert_identical(getattr(first, field.name), getattr(second, field.name))
    elif isinstance(first, tuple):
        for pair in zip(first, second, strict=True):
            assert_identical(*pair)
    elif isinstance(first, dict):
        assert_identical(tuple(first.items()), tuple(second.items()))
    elif isinstance(first, np.ndarray):
        np.testing.assert_array_equal(first, second)
    elif isinstance(first, pl.DataFrame):
        assert_frame_equal(first, second, check_exact=True)
    else:
        assert first == second and isinstance(first, bool) == isinstance(second, bool)


def assert_round_trip(fit, path, table):
    fit.save(path)
    loaded = bvcr.load(path)
    assert_identical(replace(fit._fitted, in_memory=False), loaded._fitted)
    assert_same_estimates(fit, loaded)
    for result in (lambda each: each.baseline(), lambda each: each.predict(table.head(9), [3, 8])):
        assert_frame_equal(result(fit), result(loaded), check_exact=True)


def rewrite(path, change):
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    document = json.loads(members["fit.json"])
    change(document, members)
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in (members | {"fit.json": json.dumps(document)}).items():
            archive.writestr(name, content)


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


@pytest.mark.parametrize(
    "penalty",
    [
        None,
        "auto",
        {"flag": Penalty(np.inf, 1)},
        CrossValidation("fc", 2, [Penalty(1, 1), Penalty(np.inf, 2)]),
    ],
)
def test_every_result_survives(penalty, tmp_path):
    assert_round_trip(quiet_fit(RICH, TABLE, penalty), tmp_path / "fit", TABLE)


@pytest.mark.parametrize(
    "site",
    [
        pl.col("site").cast(pl.Int8),
        pl.col("site").cast(pl.UInt64) + 2**63,
        pl.col("site") / 3,
        (pl.col("site") / 3).cast(pl.Float32),
        pl.col("site") > 0,
        pl.format("0{}é\n", "site"),
        pl.col("site").cast(pl.Date),
        (pl.col("site") + 2**60).cast(pl.Datetime("ns")),
        pl.col("site").cast(pl.String).cast(pl.Enum(["2", "unused", "0", "1"])),
    ],
    ids=str,
)
def test_strata_keep_their_type(site, tmp_path):
    table = TABLE.with_columns(site=site)
    assert_round_trip(quiet_fit(replace(PLAIN, strata=["site", "sex"]), table), tmp_path / "fit", table)


@pytest.mark.parametrize(
    "labels",
    [pl.col("event") / 2, pl.col("event") > 0, pl.col("event").cast(pl.String).cast(pl.Enum(list("210")))],
)
def test_outcomes_and_levels_keep_their_type(labels, tmp_path):
    table = TABLE.with_columns(event=labels)
    model = replace(PLAIN, fixed=["rare", "site", "sex"], categorical=["rare", "site"], strata=None)
    assert_round_trip(quiet_fit(model, table), tmp_path / "fit", table)


@pytest.mark.parametrize("changes", [{"fixed": []}, {"causes": [1, 2, 9]}, {"fixed": ["z", "site"]}])
def test_degenerate_fits_survive(changes, tmp_path):
    assert_round_trip(quiet_fit(replace(PLAIN, **changes), TABLE), tmp_path / "fit", TABLE)


def test_means_are_stored_without_their_zeros(tmp_path, monkeypatch):
    """Read here as the schema describes them, and against the risk sets' own averages."""
    monkeypatch.setattr("bvcr.saved.means.CHUNK_ROWS", 7)
    table = TABLE.with_columns(early=(pl.col("time") < 4) & (pl.col("z") > 0))
    fit = quiet_fit(replace(PLAIN, fixed=["early"], causes=[1]), table)
    fit.save(tmp_path / "fit")
    risk = pl.col("early").cast(pl.Float64).mul(fit.coefficients()["estimate"][0]).exp()
    expected = np.array(
        [
            table.filter(pl.col("time") >= time, site=site).select(risk.dot("early") / risk.sum()).item()
            for site, time in table.filter(event=1).select("site", "time").unique().sort(pl.all()).rows()
        ]
    )
    with np.load(tmp_path / "fit") as arrays:
        assert 0 < len(arrays["means/0/values"]) < len(expected)
        np.testing.assert_array_equal(arrays["means/0/present"][:, 0], expected != 0)
        np.testing.assert_allclose(arrays["means/0/values"], expected[expected != 0], rtol=1e-12)


def test_models_and_fits_pickle(fit):
    assert pickle.loads(pickle.dumps(RICH)) == RICH
    assert_same_estimates(fit, pickle.loads(pickle.dumps(fit)))


def test_without_baselines_no_stratum_is_named(tmp_path):
    table = TABLE.with_columns(site=pl.format("clinic{}", "site"))
    fit, path = quiet_fit(RICH, table), tmp_path / "fit"
    fit.save(path, baselines=False)
    assert b"clinic" not in path.read_bytes() and b"baseline/" not in path.read_bytes()
    bvcr.load(path).save(path)
    assert_same_estimates(fit, bvcr.load(path))
    with pytest.raises(ModelError, match="without its baseline"):
        bvcr.load(path).predict(table, [3])


def test_version_1_still_loads():
    fit = bvcr.load(FIXTURES / "version-1.bvcr")
    expected = json.loads((FIXTURES / "version-1.json").read_text("utf-8"))
    rows = pl.DataFrame(expected["rows"]).with_columns(pl.col("day").str.to_date())
    got = {
        "coefficients": fit.coefficients().select("estimate", "se"),
        "surface": fit.surface("flag", [2, 10], [date(2020, 5, 1)]).select("estimate", "se"),
        "tests": fit.tests().select("statistic", "p"),
        "predict": fit.predict(rows, [5]).select("incidence", "se"),
    }
    assert fit.model == RICH
    for name, table in got.items():
        np.testing.assert_allclose(table.to_numpy(), expected[name], rtol=1e-7)


def test_warnings_of_version_1_are_still_masked(tmp_path):
    warnings = {
        "Dropped 3 of 404 rows with missing values (z: 3).": "Dropped * of * rows with missing values (z: *).",
        "Dropped 1 row with a weight of zero.": "Dropped * rows with a weight of zero.",
        "Cause 1: There are few clusters (9) for 3 more.": "Cause 1: There are few clusters (*) for 3 more.",
        "The two-digit years in column 'd' were read as 1970 to 2069: '3/4/20' as 2020-03-04.": (
            "The two-digit years in column 'd' were read as 1970 to 2069."
        ),
    }

    def change(document, _):
        document.update(warnings=list(warnings))
        document["data"].update(rows_read=404, weightless=1, missing={"z": 3})

    rewrite(path := shutil.copy(FIXTURES / "version-1.bvcr", tmp_path), change)
    fit = bvcr.load(path)
    assert fit.warnings == tuple(warnings)
    assert mask_fit(fit._fitted, 11).notes == tuple(warnings.values())


def test_a_cut_or_altered_file_is_refused(path):
    content = path.read_bytes()
    altered = content.replace(b'"rows": 400', b'"rows": 401')
    for damaged in (content[:3], content[: len(content) // 2], content[:-1], altered):
        path.write_bytes(damaged)
        with pytest.raises(DataError, match="damaged or cut short"):
            bvcr.load(path)


def test_foreign_and_absent_files_are_refused(path):
    other_zip = io.BytesIO()
    np.savez(other_zip, values=np.ones(3))
    for content in (b"", b"time,event\n", pickle.dumps(RICH), other_zip.getvalue()):
        path.write_bytes(content)
        with pytest.raises(DataError, match="not a saved bvcr fit"):
            bvcr.load(path)
    with pytest.raises(DataError, match="Cannot read"):
        bvcr.load(path.with_name("absent"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda document, _: document.update(version=4), "newer bvcr"),
        (lambda document, _: document.update(version="1"), "damaged"),
        (lambda document, _: document.update(version=0), "version does not exist"),
        (lambda document, _: document.update(version=1), "damaged"),
        (lambda document, _: document["data"].update(rows=-1), "negative"),
        (
            lambda document, _: document["causes"][0]["estimate"].update(
                score="causes/0/estimate/params.npy"
            ),
            "damaged",
        ),
        (lambda document, _: document.pop("data"), "missing required field `data`"),
        (lambda document, _: document["data"].update(rows="many"), "Expected `int`.*data.rows"),
        (lambda document, _: document["data"]["events"].pop(), "for each cause"),
        (lambda document, _: document["strata"][0]["values"].pop(), "no stratum"),
        (
            lambda document, _: document["causes"][0]["estimate"]["design"]["terms"].pop(),
            "belongs to no term",
        ),
        (
            lambda document, _: document["causes"][0]["estimate"]["design"]["terms"][0]["time_basis"].update(
                upper=-1
            ),
            "out of order",
        ),
        (lambda document, _: document["means"].pop(), "damaged"),
        (lambda _, members: members.update({"means/0/values.npy": npy(np.ones(2))}), "values has a shape"),
        (lambda _, members: members.update({"means/1/present.npy": npy(np.ones(2))}), "present has a shape"),
        (lambda _, members: members.pop("causes/1/estimate/inverse.npy"), "inverse.npy' is missing"),
        (
            lambda _, members: members.update({"causes/0/estimate/score.npy": npy(np.ones(2))}),
            "score has a shape",
        ),
        (
            lambda _, members: members.update({"causes/0/estimate/params.npy": npy(np.full(17, None))}),
            "shape or type",
        ),
    ],
)
def test_inconsistent_and_newer_files_are_refused(path, change, message):
    rewrite(path, change)
    with pytest.raises(DataError, match=message):
        bvcr.load(path)


def test_the_size_limit_applies_to_the_unpacked_size(fit, path, monkeypatch):
    rewrite(path, lambda _, members: members.update(padding=bytes(2_000_000)))
    monkeypatch.setattr(limits, "SAVED_BYTES", 1_000_000)
    assert path.stat().st_size < limits.SAVED_BYTES
    with pytest.raises(DataError, match="the limit is 1,000,000"):
        bvcr.load(path)
    monkeypatch.setattr(limits, "SAVED_BYTES", 100)
    with pytest.raises(DataError, match="baselines=False"):
        fit.save(path)


def test_the_size_limit_counts_the_zeros_that_were_left_out(path, monkeypatch):
    zeros = npy(np.zeros((10_000, 1), "<i4"))
    rewrite(path, lambda _, members: members.update({"means/0/present.npy": zeros}))
    monkeypatch.setattr(limits, "SAVED_BYTES", 1_000_000)
    with pytest.raises(DataError, match="the limit is 1,000,000"):
        bvcr.load(path)
