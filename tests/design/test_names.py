"""Terms keep apart whatever their columns are called, and nothing in a model is ignored in silence."""

import polars as pl
import pytest

from bvcr import FitWarning, Penalty, Smooth, Spline, Varying
from tests.helpers.cases import assert_close
from tests.helpers.simple import cohort, fit, model

pytestmark = pytest.mark.filterwarnings("error::bvcr.FitWarning")
TABLE = cohort().with_columns(k=pl.format("level{}", "g"), w=pl.col("g") + 0.5, people=pl.col("id") + 500)
LINE = Spline(2, 1)


@pytest.mark.parametrize("name", ["k[level1]", "s(age)", "z (fixed)", "z[0,1]"])
def test_a_column_named_like_a_term_is_a_term_of_its_own(name):
    settings = {"varying": ["z"], "time_spline": Spline(3, 1)}
    before = ["k", Smooth("age", LINE), "z"]
    with pytest.warns(FitWarning) as caught:
        result = model(fixed=[*before, name], **settings).fit(TABLE.rename({"x": name}), Penalty())
    assert any("Two terms would be called" in str(each.message) for each in caught)
    expected = fit(TABLE, Penalty(), fixed=[*before, "x"], **settings)
    assert len(set(result[1].names)) == len(result[1].names)
    assert_close(result.coefficients()["estimate"][-1], expected.coefficients()["estimate"][-1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"varying": [Varying("z")], "modifier": "age"}, "The modifier 'age' is used by no term"),
        (
            {"varying": [Varying("z", "x")], "modifier": "age", "background": False},
            "The modifier 'age' is used by no term",
        ),
        ({"varying": [Varying("z")], "time_spline": LINE}, "time_spline is used by no term"),
        ({"varying": ["z"], "modifier_spline": LINE}, "modifier_spline is used by no term"),
        ({"varying": [Varying("z", modifier_spline=LINE)]}, "modifier_spline of 'z' is not used"),
        ({"weights": "w"}, "not whole numbers"),
        ({"weights": "people"}, "are all large"),
    ],
)
def test_what_may_mislead_is_reported(settings, message):
    with pytest.warns(FitWarning, match=message):
        model(**settings).fit(TABLE, Penalty(5, 5))


def test_arguments_that_are_used_are_not_reported():
    for settings in (
        {"varying": [Varying("z", "age")], "modifier": "age"},
        {"weights": "w", "cluster": "id"},
        {"weights": "copies"},
    ):
        assert (
            not model(**settings)
            .fit(TABLE.with_columns(copies=(pl.col("g") + 1) * 0.1 * 10), Penalty(5, 5))
            .warnings
        )
