"""`bvcr fit`."""

from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path

import polars as pl

from bvcr.cli import console
from bvcr.cli.job import current_job
from bvcr.cli.output import naming_failures, reserving, write_csv
from bvcr.cli.request import Request
from bvcr.errors import DataError, ModelError
from bvcr.estimation.record import FitRecord
from bvcr.model import Model, Smoothing, Source
from bvcr.model.arguments import one_of
from bvcr.notes import WarningText
from bvcr.placebo.refits import checked_replicates, placebo
from bvcr.report import write_report
from bvcr.report.exposure import report_column
from bvcr.results import tables
from bvcr.results.frailties import frailties
from bvcr.results.hypotheses import METHODS
from bvcr.results.masking import MaskedFit, check_min_cell, mask_fit, mask_notes
from bvcr.results.summary import all_warnings, summary
from bvcr.results.surfaces import surface
from bvcr.runtime.atomic import replacing_together
from bvcr.runtime.process import return_free_memory
from bvcr.runtime.threads import thread_pool
from bvcr.saved import save

NOT_CONVERGED = 3
TABLES = (
    "coefficients.csv",
    "surfaces.csv",
    "tests.csv",
    "statistics.csv",
    "penalties.csv",
    "tuning.csv",
    "anova.csv",
)
SAVED, REPORT, FRAILTIES, PLACEBO = "fit.bvcr", "report.html", "frailties.csv", "placebo.csv"
# The files that not every run writes, each with what stands near its top if bvcr wrote it.
SIGNS = {
    REPORT: b" model</title><style>",
    FRAILTIES: b",estimate,se,lower,upper\n",
    PLACEBO: b",rejected,lower,upper,term\n",
}


def run(arguments: Namespace) -> int:
    request, min_cell = Request(arguments), arguments.min_cell
    model, penalty = request.model(), request.penalty()
    check_min_cell(min_cell)
    if arguments.tests is not None:
        one_of(arguments.tests, "test method", METHODS)
    if arguments.by is not None:
        report_column(model, arguments.by)
    if arguments.placebo is not None:
        _check_placebo(model, arguments)
    optional = {FRAILTIES: model.frailty, PLACEBO: arguments.placebo, REPORT: arguments.report}
    paths = [arguments.out / name for name in (*TABLES, *filter(optional.get, optional), SAVED)]
    with reserving(paths, request.inputs()):
        fitted = _fit(model, request.source, penalty, arguments)
        placebos = _placebos(fitted, request.source, arguments) if arguments.placebo else None
        if placebos is None:
            paths = [path for path in paths if path.name != PLACEBO]
        with thread_pool(1):  # BLAS's own threads would ignore --threads, and stall on a busy machine
            masked, job = mask_fit(fitted, min_cell), current_job()
            job.set_counts(masked.counts)
            job.status = 0 if all(each.estimate.converged for each in fitted.causes) else NOT_CONVERGED
            console.warn(all_warnings(fitted, masked, arguments.tests))
            text = summary(fitted, min_cell, arguments.tests, brief=arguments.brief)
            _write(fitted, masked, placebos, paths, request.source, arguments)
    console.show(text)
    console.tell(f"wrote the results to {arguments.out}")
    if arguments.report:
        console.tell(f"the report is {arguments.out / REPORT}")
    if masked.footnote:
        console.tell(f"{SAVED} is not masked: it holds exact counts, so do not release it.")
    return job.status


def _fit(model: Model, source: Source, penalty: Smoothing, arguments: Namespace) -> FitRecord:
    with ExitStack() as stack:
        stack.enter_context(console.collecting_warnings())  # they are told later, once they are masked
        client = None
        if arguments.scheduler is not None:
            from bvcr.backends.cluster import connect

            client = stack.enter_context(connect(arguments.scheduler))
        options = {"memory": arguments.memory, "scratch": arguments.scratch}
        return model.fit(source, penalty, arguments.threads, arguments.progress, client, **options)._fitted


def _check_placebo(model: Model, arguments: Namespace) -> None:
    checked_replicates(arguments.placebo)
    if not model.varying:
        raise ModelError("--placebo shuffles the varying exposures, and the model has none.")
    if arguments.scheduler is not None:
        raise ModelError(
            "--placebo does not work with --scheduler: it needs the rows in this process's memory."
        )


def _placebos(fitted: FitRecord, source: Source, arguments: Namespace) -> pl.DataFrame | None:
    """For each varying exposure. If they cannot be had, the fit is not to be lost over it."""
    if not fitted.in_memory:
        console.warn(
            [
                WarningText(
                    "There is no placebo: it needs the rows in memory, and they were streamed.", "no-placebo"
                )
            ]
        )
        return None
    settings = arguments.placebo, 0, arguments.threads, arguments.progress
    columns = dict.fromkeys(term.column for term in fitted.design.penalizable_terms if term.key)
    try:
        with console.collecting_warnings():  # they repeat the fit's own
            found = [
                placebo(fitted, source, each, *settings).with_columns(term=pl.lit(each)) for each in columns
            ]
    except (DataError, ModelError) as error:
        console.warn([WarningText(f"There is no placebo. {_reason(error, arguments)}", "no-placebo")])
        return None
    return pl.concat(found) if found else None


def _reason(error: Exception, arguments: Namespace) -> str:
    if isinstance(error, DataError):
        return mask_notes([error.note], None, arguments.min_cell)[0]
    return "There is too little memory." if isinstance(error, MemoryError) else str(error)


def _write(
    fitted: FitRecord,
    masked: MaskedFit,
    placebos: pl.DataFrame | None,
    paths: list[Path],
    source: Source,
    arguments: Namespace,
) -> None:
    results = (
        tables.coefficients(fitted, 0.95),
        _surfaces(fitted, arguments.band),
        tables.tests(fitted, arguments.tests),
        masked.statistics,
        tables.penalties(fitted),
        masked.tuning,
        tables.anova(fitted),
    )
    by_name = dict(zip(TABLES, results, strict=True))
    if fitted.model.frailty:
        by_name[FRAILTIES] = frailties(fitted, 0.95, arguments.min_cell)
    if placebos is not None:
        by_name[PLACEBO] = placebos
    obsolete = [path for name in SIGNS if (path := arguments.out / name) not in paths and _is_earlier(path)]
    with naming_failures(arguments.out), replacing_together(paths, obsolete) as files:
        drafts = {path.name: draft for path, draft in zip(paths, files, strict=True)}
        for name, table in by_name.items():
            with drafts[name].open("wb") as file:
                write_csv([table], file)
        save(fitted, drafts[SAVED], arguments.baselines)
        if arguments.report:
            return_free_memory()
            _report(fitted, drafts[REPORT], source, placebos, arguments)


def _report(
    fitted: FitRecord, path: Path, source: Source, placebos: pl.DataFrame | None, arguments: Namespace
) -> None:
    """It reads the rows again. If that cannot be done, the fit is not to be lost over it."""
    if fitted.in_memory:
        try:
            return write_report(
                fitted,
                path,
                arguments.min_cell,
                source,
                arguments.by,
                arguments.threads,
                placebos,
                arguments.times,
            )
        except (DataError, ModelError, MemoryError) as error:
            reason = _reason(error, arguments)
    else:
        reason = "The rows were not held in memory."
    console.warn(
        [WarningText(f"The report has no cohort table, incidence or risks. {reason}", "report-incomplete")]
    )
    return write_report(fitted, path, arguments.min_cell, placebo=placebos)


def _surfaces(fitted: FitRecord, band: str) -> pl.DataFrame:
    """Every term's default grid. If some modifiers are dates and some numbers, all become text."""
    terms = fitted.design.surface_terms
    grids = [surface(fitted, term.name, None, None, 0.95, band, None) for term in terms]
    if not grids:
        return pl.DataFrame(
            schema=["cause", "term", "time", "modifier", "estimate", "se", "lower", "upper", "supported"]
        )
    if len({grid.schema["modifier"] for grid in grids}) > 1:
        grids = [grid.cast({"modifier": pl.String}) for grid in grids]
    return pl.concat(grids)


def _is_earlier(path: Path) -> bool:
    """Whether it is a file of an earlier run, which would pass for that of this one."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        if SIGNS[path.name] in file.read(2048):
            return True
    text = f"{path} was not written by bvcr, so it is kept. It does not describe these results."
    console.warn([WarningText(text, "foreign-file")])
    return False
