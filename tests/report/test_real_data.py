"""Reports of real cohorts, read as a reviewer would."""

import re

import polars as pl
import pytest
from matplotlib.figure import Figure
from survival import datasets

import bvcr
from bvcr.cli import main
from tests.helpers.page import written
from tests.helpers.results import quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
VETERAN = pl.DataFrame(datasets.load_veteran())


def fitted(formula, data, penalty=None, **options):
    return quiet_fit(bvcr.Model.from_formula(formula, **options), data, penalty)


def test_a_failure_of_proportional_hazards_comes_with_its_cure(tmp_path):
    fit = fitted("Surv(time, status) ~ trt + karno + age", VETERAN)
    page = written(fit, tmp_path, data=VETERAN, times=[30, 100])
    opening = page.text.partition("Standardized risks")[0]
    assert "They fail for karno" in opening and "write vary(karno)." in opening
    assert f"{fit.proportional_hazards(VETERAN).filter(term='karno')['statistic'].item():.2f}" in page.of(
        "td"
    )
    assert f"{100 * fit.standardize(VETERAN, {'trt': 1}, 100)['incidence'].item():.1f} (" in page.text
    assert "--times 30,100" in page.text
    cured = fitted("Surv(time, status) ~ trt + vary(karno) + age", VETERAN, "auto")
    assert "No term clearly departs" in written(cured, tmp_path, data=VETERAN).text
    for options, words in (({"times": 30}, "give data="), ({"times": 5_000, "data": VETERAN}, "outside")):
        with pytest.raises(bvcr.ModelError, match=words):
            written(fit, tmp_path, **options)


def test_times_beyond_follow_up_do_not_cost_the_command_its_fit(tmp_path, capsys):
    VETERAN.write_parquet(path := tmp_path / "rows.parquet")
    flags = ["--formula", "Surv(time, status) ~ trt", "--out", str(tmp_path), "--times", "5000"]
    assert main(["fit", str(path), *flags]) == 0
    assert (tmp_path / "fit.bvcr").exists() and "outside the fitted range" in capsys.readouterr().err


def test_an_exposure_that_starts_later_is_counted_by_current_status(tmp_path):
    """Stanford's heart transplants. R's pyears gives the same."""
    data = pl.DataFrame(datasets.load_heart())
    fit = fitted("Surv(start, stop, event) ~ transplant + age", data, id="id")
    page = written(fit, tmp_path, data=data)
    assert re.search(r"Person-time 31,954 5,955.5 25,998.5 Events event = 1 75 30 45", page.text)
    assert "Simon–Makuch" in page.text and "Aalen–Johansen estimates" not in page.text
    masked = bvcr.describe(fit.model, data, "transplant", min_cell=35)
    assert masked.filter(characteristic="Events, by current group").row(0)[3:5] == ("*", "*")


def test_on_a_scale_of_age_risks_start_where_enough_are_at_risk(tmp_path):
    data = pl.DataFrame(datasets.load_nafld1()).with_columns(exit=pl.col("age") + pl.col("futime") / 365.25)
    fit = fitted("Surv(age, exit, status) ~ male", data)
    page = written(fit, tmp_path, data=data, times=[19, 80])
    start = float(re.search(r"Risks start at (\d+)", page.text)[1])
    assert (
        min(data.filter(pl.col("age") <= start, pl.col("exit") > start)["male"].value_counts()["count"]) >= 50
    )
    risk = fit.standardize(data, {"male": 1}, 80, given=start)["incidence"].item()
    assert f"{100 * risk:.1f} (" in page.text and "Earlier times are left out" in page.text
    assert "Warnings" not in page.text and f"They start at {start:g}" in page.text
    followed = re.search(r"from entry median \(quartiles\) ([\d.]+)", page.text)[1]
    assert float(followed) == pytest.approx(data["futime"].median() / 365.25, abs=1e-3)


def test_no_label_shows_rounding_error_and_no_curve_lacks_data(tmp_path):
    data = pl.DataFrame(datasets.load_rotterdam()).with_columns(
        years=pl.col("dtime") / 365.25, dose=(0.1 + 0.2 * pl.col("hormon")).cast(pl.Float32)
    )
    fit = fitted(
        "Surv(years, death) ~ vary(chemo, age, knots = 'even') + s(nodes) + dose", data, bvcr.Penalty(9, 9)
    )
    page = written(fit, tmp_path, data=data, by="dose")
    assert "dose = 0.1" in page.of("th") and not re.search(r"\d\.\d{7}", " ".join([page.text, *page.figures]))
    assert "The hazard at each value of nodes, against 1." in page.text
    keys = fit.plot("chemo", "time", ax=Figure().add_subplot()).get_legend().get_texts()
    ages = [float(each.get_text()) for each in keys if each.get_text().isdigit()]
    assert len(ages) == 3 and fit.surface("chemo", 2, ages)["supported"].all()
