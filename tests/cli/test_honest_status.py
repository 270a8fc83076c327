"""A command's exit status and warnings tell the truth."""

import os
import subprocess
import sys

import polars as pl
import pytest

from bvcr.cli import main
from tests.helpers.simple import cohort, split_at


@pytest.mark.parametrize(("command", "unbuffered"), [("incidence", "1"), ("check", "1"), ("check", "")])
def test_output_that_is_cut_short_is_an_error(command, unbuffered, tmp_path):
    resource = pytest.importorskip("resource")
    cohort().write_csv(tmp_path / "rows.csv")
    code = f"import resource as r, bvcr.cli; r.setrlimit({resource.RLIMIT_FSIZE}, (99, 99)); exit(bvcr.cli.main())"
    words = [sys.executable, "-Bc", code, command, tmp_path / "rows.csv", "--time", "t", "--event", "e"]
    with (tmp_path / "out").open("wb") as out:
        environment = os.environ | {"PYTHONUNBUFFERED": unbuffered}
        done = subprocess.run(words, stdout=out, stderr=subprocess.PIPE, text=True, env=environment)
    assert (done.returncode, done.stderr) == (2, "bvcr: error: File too large.\n")


def test_check_refuses_the_overlaps_that_fit_does(tmp_path, capsys):
    rows, path = split_at(cohort(), 10), tmp_path / "rows.csv"
    words = ["check", str(path), "--formula", "Surv(s, t, e) ~ x", "--id", "id"]
    rows.write_csv(path)
    assert main(words) == 0 and f"{rows.height:,}" in capsys.readouterr().out
    rows.with_columns(s=pl.col("s") * 0.9).write_csv(path)
    assert main(words) == 2 and "overlaps an earlier row" in capsys.readouterr().err


def test_a_formulas_warning_is_told_like_any_other(tmp_path, capsys):
    cohort().write_csv(tmp_path / "rows.csv")
    assert main(["check", str(tmp_path / "rows.csv"), "--formula", "Surv(t, e) ~ age-group"]) == 0
    assert capsys.readouterr().err.startswith("bvcr: warning: In the formula, the - before 'group'")
