"""Observed against expected events for groups of rows, such as facilities."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from bvcr.backends.pieces import Whole
from bvcr.errors import DataError, ModelError, keeping_warnings, listing, suggest, warn
from bvcr.estimation.record import FitRecord
from bvcr.inference.intervals import normal_quantile
from bvcr.inference.nulls import FEWEST_GROUPS, LEAST_MEAN, EmpiricalNull, PoissonNull
from bvcr.model import Model
from bvcr.model.arguments import as_tuple, column_name, one_of
from bvcr.model.model import is_subdistribution
from bvcr.model.types import Data, Label
from bvcr.notes import Note
from bvcr.prediction.expected import GroupCounts, count_groups
from bvcr.prediction.norm import match_strata, reading_norm, warn_of_both, warn_of_later_events
from bvcr.prediction.people import profiled_people
from bvcr.prediction.profiled_rows import ProfiledRows
from bvcr.prediction.tables import cause_column, numbers, spare_names
from bvcr.prediction.workspace import ANYWHERE, Placement, Workspace
from bvcr.reading import roles
from bvcr.reading.roles import Role, Wanted

COLUMNS = (
    "cause",
    "observed",
    "expected",
    "ratio",
    "lower",
    "upper",
    "p",
    "flag",
    "shrunk_ratio",
    "reliability",
)
EFFECTIVE = "effective_expected"  # a last column, for the models whose counts may be worth fewer events
FLAGS = ("low", "as expected", "high")
STEADY_GROUPS = 100  # with fewer, an empirical null is itself so uncertain that it flags too many
EXACTLY = 1e-6  # observed and expected events that agree so well were fitted to each other
EVERY_COMBINATION = (
    "Each combination of {} is a group, so no stratum is adjusted for. To profile one of them within the others, "
    "name it in by=."
)
ONE_GROUP = (
    "All rows are of one group, which is then compared with itself, so its ratio is 1. To hold it against other "
    "rows, such as the nation's or last year's, give those as norm= or --norm."
)
Names = str | Sequence[str] | None


@dataclass(frozen=True)
class Profile:
    table: pl.DataFrame
    labels: list[str]  # the table's columns that name a group
    means: np.ndarray  # for each line, the expected count of independent events that is as informative
    nulls: dict[Label, PoissonNull]  # by cause
    null: str
    level: float
    people: np.ndarray | None = None  # for `mask_profile`, if `min_cell` was given


def default_groups(model: Model) -> list[str]:
    return [each.column for each in roles.frailty_columns(model) or roles.stratum_columns(model)]


def profile(
    fitted: FitRecord,
    data: Data,
    by: Names,
    level: float,
    within: Names,
    null: str,
    placement: Placement = ANYWHERE,
    norm: "Data | None" = None,
    min_cell: int | None = None,
) -> Profile:
    """The groups' own baselines and frailties are left out of what is expected."""
    normal_quantile(level)
    one_of(null, "null", ("poisson", "empirical"))
    model = fitted.model
    labels = _columns(default_groups(model) if by is None else by, "by")
    if not labels:
        raise ModelError("Name the column that holds the groups to profile, such as by='facility'.")
    if by is None and len(labels) > 1:
        warn(
            [
                Note.of(
                    EVERY_COMBINATION.format(listing(each.column for each in labels)), code="profile-groups"
                )
            ]
        )
    given = None if within is None else _check_within(model, _columns(within, "within"), labels)
    if norm is None:
        rows, counts, people = _count_pooled(fitted, data, labels, given, placement, min_cell, is_norm=False)
        groups, standard = rows.groups, counts
        warn([Note.of(ONE_GROUP, code="adjusted-away")] * (groups.height == 1))
    else:
        groups, counts, people, standard = _count_against(
            fitted, data, norm, labels, given, placement, min_cell
        )
    names = spare_names([each.column for each in labels], (*COLUMNS, EFFECTIVE))
    shown = dict(zip(names, groups, strict=True))
    tables, means, nulls = [], [], {}
    for position, each in enumerate(fitted.causes):
        observed, expected = counts.observed[position], counts.expected[position]
        (count, mean), ordinary = counts.effective(position), standard.effective(position)
        spread = EmpiricalNull.of(*ordinary)
        nulls[each.cause] = (
            PoissonNull() if null == "poisson" else _empirical(spread, each.cause, ordinary[1])
        )
        head = {"cause": cause_column(fitted, np.full(groups.height, position)), **shown}
        head |= numbers(
            {"observed": observed if model.weights else observed.astype(np.int64), "expected": expected}
        )
        tail = numbers({EFFECTIVE: mean}) if model.cluster or (model.frailty and model.strata) else {}
        tables.append(pl.DataFrame(head | _compare(count, mean, nulls[each.cause], spread, level) | tail))
        means.append(mean)
    table = pl.concat(tables, how="vertical_relaxed")
    return Profile(table, list(shown), np.concatenate(means), nulls, null, level, people=people)


def _count_pooled(
    fitted: FitRecord,
    data: Data,
    labels: list[Wanted],
    within: list[Wanted] | None,
    placement: Placement,
    min_cell: int | None,
    is_norm: bool,
) -> tuple[ProfiledRows, GroupCounts, np.ndarray | None]:
    with Workspace(placement) as space:
        rows = ProfiledRows.read(space, fitted, data, labels, within, is_norm)
        people = profiled_people(rows, min_cell)
        counts = count_groups(space, fitted, rows, is_norm)
    _warn_if_adjusted_away(fitted.model, labels, rows, counts)
    freed = replace(rows, pieces=Whole(pl.DataFrame(), map))  # of the rows themselves
    return freed, counts, people


def _count_against(
    fitted: FitRecord,
    data: Data,
    norm: Data,
    labels: list[Wanted],
    within: list[Wanted] | None,
    placement: Placement,
    min_cell: int | None,
) -> tuple[pl.DataFrame, GroupCounts, np.ndarray | None, GroupCounts]:
    """The groups, their counts and people, and the norm's counts.

    The norm decides what is kept, so each line stands alone.
    """
    if is_subdistribution(fitted.model):
        raise ModelError(
            "norm does not work with hazard='subdistribution', whose expected events depend on the rows' own "
            "censoring. Fit a cause-specific model."
        )
    with reading_norm() as of_norm:
        pooled, standard, _ = _count_pooled(fitted, norm, labels, within, placement, None, is_norm=True)
    with keeping_warnings() as of_rows, Workspace(placement) as space:
        rows = ProfiledRows.read(space, fitted, data, labels, pooled.kept, has_norm=True)
        strata = match_strata(fitted, rows, pooled)
        recoded = standard._replace(hazards=[each.recoded(strata) for each in standard.hazards])
        people = profiled_people(rows, min_cell)
        counts = count_groups(space, fitted, rows, norm=recoded)
        warn_of_later_events(fitted, rows, pooled)
    warn_of_both(of_rows, of_norm)
    return rows.groups, counts, people, standard


def _warn_if_adjusted_away(
    model: Model, labels: list[Wanted], rows: ProfiledRows, counts: GroupCounts
) -> None:
    """The finest of the groups' columns is a term; or terms of other names give each group its own events back."""
    groups, strata = rows.groups, 1 if rows.coding.strata is None else rows.coding.strata.height
    terms = {each.column for each in roles.source_columns(model, roles.predictor_columns(model))}
    finest = max(labels, key=lambda each: (groups[each.key].n_unique(), each.column not in terms)).column
    exact = np.isclose(counts.observed, counts.expected, rtol=EXACTLY, atol=EXACTLY).all()
    share_a_stratum = rows.survey.tallies["cells"].height > strata  # or else the baselines see to that
    if share_a_stratum and (finest in terms or (terms and exact and counts.observed.any())):
        text = (
            f"The model's terms adjust for {finest!r} itself, so each group's own effect is in what is expected of it, "
            "and ratios are drawn to 1. To compare the groups, fit again with that column as strata or as a frailty, "
            "and in no term."
        )
        warn([Note.of(text, code="adjusted-away")])


def _empirical(spread: EmpiricalNull | None, cause: Label, mean: np.ndarray) -> EmpiricalNull:
    groups = int((mean >= LEAST_MEAN).sum())
    if spread is None:
        raise DataError(
            f"Too few groups to estimate an empirical null for the cause {cause!r}: it takes {FEWEST_GROUPS} that "
            f"expect at least {LEAST_MEAN} events, and there are {groups}. Use null='poisson'."
        )
    if groups < STEADY_GROUPS:
        text = f"An empirical null from under {STEADY_GROUPS} groups is uncertain, and may flag too many or too few."
        warn([Note.of(text, code="few-groups").about(cause)])
    return spread


def _columns(names: Names, argument: str) -> list[Wanted]:
    return [
        Wanted(name, Role.IDENTIFIER)
        for name in dict.fromkeys(column_name(each, argument) for each in as_tuple(names))
    ]


def _check_within(model: Model, within: list[Wanted], labels: list[Wanted]) -> list[Wanted]:
    strata = [each.column for each in roles.baseline_columns(model)]
    for each in within:
        if each.column not in strata:
            raise ModelError(
                f"within names {each.column!r}, which is not a stratum column, nor the frailty's."
                f"{suggest(each.column, strata)}"
            )
    if set(labels) <= set(within):
        raise ModelError(
            "within names the profiled groups, so each would be compared with itself. Leave them out."
        )
    return within


def _compare(
    count: np.ndarray, mean: np.ndarray, null: PoissonNull, spread: EmpiricalNull | None, level: float
) -> dict[str, pl.Series]:
    ratio, (lower, upper), p = count / mean, null.limits(count, mean, level), null.p(count, mean)
    few, many = null.tails(count, mean)
    side = pl.Series(1 + np.sign(few - many) * (p < 1 - level), nan_to_null=True).cast(pl.UInt32)
    reliability = spread.reliability(mean) if spread else np.full(len(mean), np.nan)
    return (
        numbers({"ratio": ratio, "lower": lower, "upper": upper, "p": p})
        | {"flag": pl.Series(FLAGS).gather(side)}
        | numbers({"shrunk_ratio": 1 + reliability * (ratio - 1), "reliability": reliability})
    )
