"""The report, from top to bottom, with what was found first."""

import shlex
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor, wait

import numpy as np
import polars as pl

from bvcr import __version__
from bvcr.errors import ModelError, keeping_warnings
from bvcr.estimation.record import FitRecord
from bvcr.model.file import to_toml
from bvcr.model.model import is_subdistribution
from bvcr.model.types import Data, Label, Points
from bvcr.prediction.tables import asked_times
from bvcr.reading.remembered import given_options
from bvcr.report import sections
from bvcr.report.absolute import AbsoluteRisks
from bvcr.report.markup import Html, bullets, document, facts, tag, with_contents
from bvcr.report.methods import methods
from bvcr.report.proportionality import Proportionality
from bvcr.report.rows import FittedRows
from bvcr.results import naming, tables, text
from bvcr.results.evidence import SIGNIFICANCE
from bvcr.results.findings import LEVEL, findings
from bvcr.results.masking import MaskedFit, mask_fit, mask_notes, show_count
from bvcr.results.ratio_table import CHANGING, ratio_table
from bvcr.results.summary import WEIGHTED_LEGEND, all_warnings, data_facts, model_facts
from bvcr.results.term_summary import WEIGHTED_TESTS

WITHOUT_ROWS = (
    "A fit holds no rows. Given them, by data= or --data, the report also has a table of the cohort, its observed "
    "incidence, its standardized risks and a check of proportional hazards."
)
BACKGROUND = (
    "A background is how the hazard of all rows depends on a modifier, beyond the model's own terms. It is fitted "
    "so that no exposure is credited with it."
)


def page(
    fitted: FitRecord,
    min_cell: int | None,
    data: "Data | None",
    by: str | None,
    threads: int | None,
    placebo: pl.DataFrame | None,
    times: "Points | None",
) -> str:
    if by is not None and data is None:
        raise ModelError("by divides the fitted rows into groups, so it needs them: give data= or --data.")
    if times is not None and data is None:
        raise ModelError("times are those of the fitted rows' risks, so it needs them: give data= or --data.")
    asked = None if times is None else asked_times(fitted, times)
    masked, tests = mask_fit(fitted, min_cell), tables.tests(fitted, None)
    # A risk times the cohort's size would give a hidden count of events back.
    open_causes = [cause for cause in fitted.outcomes.fitted if masked.counts.events[cause]]
    with keeping_warnings():  # those of reading are the fit's own
        rows = None if data is None else FittedRows(fitted, data, by, min_cell)
    with ThreadPoolExecutor(1) as aside, keeping_warnings() as notes:  # drawing leaves the other cores idle
        pending = aside.submit(AbsoluteRisks, fitted, rows, asked, threads) if rows and open_causes else None
        checking = aside.submit(Proportionality, fitted, rows.frame, threads) if rows else None
        if checking and threads == 1:
            wait([checking])
        from bvcr.report import figures  # only now, since matplotlib takes long to import

        studied, ratios = list(_studied(fitted, masked, rows)), list(_ratios(fitted, min_cell))
        curves = list(figures.incidence_figures(rows, open_causes, min_cell)) if rows else []
        effects, backgrounds = (
            figures.EffectFigures(fitted, tests, min_cell),
            list(figures.background_figures(fitted)),
        )
        risks, check = pending.result() if pending else None, checking.result() if checking else None
    notes += risks.notes if risks else []
    by_status, standardized = bool(rows and rows.changes and rows.by), bool(risks and not risks.refusal)
    parts = {
        "Main findings": list(_found(fitted, masked, tests, risks, check, effects.main)),
        "Who was studied": studied,
        "Observed incidence": curves,
        "Effects that change": list(effects.surfaces()),
        "All effects": [*ratios, *effects.others()],
        "Background": [*backgrounds, *[tag("p", BACKGROUND, kind="note")] * bool(backgrounds)],
        "Model": [facts(model_facts(fitted, masked))],
        "Diagnostics": [
            *_placebos(fitted, placebo),
            *_diagnostics(fitted, masked, tests),
            *(check.details() if check else ()),
            *figures.tuning_figures(fitted, masked),
        ],
        "Methods": [
            tag("p", methods(fitted, bool(curves), by_status, standardized, bool(check and check.lines)))
        ],
        "How to repeat the run": list(_repeating(fitted, min_cell, by, asked)),
    }
    warnings = _warnings([*all_warnings(fitted, masked, None), *mask_notes(notes, masked.counts, min_cell)])
    return document(text.model_title(fitted.model), *with_contents(warnings, parts))


def _warnings(texts: list[str]) -> Html:
    listed = bullets(list(dict.fromkeys(texts)))
    return listed and tag("aside", tag("strong", "Warnings"), listed, kind="warnings")


def _studied(fitted: FitRecord, masked: MaskedFit, rows: FittedRows | None) -> Iterator[Html]:
    pairs = list(data_facts(fitted.model, fitted.data.source, masked.counts))
    yield facts(pairs if "Dropped" in dict(pairs) else [*pairs, ("Dropped", "no rows")])
    yield from rows.cohort() if rows else [tag("p", WITHOUT_ROWS, kind="note")]
    if masked.footnote:
        yield tag("p", masked.footnote, kind="note")


def _found(
    fitted: FitRecord,
    masked: MaskedFit,
    tests: pl.DataFrame,
    risks: AbsoluteRisks | None,
    check: Proportionality | None,
    main: Mapping[Label, Html],
) -> Iterator[Html]:
    coefficients = tables.coefficients(fitted, LEVEL)
    for each in fitted.causes:
        own = [
            *findings(fitted, each, tests.filter(cause=each.cause), coefficients.filter(cause=each.cause)),
            *(check.findings(each.cause) if check else ()),
        ]
        events = masked.counts.events[each.cause]
        count = tag("small", f" {show_count(events)} event{'s' * (events != 1)}")
        yield tag("h3", naming.of_cause(fitted.model, each.cause), count)
        said = bullets(
            [tag("span", tag("strong", f"{name}. ") if name else "", found) for name, found in own]
        )
        yield tag("div", said, main.get(each.cause, Html()), kind="finding")
        if risks and events:
            yield risks.of_cause(each.cause)
    if risks and (remarks := risks.remarks()):
        yield tag("p", remarks, kind="note")
    among = (
        "who have not had this cause, whether or not they had another"
        if is_subdistribution(fitted.model)
        else "still at risk"
    )
    yield tag(
        "p",
        f"“Evidence” means p < {SIGNIFICANCE}, with no allowance for the number of tests. Brackets hold 95% "
        "pointwise intervals. "
        f"A {text.ratio_name(fitted.model)} compares rates among those {among}: it is not a ratio of risks, nor proof "
        "of a cause.",
        kind="note",
    )


def _ratios(fitted: FitRecord, min_cell: int | None) -> Iterator[Html]:
    if fitted.design.terms:
        caption = f"{text.ratio_name(fitted.model).capitalize()}s"
        yield from sections.wide_table(caption, ratio_table(fitted, LEVEL, min_cell), 4, "fit.table()")
        legend = [f"A lone {text.BLANK} stands for what the data do not determine."]
        if fitted.design.penalizable_terms:
            legend.append(
                f"A mean is weighted by information. {CHANGING} marks an effect that the tests find to change."
            )
        yield tag("p", " ".join(legend), kind="note")


def _placebos(fitted: FitRecord, placebo: pl.DataFrame | None) -> Iterator[Html]:
    """`placebo` has the lines of `Fit.placebo` for each exposure, with its `term`."""
    for (term, cause), own in (
        () if placebo is None else placebo.drop_nulls().group_by("term", "cause", maintain_order=True)
    ):
        shares = [
            f"{row['hypothesis']} {text.percentage(row['rejected'], row['lower'], row['upper'])}"
            for row in own.iter_rows(named=True)
        ]
        verdict = "That is too often: distrust its tests." if (own["lower"] > SIGNIFICANCE).any() else ""
        yield tag(
            "p",
            tag("strong", "Placebo. "),
            f"Of {own['replicates'].to_numpy().max():,} shuffled copies of {naming.of_column(fitted.model, term)}, the "
            f"{SIGNIFICANCE:.0%} tests for {naming.of_cause(fitted.model, cause)} rejected these percentages (95% CI): "
            f"{'; '.join(shares)}. {verdict}".rstrip(),
        )


def _diagnostics(fitted: FitRecord, masked: MaskedFit, tests: pl.DataFrame) -> Iterator[Html]:
    yield sections.statistics_table(fitted, masked.statistics)
    yield sections.tests_table(fitted, tests)
    if tests["method"].is_in(WEIGHTED_TESTS).any():
        yield tag("p", WEIGHTED_LEGEND, kind="note")
    yield sections.penalties_table(fitted)
    yield sections.coefficients_table(fitted, tables.coefficients(fitted, LEVEL))


def _repeating(
    fitted: FitRecord, min_cell: int | None, by: str | None, times: np.ndarray | None
) -> Iterator[Html]:
    source = fitted.data.source
    command = ["bvcr", "fit", source or "DATA", "--model", "model.toml", "--out", "results/"]
    command += ([] if by is None else ["--by", by]) + (
        [] if min_cell is None else ["--min-cell", str(min_cell)]
    )
    command += [] if times is None else ["--times", ",".join(f"{each:.15g}" for each in times)]
    yield tag("p", "Save this as ", tag("code", "model.toml"), ":")
    yield tag("pre", to_toml(fitted.model, fitted.penalty, given_options(fitted.data.reading)))
    yield tag("p", "Then run this", ":" if source else ", with the path of the data in place of DATA:")
    yield tag("pre", shlex.join(command))
    yield tag(
        "p",
        "The fingerprint of the used columns is "
        f"{fitted.data.fingerprint}; it does not depend on the order of the rows. Written by bvcr {__version__}.",
        kind="note",
    )
