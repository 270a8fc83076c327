"""--strict, --allow, --max-dropped and the manifest."""

import hashlib
import json
import os
from pathlib import Path

import jsonschema
import numpy as np
import polars as pl
import pytest

from bvcr.cli import fit as fit_command
from bvcr.cli import job, main

SCHEMA = json.loads((Path(__file__).parents[2] / "data_schemas/manifest.schema.json").read_text())
MODEL = "--time time --event event --fixed z --strata site"
FIT = f"fit gaps.csv {MODEL} --no-report --out out"
OTHERS = {
    "check": f"check gaps.csv {MODEL}",
    "incidence": f"incidence gaps.csv {MODEL} --by z --times 5 --out table.csv",
    "profile": "profile saved/fit.bvcr gaps.csv --out table.csv --report page.html",
    "predict": "predict saved/fit.bvcr new.csv --times 5 --unseen null --keep claim",
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """20 of 400 rows lack z, or have a new site. Cause 2 has 4 events."""
    monkeypatch.chdir(tmp_path)
    random, row = np.random.default_rng(1), np.arange(400)
    event = np.where(row >= 396, 2, random.integers(2, size=400))
    table = pl.DataFrame(
        {
            "time": random.integers(1, 20, 400),
            "event": event,
            "z": row // 2 % 2,
            "site": row % 2,
            "claim": row,
        }
    )
    table.write_csv("whole.csv")
    table.with_columns(z=pl.when(pl.col("claim") >= 20).then("z")).write_csv("gaps.csv")
    table.with_columns(site=pl.when(pl.col("claim") >= 20).then("site").otherwise(7)).write_csv("new.csv")
    assert run(f"fit whole.csv {MODEL} --no-report --out saved --strict") == 0


def run(command):
    return main(command.split())


def manifest(path):
    found = json.loads(Path(path).read_text())
    jsonschema.validate(found, SCHEMA)
    for each in found["inputs"] + found["outputs"]:
        content = Path(each["path"]).read_bytes()
        assert (each["bytes"], each["sha256"]) == (len(content), hashlib.sha256(content).hexdigest())
    return found


def names(files):
    return {Path(each["path"]).name for each in files}


def test_a_strict_fit_writes_its_results_and_says_what_happened(capsys):
    assert run(f"{FIT} --strict") == 4
    assert "not allowed: rows-dropped" in capsys.readouterr().err
    found = manifest("out/manifest.json")
    assert names(found["outputs"]) == set(os.listdir("out")) - {"manifest.json"}
    assert (found["command"], found["status"]) == (["bvcr", *FIT.split(), "--strict"], 4)
    assert (found["counts"]["rows_read"], found["counts"]["missing"]) == (400, {"z": 20})
    assert found["counts"]["events"][1] == {"cause": 2, "events": 4}
    assert found["warnings"] == [
        {"code": "rows-dropped", "text": "Dropped 20 of 400 rows with missing values (z: 20)."}
    ]
    assert [
        run(f"{FIT} {flags}")
        for flags in ("", "--strict --allow aliased,rows-dropped", "--strict --allow aliased")
    ] == [0, 0, 4]


def test_the_manifest_is_masked_with_the_rest():
    run(f"{FIT} --min-cell 21")
    found = manifest("out/manifest.json")
    counts = found["counts"]
    assert [
        counts["rows_read"],
        counts["missing"]["z"],
        counts["censored"],
        counts["events"][1]["events"],
    ] == [None] * 4
    assert found["warnings"][0]["text"] == "Dropped * of * rows with missing values (z: *)."


@pytest.mark.parametrize("name", OTHERS)
def test_every_command_has_the_same_flags(name, capsys):
    command, before = f"{OTHERS[name]} --manifest run.json --strict", set(os.listdir())
    assert run(f"{command} --max-dropped 0.049") == 2
    assert "20 of 400 rows" in capsys.readouterr().err and set(os.listdir()) == before
    assert run(f"{command} --max-dropped 0.05") == 4
    found, code = manifest("run.json"), "unseen" if name == "predict" else "rows-dropped"
    assert [each["code"] for each in found["warnings"]] == [code]
    assert names(found["outputs"]) == set(os.listdir()) - before - {"run.json"}
    assert names(found["inputs"]) == {Path(word).name for word in command.split()[1:3] if "." in word}
    assert (found["counts"]["rows"], found["model"]["time"]) == (380, "time")
    assert run(f"{command} --allow {code}") == 0


def test_too_many_dropped_rows_stop_a_fit_before_it_starts(monkeypatch):
    monkeypatch.setattr("bvcr.estimation.driver.fit_causes", lambda *_: pytest.fail("it was fitted"))
    assert run(f"{FIT} --max-dropped 0.01") == run(f"{FIT} --max-dropped 0.01 --memory 1MB") == 2
    assert not Path("out").exists()


def test_the_manifest_lands_with_the_outputs_or_nothing_does(monkeypatch):
    def fill_disk(*arguments):
        raise OSError(28, "No space left on device")

    before = {path: path.read_bytes() for path in Path("saved").iterdir()}
    for module, step in ((job, "write_manifest"), (fit_command, "save")):
        with monkeypatch.context() as patch:
            patch.setattr(module, step, fill_disk)
            assert run(f"{FIT} --out saved") == 2
        assert {path: path.read_bytes() for path in Path("saved").iterdir()} == before


def test_an_input_that_changes_meanwhile_gets_no_hash(monkeypatch):
    monkeypatch.setattr(fit_command, "summary", lambda *_, **__: Path("gaps.csv").write_text("other"))
    assert run(f"{FIT} --strict --allow rows-dropped") == 4
    found = json.loads(Path("out/manifest.json").read_text())
    assert found["inputs"][0]["sha256"] is None and found["warnings"][-1]["code"] == "input-changed"


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--allow row-dropped", "Did you mean 'rows-dropped'"),
        ("--max-dropped 5", "a share from 0 to 1"),
        ("--manifest gaps.csv", "is an input"),
        ("--manifest table.csv", "another output"),
    ],
)
def test_bad_flags_are_refused(flags, words, capsys):
    assert run(f"{OTHERS['incidence']} {flags}") == 2
    assert words in capsys.readouterr().err and not Path("table.csv").exists()


def test_warm_refuses_a_cache_that_it_cannot_write(monkeypatch, capsys):
    monkeypatch.setenv("NUMBA_CACHE_DIR", os.path.abspath("whole.csv"))
    assert run("warm") == 2
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err
