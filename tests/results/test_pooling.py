"""`bvcr.pool`."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import bvcr
from tests.helpers.cases import SMALL, random_table
from tests.helpers.risk_oracles import plain_model, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
TABLE = random_table(1, 300)
FILLED = [
    TABLE.with_columns(pl.col("z", "x") + np.random.default_rng(at).normal(0, 0.4, 300)) for at in range(4)
]
QUESTIONS = {
    "coefficients": lambda fit, rows: fit.coefficients(),
    "surface": lambda fit, rows: fit.surface("flag", [2, 5], [1, 3]),
    "average": lambda fit, rows: fit.average("flag", (2, 5), (1, 3)),
    "contrast": lambda fit, rows: fit.contrast({"z": 1}, {"z": 0}),
    "risks": lambda fit, rows: fit.standardize(rows, {"z": [0, 1]}, [0.5, 4], ratios=True, by="sex"),
    "lost": lambda fit, rows: fit.standardize(rows, {"z": [0, 1]}, [0, 4], measure="time_lost"),
}


@pytest.fixture(scope="module")
def answers():
    model = plain_model(varying=[bvcr.Varying("flag", "x", SMALL, SMALL)], fixed=["z", "sex"])
    fits = [quiet_fit(model, each, bvcr.Penalty(2, 2)) for each in FILLED]
    return {name: list(map(ask, fits, FILLED)) for name, ask in QUESTIONS.items()}


def rubin(estimates, se, complete=None):
    """The estimate, its error, its limits, df and the missing information, as Barnard and Rubin write them."""
    count, mean = len(estimates), np.mean(estimates, axis=0)
    within, between = np.mean(np.square(se), axis=0), (1 + 1 / count) * np.var(estimates, axis=0, ddof=1)
    rise, total = between / within, within + between
    df = (count - 1) * (1 + 1 / rise) ** 2
    if complete:
        observed = (complete + 1) / (complete + 3) * complete * within / total
        df = df * observed / (df + observed)
    reach = stats.t.ppf(0.975, df) * np.sqrt(total)
    return np.array(
        [mean, np.sqrt(total), mean - reach, mean + reach, df, (rise + 2 / (df + 3)) / (rise + 1)]
    )


def test_a_case_worked_on_paper():
    """The variance between is 1, so the total is 1 + 4/3, and df = 2 / (4/7)²."""
    got = bvcr.pool(
        pl.DataFrame({"term": ["a"], "estimate": [each], "se": [1.0]}) for each in (1.0, 2.0, 3.0)
    )
    assert got.row(0) == (
        "a",
        2,
        pytest.approx((7 / 3) ** 0.5),
        pytest.approx(6.125),
        pytest.approx(340 / 511),
    )


@pytest.mark.parametrize("complete", [None, 30])
@pytest.mark.parametrize("name", ["coefficients", "surface", "average", "contrast"])
def test_log_ratios_follow_the_rules(answers, name, complete):
    tables = answers[name]
    got = bvcr.pool(tables, complete_df=complete)
    assert got.columns == [*tables[0].columns, "df", "missing_information"]
    expected = rubin(*([each[column] for each in tables] for column in ("estimate", "se")), complete)
    np.testing.assert_allclose(
        got["estimate", "se", "lower", "upper", "df", "missing_information"], expected.T
    )
    if "p" in got:
        np.testing.assert_allclose(got["p"], 2 * stats.t.sf(abs(expected[0] / expected[1]), expected[4]))
    if name == "coefficients":
        np.testing.assert_allclose(
            got["hazard_ratio", "ratio_lower", "ratio_upper"], np.exp(expected[[0, 2, 3]]).T
        )


@pytest.mark.parametrize(
    "kind, forward, slope, back",
    [
        (
            "average",
            lambda p: np.log(-np.log(1 - p)),
            lambda p: (p - 1) * np.log(1 - p),
            lambda y: 1 - np.exp(-np.exp(y)),
        ),
        ("difference", np.array, np.ones_like, np.array),
        ("ratio", np.log, np.array, np.exp),
    ],
)
def test_risks_are_pooled_on_their_own_scales(answers, kind, forward, slope, back):
    values, se = np.transpose(
        [each.filter(kind=kind, time=4)["incidence", "se"] for each in answers["risks"]], (2, 0, 1)
    )
    expected = back(rubin(forward(values), se / slope(values))[[0, 2, 3]])
    got = bvcr.pool(answers["risks"]).filter(kind=kind, time=4)
    np.testing.assert_allclose(got["incidence", "lower", "upper"], expected.T, rtol=1e-7)


@pytest.mark.parametrize("name", QUESTIONS)
def test_copies_of_one_table_give_it_back(answers, name):
    """That includes the upper limit of a risk before any event."""
    got = bvcr.pool([answers[name][0]] * 3)
    assert_frame_equal(got.drop("df", "missing_information"), answers[name][0], rel_tol=1e-7)
    assert set(got["df"].drop_nulls()) == {np.inf} and set(got["missing_information"].drop_nulls()) == {0}


def test_what_does_not_line_up_is_refused_by_name(answers):
    first, second = answers["coefficients"][:2]
    surface = answers["surface"][0]
    for tables, words in [
        ([first], "at least two"),
        (first, "list of tables"),
        ([first, second.to_dicts()], r"tables\[1\] is a list"),
        ([first, first, second.filter(term="z")], r"tables\[2\].*'sex\[m\]' in 'term'"),
        ([first, second.reverse()], "its 'cause' is 2, not 1"),
        ([first, surface], "only one of them has the column"),
        ([surface, surface.with_columns(pl.col("modifier") + 0.1)], "'modifier'.*same points"),
        ([TABLE, TABLE], "takes the tables of"),
        ([bvcr.pool([first, second])] * 2, "pooled already"),
    ]:
        with pytest.raises(bvcr.ModelError, match=words):
            bvcr.pool(tables)


def test_a_line_that_one_fit_lacks_is_blank(answers):
    first, second = answers["coefficients"][:2]
    lacking = second.with_columns(pl.when(pl.col("term") != "z").then(pl.col("estimate", "se")))
    with pytest.warns(bvcr.FitWarning, match=r"2 lines \(see tables\[1\]\)"):
        assert bvcr.pool([first, lacking])["estimate"].is_null().to_list() == [True, False] * 2
