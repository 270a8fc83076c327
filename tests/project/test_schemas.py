"""The saved fit and the result tables are as data_schemas/ describes them."""

import json
import re
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from jsonschema import Draft202012Validator
from referencing import Registry, Resource

from bvcr import (
    Fit,
    Penalty,
    compare,
    compare_profiles,
    describe,
    incidence,
    incidence_test,
    limits,
    summarize_profile,
)
from data_schemas import describe_fit
from tests.helpers.results import RICH, dated_table, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
ROOT = Path(__file__).parents[2]
SCHEMAS = {path.name: json.loads(path.read_text("utf-8")) for path in (ROOT / "data_schemas").glob("*.json")}
REGISTRY = Registry().with_resources((name, Resource.from_contents(each)) for name, each in SCHEMAS.items())
TABLE = dated_table()
CALLS = {
    "statistics": Fit.statistics,
    "coefficients": Fit.coefficients,
    "surface": lambda fit: fit.surface("flag", [3]),
    "tests": Fit.tests,
    "placebo": lambda fit: quiet_fit(RICH, TABLE, Penalty()).placebo(TABLE, "flag", 1),
    "penalties": Fit.penalties,
    "tuning": Fit.tuning,
    "baseline": Fit.baseline,
    "predict": lambda fit: fit.predict(TABLE, [3]),
    "standardize": lambda fit: fit.standardize(TABLE, {"flag": [0, 1]}, [3]),
    "residuals": lambda fit: fit.residuals(TABLE),
    "score_residuals": lambda fit: fit.residuals(TABLE, "score"),
    "schoenfeld_residuals": lambda fit: fit.residuals(TABLE, "schoenfeld"),
    "proportional_hazards": lambda fit: fit.proportional_hazards(TABLE),
    "profile": lambda fit: fit.profile(TABLE, "sex", min_cell=45),
    "calibration": lambda fit: fit.calibration(TABLE, [3]),
    "score": lambda fit: fit.score(TABLE, [3]),
    "average": lambda fit: fit.average("flag"),
    "contrast": lambda fit: fit.contrast({"z": 1}, {"z": 0}),
    "anova": lambda fit: fit.anova(),
    "table": Fit.table,
    "describe": lambda fit: describe(RICH, TABLE, "sex"),
    "compare": lambda fit: compare(fit, fit),
    "compare_profiles": lambda fit: compare_profiles(*[fit.profile(TABLE, "site")] * 2),
    "summarize_profile": lambda fit: summarize_profile(fit.profile(TABLE, "site")),
    "incidence": lambda fit: incidence(RICH, TABLE, "sex", [3, 1e3]),
    "incidence_test": lambda fit: incidence_test(replace(RICH, cluster=None), TABLE, "group"),
    "frailties": lambda fit: quiet_fit(replace(RICH, cluster=None, frailty="ward"), TABLE).frailties(),
}


@pytest.fixture(scope="module")
def fit():
    return quiet_fit(RICH, TABLE, "auto")


def assert_as_described(path, schema):
    with zipfile.ZipFile(path) as archive:
        text = archive.read("fit.json").decode()
        arrays = set(archive.namelist()) - {"fit.json"}
    document = json.loads(text, parse_constant=pytest.fail)
    Draft202012Validator(SCHEMAS[schema], registry=REGISTRY).validate(document)
    assert document["version"] == 1 or set(re.findall(r'"([^"]*\.npy)"', text)) == arrays


def test_saved_fits_are_as_described(fit, tmp_path):
    fit.save(tmp_path / "whole")
    quiet_fit(RICH, TABLE, Penalty(np.inf, 1)).save(tmp_path / "bare", baselines=False)
    for path in (tmp_path / "whole", tmp_path / "bare"):
        assert_as_described(path, "fit.schema.json")
    for path in (ROOT / "tests/released/frozen").glob("*.bvcr"):
        assert_as_described(path, "fit-1.schema.json")
    for path in (ROOT / "tests/released/frozen_0_2").glob("*.bvcr"):
        assert_as_described(path, "fit.schema.json")


def test_the_saved_records_have_not_changed_unnoticed():
    """If this fails, see the head of bvcr/saved/document.py, and then run data_schemas/describe_fit.py."""

    def fields(schema):
        return {
            name: (list(each.get("properties", ())), each.get("required"))
            for name, each in schema["$defs"].items()
        }

    assert fields(describe_fit.schema()) == fields(SCHEMAS["fit.schema.json"])


@pytest.mark.parametrize("name", CALLS)
def test_tables_are_as_described(fit, name):
    table, described = CALLS[name](fit), SCHEMAS["results.schema.json"]["$defs"][name]
    expected = described["required"] + ["effective_expected"] * (name == "profile")  # the model has clusters
    assert [column for column in table.columns if column in described["properties"]] == expected
    for column in table.select(pl.selectors.numeric()):
        form = described["properties"].get(column.name, described["additionalProperties"])
        if form.get("type") in ("number", ["number", "null"]):
            assert column.dtype == pl.Float64
        elif form.get("type") in ("integer", ["integer", "null"]):
            assert column.dtype.is_integer()
    validator = Draft202012Validator(
        {"items": {"$ref": f"results.schema.json#/$defs/{name}"}}, registry=REGISTRY
    )
    assert table.height
    validator.validate(json.loads(table.head(40).write_json()))


def test_every_table_has_a_valid_schema():
    for schema in SCHEMAS.values():
        Draft202012Validator.check_schema(schema)
    members = {name: getattr(member, "__annotations__", {}) for name, member in vars(Fit).items()}
    tables = {name for name, annotations in members.items() if annotations.get("return") is pl.DataFrame}
    assert tables <= set(CALLS) == set(SCHEMAS["results.schema.json"]["$defs"]) - {"cause", "flag"}


def test_the_manual_states_the_limits():
    text = (ROOT / "docs/limits.md").read_text("utf-8")
    for name in ("PARAMETERS", "LEVELS", "CAUSES", "FOLDS", "PENALTY_GRID", "GRID_POINTS", "RESULT_ROWS"):
        assert f"| {getattr(limits, name):,} |" in text
    assert f"| {limits.SAVED_BYTES // 2**30} GiB |" in text
