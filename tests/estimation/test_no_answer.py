"""Where the data cannot answer, a fit says so."""

import numpy as np
import polars as pl
import pytest

import bvcr
from bvcr import Model, ModelError
from tests.helpers.backgrounds import aging, fit_terms

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
ROWS = aging(600).with_columns(beds=10 + pl.col("site") * 7 % 90, one=1)


@pytest.mark.parametrize(
    "terms", ["s(beds) + strata(site)", "vary(s(beds)) + strata(site)", "factor(site) + s(beds)"]
)
def test_a_penalized_smooth_with_no_information_of_its_own_is_aliased(terms):
    fit = fit_terms(f"age + {terms}", ROWS)
    assert fit.anova().filter(term="s(beds)")["p"].item() is None
    assert fit.surface("s(beds)", modifier=50)["estimate"].is_null().all()
    assert any("'s(beds)'" in each and "aliased" in each for each in fit.warnings)
    expected = fit_terms(f"age + {terms.replace('vary(s(beds))', '1').replace('s(beds)', '1')}", ROWS)
    assert fit.coefficients()["estimate"][0] == pytest.approx(expected.coefficients()["estimate"][0])


@pytest.mark.parametrize(
    ("penalty", "more"), [(None, {}), ("auto", {}), (None, {"hazard": "subdistribution"})]
)
def test_one_cluster_gives_estimates_and_no_errors(penalty, more, tmp_path):
    fit = fit_terms("vary(coin, size = 4) + age + cluster(one)", ROWS, penalty, **more)
    assert any("one cluster" in each for each in fit.warnings)
    tables = [fit.coefficients(), fit.surface("coin", band="simultaneous"), fit.average("coin")]
    for table in [*tables, fit.contrast({"age": 70}, {"age": 60})]:
        assert (
            table["estimate"].is_not_null().all()
            and table["se"].is_null().all()
            and table["lower"].is_null().all()
        )
    assert all(each["p"].is_null().all() for each in (fit.coefficients(), fit.tests(), fit.anova()))
    assert (
        np.isnan(fit[1].covariance).all()
        and fit.surface("coin", covariance="model")["se"].is_not_null().all()
    )
    assert "It cannot be tested" in fit.summary()
    fit.report(tmp_path / "report.html", data=ROWS)
    fit.plot("coin")


@pytest.mark.parametrize("terms", ["arm", "vary(arm, size = 4)"])
def test_a_reference_level_without_events_is_named(terms):
    (warning, *_) = fit_terms(terms, ROWS.with_columns(e=pl.col("e") * (pl.col("arm") != "a"))).warnings
    assert "the reference level of 'arm', 'a', has no events" in warning
    (warning, *_) = fit_terms(terms, ROWS.with_columns(e=pl.col("e") * (pl.col("arm") != "b"))).warnings
    assert "'arm[b]'" in warning and "reference" not in warning


@pytest.mark.parametrize(
    "terms",
    ["s(t)", "s(age + t)", "vary(coin, t)", "vary(coin, log(t))", "vary(s(e + age))", "offset(log(t))"],
)
def test_the_outcome_is_no_predictor(terms):
    with pytest.raises(ModelError, match="is the outcome"):
        fit_terms(terms, ROWS)


def test_a_saved_fit_may_hold_what_a_new_one_may_not():
    name = 'I(arm == c("a", "b"))'
    model = Model(time="t", event="e", fixed=[name], derived=[name])
    with pytest.raises(ModelError, match="compares with one value"):
        model.fit(ROWS)
    assert bvcr.Model(time="t", event="e", varying=["coin"], modifier="t").modifier == "t"
