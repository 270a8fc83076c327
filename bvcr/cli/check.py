"""`bvcr check`: all that a fit would do before its first pass over the rows."""

from argparse import Namespace
from collections.abc import Iterator
from typing import Any

from bvcr.backends.budget import expected_memory
from bvcr.backends.choose import open_backend
from bvcr.backends.people import fitted_people
from bvcr.backends.streamed import survey_in_chunks
from bvcr.cli import console
from bvcr.cli.job import current_job
from bvcr.cli.request import Request
from bvcr.cohort.clean import Columns
from bvcr.cohort.dropped import report_survey
from bvcr.cohort.people import People
from bvcr.design.design import Design
from bvcr.design.layout import Layout
from bvcr.estimation.driver import check_penalty
from bvcr.estimation.estimator import spell_out
from bvcr.model import CrossValidation, Smoothing, Source
from bvcr.model.smoothing import fold_column
from bvcr.reading import roles, scan
from bvcr.reading.roles import Role
from bvcr.results import text
from bvcr.results.masking import Counts, check_min_cell, footnote, mask_counts, mask_notes, show_count
from bvcr.results.summary import data_facts, warning_lines
from bvcr.runtime.threads import thread_pool


def run(arguments: Namespace) -> int:
    request, min_cell = Request(arguments), arguments.min_cell
    model, penalty, masking = request.model(), request.penalty(), check_min_cell(min_cell) > 1
    check_penalty(model, penalty)
    columns = Columns.to_fit(model, fold_column(penalty))
    layout, people = _checked_layout(request.source, columns, penalty, masking)
    design = layout.design()
    if not isinstance(penalty, str | CrossValidation):
        spell_out(design, penalty)  # refuses a penalty for an unknown term
    counts = mask_counts(_counts(layout), min_cell, people)
    lines = ["The data suit the model.", ""]
    lines += text.facts(
        [*data_facts(layout.model, ", ".join(arguments.data), counts), *_sizes(layout, design, counts)]
    )
    lines += ["", "Columns", *text.table(list(_ranges(layout)), left=2)]
    for column, levels in _levels(layout, masking):
        lines += text.paragraph(f"{column}: {levels}", "  ", hanging=4)
    if note := footnote(min_cell):
        lines += ["", *text.paragraph(f"{note} The counts of levels are left out.")]
    notes = mask_notes(layout.notes, counts, min_cell)
    current_job().add_warnings(notes)
    current_job().set_counts(counts)
    console.show("\n".join(lines + warning_lines([f"{each} [{each.code}]" for each in notes])))
    return 0


def _checked_layout(
    source: Source, columns: Columns, penalty: Smoothing, masking: bool
) -> tuple[Layout, People | None]:
    """A subject's rows can only be checked, and people counted, if they are held as a fit would hold them."""
    if not (columns.model.id or (masking and columns.model.cluster)):
        table = scan(source, columns.sources)
        report_survey(survey := survey_in_chunks(table, columns))
        return Layout.of(survey, table.notes), None
    folds = isinstance(penalty, CrossValidation) and penalty.method != "gcv"
    with thread_pool() as run, open_backend(source, columns, run, None, None, None, folds) as backend:
        layout = backend.layout  # it counts the rows as they are in the data
        if columns.model.id:
            backend.join_subjects(seeded_folds=folds and not columns.folds)
        return layout, fitted_people(backend) if masking else None


def _counts(layout: Layout) -> Counts:
    survey, outcomes, found = layout.survey, layout.coding.outcomes, layout.survey.outcomes
    return Counts(
        rows_read=survey.rows_read,
        rows=survey.rows,
        incomplete=survey.rows_read - survey.rows - survey.weightless,
        weightless=survey.weightless,
        missing={**survey.missing},
        censored=found.get(outcomes.censored, 0),
        events={cause: found.get(cause, 0) for cause in outcomes.causes},
    )


def _sizes(layout: Layout, design: Design, counts: Counts) -> Iterator[tuple[str, str]]:
    if (strata := layout.coding.strata) is not None:
        yield "Strata", show_count(None if counts.rows is None else strata.height)
    if (groups := layout.coding.groups) is not None:
        yield "Frailty", f"{show_count(None if counts.rows is None else groups.height)} groups"
    causes = ", ".join(map(str, layout.coding.outcomes.fitted))
    yield "Parameters", f"{design.size:,} for each cause to fit ({causes})"
    yield "Expected memory", f"about {expected_memory(layout) / 1e9:.1f} GB, for a fit that is not streamed"


def _ranges(layout: Layout) -> Iterator[tuple[str, str]]:
    survey = layout.survey

    def span(least: Any, most: Any, dated: bool = False) -> str:
        return f"{text.position(least, dated)} to {text.position(most, dated)}"

    times = survey.tallies["exits"]["time"]
    yield f"{layout.model.time} (follow-up)", span(times.min(), times.max())
    for each in roles.predictor_columns(layout.model):
        if each.role is Role.AXIS:
            axis = layout.axis(each.column)
            yield f"{each.column} (spline)", span(axis.values[0], axis.values[-1], axis.dated)
        elif extent := survey.extents.get(each.key):
            yield each.column, span(extent.least, extent.most)


def _levels(layout: Layout, masking: bool) -> Iterator[tuple[str, str]]:
    """Under masking there are no counts, since each column's would add up to the rows."""
    for each in roles.predictor_columns(layout.model):
        if levels := layout.levels.get(each.key):
            shown = [str(level) if masking else f"{level} ({count:,})" for level, count in levels.items()]
            yield each.column, "; ".join([f"{shown[0]}, the reference", *shown[1:]])
