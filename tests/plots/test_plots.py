import io
import re
from datetime import date

import numpy as np
import polars as pl
import pytest
from matplotlib import dates, pyplot
from matplotlib.figure import Figure
from scipy import stats

import bvcr
from bvcr import plots, simulate

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning", "error::RuntimeWarning")

OUTCOME = {"time": "days", "event": "outcome", "censored": "none"}


def blank(projection=None):
    return Figure(layout="constrained").add_subplot(projection=projection)


def render(ax):
    ax.figure.savefig(io.BytesIO(), format="png", dpi=40)
    return ax


def curves(ax):
    return {
        line.get_label(): line.get_xydata() for line in ax.lines if not line.get_label().startswith("_child")
    }


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def ribbon_at(ax, index, x):
    points = np.vstack([path.vertices for path in ax.collections[index].get_paths()])
    heights = points[np.isclose(points[:, 0], x), 1]
    return heights.min(), heights.max()


@pytest.fixture(scope="module")
def stays():
    return simulate.readmission(30_000)


@pytest.fixture(scope="module")
def fit(stays):
    varying = ["covid", bvcr.Varying("diabetes"), bvcr.Varying("copd", "bmi", None)]
    fixed = ["race", "albumin", bvcr.Smooth("age")]
    model = bvcr.Model(**OUTCOME, varying=varying, modifier="discharge_date", fixed=fixed)
    return model.fit(stays, bvcr.Penalty(2, 2))


@pytest.mark.parametrize(("scale", "shown"), [("log", np.array), ("hazard_ratio", np.exp)])
def test_time_curves_are_the_surface(fit, scale, shown):
    points = {
        "time": [1, 7, 30],
        "modifier": ["2020-04-01", "2020-08-01"],
        "level": 0.8,
        "band": "simultaneous",
    }
    given = blank()
    ax = fit.plot("covid", "time", cause="readmission", ax=given, scale=scale, **points)
    table = fit.surface("covid", **points).filter(cause="readmission", modifier=date(2020, 8, 1))
    assert ax is given and legend(ax) == points["modifier"] and "readmission" in ax.get_title()
    np.testing.assert_allclose(curves(ax)["2020-08-01"].T, [[1, 7, 30], shown(table["estimate"].to_numpy())])
    np.testing.assert_allclose(ribbon_at(ax, 1, 7), shown(table.select("lower", "upper").row(1)))


def test_modifier_curves_lie_on_real_dates(fit):
    ax = fit.plot("covid", "modifier", ax=blank(), time=7)
    x, y = curves(ax)["7"][-1]
    assert dates.num2date(x).date() == date(2020, 10, 31)
    assert y == pytest.approx(fit.surface("covid", 7, "2020-10-31")["estimate"][0])
    assert "Jul" in [label.get_text() for label in render(ax).get_xticklabels()]


def test_the_contour_is_centred_and_dotted_where_the_interval_excludes_zero(fit):
    points = {"time": range(1, 31), "modifier": [date(2020, month, 1) for month in range(1, 11)]}
    ax = fit.plot("covid", cause="readmission", ax=blank(), **points)
    table = fit.surface("covid", **points).filter(pl.col("lower") * pl.col("upper") > 0, cause="readmission")
    dots = {(x, dates.num2date(y).date()) for x, y in ax.collections[-1].get_offsets().tolist()}
    assert 0 < len(dots) < 300 and dots == set(table.select("time", "modifier").iter_rows())
    filled = ax.collections[0]
    assert filled.norm(0) == 0.5
    heights = np.vstack([path.vertices for path in filled.get_paths()])[:, 1]
    assert (heights.min(), heights.max()) == ax.get_ylim()


@pytest.mark.parametrize(
    ("term", "label"),
    [(None, "days"), ("diabetes", "days"), ("copd", "bmi"), ("age", "age"), ("race", "hazard ratio")],
)
def test_each_term_has_a_default_kind(fit, term, label):
    ax = render(fit.plot(term))
    pyplot.close(ax.figure)
    assert label in ax.get_xlabel() and "death" in ax.get_title()


def test_three_dimensions(fit):
    ax = render(fit.plot("covid", "surface", ax=blank("3d"), scale="hazard_ratio"))
    ratios = [float(label.get_text()) for label in ax.get_zticklabels()]
    np.testing.assert_allclose(np.exp(ax.get_zticks()), ratios)
    assert 1 in ratios and len(ax.collections) == 1


def test_what_is_not_identified_stays_blank_and_thin_data_fade(stays):
    early = stays.with_columns(covid=pl.col("covid") * (pl.col("discharge_date") < date(2020, 5, 1)))
    model = bvcr.Model(
        **OUTCOME, causes=["readmission", "other"], varying=["covid"], modifier="discharge_date"
    )
    fit = model.fit(early, None)
    heights = curves(fit.plot(kind="modifier", ax=blank(), time=5))["5"][:, 1]
    assert np.isfinite(heights[0]) and np.isnan(heights[-1])
    ax = fit.plot(ax=blank())
    top = max(path.vertices[:, 1].max(initial=0) for path in ax.collections[0].get_paths())
    assert top < dates.date2num(date(2020, 7, 1)) and "Thin data" in legend(ax)
    for kind in ("time", "contour", "surface"):
        ax = fit.plot(
            kind=kind, cause="other", ax=blank("3d" * (kind == "surface") or None), scale="hazard_ratio"
        )
        assert [text.get_text() for text in render(ax).texts] == ["Not determined by the data"]


def test_forest(fit):
    ax = fit.plot(kind="forest", cause="readmission", ax=blank(), scale="hazard_ratio", level=0.9)
    table = fit.coefficients(0.9).filter(cause="readmission")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["race[Asian]", *table["term"]]
    reference, *numbers = (each.get_text() for each in ax.texts)
    assert reference == "1 (reference)"
    shown = [list(map(float, re.findall(r"[\d.]+", each))) for each in numbers]
    np.testing.assert_allclose(shown, table.select("hazard_ratio", "ratio_lower", "ratio_upper"), atol=0.005)
    np.testing.assert_allclose(ax.lines[0].get_xdata(), table["hazard_ratio"])
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    np.testing.assert_allclose(np.log(ends), table.select("lower", "upper"))


@pytest.mark.parametrize("modifier", [None, "discharge_date"])
def test_tuning_rings_the_least_criterion(stays, modifier):
    grid = [
        bvcr.Penalty(time, across) for time in (0.1, 3, np.inf) for across in (1, 9)[: 1 + bool(modifier)]
    ]
    model = bvcr.Model(**OUTCOME, causes=["death"], varying=["covid"], modifier=modifier)
    fit = model.fit(stays, bvcr.CrossValidation("gcv", grid=grid))
    ax, table = render(fit.plot(kind="tuning", ax=blank())), fit.tuning()
    *lines, ring = curves(ax).values()
    np.testing.assert_allclose(
        np.sort(np.vstack(lines)[:, 1]), np.sort(table["criterion"] - table["criterion"].min())
    )
    assert float(ax.get_xticklabels()[int(ring[0, 0])].get_text()) == table.filter("chosen")["time"].item()
    assert curves(model.fit(stays).plot(kind="tuning", ax=blank()))["chosen"][0, 1] == 0


def test_incidence_of_rows_and_of_settings(fit, stays):
    ax = render(fit.plot(kind="incidence", data=stays.head(2), cause="readmission", ax=blank()))
    table = fit.predict(stays.head(2), range(31)).filter(cause="readmission", row=1)
    np.testing.assert_allclose(curves(ax)["1"], table.select("time", "incidence"))
    asked = {"data": stays.head(200), "set": {"covid": [0, 1]}, "times": [7, 30]}
    ax = render(fit.plot(kind="incidence", ax=blank(), **asked))
    table = fit.standardize(**asked).filter(cause="death", kind="average", covid=1)
    assert legend(ax) == ["0", "1"]
    np.testing.assert_allclose(curves(ax)["1"], table.select("time", "incidence"))
    np.testing.assert_allclose(ribbon_at(ax, 1, 30), table.select("lower", "upper").row(1))
    with pytest.raises(bvcr.ModelError, match="set="):
        fit.plot(kind="incidence", data=stays)


def test_funnel_limits_part_the_groups_as_their_p_values_do(fit, stays):
    ax = render(fit.plot(kind="funnel", data=stays, by="facility", cause="readmission", ax=blank()))
    assert ax.get_title() == "Observed and expected events of readmission"
    table = fit.profile(stays, "facility").filter(cause="readmission")
    _, inside, pinned, outside, _, _, upper, lower = (line.get_xydata() for line in ax.lines[:8])
    flagged = table.filter(pl.col("p") < 0.05)
    assert len(pinned) + len(outside) == flagged.height
    np.testing.assert_allclose(
        outside, flagged.filter(pl.col("ratio") <= ax.get_ylim()[1]).select("expected", "ratio")
    )
    for (expected, ratio), beyond in ((inside.T, False), (outside.T, True)):
        low = np.interp(expected, *lower.T, left=-1)
        assert (((ratio > np.interp(expected, *upper.T)) | (ratio < low)) == beyond).mean() > 0.99
    masked = fit.plot(kind="funnel", data=stays, by="facility", cause="readmission", min_cell=11, ax=blank())
    observed = np.vstack([line.get_xydata() for line in masked.lines[1:4:2]]).prod(axis=1).round()
    assert len(observed) and not ((observed > 0) & (observed < 11)).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "countour"}, "Did you mean 'contour'"),
        ({"term": "covd"}, "Did you mean 'covid'"),
        ({"term": "forest"}, "Did you mean kind='forest'"),
        ({"cause": "deaths"}, "Did you mean 'death'"),
        ({"levle": 0.9}, "Did you mean 'level'"),
        ({"scale": "hazard"}, "Did you mean 'hazard_ratio'"),
        ({"term": "diabetes", "kind": "contour"}, "Use kind='time'"),
        ({"term": "albumin", "kind": "time"}, "Use kind='forest'"),
        ({"term": "covid", "kind": "forest"}, "no fixed term 'covid'"),
        ({"term": "covid", "kind": "tuning"}, "name none"),
        ({"kind": "tuning"}, "No penalty was tuned"),
        ({"kind": "funnel"}, "data="),
        ({"time": 7}, "two or more points"),
        ({"kind": "modifier", "time": range(1, 31)}, "At most 12 curves"),
        ({"kind": "time", "modifier": "2021-01-01"}, "outside the fitted range"),
        ({"kind": "surface", "ax": blank()}, "projection='3d'"),
        ({"ax": [1]}, "one matplotlib Axes"),
    ],
)
def test_refusals_name_the_fix_and_leave_no_figure(fit, arguments, message):
    before = pyplot.get_fignums()
    with pytest.raises(bvcr.ModelError, match=message):
        fit.plot(**arguments)
    assert pyplot.get_fignums() == before


def test_labels_are_literal(stays):
    odd = "_$\\bad{$"
    data = stays.with_columns(
        pl.col("outcome").replace("death", odd), sex=odd + pl.col("sex").cast(pl.String)
    )
    data = data.rename({"discharge_date": odd, "days": f"t{odd}"})
    model = bvcr.Model(
        time=f"t{odd}", event="outcome", censored="none", varying=["sex"], modifier=odd, fixed=["race"]
    )
    fit = model.fit(data.with_columns(race="sex"), bvcr.Penalty())
    for kind in ("time", "modifier", "contour", "surface", "forest"):
        assert odd in render(fit.plot(kind=kind, ax=blank("3d" * (kind == "surface") or None))).get_title()
    assert legend(render(plots.rates(model, data, "sex", ax=blank()))) == [f"{odd}Female", f"{odd}Male"]


FEW = pl.DataFrame(
    {
        "entry": [0, 0, 1, 2, 0, 5],
        "days": [1, 2, 3, 3, 3, 6],
        "outcome": ["a", "b", "a", "none", "a", "a"],
        "weight": [1, 2, 3, 1, 1, 2],
        "group": ["x", "x", "x", "x", "y", "x"],
        "date": [date(2020, 1, day) for day in (1, 2, 3, 9, 1, 9)],
    }
)
LATE = bvcr.Model(**OUTCOME, entry="entry", weights="weight", fixed=["absent"])


def test_daily_hazards_by_hand():
    ax = plots.hazards(LATE, FEW, "group", ax=blank())
    np.testing.assert_allclose(curves(ax)["x"].T, [range(1, 7), [1 / 3, 0, 3 / 4, np.nan, np.nan, 2 / 2]])
    np.testing.assert_allclose(curves(ax)["y"][:3, 1], [0, 0, 1])
    np.testing.assert_allclose(ribbon_at(ax, 0, 3), stats.chi2.ppf([0.025, 0.975], [6, 8]) / 2 / 4)
    assert curves(plots.hazards(LATE, FEW, cause="b", ax=blank()))["All"][1, 1] == pytest.approx(2 / 6)


def test_day_zero_is_a_day_at_risk():
    data = pl.DataFrame({"days": [0, 0, 1, 1], "outcome": ["a", "none", "a", "none"]})
    assert curves(plots.hazards(bvcr.Model(**OUTCOME), data, ax=blank()))["All"].tolist() == [
        [0, 0.25],
        [1, 0.5],
    ]


def test_wider_intervals_divide_by_the_time_at_risk():
    entry, stay, weight = np.random.default_rng(0).exponential(size=(3, 500))
    time = entry + stay
    data = pl.DataFrame({"entry": entry, "days": time, "weight": weight, "outcome": ["a", "none"] * 250})
    for middle, rate in curves(plots.hazards(LATE, data, width=0.7, ax=blank()))["All"][:8]:
        left, right = middle - 0.35, middle + 0.35
        events = weight[::2] @ ((time > left) & (time <= right))[::2]
        assert rate == pytest.approx(events / (weight @ (time.clip(left, right) - entry.clip(left, right))))


def test_rolling_rates_by_hand(tmp_path):
    FEW.write_csv(tmp_path / "few.csv")
    x, y = curves(plots.rates(LATE, tmp_path / "few.csv", "group", date="date", window=3, ax=blank()))["x"].T
    assert [each.day for each in dates.num2date(x)] == [1, 2, 3, 9]
    np.testing.assert_allclose(y, [1 / (1 + 4), 4 / (1 + 4 + 6), 3 / (4 + 6), 2 / (1 + 2)])


def test_the_first_look_reports_dropped_rows_and_refuses_bad_input(stays):
    with pytest.warns(bvcr.FitWarning, match="Dropped 1 of 6"):
        plots.hazards(LATE, FEW.with_columns(pl.col("group").replace("y", None)), "group", ax=blank())
    with pytest.raises(bvcr.DataError, match="'age' has .* values"):
        plots.hazards(bvcr.Model(**OUTCOME), stays, "age")
    with pytest.raises(bvcr.DataError, match="negative"):
        plots.hazards(LATE, FEW.with_columns(weight=-1))
    with pytest.raises(bvcr.DataError, match="no rows"):
        plots.hazards(LATE, FEW.clear())
    with pytest.raises(bvcr.ModelError, match="date="):
        plots.rates(LATE, FEW)
    with pytest.raises(bvcr.ModelError, match="window must be a positive number"):
        plots.rates(LATE, FEW, date="date", window=0)
    with pytest.raises(bvcr.ModelError, match="larger one"):
        plots.hazards(LATE, FEW, width=1e-9)


def test_limits_give_two_maps_the_same_colours(fit):
    maps = [fit.plot(cause=cause, ax=blank(), scale="hazard_ratio", limits=(0.5, 6)) for cause in fit.causes]
    first, second = (ax.collections[0] for ax in maps)
    np.testing.assert_array_equal(first.levels, second.levels)
    assert first.levels[0] <= np.log(0.5) and first.levels[-1] >= np.log(6)
    np.testing.assert_array_equal(first.to_rgba(np.log([0.6, 2])), second.to_rgba(np.log([0.6, 2])))
    for wrong in [(0, 2), (2, 1), 3, ("a", "b")]:
        with pytest.raises(bvcr.ModelError, match="limits"):
            fit.plot(ax=blank(), scale="hazard_ratio", limits=wrong)


@pytest.mark.parametrize("rows, fewest, most", [(400, 3, 6), (30_000, 30, 30)])
def test_crude_hazards_have_only_as_many_points_as_the_events_bear(stays, rows, fewest, most):
    ax = plots.hazards(bvcr.Model(**OUTCOME), stays.head(rows), "sex", cause="readmission", ax=blank())
    assert all(fewest <= len(points) <= most for points in curves(ax).values())


@pytest.mark.parametrize("dpi", [72, 100])
def test_frailties_without_variance_lie_in_the_middle(dpi):
    data = bvcr.simulate.readmission(2_000).with_columns(site=pl.int_range(pl.len()) % 5)
    model = bvcr.Model(time="days", event="outcome", censored="none", frailty=bvcr.Frailty("site", 0.0))
    ax = model.fit(data).plot(kind="caterpillar", scale="hazard_ratio", ax=Figure(dpi=dpi).add_subplot())
    assert ax.get_ylim()[0] < 0.5 and ax.get_ylim()[1] > 2
