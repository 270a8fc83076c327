"""The one-file report of a profile."""

from collections.abc import Iterator, Sequence
from functools import partial

import polars as pl

from bvcr import __version__
from bvcr.estimation.record import FitRecord
from bvcr.inference.nulls import EmpiricalNull
from bvcr.model.types import Label
from bvcr.notes import MASK
from bvcr.plots.funnel import draw_funnel
from bvcr.prediction.profile import FLAGS, Profile
from bvcr.report.figures import figure
from bvcr.report.markup import Html, bullets, document, facts, section, table, tag
from bvcr.results import naming, text
from bvcr.results.masking import footnote, mask_fit, mask_profile
from bvcr.results.profile_changes import flag_moves
from bvcr.results.profile_summary import summarize_profile
from bvcr.results.summary import model_facts

FUNNEL_SIZE = (6.4, 4.2)
READING = (
    "A ratio is a group's events over those expected of its own patients, at the pooled rate of the norm. A flag "
    "means p < {tail:g}, with no allowance for the number of groups. A shrunken ratio is drawn towards 1 by as much "
    "as the ratio is unreliable."
)
NULLS = {
    "poisson": "Poisson: chance alone. It also flags large groups for differences that are ordinary.",
    "empirical": "Empirical: chance, and the spread among the central groups.",
}


def facilities_page(
    fitted: FitRecord,
    found: Profile,
    changes: pl.DataFrame | None,
    notes: Sequence[str],
    min_cell: int | None,
    sources: Sequence[tuple[str, str]],
    keep_flags: bool = False,
) -> str:
    """`changes` is from `compare_profiles`, masked, and `notes` are masked warnings. `sources` name the inputs."""
    masked, note = mask_profile(found.table, min_cell, found.people, keep_flags), footnote(min_cell)
    names = {cause: naming.of_cause(fitted.model, cause) for cause in found.nulls}
    causes = (
        section(f"Cause: {name}", *_cause(found, cause, name, masked, changes, min_cell))
        for cause, name in names.items()
    )
    return document(
        f"Profile by {' and '.join(found.labels)}",
        facts(sources),
        section("Warnings", bullets(notes) or tag("p", "None."), kind="warnings" if notes else None),
        tag("p", READING.format(tail=1 - found.level), f" {note}" if note else "", kind="note"),
        *causes,
        section(
            "Model", facts([("Null", NULLS[found.null]), *model_facts(fitted, mask_fit(fitted, min_cell))])
        ),
        tag("p", f"Written by bvcr {__version__}.", kind="note"),
    )


def _cause(
    found: Profile,
    cause: Label,
    name: str,
    masked: pl.DataFrame,
    changes: pl.DataFrame | None,
    min_cell: int | None,
) -> Iterator[Html]:
    own = masked.filter(pl.col("cause") == cause)
    flags = found.table.filter(pl.col("cause") == cause)["flag"]  # before masking
    counts = [(flag.capitalize(), f"{(flags == flag).sum():,}") for flag in FLAGS]
    if undefined := flags.null_count():
        counts.append(("Undefined", f"{undefined:,}"))
    if hidden := own["observed"].null_count():
        counts.append(("Masked, of all these", f"{hidden:,}"))
    if isinstance(null := found.nulls[cause], EmpiricalNull):
        counts.append(("Ordinary groups differ by", f"{null.variance**0.5:.0%} (one standard deviation)"))
    whole = summarize_profile(found.table.filter(pl.col("cause") == cause))["iur"].item()
    hides_all = own["expected"].is_null().all()
    iur = MASK if hides_all else "too few groups to tell" if whole is None else f"{whole:.2f}"
    counts.append(("Inter-unit reliability", iur))
    yield facts([("Groups", f"{own.height:,}"), *counts])
    draw = partial(draw_funnel, found, cause, name, min_cell)
    picture = figure(draw, FUNNEL_SIZE, name, "The groups outside the dashed limits are flagged.")
    yield tag("div", picture, kind="figures")
    if changes is not None:
        yield from _changes(changes.filter(pl.col("cause") == cause), len(found.labels))
    rows = (
        (
            *(row[name] for name in found.labels),
            row["flag"],
            MASK if row["observed"] is None else f"{row['observed']:,.10g}",
            MASK if row["expected"] is None else f"{row['expected']:,.1f}",
            MASK
            if row["observed"] is None
            else "{} ({}, {})".format(*(text.number(row[name], 2) for name in ("ratio", "lower", "upper"))),
            text.p_value(row["p"]),
            *(text.number(row[name], 2) for name in ("shrunk_ratio", "reliability")),
        )
        for row in own.filter(pl.col("flag") != FLAGS[1])
        .sort("p", nulls_last=True, maintain_order=True)
        .iter_rows(named=True)
    )
    ratio = f"Ratio ({100 * found.level:g}% limits)"
    head = (*found.labels, "Flag", "Observed", "Expected", ratio, "p", "Shrunken ratio", "Reliability")
    yield table(
        "Flagged groups, the clearest first", head, rows, len(found.labels) + 1, "the profile's table"
    )


def _changes(changes: pl.DataFrame, labels: int) -> Iterator[Html]:
    head = "Flag by this fit", "Flag by the other"
    moves = flag_moves(changes).drop("cause").iter_rows()
    yield table("Flags under the two fits", (*head, "Groups"), moves, 2, "the comparison's table")
    moved = changes.filter("changed").drop("cause", "changed")
    rows = (
        (*row[:labels], *row[-2:], *(text.number(each, 2) for each in row[-4:-2]))
        for row in moved.iter_rows()
    )
    columns = (*moved.columns[:labels], *head, "Ratio by this fit", "Ratio by the other")
    yield table("Groups whose flag differs", columns, rows, labels + 2, "the comparison's table")
