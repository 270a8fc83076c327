"""The commands, run in this process."""

import csv
import errno
import io
from dataclasses import replace
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import bvcr
from bvcr import CrossValidation, Model, Penalty
from bvcr.cli import main
from bvcr.cli.output import write_csv
from bvcr.cli.parser import make_parser
from bvcr.cli.request import Request
from bvcr.model.file import to_toml
from bvcr.model.plain import field_names
from tests.helpers.results import RICH, dated_table, quiet_fit

pytestmark = pytest.mark.filterwarnings("ignore::bvcr.FitWarning")
TABLE = dated_table()
OUTCOME = "data.csv --time time --event event"
FIT = f"fit {OUTCOME} --fixed z,group --strata site --no-report --out out"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.write_csv("data.csv")
    Path("model.toml").write_text(to_toml(RICH, Penalty(1, 1)))


@pytest.fixture
def run(capsys):
    def run(command, *more, status=0):
        got = main([*command.split(), *more])
        streams = capsys.readouterr()
        assert got == status, streams.err
        return streams

    return run


def request(command, *more):
    return Request(make_parser().parse_args(["check", *command.split(), *more]))


def contents(folder="out"):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


def test_fit_writes_what_the_library_gives(run):
    streams = run("fit data.csv --model model.toml --tests gray --band simultaneous --no-report --out a/b")
    fit, saved = quiet_fit(RICH, "data.csv", Penalty(1, 1)), bvcr.load("a/b/fit.bvcr")
    expected = {name: getattr(fit, name)() for name in ("coefficients", "statistics", "penalties", "tuning")}
    for name, table in (expected | {"tests": fit.tests("gray")}).items():
        assert_frame_equal(pl.read_csv(f"a/b/{name}.csv", schema=table.schema), table)
    surfaces = pl.read_csv("a/b/surfaces.csv", schema_overrides={"modifier": pl.String})
    for term in ("flag", "dose", "s(age)"):
        table = fit.surface(term, band="simultaneous").cast({"modifier": pl.String})
        assert_frame_equal(surfaces.filter(term=term), table)
    assert saved.summary() == fit.summary()
    assert "gray test" in streams.out and "warning: The gray test" in streams.err


def test_there_is_a_flag_for_every_plain_argument():
    text = "--censored none --causes 1,2 --varying a --varying b --modifier m --fixed c,d --strata s,t --start u "
    text += (
        "--entry e --weights w --offset o --cluster k --id i --ties efron --categorical d --reference d=1,a=2"
    )
    text += " --background no"
    model = request(f"{OUTCOME} {text}", "--reference", "c=White, not Hispanic", "--labels", "c=Race").model()
    default = Model(time="a", event="b")
    unset = {name for name in field_names(Model) if getattr(model, name) == getattr(default, name)}
    assert unset == {"time_spline", "modifier_spline", "frailty", "derived", "hazard", "censoring_by"}
    fine_gray = request(f"{OUTCOME} --hazard subdistribution --censoring-by g").model()
    assert (fine_gray.hazard, fine_gray.censoring_by) == ("subdistribution", "g")
    assert request(f"{OUTCOME} --frailty f --frailty-variance 0.5").model().frailty == bvcr.Frailty("f", 0.5)
    assert (model.censored, model.causes, model.varying) == ("none", ("1", "2"), ("a", "b"))
    assert model.reference == {"d": "1", "a": "2", "c": "White, not Hispanic"}
    assert request(f"{OUTCOME} --no-censoring").model().censored is None
    assert request(OUTCOME, "--fixed", 'a, "b, c"').model().fixed == ("a", "b, c")


def test_flags_override_the_model_file():
    model = replace(RICH, reference={"group": "b"})
    Path("model.toml").write_text(
        to_toml(model, CrossValidation("fc", 3), {"separator": ";", "missing": ["x"]})
    )
    assert request("data.csv --model model.toml").model() == model
    asked = request("data.csv --model model.toml --fixed z --penalty dr --seed 5 --cluster= --missing=")
    assert asked.model() == replace(RICH, fixed=["z"], cluster=None)
    assert asked.penalty() == CrossValidation("dr", 3, seed=5)
    assert (asked.source.separator, asked.source.missing) == (";", ())


@pytest.mark.parametrize(
    ("flags", "penalty"),
    [
        ("", "auto"),
        ("--penalty none", None),
        ("--penalty 0.2,inf", Penalty(0.2, float("inf"))),
        ("--penalty uc --folds 3", CrossValidation("uc", 3)),
        ("--penalty cfc --folds site", CrossValidation("cfc", "site")),
    ],
)
def test_penalties(flags, penalty):
    assert request(f"{OUTCOME} {flags}").penalty() == penalty


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (f"{FIT} --fixed agee", "Did you mean 'age'"),
        (f"{FIT} --penalty atuo", "Did you mean 'auto'"),
        (f"{FIT} --penalty 1", "two numbers"),
        (f"{FIT} --penalty=-1,1", "not negative"),
        (f"{FIT} --folds 3", "for cross-validation"),
        (f"{FIT} --tests walt", "Did you mean 'wald'"),
        (f"{FIT} --min-cell 0", "min_cell"),
        (f"{FIT} --reference group", "COLUMN=LEVEL"),
        (f"{FIT} --vary z", "unrecognized"),
        (f"{FIT} --censored 0 --no-censoring", "not allowed with"),
        (f"{FIT} --model absent.toml", "Cannot read the model file"),
        (FIT.replace("data.csv", "absent.csv"), "absent.csv"),
        ("fit data.csv --out out", "--time and --event"),
        (f"check {OUTCOME} --fixed patient --categorical patient --reference patient=x", "reference level"),
        ("predict data.csv data.csv --times 1", "not a saved bvcr fit"),
        ("predict fit.bvcr data.csv --times a", "expected numbers"),
        ("simulate readmision --out out/a.csv", "Did you mean"),
        ("simulate registry --out out/a.xlsx", "Cannot tell the format"),
        ("", "COMMAND"),
    ],
)
def test_bad_input_is_explained_and_leaves_nothing(run, command, message):
    streams = run(command, status=2)
    assert message in streams.err and not streams.out
    assert not Path("out").exists()


@pytest.mark.parametrize("out", ["data.csv", "data.csv/results", "blocked", "inputs"])
def test_an_unusable_output_is_found_before_the_fit(run, monkeypatch, out):
    monkeypatch.delattr(Model, "fit")
    Path("blocked/tests.csv").mkdir(parents=True)
    Path("inputs").mkdir()
    Path("inputs/tests.csv").hardlink_to("data.csv")
    assert out in run(FIT, "--out", out, status=2).err
    assert pl.read_csv("data.csv").height == TABLE.height


def test_no_convergence_is_written_with_status_3(run, monkeypatch):
    monkeypatch.setattr("bvcr.estimation.newton.MOST_ITERATIONS", 1)
    streams = run(FIT, status=3)
    assert "NO, stopped" in streams.out and "did not converge" in streams.err
    assert not pl.read_csv("out/statistics.csv")["converged"].any()


@pytest.mark.parametrize(
    ("error", "status"),
    [(OSError(errno.ENOSPC, "No space"), 2), (MemoryError(), 2), (KeyboardInterrupt(), 130)],
)
def test_a_failure_at_the_last_file_leaves_the_earlier_results(run, monkeypatch, error, status):
    def fail(*arguments):
        raise error

    run(FIT)
    before = contents()
    monkeypatch.setattr("bvcr.saved.write_archive", fail)
    run(f"{FIT} --fixed age", status=status)
    assert contents() == before


def test_an_interrupt_among_the_renames_does_not_mix_two_runs(run, monkeypatch):
    run(f"{FIT} --varying flag")
    whole = contents()
    run(FIT)
    rename, calls = Path.replace, []

    def interrupted_once(draft, target):
        calls.append(target)
        if target.name == "tests.csv" and calls.count(target) == 1:
            raise KeyboardInterrupt
        rename(draft, target)

    monkeypatch.setattr(Path, "replace", interrupted_once)
    run(f"{FIT} --varying flag", status=130)
    assert contents() == whole


def test_outputs_keep_their_permissions_and_links(run):
    run(FIT)
    assert Path("out/tests.csv").stat().st_mode == Path("data.csv").stat().st_mode
    Path("out/fit.bvcr").rename("elsewhere").chmod(0o600)
    Path("out/fit.bvcr").symlink_to("../elsewhere")
    run(f"{FIT} --fixed age --no-baselines")
    assert Path("out/fit.bvcr").is_symlink() and Path("elsewhere").stat().st_mode & 0o777 == 0o600
    assert "without its baseline" in run("predict elsewhere data.csv --times 3", status=2).err


def test_no_report_removes_an_earlier_report_but_no_other_file(run):
    report = Path("out/report.html")
    run(FIT.replace("--no-report", ""))
    assert report.exists()
    run(FIT)
    assert not report.exists()
    run("report out/fit.bvcr")
    assert "group[b]" in report.read_text("utf-8")
    report.write_text("<p>mine</p>")
    assert "kept" in run(FIT).err and report.read_text() == "<p>mine</p>"
    assert "is an input" in run("report out/fit.bvcr --out out/fit.bvcr", status=2).err


def test_no_csv_cell_is_a_formula():
    labels = ["=1+1", " +A1", "-A1", "@SUM(A1)", "\t=1", "a;=1", "-2+3"]
    file = io.BytesIO()
    write_csv(
        [pl.DataFrame({"=name": pl.Series(labels, dtype=pl.Enum(labels)), "n": -1.5, "code": "-1"})], file
    )
    header, *rows = csv.reader(io.StringIO(file.getvalue().decode()))
    assert header == ["'=name", "n", "code"] and rows[0][1:] == ["-1.5", "-1"]
    assert [row[0] for row in rows] == ["'=1+1", "' +A1", "'-A1", "'@SUM(A1)", "'\t'=1", "a;'=1", "'-2+3"]


def test_min_cell_covers_both_streams_and_the_tables(run):
    row = pl.int_range(pl.len())
    rare = TABLE.with_columns(
        event=pl.when(row < 7).then(3).otherwise("event"), z=pl.when(row < 397).then("z")
    )
    rare.write_csv("data.csv")
    for command in (FIT, f"check {OUTCOME} --fixed z", "profile out/fit.bvcr data.csv"):
        assert "Dropped 3 of 400" in "".join(run(command))
        masked = "".join(run(f"{command} --min-cell 11"))
        assert "Dropped *" in masked and "of 400" not in masked and "3: 7" not in masked
    assert pl.read_csv("out/statistics.csv")["events"].is_null().to_list() == [False, False, True]
    assert pl.read_csv(masked.partition("bvcr:")[0].encode()).filter(cause=3)["observed"].max() in (None, 0)


def test_predict_and_profile_write_the_librarys_tables(run):
    run(FIT)
    fit = bvcr.load("out/fit.bvcr")
    run("predict out/fit.bvcr data.csv --times 3,8 --level 0.9 --out risks.parquet")
    assert_frame_equal(pl.read_parquet("risks.parquet"), fit.predict("data.csv", [3.0, 8.0], 0.9))
    printed = run("profile out/fit.bvcr data.csv --by sex").out
    expected = fit.profile("data.csv", "sex")
    assert_frame_equal(pl.read_csv(printed.encode(), schema=expected.schema), expected)
    assert "is an input" in run("predict out/fit.bvcr data.csv --times 3 --out data.csv", status=2).err


def test_check_describes_the_data(run):
    text = " ".join(run("check data.csv --model model.toml").out.split())
    events, levels = (dict(TABLE[column].value_counts().rows()) for column in ("event", "group"))
    assert f"Events 1: {events[1]}; 2: {events[2]} Censored {events[0]}" in text
    assert f"group: a ({levels['a']}), the reference; b ({levels['b']})" in text
    assert f"{TABLE['day'].min()} to {TABLE['day'].max()}" in text
    assert "Parameters 17 for each" in text and "Expected memory" in text


@pytest.mark.parametrize(
    ("suffix", "read"), [("parquet", pl.read_parquet), ("arrow", pl.read_ipc), ("csv", None)]
)
def test_simulate_writes_its_pieces_as_one_table(run, monkeypatch, suffix, read):
    monkeypatch.setattr("bvcr.simulate.workload.PIECE_ROWS", 100)
    run(f"simulate readmission --rows 250 --seed 3 --out made.{suffix}")
    expected = bvcr.simulate.readmission(250, 3)
    assert_frame_equal(
        read(f"made.{suffix}") if read else pl.read_csv("made.csv", schema=expected.schema), expected
    )


def test_help_and_version(run):
    assert bvcr.__version__ in run("--version").out
    for command in ("fit", "check", "predict", "profile", "report", "simulate"):
        assert run(f"{command} --help").out.startswith(f"usage: bvcr {command}")


def test_incidence_gives_the_observed_curves_or_grays_test(run):
    model = Model(time="time", event="event")
    curves = pl.read_csv(io.StringIO(run(f"incidence {OUTCOME} --by sex --times 3,9 --min-cell 11").out))
    assert_frame_equal(curves, bvcr.incidence(model, TABLE, "sex", [3, 9], min_cell=11), check_dtypes=False)
    test = pl.read_csv(io.StringIO(run(f"incidence {OUTCOME} --by sex --test").out))
    assert_frame_equal(test, bvcr.incidence_test(model, TABLE, "sex"), check_dtypes=False)


def test_the_report_has_the_rows_and_a_brief_run_ends_on_its_path(run):
    command = f"fit {OUTCOME} --varying flag --fixed z,group --by group --brief --out out --labels"
    streams = run(command, "1=Relapse, any", "--labels", "group=Arm")
    assert "Findings for Relapse, any" in streams.out and len(streams.out.splitlines()) < 30
    assert streams.err.splitlines()[-1].endswith("report.html")
    whole = Path("out/report.html").read_text("utf-8")
    assert "everyone had this value of Arm" in whole
    run("report out/fit.bvcr --data data.csv --by group --out again.html")
    assert Path("again.html").read_text("utf-8") == whole
    run("report out/fit.bvcr --out bare.html")
    assert "A fit holds no rows" in Path("bare.html").read_text("utf-8")
    assert "by must be" in run(f"{FIT} --by time", status=2).err


def test_a_fit_is_kept_if_its_rows_cannot_be_read_again(run, monkeypatch):
    def then_shorten(*arguments, **options):
        TABLE.head(99).write_csv("data.csv")
        return ""

    monkeypatch.setattr("bvcr.cli.fit.summary", then_shorten)
    assert "The report has no cohort table" in run(f"fit {OUTCOME} --fixed z --out out").err
    assert {"report.html", "fit.bvcr"} <= set(contents())
