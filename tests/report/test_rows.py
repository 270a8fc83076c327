"""What the report adds when it has the fitted rows."""

import re
import warnings
from dataclasses import replace

import numpy as np
import polars as pl
import pytest

import bvcr
from tests.helpers.page import written
from tests.helpers.results import quiet_fit

OUTCOME = {"time": "days", "event": "outcome", "censored": "none"}
MODEL = bvcr.Model(**OUTCOME, varying=["covid"], fixed=["age", "race"])
STAYS = bvcr.simulate.readmission(4_000, seed=2).with_columns(
    age=pl.when(pl.int_range(pl.len()) >= 40).then("age"),
    site=pl.int_range(pl.len()) % 3,
    stay=pl.int_range(pl.len()),
    copies=1 + pl.int_range(pl.len()) % 4,
    entry=0.0,
)
SPLIT = pl.concat(
    [
        STAYS.filter(pl.col("days") > 9).with_columns(days=9, outcome=pl.lit("none"), age=pl.col("age") + 30),
        STAYS.with_columns(entry=9.0 * (pl.col("days") > 9)),
    ],
    how="vertical_relaxed",
)


def shown_risks(page):
    """By cause and time: the settings' risks, and then their differences, as in `standardize`."""
    found = re.findall(
        r"^(-?[\d.]+) \((-?[\d.]+), (-?[\d.]+)\)$",
        "\n".join(page.of("td")).partition("\nRows\n")[0].partition("\nSubjects\n")[0],
        re.M,
    )
    return np.delete(np.array(found, dtype=float), np.s_[3::4], axis=0)  # the ratios


@pytest.mark.parametrize(
    "changes, data",
    [
        ({}, STAYS),
        ({"strata": "site", "weights": "copies", "cluster": "patient", "offset": "albumin"}, STAYS),
        ({"frailty": "site"}, STAYS),
        ({"hazard": "subdistribution", "censoring_by": "site"}, STAYS),
        ({"entry": "entry", "id": "stay"}, SPLIT),
        ({"fixed": ["log(age)", "factor(site)"], "derived": ["log(age)", "factor(site)"]}, STAYS),
    ],
    ids=["plain", "weights", "frailty", "fine-gray", "subjects", "derived"],
)
def test_risks_are_those_of_standardize(changes, data, tmp_path):
    fit = quiet_fit(replace(MODEL, **changes), data, bvcr.Penalty(3, 3))
    with warnings.catch_warnings():
        warnings.simplefilter("error", bvcr.FitWarning)
        page = written(fit, tmp_path, data=data)
    assert page.of("h2")[:3] == ["Main findings", "Who was studied", "Observed incidence"]
    expected = fit.standardize(data.drop_nulls("age"), {"covid": [0, 1]}, [10, 30])
    np.testing.assert_allclose(
        shown_risks(page), 100 * expected.select("incidence", "lower", "upper").to_numpy(), atol=0.05
    )
    assert set(bvcr.describe(fit.model, data.drop_nulls("age"), "covid")["covid = 1"]) <= set(page.of("td"))
    assert "Aalen–Johansen method" in page.text and "Standardized risks are the mean" in page.text


def test_a_continuous_exposure_is_set_to_its_quartiles(tmp_path):
    fit = quiet_fit(bvcr.Model(**OUTCOME, varying=["albumin"]), STAYS, bvcr.Penalty(3, 3))
    quartiles = [STAYS["albumin"].quantile(each) for each in (0.25, 0.75)]
    expected = fit.standardize(STAYS, {"albumin": quartiles}, [10, 30])["incidence"]
    np.testing.assert_allclose(
        shown_risks(written(fit, tmp_path, data=STAYS))[:, 0], 100 * expected, atol=0.05
    )


def test_by_chooses_the_groups(tmp_path):
    fit = quiet_fit(replace(MODEL, strata="site"), STAYS)
    assert "race = White" in written(fit, tmp_path, data=STAYS, by="race").of("th")
    assert "everyone had this value of site" in written(fit, tmp_path, data=STAYS, by="site").text
    with pytest.raises(bvcr.ModelError, match="Did you mean 'race'"):
        fit.report(tmp_path / "report.html", data=STAYS, by="rase")
    with pytest.raises(bvcr.ModelError, match="give data="):
        fit.report(tmp_path / "report.html", by="race")


def test_other_rows_are_refused(tmp_path):
    with pytest.raises(bvcr.DataError, match="must be the fitted ones"):
        quiet_fit(MODEL, STAYS).report(tmp_path / "report.html", data=STAYS.head(3_000))


def test_the_page_says_why_it_has_no_risks(tmp_path):
    fit = quiet_fit(replace(MODEL, causes=["death"]), STAYS)
    page = written(fit, tmp_path, data=STAYS)
    assert (
        "left out. Cumulative incidence needs all causes" in page.text
        and "Standardized risks are the" not in page.text
    )
    quiet_fit(replace(MODEL, frailty="site"), STAYS).save(tmp_path / "fit.bvcr", baselines=False)
    assert re.search(
        "left out. .*baselines", written(bvcr.load(tmp_path / "fit.bvcr"), tmp_path, data=STAYS).text
    )
    spared = STAYS.filter((pl.col("covid") == 0) | (pl.col("outcome") != "death"))
    page = written(quiet_fit(MODEL, spared), tmp_path, data=spared)
    assert "effect has no estimate" in page.text and len(shown_risks(page)) == 6


def test_a_rare_cause_gets_neither_risks_nor_curves_under_min_cell(tmp_path):
    data = pl.concat([STAYS.filter(pl.col("outcome") != "death"), STAYS.filter(outcome="death").tail(9)])
    page = written(quiet_fit(bvcr.Model(**OUTCOME, fixed=["sex"]), data), tmp_path, data=data, min_cell=11)
    assert sum("Observed incidence" in each for each in page.figures) == 1 and len(shown_risks(page)) == 6
    censored = f"{(data['outcome'] == 'none').sum():,}"
    assert not {"9", censored} & set(re.split(r"[\s;()]+", page.text))


def test_the_methods_state_the_model(tmp_path):
    model = replace(MODEL, strata="site", cluster="patient", ties="efron", modifier="discharge_date")
    methods = written(quiet_fit(model, STAYS, "auto"), tmp_path).text.rpartition("Methods")[2]
    for words in (
        "cause-specific Cox model for each of death and readmission, stratified by site, with Efron's",
        "covid was allowed to vary with follow-up time and discharge_date",
        "constant for age and race",
        "marginal likelihood",
        "clustering by patient",
        "missing value",
    ):
        assert words in methods
    assert "Aalen" not in methods
