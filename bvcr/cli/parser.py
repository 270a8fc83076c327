"""The commands and their flags. docs/command-line.md describes them."""

import csv
import math
from argparse import ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Callable
from dataclasses import fields
from functools import partial
from pathlib import Path
from typing import Any

from bvcr import __version__
from bvcr.cli.job import add_job_flags
from bvcr.model import Source

MODEL_COLUMNS = {
    "time": "follow-up time; with --start, the end date",
    "event": "the outcome",
    "modifier": "the number or date that the varying effects also vary with",
    "start": "the date on which follow-up starts",
    "entry": "the time after which a row is at risk",
    "weights": "case weights",
    "offset": "a term whose coefficient is 1",
    "cluster": "an ID of correlated rows; turns on robust variance",
    "id": "the ID that joins one subject's start-stop rows",
    "frailty": "the groups, such as facilities, that share a gamma frailty",
    "censoring_by": "the groups within which a subdistribution model estimates censoring",
}
MODEL_LISTS = {
    "causes": "the values of the event column to fit (default: all)",
    "varying": "columns whose effects vary with time and the modifier",
    "fixed": "columns whose effects are constant",
    "strata": "columns that define groups with a baseline hazard of their own",
    "categorical": "columns whose numbers are categories",
}
BACKGROUNDS = {"auto": None, "yes": True, "no": False}
READING_OPTIONS = [field for field in fields(Source) if "help" in field.metadata]
_REPORT_GROUPS = "the exposure by which the report compares the cohort (default: the first varying column)"
_STATUSES = (
    "Exit status: 0 done, 2 bad input, 3 written but not converged, 4 warned under --strict, 130 interrupted."
)


def make_parser() -> ArgumentParser:
    description = "Competing-risks Cox models whose effects are surfaces over follow-up time and a modifier."
    parser = ArgumentParser(prog="bvcr", description=description, epilog=_STATUSES, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"bvcr {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, purpose, add_flags in (
        ("fit", "fit a model, print its summary and write the results", _fit),
        ("check", "check data against a model without fitting", _check),
        ("incidence", "give each group's observed cumulative incidence, or Gray's test", _incidence),
        ("predict", "predict each row's cumulative incidence from a saved fit", _predict),
        (
            "standardize",
            "average the risks of all rows with some columns set, and compare them",
            _standardize,
        ),
        ("profile", "compare each group's observed and expected events", _profile),
        ("report", "write the HTML report of a saved fit", _report),
        ("simulate", "write a simulated table with known effects", _simulate),
        ("warm", "compile the kernels into the cache, as for an image", lambda parser: None),
    ):
        sentence = f"{purpose[0].upper()}{purpose[1:]}."
        add_flags(commands.add_parser(name, help=purpose, description=sentence, allow_abbrev=False))
        add_job_flags(name, commands.choices[name], _path)
    return parser


def _fit(parser: ArgumentParser) -> None:
    _check(parser)
    add = parser.add_argument_group("results").add_argument
    add("--out", type=_path, required=True, metavar="FOLDER", help="where the results are written")
    add("--tests", metavar="METHOD", help="wald, model, sandwich, gray or directional (default: by penalty)")
    bands = ("pointwise", "simultaneous")
    add("--band", choices=bands, default=bands[0], help="the limits in surfaces.csv (default: pointwise)")
    add("--placebo", type=int, metavar="N", help="refit with N shuffled copies of each varying exposure")
    add("--no-report", dest="report", action="store_false", help="do not write report.html")
    add("--by", metavar="COLUMN", help=_REPORT_GROUPS)
    _report_times(add)
    add("--brief", action="store_true", help="print only the counts and the findings")
    add("--no-baselines", dest="baselines", action="store_false", help="leave baselines out of fit.bvcr")
    add = parser.add_argument_group("running").add_argument
    add("--threads", type=int, metavar="N", help="default: all usable cores")
    _placement(add)
    add("--progress", action=BooleanOptionalAction, help="a progress bar (default: on a terminal)")


def _incidence(parser: ArgumentParser) -> None:
    _model(parser)
    _list_flag(parser, "--by", help="the columns that define the groups")
    add = parser.add_argument
    add("--times", type=_numbers, action="extend", metavar="LIST", help="default: every event time")
    add("--test", action="store_true", help="give Gray's test in place of the curves")
    _table_output(parser)


def _check(parser: ArgumentParser) -> None:
    _model(parser)
    add = parser.add_argument_group("smoothing").add_argument
    add("--penalty", help="none, auto (the default), fc, cfc, uc, dr, gcv, or MU,MU for time and modifier")
    add("--folds", metavar="N|COLUMN", help="the folds of cross-validation (default: 4)")
    add("--seed", type=int, metavar="N", help="the seed of those folds (default: 0)")


def _model(parser: ArgumentParser) -> None:
    _data(parser, "a model file; flags override it")
    _min_cell(parser)
    group = parser.add_argument_group(
        "model", "A LIST is separated by commas. An empty value clears a setting."
    )
    group.add_argument(
        "--formula", metavar="TEXT", help="such as 'Surv(days, outcome) ~ vary(covid, date) + sex * race'"
    )
    for name, meaning in MODEL_COLUMNS.items():
        group.add_argument(f"--{name.replace('_', '-')}", metavar="COLUMN", help=meaning)
    for name, meaning in MODEL_LISTS.items():
        _list_flag(group, f"--{name}", help=meaning)
    add = group.add_mutually_exclusive_group().add_argument
    add("--censored", metavar="VALUE", help="the value of the event column that means censored (default: 0)")
    add("--no-censoring", action="store_true", help="every row ends in an event")
    add = group.add_argument
    add("--frailty-variance", type=float, metavar="NUMBER", help="default: estimated for each cause")
    add("--hazard", choices=("cause-specific", "subdistribution"), help="default: cause-specific")
    add("--background", choices=BACKGROUNDS, help="a surface over each modifier for all rows (default: auto)")
    add("--ties", choices=("breslow", "efron"), help="default: breslow")
    add("--reference", type=_references, action="extend", metavar="COLUMN=LEVEL", help="a reference level")
    add(
        "--labels", type=_label, action="append", metavar="NAME=TEXT", help="what to call a column or a cause"
    )


def _predict(parser: ArgumentParser) -> None:
    _risks(parser)
    add = parser.add_argument
    add("--no-se", dest="se", action="store_false", help="skip standard errors and limits, for speed")
    add("--path", action="store_true", help="one curve for each id, along its rows' changing covariates")
    _list_flag(parser, "--keep", help="columns of the data to copy to the result, such as an ID")
    unseen = "a level or stratum that was not fitted is an error (the default), or gives null"
    add("--unseen", choices=("error", "null"), default="error", help=unseen)


def _standardize(parser: ArgumentParser) -> None:
    _risks(parser)
    add, compared = parser.add_argument, "a column and its values; the others are compared with the first"
    add("--set", type=_setting, action="append", required=True, metavar="COLUMN=A,B", help=compared)
    _list_flag(parser, "--by", help="average within the groups that these columns define")
    add("--ratios", action="store_true", help="also give each setting's risk over the first's")


def _setting(text: str) -> tuple[str, list[str]]:
    column, _, values = (each.strip() for each in text.partition("="))
    if not column or not _items(values):
        raise ArgumentTypeError(f"expected COLUMN=A,B, such as covid=0,1, not {text!r}")
    return column, _items(values)


def _report_times(add: Callable[..., object]) -> None:
    add("--times", type=_numbers, action="extend", metavar="LIST", help="the times of the report's risks")


def _risks(parser: ArgumentParser) -> None:
    _saved_fit_on_data(parser)
    add = parser.add_argument
    add("--times", type=_numbers, action="extend", required=True, metavar="LIST", help="follow-up times")
    add(
        "--given",
        type=_given,
        metavar="TIME",
        help="the risk if still free of events at this time, or at entry",
    )
    measures = ("incidence", "time_lost")
    add("--measure", choices=measures, default=measures[0], help="time_lost is the area under the incidence")


def _profile(parser: ArgumentParser) -> None:
    _saved_fit_on_data(parser)
    _list_flag(
        parser, "--by", help="the columns that define the groups (default: the frailty's, or the strata)"
    )
    _list_flag(parser, "--within", help="the strata and frailty columns to adjust for; '' pools them all")
    add, nulls = parser.add_argument, ("poisson", "empirical")
    add("--null", choices=nulls, default=nulls[0], help="empirical allows for the spread of ordinary groups")
    add("--norm", nargs="+", metavar="DATA", help="the rows to compare with (default: the data themselves)")
    add(
        "--compare",
        type=_path,
        metavar="FIT",
        help="give both fits' ratios and flags, and whose flag changed",
    )
    add("--report", type=_path, metavar="FILE", help="also write an HTML report of the groups")
    add("--keep-flags", action="store_true", help="leave the flags of masked groups in place")
    _min_cell(parser)


def _report(parser: ArgumentParser) -> None:
    _saved_fit(parser)
    parser.add_argument("--out", type=_path, metavar="FILE", help="default: report.html beside the fit")
    parser.add_argument(
        "--data", nargs="+", metavar="DATA", help="the fitted rows, for the cohort and its risks"
    )
    parser.add_argument("--by", metavar="COLUMN", help=_REPORT_GROUPS)
    _report_times(parser.add_argument)
    _min_cell(parser)


def _simulate(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("workload", metavar="WORKLOAD", help="readmission, destination, continuous or registry")
    add("--rows", type=int, metavar="N", help="default: the workload's usual size")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--out", type=_path, required=True, metavar="FILE", help="a .parquet, .arrow or .csv file")


def _saved_fit(parser: ArgumentParser) -> None:
    parser.add_argument("fit", type=_path, metavar="FIT", help="a saved fit, such as results/fit.bvcr")


def _saved_fit_on_data(parser: ArgumentParser) -> None:
    _saved_fit(parser)
    _data(parser, "a model file, of which only the reading options are used")
    _table_output(parser)
    beyond = "a modifier beyond the fitted range is an error (the default), or takes the effect at the bound"
    parser.add_argument("--outside", choices=("error", "hold"), default="error", help=beyond)
    _placement(parser.add_argument_group("running").add_argument)


def _placement(add: Callable[..., object]) -> None:
    add("--memory", metavar="SIZE", help="a budget such as 2GB; larger data are streamed from disk")
    add("--scratch", type=_path, metavar="FOLDER", help="where streamed data are kept for a while")
    add("--scheduler", metavar="ADDRESS", help="work on this Dask cluster")


def _table_output(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=_path, metavar="FILE", help="a .csv, .parquet or .arrow file (default: CSV on stdout)")
    add("--level", type=float, default=0.95, help="the confidence level (default: 0.95)")


def _data(parser: ArgumentParser, model_help: str) -> None:
    parser.add_argument("data", nargs="+", metavar="DATA", help="files, globs or folders")
    parser.add_argument("--model", type=_path, metavar="FILE", help=model_help)
    group = parser.add_argument_group("reading", "Each is detected from the file unless it is given.")
    for option in READING_OPTIONS:
        add = partial(_list_flag, group) if option.metadata["many"] else group.add_argument
        add(f"--{option.name.replace('_', '-')}", help=option.metadata["help"].replace("%", "%%"))


def _min_cell(parser: ArgumentParser) -> None:
    parser.add_argument("--min-cell", type=int, metavar="N", help="mask counts from 1 to N - 1")


def _list_flag(group: Any, flag: str, help: str) -> None:
    group.add_argument(flag, type=_items, action="extend", metavar="LIST", help=help)


def _items(text: str) -> list[str]:
    """As one line of CSV, so that an item with a comma can be put in double quotes."""
    try:
        items = next(csv.reader([text], skipinitialspace=True))
    except csv.Error:
        raise ArgumentTypeError(f"{text!r} is not a list separated by commas") from None
    return [item.strip() for item in items if item.strip()]


def _numbers(text: str) -> list[float]:
    try:
        numbers = [float(item) for item in _items(text)]
    except ValueError:
        numbers = []
    if not numbers or not all(map(math.isfinite, numbers)):
        raise ArgumentTypeError(f"expected numbers such as 7,30, not {text!r}")
    return numbers


def _given(text: str) -> float | str:
    try:
        return text if text == "entry" else float(text)
    except ValueError:
        raise ArgumentTypeError(f"expected a time such as 7, or the word entry, not {text!r}") from None


def _references(text: str) -> list[tuple[str, str]]:
    """One pair, whose level may hold commas; or a list of pairs."""
    items = _items(text)
    pairs = [item.partition("=") for item in (items if all("=" in item for item in items) else [text])]
    if not pairs or not all(column and level for column, _, level in pairs):
        raise ArgumentTypeError(f"expected COLUMN=LEVEL, such as race=White, not {text!r}")
    return [(column.strip(), level.strip()) for column, _, level in pairs]


def _label(text: str) -> tuple[str, str]:
    """The text may hold commas and equals signs, so each label takes a flag of its own."""
    name, _, label = (each.strip() for each in text.partition("="))
    if not name or not label:
        raise ArgumentTypeError(f"expected NAME=TEXT, such as 'age=Age in years', not {text!r}")
    return name, label


def _path(text: str) -> Path:
    if not text:
        raise ArgumentTypeError("the path is empty")
    return Path(text).expanduser()
