"""A modifier that only the exposed have."""

import numpy as np
import polars as pl
import pytest

import bvcr
from bvcr import ModelError, Penalty
from tests.helpers.backgrounds import aging, background_edf, fit_terms
from tests.helpers.cases import assert_close

pytestmark = pytest.mark.filterwarnings("error::bvcr.FitWarning")
ROWS = aging(800, strength=0, effect=0.5).with_columns(dose=pl.when(pl.col("coin") == 1).then("age"))
LINES = "size = 2, degree = 1"


@pytest.fixture(scope="module")
def fit():
    return fit_terms(f"vary(coin, dose, {LINES}) + level", ROWS)


@pytest.mark.parametrize(
    ("terms", "change", "more"),
    [
        ("vary(coin, dose", {}, {}),
        ("vary(coin, log(dose)", {}, {"id": "id"}),
        ("vary(I(coin > 0), dose", {"dose": pl.col("dose").cast(pl.Int8)}, {}),
        ("vary(coin, dose", {"dose": pl.col("dose").cast(pl.Date)}, {}),
        (
            "vary(arm, dose",
            {"arm": pl.when(pl.col("coin") == 0).then(pl.lit("none")).otherwise("arm")},
            {"reference": {"arm": "none"}},
        ),
    ],
)
def test_the_unexposed_are_kept_and_any_value_would_do_for_them(terms, change, more):
    rows, terms = ROWS.with_columns(**change), f"{terms}, {LINES})"
    fit = fit_terms(terms, rows, Penalty(1, 1), **more)
    filled = rows.with_columns(pl.col("dose").fill_null(strategy="max"))
    expected = fit_terms(terms, filled, Penalty(1, 1), background=False, **more)
    assert fit.statistics()["rows"].item() == 800 and not fit.warnings
    assert_close(fit[1].params, expected[1].params)
    expected._fitted.support.clear()  # filled in, the unexposed all lie at one end
    assert_close(
        *(each.predict(own, 9)["incidence"].to_numpy() for each, own in ((fit, rows), (expected, filled)))
    )
    assert_close(*(each.residuals(own)[:, -1].to_numpy() for each, own in ((fit, rows), (expected, filled))))


def test_it_gets_no_background_and_is_supported(fit):
    assert background_edf(fit) is None and "only the exposed have" in " ".join(fit.summary().split())
    assert fit.surface("coin", time=5, modifier=[45, 85])["supported"].all()
    assert background_edf(fit_terms(f"vary(coin, dose, {LINES})", ROWS, background=True)) is None


def test_other_missing_values_are_still_dropped():
    some = ROWS.with_columns(dose=pl.when(pl.col("id") >= 20).then("dose"))
    lost = int(ROWS["coin"][:20].sum())
    assert fit_terms("vary(coin, dose)", some, None).warnings[0].startswith(f"Dropped {lost} of 800 rows")
    one_has_it = ROWS.with_columns(pl.col("dose").fill_null(strategy="forward", limit=1))
    assert (
        fit_terms("vary(coin, dose)", one_has_it, None).statistics()["rows"].item()
        == one_has_it["dose"].count()
    )
    assert (
        fit_terms("vary(coin, dose) + s(dose)", ROWS, None).statistics()["rows"].item() == ROWS["coin"].sum()
    )


def test_questions_about_it(fit, tmp_path):
    fit.save(tmp_path / "fit.bvcr")
    fit = bvcr.load(tmp_path / "fit.bvcr")
    contrast = fit.contrast({"coin": 1, "dose": 60}, {"coin": 0, "dose": None}, time=5)
    assert_close(contrast["estimate"].item(), fit.surface("coin", 5, 60)["estimate"].item())
    with pytest.raises(ModelError, match="set must give that with 'coin'"):
        fit.standardize(ROWS, {"coin": [0, 1]}, 9)
    assert (
        fit.standardize(ROWS, {"coin": [0, 1], "dose": 60}, 9).filter(kind="difference")["lower"].item() > 0
    )
    average = fit.standardize(ROWS, {"level": 2_000}, 9)["incidence"].item()
    assert_close(average, fit.predict(ROWS.with_columns(level=2_000), 9)["incidence"].mean())
    assert fit.profile(ROWS, "site")["observed"].sum() == ROWS["e"].sum()
    assert fit.placebo(ROWS, "coin", 2)["replicates"].to_list() == [2] * 4
    described = bvcr.describe(fit.model, ROWS, "coin")
    assert (
        described["All"][0] == "800"
        and f"{np.median(ROWS['dose'].drop_nulls()):.0f}"
        in described.filter(characteristic="dose")["All"].item()
    )
    fit.report(tmp_path / "report.html", data=ROWS)
