"""Observed against expected events for groups of rows, such as facilities."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from bvcr.errors import DataError, ModelError, listing, suggest, warn
from bvcr.estimation.record import FitRecord
from bvcr.inference.intervals import normal_quantile
from bvcr.inference.nulls import FEWEST_GROUPS, LEAST_MEAN, EmpiricalNull, PoissonNull
from bvcr.model import Model
from bvcr.model.arguments import as_tuple, column_name, one_of
from bvcr.model.model import strata_columns
from bvcr.model.types import Data, Label
from bvcr.notes import Note
from bvcr.prediction.expected import GroupCounts, count_groups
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
FLAGS = ("low", "as expected", "high")
STEADY_GROUPS = 100  # with fewer, an empirical null is itself so uncertain that it flags too many
EXACTLY = 1e-6  # observed and expected events that agree so well were fitted to each other
EVERY_COMBINATION = (
    "Each combination of {} is a group, so no stratum is adjusted for. To profile one of them within the others, "
    "name it in by=."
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
    min_cell: int | None = None,
) -> Profile:
    """A frailty is left out of what is expected, as the groups' own baselines are."""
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
    with Workspace(placement) as space:
        rows = ProfiledRows.read(space, fitted, data, labels, given)
        people = profiled_people(rows, min_cell)
        counts, groups = count_groups(space, fitted, rows), rows.groups
    _warn_if_adjusted_away(model, labels, rows, counts)
    shown = dict(zip(spare_names([each.column for each in labels], COLUMNS), groups, strict=True))
    tables, means, nulls = [], [], {}
    for position, (each, observed, expected, unit) in enumerate(zip(fitted.causes, *counts, strict=True)):
        count, mean = observed / unit, np.where(expected > 0, expected / unit, np.nan)
        spread = EmpiricalNull.of(count, mean)
        nulls[each.cause] = PoissonNull() if null == "poisson" else _empirical(spread, each.cause, mean)
        head = {"cause": cause_column(fitted, np.full(groups.height, position)), **shown}
        head |= numbers(
            {"observed": observed if model.weights else observed.astype(np.int64), "expected": expected}
        )
        tables.append(pl.DataFrame(head | _compare(count, mean, nulls[each.cause], spread, level)))
        means.append(mean)
    table = pl.concat(tables, how="vertical_relaxed")
    return Profile(table, list(shown), np.concatenate(means), nulls, null, level, people=people)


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
    strata = strata_columns(model)
    for each in within:
        if each.column not in strata:
            raise ModelError(
                f"within names {each.column!r}, which is not a stratum column.{suggest(each.column, strata)}"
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
