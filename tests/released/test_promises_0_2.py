"""What 0.2.0 added to the promises of 0.1.0 still holds."""

import json
from pathlib import Path

import numpy as np
import pytest

import bvcr
from tests.released import program_0_2 as program
from tests.released.test_promises import assert_arguments_kept, assert_commands_kept, assert_kept

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
FROZEN = Path(__file__).parent / "frozen_0_2"


def frozen(name):
    return json.loads((FROZEN / f"{name}.json").read_text())


@pytest.mark.parametrize("name", program.FITS)
def test_a_released_program_gets_its_numbers(name):
    """Only "auto" may find other estimates."""
    assert_kept(program.tables_of(name, program.fit_of(name)), frozen(name)["tables"], name != "auto")


@pytest.mark.parametrize("name", program.FITS)
def test_a_released_file_opens_whole_and_saves_again(name, tmp_path):
    fit, released = bvcr.load(FROZEN / f"{name}.bvcr"), frozen(name)
    fit.save(tmp_path / "again.bvcr")
    for each in (fit, bvcr.load(tmp_path / "again.bvcr")):
        assert each.model == program.FITS[name][0]
        assert list(each.warnings) == released["warnings"]
        tables, expected = program.tables_of(name, each), dict(released["tables"])
        if name == "auto":  # its band has been corrected, and may only be wider
            old = {column: np.array(values) for column, _, values in expected.pop("band")}
            assert (tables["band"]["lower"] <= old["lower"] + 1e-9).all()
            assert (tables["band"]["upper"] >= old["upper"] - 1e-9).all()
        assert_kept(tables, expected)
        assert "covid" in each.summary(min_cell=11)


def test_released_calls_without_a_fit_get_their_numbers():
    """The cohort table may have more lines and columns. The empirical null is no longer bolder than the exact test."""
    others, corrected = frozen("others"), ("lower", "upper", "p", "flag")
    others["empirical null"] = [
        [*each[:2], None] if each[0] in corrected else each for each in others["empirical null"]
    ]
    assert_kept(program.other_tables(), others)
    released = frozen("described")
    lines = program.described().select(list(released[0])).to_dicts()
    assert [each for each in released if each not in lines] == []


def test_released_commands_get_their_files(tmp_path):
    assert_commands_kept(program.command_tables(tmp_path), frozen("commands"))


def test_released_arguments_and_flags_remain():
    assert_arguments_kept(program, frozen("names"))
