"""Search masked tables as a reviewer would: no difference of what is shown is a count of 1 to 10 people."""

import itertools
import re
from dataclasses import replace

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bvcr
from bvcr import Model
from bvcr.cli import main
from bvcr.observed.curves import figure_tables
from bvcr.observed.groups import read_groups
from bvcr.results.masking import hidden_groups, hidden_levels

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
MODEL = Model(time="time", event="event")


def small(counts):
    return [count for count in np.round(list(counts), 6) if 0 < abs(count) < 11]


def random_cohort(seed, censoring=0.0):
    """Without censoring before day 30, n × incidence is a count."""
    random = np.random.default_rng(seed)
    rows = int(random.integers(20, 600))
    time = random.geometric(random.uniform(0.02, 0.3), rows).astype(float)
    time -= random.random(rows) * (seed % 3 == 0)
    event = np.where(random.random(rows) < random.choice([0.01, 0.2, 0.5]), 2, 1)
    event = np.where((time > 30) | (random.random(rows) < censoring), 0, event)
    time[0], event[0] = 30, 0
    return pl.DataFrame(
        {"time": time.clip(max=30), "event": event, "patient": random.integers(rows // 3, size=rows)}
    )


def derived_counts(table, shown):
    """From the shown numbers and the totals alone: all differences within and between the running counts."""
    rows, lines = table.height, shown.drop_nulls("incidence")
    for (cause,), own in lines.group_by("cause"):
        running = [0, *(rows * own["incidence"]), table.filter(event=cause).height]
        yield from (a - b for a, b in itertools.combinations(running, 2))
    free = lines.group_by("time").agg(free=rows * (1 - pl.sum("incidence")))["free"]
    yield from (a - b for a, b in itertools.combinations([0, rows, *free, *shown["at_risk"].drop_nulls()], 2))


def test_no_small_count_follows_from_an_incidence_table():
    values = counts = 0
    for seed, times in itertools.product(range(24), (None, range(1, 31), (7, 14, 30))):
        table = random_cohort(seed)
        shown = bvcr.incidence(MODEL, table, times=times, min_cell=11)
        assert not small(derived_counts(table, shown)), (seed, times)
        if (whole := shown.drop_nulls()).height:
            exact = bvcr.incidence(MODEL, table, times=whole["time"].unique())
            assert_frame_equal(
                whole, exact.join(whole, on=["cause", "time"], how="semi", maintain_order="left")
            )
        values, counts = values + shown["incidence"].count(), counts + shown["at_risk"].count()
    assert values > 300 and counts > 150


def people_between_cuts(table, steps, counts):
    """For each outcome, the patients whose rows leave between two things that are shown."""
    before = [(time, 0) for time in counts.drop_nulls("at_risk")["time"]]
    after = [(time, 1) for time in steps.drop_nulls("incidence")["time"]]
    for (event,), own in table.group_by("event"):
        if own["patient"].n_unique() >= 11:
            cuts = before + after * bool(event)
            place = pl.Series([sum(cut < (time, 0.5) for cut in cuts) for time in own["time"]])
            yield from own.group_by(place).agg(pl.n_unique("patient"))["patient"]


def test_tables_and_figures_count_patients_and_censored_rows_too():
    model, drawn = replace(MODEL, cluster="patient"), 0
    for seed in range(16):
        table = random_cohort(seed, censoring=0.3)
        shown = bvcr.incidence(model, table, times=range(1, 31), min_cell=11)
        assert not small(people_between_cuts(table, shown, shown)), seed
        rows = read_groups(model, table, None)
        figures = [
            next(figure_tables(rows, np.arange(0.0, 31, 5), 0.95, 11, cause, False))
            for cause in rows.coding.outcomes.fitted
        ]
        steps, counts = map(pl.concat, zip(*figures, strict=True))
        assert not small(people_between_cuts(table, steps, counts)), seed
        drawn += steps.height
    assert drawn > 50


def test_split_follow_up_is_masked_as_the_whole():
    whole = random_cohort(4, censoring=0.2).with_columns(patient=pl.int_range(pl.len()), entry=0.0)
    first = whole.with_columns(
        event=pl.when(pl.col("time") > 3).then(0).otherwise("event"), time=pl.col("time").clip(0, 3)
    )
    split = pl.concat([first, whole.filter(pl.col("time") > 3).with_columns(entry=3.0)])
    model = replace(MODEL, entry="entry", id="patient")
    assert_frame_equal(
        *(bvcr.incidence(model, each, times=range(1, 20), min_cell=11) for each in (whole, split))
    )


def test_a_limit_does_not_give_a_hidden_number_at_risk():
    table = pl.DataFrame({"time": [1] * 3 + [5] * 40 + [9] * 40, "event": [0] * 3 + [1] * 40 + [0] * 40})
    line = bvcr.incidence(MODEL, table, times=[2], min_cell=11).row(0, named=True)
    assert (line["incidence"], line["at_risk"], line["upper"]) == (0, None, None)


def test_beside_the_totals_a_large_group_does_not_give_a_small_one_away():
    table = random_cohort(1, censoring=0.2).with_columns(tiny=pl.int_range(pl.len()) < 4)
    rows, ticks = read_groups(MODEL, table, "tiny"), np.array([0.0])
    alone, in_report = (next(figure_tables(rows, ticks, 0.95, 11, 1, each)) for each in (False, True))
    assert alone[1]["at_risk"].item() == table.height - 4
    assert in_report[1]["at_risk"].item() is None and in_report[0].is_empty()


def test_no_total_gives_a_hidden_group_or_level_back():
    random = np.random.default_rng(0)
    for _ in range(500):
        cells = random.choice([0, 1, 3, 10, 11, 40], size=(random.integers(2, 6), 2))
        counts = np.column_stack([cells.sum(axis=1), cells])
        by_level, by_group = hidden_levels(counts, 11), hidden_groups(cells[:, 0], 11)
        for column, hidden in [*zip(counts.T, by_level.T, strict=True), (cells[:, 0], by_group)]:
            assert not small(column[~hidden])
            assert not small([column[hidden].sum()]) or not column[~hidden].any()


def facilities():
    """0: twelve events of one patient. 1: five patients, no event. 2: nine events in nine. 3 to 7: ordinary."""
    random = np.random.default_rng(2)
    parts = [([0] * 12 + list(range(1, 41)), [1] * 12 + [0] * 40), ([0, 1, 2, 3, 4] * 4, [0] * 20)]
    parts += [(range(300), [1] * 9 + [0] * 291)] + [(range(100), [1] * 40 + [0] * 60)] * 5
    table = pl.concat(
        pl.DataFrame({"patient": [1000 * at + each for each in patients], "event": events}).with_columns(
            facility=at
        )
        for at, (patients, events) in enumerate(parts)
    )
    entry = 40.0 * pl.int_range(pl.len()).over("patient")
    return table.with_columns(
        entry=entry, time=entry + random.uniform(1, 30, table.height), z=random.normal(size=table.height)
    )


@pytest.mark.parametrize("who", [{"cluster": "patient"}, {"id": "patient", "entry": "entry"}])
def test_a_profile_and_the_frailties_count_patients(who, tmp_path, monkeypatch):
    table, model = facilities(), replace(MODEL, fixed=["z"], **who)
    fit = model.fit(table)
    shown, exact = fit.profile(table, "facility", min_cell=11), fit.profile(table, "facility")
    assert shown["observed"].to_list() == [None] * 4 + [40] * 4
    assert shown["flag"].null_count() == 4
    kept = fit.profile(table, "facility", min_cell=11, keep_flags=True)
    assert_frame_equal(kept, shown.with_columns(exact["flag"]))
    monkeypatch.setattr("bvcr.prediction.workspace.SMALLEST_PIECE", 5e4)
    assert_frame_equal(fit.profile(table, "facility", min_cell=11, memory="1MB"), shown)
    if "id" in who:
        replace(model, frailty="facility").fit(table).save(tmp_path / "fit.bvcr")
        effects = bvcr.load(tmp_path / "fit.bvcr").frailties(min_cell=11)
        assert effects["estimate"].is_null().equals(shown["observed"].is_null())


def test_a_cause_of_one_patient_is_masked_in_every_mode():
    table = facilities().with_columns(event=pl.when(patient=0).then(2).otherwise("event"))
    model = replace(MODEL, fixed=["z"], cluster="patient")
    for memory in (None, "1MB"):
        fit = model.fit(table, memory=memory)
        assert "2: 12" in fit.summary() and "2: *" in fit.summary(min_cell=11)
    for by in (None, "facility"):
        assert not re.search(r"\b12 \(", str(bvcr.describe(model, table, by, min_cell=11).rows()))


def test_the_facilities_report_counts_flags_before_masking(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = facilities()
    table.write_parquet("rows.parquet")
    fit = replace(MODEL, fixed=["z"]).fit(table)
    fit.save("fit.bvcr")
    low, command = (
        fit.profile(table, "facility").filter(flag="low"),
        "profile fit.bvcr rows.parquet --by facility",
    )
    assert main(f"{command} --min-cell 11 --keep-flags --out a.csv --report a.html".split()) == 0
    assert (
        pl.read_csv("a.csv").filter(flag="low")["facility"].equals(low["facility"]) and 9 in low["observed"]
    )
    assert f"Low {low.height} " in re.sub(
        r"(<[^>]*>|\s)+", " ", (tmp_path / "a.html").read_text(encoding="utf-8")
    )


def test_a_fit_without_baselines_holds_what_the_manual_says(tmp_path):
    table = facilities().with_columns(
        kind=pl.when(pl.int_range(pl.len()) < 3).then(pl.lit("rare")).otherwise(pl.lit("common"))
    )
    replace(MODEL, fixed=["z", "kind"], frailty="facility").fit(table).save(
        tmp_path / "a.bvcr", baselines=False
    )
    saved = bvcr.load(tmp_path / "a.bvcr")._fitted
    z, rare = saved.design.terms
    assert rare.mean * saved.data.rows == pytest.approx(3)
    assert z.scale == pytest.approx((table["z"] - z.centre).abs().max())
    assert saved.data.last_time == table["time"].max() and saved.data.people.by_group == ()
