"""A term with no estimate has no p-value, whatever the penalty and the method."""

import polars as pl
import pytest

from bvcr import CrossValidation, Model, Penalty, Smooth, Varying
from bvcr.results.hypotheses import METHODS
from tests.helpers.cases import SMALL, random_table

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")

TABLE = random_table(4, rows=500).with_columns(pl.col("time").clip(upper_bound=10))
EVENT, FLAG = pl.col("event") == 1, pl.col("flag") == 1
PENALTIES = ["auto", None, Penalty(1, 1), CrossValidation("gcv", grid=[Penalty(0.5, 0.5), Penalty(3, 3)])]
# The column `bad`, and the term that it leaves without an estimate.
EXPOSURES = {
    "no exposed events": (FLAG & ~EVENT, "bad"),
    "all events exposed": (FLAG | EVENT, "bad"),
    "nobody exposed": (pl.lit(0), "bad"),
    "everybody exposed": (pl.lit(1), "bad"),
    "constant in each stratum": (pl.col("site") % 2, "bad"),
    "a copy": (2 * pl.col("z"), "bad"),
    "a level without events": (pl.when(FLAG & ~EVENT).then(pl.lit("x")).otherwise("sex"), "bad[x]"),
}


def assert_only_this_is_untested(fit, term):
    assert fit.surface(term)["estimate"].is_null().all()
    for method in METHODS:
        table = fit.tests(method)
        assert set(table.filter(term=term).select("statistic", "df", "p").rows()) == {(None, 0, None)}
        assert table.filter(term="z")["p"].null_count() == 0


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("modifier", ["x", None])
@pytest.mark.parametrize("case", EXPOSURES)
def test_an_exposure_without_an_estimate(case, modifier, penalty):
    column, term = EXPOSURES[case]
    varying = [Varying(name, modifier, SMALL, SMALL) for name in ("z", "bad")]
    model = Model(time="time", event="event", causes=[1], varying=varying, strata="site")
    assert_only_this_is_untested(model.fit(TABLE.with_columns(bad=column), penalty), term)


@pytest.mark.parametrize("penalty", PENALTIES)
@pytest.mark.parametrize("column", [pl.col("site") * 1.5, pl.lit(2.0)])
def test_a_smooth_without_an_estimate(column, penalty):
    fixed = [Smooth("bad", SMALL)]
    model = Model(time="time", event="event", causes=[1], varying=["z"], fixed=fixed, strata="site")
    fit = model.fit(TABLE.with_columns(bad=column), penalty)
    for method in METHODS:
        assert fit.tests(method).filter(term="s(bad)")["p"].to_list() == [None]


@pytest.mark.parametrize("penalty", PENALTIES)
def test_a_cause_without_events(penalty):
    model = Model(time="time", event="event", causes=[1, 3], varying=["z"], fixed=["age", Smooth("x", SMALL)])
    fit = model.fit(TABLE, penalty)
    for table in (fit.coefficients(), *map(fit.tests, METHODS)):
        assert table["p"].is_null().to_list() == (table["cause"] == 3).to_list()
