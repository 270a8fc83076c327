"""Shuffled copies of an exposure."""

import numpy as np
import polars as pl
import pytest
from scipy.stats import binomtest

from bvcr import FitWarning, ModelError, Penalty
from bvcr.cli import main
from bvcr.placebo.shuffle import Shuffler, as_single_rows
from tests.helpers.backgrounds import aging, fit_terms

ROWS = aging(1_000, effect=0.5)
LINES = "size = 2, degree = 1"
RANDOM = np.random.default_rng(0)


def test_it_tells_a_model_that_finds_anything_from_one_that_does_not():
    rows = ROWS.with_columns(coin=pl.col("id") % 3 == 0)
    wrong, right = (
        fit_terms(f"vary(coin, age, {LINES})", rows, None, background=each) for each in (False, True)
    )
    wrong, right = (each.placebo(rows, "coin", 30) for each in (wrong, right))
    assert wrong.filter(hypothesis="modifier")["rejected"].item() > 0.7 and right["rejected"].mean() < 0.12
    assert right["hypothesis"].to_list() == ["time", "modifier", "joint", "zero"]
    for _, _, trials, share, *limits in wrong.vstack(right).iter_rows():
        assert trials == 30
        assert limits == pytest.approx(binomtest(round(share * 30), 30).proportion_ci())


def test_it_is_seeded_and_ignores_the_order_of_the_rows():
    fit = fit_terms(f"vary(arm, age, {LINES})", ROWS, {"arm": Penalty(1, 1)}, background=False, strata="site")
    first = fit.placebo(ROWS, "arm", 8, seed=1)
    assert first.equals(fit.placebo(ROWS.reverse(), "arm", 8, seed=1, threads=1))
    assert not first.equals(fit.placebo(ROWS, "arm", 8, seed=2))
    assert fit.placebo(ROWS, "arm[c]", 1)["replicates"].to_list() == [1] * 4


def test_rows_are_permuted_within_strata():
    stratum = RANDOM.integers(0, 5, 200)
    donors = Shuffler(pl.DataFrame({"time": stratum}), stratum).donors(RANDOM)
    assert sorted(donors) == list(range(200)) and (stratum[donors] == stratum).all()
    assert (donors != np.arange(200)).mean() > 0.9


def test_clusters_are_swapped_whole():
    cluster = RANDOM.integers(0, 60, 300)
    donors = Shuffler(pl.DataFrame({"cluster": cluster}), cluster % 3).donors(RANDOM)
    pairs = set(zip(cluster, cluster[donors], strict=True))
    assert len(pairs) == len(set(cluster)) == len({donor for _, donor in pairs})
    assert (
        all(own % 3 == donor % 3 for own, donor in pairs) and sum(own != donor for own, donor in pairs) > 40
    )


def test_a_row_takes_what_its_donor_had_at_its_entry():
    frame = pl.DataFrame({"id": ["a", "a", "a", "b", "b"], "entry": [0.0, 4.0, 9.0, 2.0, 6.0]})
    shuffler = Shuffler(frame, np.zeros(5, dtype=int))
    assert {tuple(shuffler.donors(RANDOM)) for _ in range(20)} == {(0, 1, 2, 3, 4), (3, 3, 4, 0, 1)}


def test_counted_rows_are_shuffled_one_by_one():
    single = as_single_rows(pl.DataFrame({"id": ["a", "a", "b"], "weight": [2.0, 2.0, 1.0]}))
    assert single["weight"].to_list() == [1] * 5 and sorted(single["id"].value_counts()["count"]) == [1, 2, 2]
    counted = ROWS.group_by("t", "e", "coin", age=pl.col("age") // 25).len()
    fit = fit_terms(f"vary(coin, age, {LINES})", counted, None, background=True, weights="len")
    assert fit.placebo(counted, "coin", 12)["rejected"].mean() < 0.2


def test_what_cannot_be_shuffled_is_told():
    fit = fit_terms(f"vary(coin, age, {LINES}) + level", ROWS, None)
    for arguments, fault in (
        (("level",), "varying exposure"),
        (("coin", 0), "replicates"),
        (("coin", 1, -1), "seed"),
    ):
        with pytest.raises(ModelError, match=fault):
            fit.placebo(ROWS, *arguments)
    fit = fit_terms(f"vary(coin, age, {LINES})", ROWS, None, strata="coin")
    with pytest.warns(FitWarning, match="constant in them"):
        assert fit.placebo(ROWS, "coin", 2)["rejected"].is_null().all()


def test_the_command_writes_a_table_and_a_line_in_the_report(tmp_path, capsys):
    ROWS.write_csv(tmp_path / "rows.csv")
    out = tmp_path / "out"
    words = [
        "fit",
        str(tmp_path / "rows.csv"),
        "--formula",
        f"Surv(t, e) ~ vary(coin, age, {LINES})",
        "--out",
        str(out),
    ]
    assert main([*words, "--background", "yes", "--penalty", "1,1", "--placebo", "3"]) == 0
    expected = fit_terms(f"vary(coin, age, {LINES})", ROWS, Penalty(1, 1), background=True).placebo(
        ROWS, "coin", 3
    )
    assert pl.read_csv(out / "placebo.csv").equals(expected.with_columns(term=pl.lit("coin")))
    assert "Of 3 shuffled copies of coin" in (out / "report.html").read_text("utf-8")
    assert pl.read_csv(out / "surfaces.csv")["term"].unique().to_list() == ["coin"]
    assert main([*words, "--background", "no", "--no-report"]) == 0
    assert (
        not (out / "placebo.csv").exists()
        and pl.read_csv(out / "statistics.csv")["background_edf"][0] is None
    )
    assert main([*words, "--placebo", "3", "--scheduler", "tcp://127.0.0.1:1"]) == 2
    assert "--placebo does not work with --scheduler" in capsys.readouterr().err
