"""What a release promised still holds: its program runs, and its saved fits open with the same results."""

import json
from pathlib import Path

import numpy as np
import pytest

import bvcr
from tests.released import program

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
FROZEN = Path(__file__).parent / "frozen"
UNCERTAINTY = ("se", "lower", "upper", "p")


def frozen(name):
    return json.loads((FROZEN / f"{name}.json").read_text())


def assert_kept(tables, released, numbers=True):
    """Released columns keep their names, types, places and values. New ones may follow."""
    for key, columns in released.items():
        found = program.plain(tables[key])[: len(columns)]
        assert [each[:2] for each in found] == [each[:2] for each in columns], key
        for (name, dtype, got), (_, _, expected) in zip(found, columns, strict=True) if numbers else ():
            if expected is None:
                continue
            if dtype == "Float64":
                got, expected = np.array(got, dtype=float), np.array(expected, dtype=float)
                if name == "upper":  # a risk before any event was "0 to 0", which is corrected
                    got = np.where(expected == 0, 0, got)
                np.testing.assert_allclose(got, expected, rtol=1e-6, atol=1e-9, err_msg=f"{key}: {name}")
            elif name != "iterations":
                assert got == expected, f"{key}: {name}"


def uncorrected(name, *corrected):
    """The released tables, with no values for the uncertainty that has been corrected for clusters."""
    tables = frozen(name)["tables"]
    for key in corrected if name == "clusters" else ():
        tables[key] = [[*each[:2], None] if each[0] in UNCERTAINTY else each for each in tables[key]]
    return tables


@pytest.mark.parametrize("name", program.FITS)
def test_a_released_program_gets_its_numbers(name):
    """Only "auto" may find other estimates."""
    released = uncorrected(name, "predict", "standardize", "profile")
    assert_kept(program.tables_of(name, program.fit_of(name)), released, name != "auto")


@pytest.mark.parametrize("name", program.FITS)
def test_a_released_file_opens_whole_and_saves_again(name, tmp_path):
    fit, released = bvcr.load(FROZEN / f"{name}.bvcr"), frozen(name)
    fit.save(tmp_path / "again.bvcr")
    for each in (fit, bvcr.load(tmp_path / "again.bvcr")):
        assert each.model == program.FITS[name][0]
        assert list(each.warnings) == released["warnings"]
        assert_kept(program.tables_of(name, each), uncorrected(name, "profile"))
        assert "covid" in each.summary(min_cell=11)
    fit.report(tmp_path / "report.html")
    assert "<figure" in (tmp_path / "report.html").read_text(encoding="utf-8")


def assert_commands_kept(tables, released):
    """There may be more files."""
    [(_, _, names)] = released.pop("files")
    assert set(names) <= set(tables["files"]["name"])
    assert_kept(tables, released)


def assert_arguments_kept(program, names):
    """They keep their names, places and defaults, and every flag remains."""
    current = program.signatures()
    for name, released in names["signatures"].items():
        positional = [each for each in released if not each[1]]
        assert current[name][: len(positional)] == positional, name
        assert [each for each in released if each not in current[name]] == [], name
        added = [each for each in current[name] if each not in released]
        assert all("_empty" not in default for *_, default in added), name
    current = program.flags()
    for command, released in names["flags"].items():
        assert set(released) <= set(current[command]), command


def test_released_commands_get_their_files(tmp_path):
    assert_commands_kept(program.command_tables(tmp_path), frozen("commands"))


def test_released_arguments_and_flags_remain():
    assert_arguments_kept(program, frozen("names"))
