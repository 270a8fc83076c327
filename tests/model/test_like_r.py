"""Formulas mean what they mean in R. fixtures/r_formulas.R made the results that they are held against."""

import re
import warnings
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import bvcr
from bvcr import FitWarning, Model, ModelError
from bvcr.model.model import columns_of
from tests.helpers.results import quiet_fit

FIXTURES = Path(__file__).parent / "fixtures"
ROWS = pl.read_csv(FIXTURES / "r_rows.csv")
IN_R = pl.read_csv(FIXTURES / "r_formulas.tsv", separator="\t")


def of(terms, outcome="Surv(t, e)", **arguments):
    return Model.from_formula(f"{outcome} ~ {terms}", **arguments)


def accepted(table):
    """Each line with its model, but for those in which R drops terms for lack of any to cross them with."""
    for line in table.iter_rows(named=True):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", FitWarning)
                model = of(line["formula"])
        except ModelError as error:
            assert "has no terms" in str(error) and re.search("1|-", line["formula"])
        else:
            yield line, model


def unordered(names):
    return [set(name.split(":")) for name in names]


def test_random_formulas_have_the_terms_of_r_in_its_order():
    found = list(accepted(IN_R))
    assert len(found) > 0.8 * IN_R.height
    for line, model in found:
        terms = [set(columns_of(each)) for each in model.fixed]
        assert terms == unordered((line["terms"] or "").split()), line["formula"]


def test_random_formulas_have_the_columns_and_likelihood_of_r():
    found = list(accepted(IN_R.drop_nulls("loglik")))
    assert len(found) > 50
    for line, model in found:
        fit = quiet_fit(model, ROWS)
        columns = unordered(re.sub(r"[][]", "", name) for name in fit[1].names)
        assert sorted(map(sorted, columns)) == sorted(map(sorted, unordered(line["columns"].split())))
        assert fit.statistics()["loglik"][0] == pytest.approx(line["loglik"], abs=1e-6), line["formula"]


@pytest.mark.parametrize("terms", ["x + age-group", "x * z + -x", "x - z + z", "vary(z) - z"])
def test_a_minus_that_removes_nothing_is_told(terms):
    with pytest.warns(FitWarning, match="removes nothing.*backticks"):
        of(terms)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "terms", ["x * z - x", "x - 1", "-1 + x", "`age-group`", "I(x - z)", "x * z - (x + g)"]
)
def test_any_other_minus_is_not(terms):
    assert of(terms).fixed


@pytest.mark.parametrize("name", ["k", "factor(k)"])
def test_a_reference_is_for_the_factor_and_leaves_the_number(name):
    rows = ROWS.with_columns(k=pl.int_range(ROWS.height) % 3)
    plain, moved = (quiet_fit(of("factor(k) + z + z:k", reference=each), rows) for each in ({}, {name: 2}))
    assert list(moved[1].names) == ["factor(k)[0]", "factor(k)[1]", "z", "z:k"]
    np.testing.assert_allclose(moved[1].params[2:], plain[1].params[2:], rtol=1e-7)


def test_the_event_may_be_a_factor():
    assert of("x", "Surv(t, factor(e))") == of("x")
    assert of("x", "Surv(s, t, event = factor(e == 1))") == of("x", "Surv(s, t, e == 1)")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("smaller", "larger"),
    [
        ("I(z>0)", "I(z > 0) + x"),
        ("I(exp(z)):g", "g:exp( z ) + x"),
        ("offset(z/2)", "offset(z / 2) + x"),
        ("offset(exp(z/9))", "exp(z / 9)"),
        ("s(z/2, 4, penalized = FALSE)", "s(z / 2, 4, penalized = FALSE) + x"),
    ],
)
def test_spelling_hides_no_nested_model(smaller, larger):
    fits = [quiet_fit(of(each), ROWS) for each in (smaller, larger)]
    first, second = (each.statistics()["loglik"][0] for each in fits)
    assert bvcr.compare(*fits).select("statistic", "df").row(0) == pytest.approx((2 * (second - first), 1))
