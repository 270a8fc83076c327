"""A formula's comparisons say so when they hide competing events, or meet labels and gaps that they do not expect."""

import polars as pl
import pytest

import bvcr
from bvcr import FitWarning, Model, ModelError
from tests.helpers.results import quiet_fit
from tests.helpers.simple import cohort

pytestmark = pytest.mark.filterwarnings("error::bvcr.FitWarning")
ROWS = cohort().with_columns(
    cause=pl.col("e") * (1 + pl.col("id") % 2),
    arm=pl.col("g").replace_strict({0: "drug", 1: "placebo", 2: "none"}),
)


def model(terms, event="e", **more):
    return Model.from_formula(f"Surv(t, {event}) ~ {terms}", **more)


@pytest.mark.parametrize("event", ["cause == 1", "cause %in% c(2)", "e == 1 & cause < 2"])
def test_an_event_that_censors_competing_events_is_told_where_that_matters(event, tmp_path):
    (said,) = quiet_fit(model("x", event, hazard="subdistribution"), ROWS).warnings
    assert "not Fine and Gray's" in said and "causes=" in said
    model("x", event).fit(ROWS).save(tmp_path / "fit.bvcr")
    fit = bvcr.load(tmp_path / "fit.bvcr")
    for call in (
        lambda: bvcr.incidence(fit.model, ROWS, times=10),
        lambda: bvcr.incidence_test(fit.model, ROWS, "z"),
        lambda: fit.predict(ROWS, 10),
        lambda: fit.standardize(ROWS, {"x": 0}, 10),
    ):
        with pytest.warns(FitWarning, match="1 − Kaplan–Meier"):
            call()


@pytest.mark.parametrize("event", ["e == 1", "cause > 0", "cause != 0"])
def test_one_that_censors_a_single_value_is_not(event):
    fit = model("x", event, hazard="subdistribution").fit(ROWS)
    assert (
        fit.predict(ROWS, 10).height == ROWS.height and bvcr.incidence(fit.model, ROWS, times=10).height == 1
    )


def test_a_label_that_the_fit_never_saw_is_told(tmp_path):
    model("x + I(arm == 'drug')").fit(ROWS).save(tmp_path / "fit.bvcr")
    fit = bvcr.load(tmp_path / "fit.bvcr")
    fit.standardize(ROWS, {"arm": ["none", "placebo", "drug"]}, 10)
    for label in ("Drug", "aspirin"):
        for call in (
            lambda label=label: fit.standardize(ROWS, {"arm": ["none", label]}, 10),
            lambda label=label: fit.predict({"x": [0, 0], "arm": ["none", label]}, 10),
            lambda label=label: fit.contrast({"arm": "none"}, {"arm": label}),
        ):
            with pytest.warns(FitWarning, match=f"label that the fit did not have in 1 row.*'{label}'"):
                call()


def test_identifiers_are_not_kept_so_only_near_misses_are_told():
    rows = ROWS.with_columns(
        name=pl.when(pl.col("z") == 1).then(pl.lit("drug")).otherwise(pl.format("p{}", "id"))
    )
    rows = rows.with_columns(name=pl.when(pl.col("id") < 300).then(pl.format("p{}", "id")).otherwise("name"))
    fit = model("I(name == 'drug')").fit(rows)
    assert "p1" not in str(fit._fitted.data.reading)
    fit.predict({"name": ["new"]}, 10)
    with pytest.warns(FitWarning, match="Did you mean 'drug'"):
        fit.predict({"name": ["Drug "]}, 10)


def test_a_text_that_no_row_holds_is_told():
    (said,) = quiet_fit(model("I(arm %in% c('drug', 'Placebo'))"), ROWS).warnings
    assert "'Placebo', which no row holds. Did you mean 'placebo'?" in said


@pytest.mark.parametrize(
    ("terms", "told"), [("I(g %in% c(1))", 1), ("I(z | g)", 1), ("I(z & g)", 1), ("I(g == 1)", 0)]
)
def test_rows_that_r_would_keep_are_told(terms, told):
    fit = quiet_fit(model(terms), ROWS.with_columns(g=pl.when(pl.col("id") > 9).then("g")))
    assert sum("R would keep" in each for each in fit.warnings) == told


def test_a_bad_min_cell_is_refused_before_any_row_is_read(tmp_path):
    fit, absent = model("x").fit(ROWS), tmp_path / "absent.csv"
    for call in (
        lambda: fit.profile(absent, "g", min_cell=0),
        lambda: fit.plot(kind="funnel", data=absent, by="g", min_cell=0),
        lambda: bvcr.plots.incidence(fit.model, absent, min_cell=0),
        lambda: fit.report(tmp_path / "report.html", data=absent, min_cell=0),
    ):
        with pytest.raises(ModelError, match="min_cell"):
            call()
