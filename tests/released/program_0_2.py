"""A user's program, written against bvcr 0.2.0. It is frozen: later releases must run it as it stands.

`frozen_0_2/` holds what commit e880998 gave, from `python -m tests.released.program_0_2 FOLDER` there. Nothing in it
is made again. stays.csv is simulated.
"""

import inspect
import json
import re
import sys
import tempfile
import warnings
from pathlib import Path

import polars as pl

import bvcr
from bvcr import Frailty, Model, Penalty, Source
from tests.released.program import DATES, OUTCOME, STAYS, SURFACE, plain, run

DATA = Source(STAYS, missing=["?"])
VARY = "vary(covid, date, size = 4, degree = 2)"


def formula(terms, outcome="Surv(days, outcome)", **more):
    return Model.from_formula(f"{outcome} ~ {terms}", censored="none", **more)


FITS = {
    "formula": (
        formula(
            f"{VARY} + sex * race + log(age) + factor(stage) + offset(shift) + strata(facility)",
            reference={"race": "White"},
            labels={"covid": "COVID-19"},
        ),
        Penalty(1, 2),
    ),
    "expressions": (
        formula(
            "vary(covid, size = 4) + s(age, 4, penalized = FALSE) + sex / I(stage >= 2) + cluster(patient)",
            "Surv(entry, days, outcome)",
            weights="copies",
            ties="efron",
        ),
        None,
    ),
    "auto": (formula("vary(covid, date) + s(age) + sex", causes=["readmission"]), "auto"),
    "frailty": (Model(**OUTCOME, **SURFACE, fixed=["age", "sex"], frailty="facility"), Penalty(2, 2)),
    "given-frailty": (Model(**OUTCOME, fixed=["covid", "age"], frailty=Frailty("facility", 0.2)), None),
    "fine-gray": (
        Model(**OUTCOME, **SURFACE, fixed=["age"], hazard="subdistribution", censoring_by="sex"),
        Penalty(2, 2),
    ),
    "no-baselines": (formula("covid + age + frailty(facility, variance = 0.1)"), None),
}


def fit_of(name):
    model, penalty = FITS[name]
    return model.fit(DATA, penalty, threads=1, progress=False)


def tables_of(name, fit):
    """Everything that can be asked of one of the fits."""
    calls = ("statistics", "coefficients", "tests", "anova", "penalties", "tuning")
    tables = {call: getattr(fit, call)() for call in calls}
    for cause in fit.causes:
        own = fit[cause]
        arrays = {"names": own.names, "params": own.params, "covariance": own.covariance[0]}
        tables[f"arrays {cause}"] = pl.DataFrame(arrays)
    if fit.model.varying:
        dates = None if name == "expressions" else DATES
        tables["surface"] = fit.surface("covid", [2, 14], dates, relative_to={"time": 1})
        tables["band"] = fit.surface("covid", [2, 14], dates, band="simultaneous")
        tables["average"] = fit.average("covid", time=(15, 28), relative_to={"time": (1, 7)}, level=0.9)
    if name in ("formula", "frailty"):
        a, b = ({"covid": covid, "date": DATES[0]} for covid in (1, 0))
        tables["contrast"] = fit.contrast(a, b, time=[3, 20])
    if name == "no-baselines":
        return tables
    tables["table"] = fit.table(min_cell=11)
    tables["baseline"] = fit.baseline().gather_every(17)
    tables["martingale"] = fit.residuals(DATA).gather_every(151)
    if fit.model.frailty:
        tables["frailties"] = fit.frailties(level=0.9, min_cell=11)
    if name != "fine-gray":
        tables["profile"] = fit.profile(DATA, by="facility", within=[])
        tables["masked profile"] = fit.profile(DATA, by="facility", min_cell=11)
    if name == "auto":
        return tables
    tables["predict"] = fit.predict(DATA, [7, 21], outside="hold").gather_every(211)
    tables["time lost"] = fit.predict(DATA, 21, measure="time_lost", memory="1GB").gather_every(211)
    tables["standardize"] = fit.standardize(DATA, set={"covid": [0, 1]}, times=[14], measure="time_lost")
    if name in ("formula", "frailty"):
        tables["given"] = fit.predict(DATA, 21, given=7).gather_every(211)
        tables["calibration"] = fit.calibration(DATA, times=14, groups=3)
        tables["score"] = fit.score(DATA, times=[14])
    if name == "formula":
        tables["proportional hazards"] = fit.proportional_hazards(DATA, overall=True)
    return tables


def other_tables():
    """What needs no fit, or two."""
    model = formula("covid + age + race")
    small, large = (each.fit(DATA, None, progress=False) for each in (formula("age"), model))
    return {
        "compare": bvcr.compare(small, large),
        "compare_profiles": bvcr.compare_profiles(
            *(each.profile(DATA, "facility") for each in (small, large))
        ),
        "empirical null": large.profile(DATA, ["facility", "sex", "stage", "copies"], null="empirical"),
        "incidence": bvcr.incidence(model, DATA, by="covid", times=[7, 21]),
        "incidence_test": bvcr.incidence_test(model, DATA, by="covid"),
        "formats": pl.DataFrame(
            {"text": [bvcr.format_table(large.table(), each) for each in ("markdown", "latex")]}
        ),
    }


def described():
    return bvcr.describe(formula("covid + age + race"), DATA, by="covid")


def command_tables(folder):
    model_file, out = folder / "model.toml", folder / "results"
    model_file.write_text(
        f'formula = "Surv(days, outcome) ~ {VARY} + sex * age + frailty(facility)"\n'
        'censored = "none"\npenalty = [2, 2]\n[read]\nmissing = ["?"]\n'
    )
    saved, rows = out / "fit.bvcr", (STAYS, "--missing", "?")
    files = {name: folder / f"{name}.csv" for name in ("predict", "profile", "incidence", "gray")}
    outcome = "--formula", "Surv(days, outcome) ~ covid + age", "--censored", "none"
    risks = "--times", "14,30", "--given", 7, "--measure", "time_lost", "--outside", "hold"
    flags = "--null", "poisson", "--within", ""
    fine_gray = "--hazard", "subdistribution", "--censoring-by", "sex", "--no-report"
    statuses = [
        run("fit", STAYS, "--model", model_file, "--labels", "covid=COVID", "--brief", "--out", out)[0],
        run("predict", saved, *rows, *risks, "--out", files["predict"])[0],
        run("profile", saved, *rows, *flags, "--out", files["profile"], "--report", folder / "flags.html")[0],
        run("incidence", *rows, *outcome, "--by", "covid", "--times", "7,30", "--out", files["incidence"])[0],
        run("incidence", *rows, *outcome, "--by", "covid", "--test", "--out", files["gray"])[0],
        run("report", saved, "--data", STAYS, "--by", "covid", "--out", folder / "cohort.html")[0],
        run("fit", *rows, *outcome, *fine_gray, "--out", folder / "fine-gray")[0],
    ]
    files |= {path.stem: path for path in out.glob("*.csv")}
    files["fine-gray"] = folder / "fine-gray" / "coefficients.csv"
    tables = {name: pl.read_csv(path) for name, path in files.items()}
    tables |= {name: tables[name].gather_every(101) for name in ("surfaces", "predict")}
    tables["statuses"] = pl.DataFrame({"status": statuses})
    tables["files"] = pl.DataFrame({"name": sorted(path.name for path in out.iterdir())})
    return tables


def signatures():
    """For each public callable, its arguments: name, whether a keyword alone can give it, and default."""
    public = {"Model.fit": Model.fit, "Model.from_formula": Model.from_formula}
    public |= {f"Fit.{name}": each for name, each in vars(bvcr.Fit).items() if name[0] != "_"}
    for module in (bvcr, bvcr.plots, bvcr.simulate):
        public |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    return {
        name: [
            [each.name, each.kind >= each.KEYWORD_ONLY, repr(each.default).partition("(")[0]]
            for each in inspect.signature(function).parameters.values()
        ]
        for name, function in public.items()
        if callable(function) and not re.search("(Error|Warning|Fit)$", name)
    }


def flags():
    commands = ("fit", "check", "incidence", "predict", "profile", "report", "simulate")
    return {
        each: sorted(set(re.findall(r"\s(--[a-z-]+)[ ,\n]", run(each, "--help")[1]))) for each in commands
    }


def freeze(folder):
    def write(name, content):
        (folder / f"{name}.json").write_text(json.dumps(content, separators=(",", ":")) + "\n")

    def plain_tables(tables):
        return {key: plain(table) for key, table in tables.items()}

    for name in FITS:
        fit = fit_of(name)
        fit.save(folder / f"{name}.bvcr", baselines=name != "no-baselines")
        write(name, {"warnings": fit.warnings, "tables": plain_tables(tables_of(name, fit))})
    write("others", plain_tables(other_tables()))
    write("described", described().to_dicts())
    with tempfile.TemporaryDirectory() as scratch:
        write("commands", plain_tables(command_tables(Path(scratch))))
    write("names", {"signatures": signatures(), "flags": flags()})


if __name__ == "__main__":
    warnings.simplefilter("ignore", bvcr.FitWarning)
    freeze(Path(sys.argv[1]))
