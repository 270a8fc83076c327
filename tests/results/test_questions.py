"""Differences, means, contrasts and joint tests, against the parameters and their covariance."""

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from scipy.stats import chi2

from bvcr import FitWarning, Model, ModelError, Penalty, compare
from tests.helpers.cases import assert_close, design_of, random_table
from tests.helpers.direct import spline_matrix
from tests.helpers.frailty import quiet

TABLE = random_table(5, 1_500).filter(pl.col("time") <= 12)
TERMS = "vary(flag, x, size = 5) + vary(group, size = 4) + s(age) + sex * log(x) + ward + offset(offset)"


def fitted(terms, table=TABLE, penalty=None, **arguments):
    return quiet(
        Model.from_formula(f"Surv(time, event) ~ {terms}", causes=[1], **arguments).fit, table, penalty
    )


@pytest.fixture(scope="module", params=[(None, None), ("auto", None), ("auto", "patient")], ids=str)
def fit(request):
    return fitted(TERMS, penalty=request.param[0], cluster=request.param[1], background=False)


def row(fit, name, time=0.0, modifier=0.0):
    """The mean of a term's basis over all pairs of these points, among all the parameters."""
    design = design_of(fit)
    term, found = design.term(name), np.zeros(design.size)
    along, across = (
        spline_matrix(basis, np.atleast_1d(points)).mean(axis=0)
        for basis, points in ((term.time_basis, time), (term.modifier_basis, modifier))
    )
    found[design.slices[term.name]] = np.kron(across[term.omitted :], along)
    return found


def assert_is(table, fit, *rows, shift=0.0, tolerance=1e-9):
    rows = np.array(rows)
    estimate, se = rows @ fit[1].params + shift, np.sqrt((rows @ fit[1].covariance * rows).sum(axis=1))
    assert_close(
        table["estimate", "se", "upper"].to_numpy(),
        np.c_[estimate, se, estimate + 1.959963985 * se],
        tolerance,
    )
    if "p" in table.columns:
        np.testing.assert_allclose(table["p"], chi2.sf((estimate / se) ** 2, 1), rtol=1e3 * tolerance)


def middles(low, high):
    return low + (high - low) * (np.arange(4_000) + 0.5) / 4_000


@pytest.mark.parametrize("place", [{"time": 2}, {"modifier": 1}, {"time": 2, "modifier": 1}])
def test_differences_between_places(place, fit):
    found = fit.surface("flag", [3, 8], 4, relative_to=place)
    assert_is(
        found,
        fit,
        *(
            row(fit, "flag", each, 4) - row(fit, "flag", **{"time": each, "modifier": 4} | place)
            for each in (3, 8)
        ),
    )
    band = fit.surface("flag", [2, 3, 8], [1, 4], band="simultaneous", relative_to=place)
    assert band["se"][0] == 0 and (band["upper"] - band["estimate"] >= 2 * band["se"]).all()


def test_a_smooth_against_a_value_and_by_default_against_the_median(fit, tmp_path):
    found = fit.surface("age", modifier=80, relative_to={"modifier": 60})
    assert_is(found, fit, row(fit, "age", modifier=80) - row(fit, "age", modifier=60))
    median = TABLE["age"].quantile(0.5, "lower")
    ax = fit.plot("age", ax=Figure().add_subplot(), modifier=[median, 80])
    assert_close(
        ax.lines[0].get_ydata(),
        fit.surface("age", None, [median, 80], relative_to={"modifier": median})["estimate"],
    )
    assert (
        f"against age {median:.4g}" in ax.get_title().replace("\n", " ")
        and f"against {median:.4g}" in fit.summary()
    )


def test_means_over_windows(fit):
    first = row(fit, "flag", middles(1, 7), middles(1, 2))
    assert_is(fit.average("flag", (0, 7), (1, 2)), fit, first, tolerance=1e-6)
    found = fit.average("flag", (0, 7), (1, 2), relative_to={"modifier": (3, 4.5)})
    assert_is(found, fit, first - row(fit, "flag", middles(1, 7), middles(3, 4.5)), tolerance=1e-6)
    assert_is(fit.average("flag", 3, (2, 2)), fit, row(fit, "flag", 3, 2))
    assert_is(fit.average("group[b]"), fit, row(fit, "group[b]", middles(1, 12)), tolerance=1e-6)


def test_contrasts(fit):
    def unit(name):
        return np.array(fit[1].names) == name

    found = fit.contrast({"age": 70}, {"age": 60})
    assert found["time"].to_list() == [None]
    assert_is(found, fit, row(fit, "age", modifier=70) - row(fit, "age", modifier=60))
    a, b = {"flag": 1, "x": 3, "sex": "m", "offset": 0.5}, {"flag": 1, "x": 1.5, "sex": "f", "offset": 0}
    fixed = unit("sex[m]") + np.log(2) * unit("log(x)") + np.log(3) * unit("sex[m]:log(x)")
    rows = (fixed + row(fit, "flag", each, 3) - row(fit, "flag", each, 1.5) for each in (2, 6))
    assert_is(fit.contrast(a, b, [2, 6]), fit, *rows, shift=0.5)
    assert_is(
        fit.contrast({"group": "c"}, {"group": "b"}, 4),
        fit,
        row(fit, "group[c]", 4) - row(fit, "group[b]", 4),
    )
    assert quiet(fit.contrast, {"group": "c"}, {"group": "a"})["time"].equals(fit.surface("group[c]")["time"])


def test_whole_terms(fit):
    found = {term: values for _, term, *values in fit.anova().rows()}
    assert list(found) == ["flag", "group", "s(age)", "sex", "log(x)", "ward", "sex:log(x)"]
    own = np.char.startswith(fit[1].names, "ward")
    statistic = fit[1].params[own] @ np.linalg.solve(fit[1].covariance[np.ix_(own, own)], fit[1].params[own])
    assert_close(found["ward"], [statistic, 6, chi2.sf(statistic, 6)])
    assert found["sex"][2] == pytest.approx(fit.coefficients().filter(term="sex[m]")["p"].item())
    for name in ("flag", "s(age)"):
        assert_close(
            found[name], fit.tests().filter(term=name, hypothesis="zero")["statistic", "df", "p"].row(0), 1e-7
        )
    assert found["group"][1] == 8


def test_a_varying_factors_test_holds_its_level_and_finds_an_effect():
    p = [fitted("vary(group)", random_table(seed, 400), "auto").anova()["p"].item() for seed in range(40)]
    assert 0.3 < np.mean(p) < 0.7 and sum(each < 0.05 for each in p) <= 6
    table = random_table(5, 3_000).with_columns(
        group=pl.when(pl.col("z") > 0.5).then(pl.lit("c")).otherwise("group")
    )
    assert fitted("vary(group)", table, "auto").anova()["p"].item() < 0.01


def test_the_overall_test_of_proportional_hazards_is_the_peers():
    from survival import r_api

    table = TABLE.with_columns(event=(pl.col("event") == 1).cast(int))
    theirs = r_api.cox_zph(
        r_api.coxph("Surv(time, event) ~ z + group + age", table.to_dict(as_series=False), ties="breslow")
    )
    ours = fitted("z + group + age", table).proportional_hazards(table, overall=True)
    assert ours["term"].to_list() == ["z", "group", "age", "overall"] and ours["df"][-1] == 4
    assert ours["statistic"][-1] == pytest.approx(theirs.table[-1]["chisq"], rel=1e-6)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda fit: fit.surface("age", relative_to={"time": 1}), "does not vary along the time axis"),
        (lambda fit: fit.surface("flag", relative_to=1), "relative_to maps"),
        (lambda fit: fit.surface("flag", relative_to={"time": [1, 2]}), "one point"),
        (lambda fit: fit.surface("flag", relative_to={"modifier": 9}), "outside the fitted range"),
        (lambda fit: fit.average("flag", (7, 2)), "lower end to its upper"),
        (lambda fit: fit.average("flag", (1, 2, 3)), "must be a window"),
        (lambda fit: fit.average("flag", (1, 99)), "outside the fitted range"),
        (lambda fit: fit.average("sex[m]"), "is a fixed term"),
        (lambda fit: fit.contrast({"sex": "m"}, {"sex": "f"}), "depends on 'x'"),
        (
            lambda fit: fit.contrast({"age": 70, "sex": "m"}, {"age": 60}),
            "Only one of the settings gives 'sex'",
        ),
        (lambda fit: fit.contrast({"agee": 70}, {"agee": 60}), "Did you mean 'age'"),
        (lambda fit: fit.contrast({"age": [70, 80]}, {"age": 60}), "one value each"),
        (lambda fit: fit.contrast({"age": None}, {"age": 60}), "missing value"),
        (lambda fit: fit.contrast({"age": 200}, {"age": 60}), "outside the fitted range"),
        (lambda fit: fit.contrast({"ward": "x"}, {"ward": "a"}), "levels that were not fitted"),
    ],
)
def test_faulty_questions(ask, message, fit):
    with pytest.raises(ValueError, match=message):
        ask(fit)


def test_questions_about_an_empty_corner_are_a_warning():
    fit = fitted("vary(flag, x) + strata(site)", TABLE.filter(pl.col("time") < 13 - 2 * pl.col("x")), "auto")
    assert not fit.surface("flag", 2, 1, relative_to={"time": 10, "modifier": 4.5})["supported"].item()
    with pytest.warns(FitWarning, match="too few were at risk"):
        fit.average("flag", (8, 11), (3, 4.5))
    with pytest.warns(FitWarning, match="Too few were at risk"):
        fit.contrast({"flag": 1, "x": 4.5}, {"flag": 0, "x": 4.5}, 10)
    with pytest.raises(ModelError, match="differ in 'site'"):
        fit.contrast({"site": 1}, {"site": 2})


@pytest.mark.parametrize(
    ("smaller", "larger", "df"),
    [
        ("1", "z + group", 3),
        ("z + sex", "z + sex * group", 4),
        ("z", "z:sex", 1),
        ("site", "factor(site)", 1),
        ("age", "s(age, 5)", 3),
        ("flag", "vary(flag, size = 4)", 3),
        ("vary(flag, size = 4)", "vary(flag, x, time_knots = 5, modifier_size = 4)", 16),
        ("offset(z)", "z", 1),
        ("z + frailty(ward)", "z + age + frailty(ward)", 1),
    ],
)
def test_nested_fits_are_tested(smaller, larger, df):
    fits = fitted(smaller), fitted(larger, TABLE.reverse())
    statistic = 2 * (fits[1].statistics()["loglik"] - fits[0].statistics()["loglik"]).item()
    assert_close(
        compare(*fits).drop("cause").row(0), [statistic, df, chi2.sf(statistic, df), 2 * df - statistic]
    )


@pytest.mark.parametrize(
    ("smaller", "larger", "options", "reason"),
    [
        ("z", "age + x", {}, "does not contain 'z'"),
        ("z + x", "z", {}, "Give the smaller fit first"),
        ("z", "z:x + x", {}, "does not contain 'z'"),
        ("factor(site)", "site + z + x", {}, "does not contain 'factor\\(site\\)'"),
        ("s(x, 5)", "s(x, 6)", {}, "does not contain 's\\(x\\)'"),
        ("s(x)", "vary(flag, x)", {}, "does not contain 's\\(x\\)'"),
        ("flag", "vary(flag)", {"penalty": Penalty(1, 1)}, "under a penalty"),
        ("z", "z + x", {"cluster": "patient"}, "not independent"),
        ("z", "z + frailty(ward)", {}, "frailties differ"),
        ("z", "z + x + offset(offset)", {}, "offsets differ"),
    ],
)
def test_other_fits_get_only_the_aic(smaller, larger, options, reason):
    fits = fitted(smaller, **options), fitted(larger, **options)
    with pytest.warns(FitWarning, match=reason):
        found = compare(*fits).row(0)
    assert found == (
        1,
        None,
        None,
        None,
        fits[1].statistics()["aic"].item() - fits[0].statistics()["aic"].item(),
    )


def test_fits_of_different_rows_are_refused():
    smaller = fitted("z", TABLE.head(800))
    for larger, message in (
        (fitted("z + x", TABLE.head(799)), "different rows"),
        (fitted("z + x", TABLE.head(800).with_columns(pl.col("time").reverse())), "different rows"),
        (fitted("z + x", TABLE.head(800).with_columns(z=TABLE["z"].tail(800))), "different rows"),
        (fitted("z + x + strata(site)", TABLE.head(800)), "differ in their strata"),
        (fitted("z + x", TABLE.head(800), ties="efron"), "differ in their ties"),
        (smaller.model, "takes two fits"),
    ):
        with pytest.raises(ModelError, match=message):
            compare(smaller, larger)
