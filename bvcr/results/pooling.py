"""`bvcr.pool`: Rubin's rules over the tables of several imputed data sets."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import stdtr, stdtrit

from bvcr.errors import ModelError, counted, listing, warn
from bvcr.inference.intervals import SMALLEST_P, normal_quantile
from bvcr.model.arguments import is_number
from bvcr.notes import Note
from bvcr.prediction.curves import MEASURES
from bvcr.prediction.risk_limits import NEARLY_CERTAIN
from bvcr.prediction.tables import numbers, spare_name

ERRORS = ("se", "lower", "upper")
RATIOS = {"hazard_ratio": "estimate", "ratio_lower": "lower", "ratio_upper": "upper"}
SOURCES = "coefficients, surface, average, contrast or standardize"


def pool(
    tables: Iterable[pl.DataFrame], level: float = 0.95, *, complete_df: float | None = None
) -> pl.DataFrame:
    """Combine like tables of `coefficients`, `surface`, `average`, `contrast` or `standardize`, one an imputation.

    `complete_df` is Barnard and Rubin's degrees of freedom without missing data, such as the events less the
    parameters. By default it is infinite, as it is in each table's own intervals.
    """
    normal_quantile(level)
    if complete_df is not None and not (is_number(complete_df) and complete_df > 0):
        raise ModelError(f"complete_df must be a positive number, not {complete_df!r}.")
    frames = _checked(tables)
    first, value = frames[0], _value_column(frames[0])
    derived = [*RATIOS, "p", "supported"] if value == "estimate" else []
    _require_alike(frames, [name for name in first.columns if name not in (value, *ERRORS, *derived)])

    def stacked(name: str) -> np.ndarray:
        return np.array([each[name].cast(pl.Float64).to_numpy() for each in frames])

    rules, estimates, se = _Rules(level, complete_df or np.inf), stacked(value), stacked("se")
    _warn_of_blanks(np.isnan(estimates + se))
    with np.errstate(all="ignore"):
        if value == "estimate":
            found = rules.apply(estimates, se)
            found |= {name: np.exp(found[log]) for name, log in RATIOS.items()}
        else:
            scale = _RiskScale.of(first, value)
            found = _pool_risks(rules, scale, estimates, se, stacked("lower"), stacked("upper"))
    added = {spare_name(name, first.columns): found.pop(name) for name in ("df", "missing_information")}
    found[value] = found.pop("estimate")
    pooled = numbers(
        {name: found[name] for name in (value, *ERRORS, *derived) if name in found and name in first}
    )
    if "supported" in derived and "supported" in first:
        pooled["supported"] = pl.select(pl.all_horizontal(each["supported"] for each in frames)).to_series()
    return first.with_columns(**pooled, **numbers(added))


def _checked(tables: object) -> list[pl.DataFrame]:
    if isinstance(tables, (pl.DataFrame, str)) or not isinstance(tables, Iterable):
        raise ModelError(
            f"pool takes a list of tables, one for each imputation, not a {type(tables).__name__}."
        )
    frames = list(tables)
    for at, each in enumerate(frames):
        if not isinstance(each, pl.DataFrame):
            raise ModelError(f"tables[{at}] is a {type(each).__name__}. pool takes the tables of {SOURCES}.")
    if len(frames) < 2:
        raise ModelError(f"pool needs the tables of at least two imputations, and got {len(frames)}.")
    return frames


def _value_column(table: pl.DataFrame) -> str:
    if table.columns[-2:] == ["df", "missing_information"]:
        raise ModelError("These tables are pooled already. Pool those of all the imputations in one call.")
    if {"kind", "time", *ERRORS} <= set(table.columns):  # a column that is set may have any other name
        if (before := table.columns[table.columns.index("se") - 1]) in MEASURES:
            return before
    elif {"estimate", "se"} <= set(table.columns):
        return "estimate"
    raise ModelError(
        f"pool takes the tables of {SOURCES}, not one with the columns {listing(table.columns)}."
    )


def _require_alike(frames: list[pl.DataFrame], keys: list[str]) -> None:
    first = frames[0]
    for at, other in enumerate(frames[1:], 1):
        opening = f"tables[{at}] does not line up with tables[0]:"
        if lone := sorted(set(first.columns) ^ set(other.columns)):
            raise ModelError(f"{opening} only one of them has the column {listing(lone)}.")
        if first.height != other.height:
            raise ModelError(
                f"{opening} it has {counted(other.height, 'row')}, not {first.height:,}."
                + _unmatched(first, other, keys)
            )
        for name in keys:
            ours, theirs = first[name], other[name]
            if ours.dtype != theirs.dtype and not (ours.dtype.is_numeric() and theirs.dtype.is_numeric()):
                ours, theirs = ours.cast(pl.String), theirs.cast(pl.String)
            if len(rows := ours.ne_missing(theirs).arg_true()):
                advice = " Ask every fit for the same points." * (name in ("time", "modifier"))
                raise ModelError(
                    f"{opening} in row {rows[0]} its {name!r} is {theirs[rows[0]]!r}, not {ours[rows[0]]!r}.{advice}"
                )


def _unmatched(first: pl.DataFrame, other: pl.DataFrame, keys: list[str]) -> str:
    for name in keys:
        if lone := set(first[name]) ^ set(other[name]):
            return f" Only one of them has {listing(sorted(lone, key=str))} in {name!r}."
    return ""


def _warn_of_blanks(blank: np.ndarray) -> None:
    """To pool only the imputations that have an answer would select on it."""
    if (partly := blank.any(axis=0) & ~blank.all(axis=0)).any():
        at = int(blank[:, partly].any(axis=1).argmax())
        text = f"Not every table has an estimate and its error in {counted(int(partly.sum()), 'line')}"
        warn(
            [
                Note.of(
                    f"{text} (see tables[{at}]). What cannot be pooled there is left blank.",
                    code="not-pooled",
                )
            ]
        )


@dataclass(frozen=True)
class _Rules:
    level: float
    complete_df: float

    def apply(self, estimates: np.ndarray, se: np.ndarray) -> dict[str, np.ndarray]:
        """Both are (imputations, lines), on a scale on which the estimates are about normal."""
        count = len(estimates)
        deviations = estimates - estimates[0]  # so that equal ones have no spread at all
        mean = estimates[0] + deviations.mean(axis=0)
        between = (1 + 1 / count) * deviations.var(axis=0, ddof=1)
        total = (se**2).mean(axis=0) + between
        share = np.where(total == 0, 0.0, between / total)
        observed_df = (1 - share) * self.complete_df * (1 - 2 / (self.complete_df + 3))
        df = 1 / (share**2 / (count - 1) + (1 / observed_df if np.isfinite(self.complete_df) else 0.0))
        error = np.sqrt(total)
        reach = stdtrit(df, (1 + self.level) / 2) * error
        return {
            "estimate": mean,
            "se": error,
            "lower": mean - reach,
            "upper": mean + reach,
            "p": np.maximum(2 * stdtr(df, -np.abs(mean) / np.where(error > 0, error, np.nan)), SMALLEST_P),
            "df": df,
            "missing_information": share + (1 - share) * 2 / (df + 3),
        }


@dataclass(frozen=True)
class _RiskScale:
    """For each line of `standardize`, the scale on which its own limits are symmetric."""

    is_share: np.ndarray  # log(−log(1 − value / most))
    is_ratio: np.ndarray  # log
    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, table: pl.DataFrame, measure: str) -> "_RiskScale":
        is_share, is_ratio = ((table["kind"] == kind).to_numpy() for kind in ("average", "ratio"))
        most = table["time"].to_numpy() if measure == "time_lost" else np.ones(table.height)
        return cls(
            is_share, is_ratio, np.where(is_share | is_ratio, 0.0, -most), np.where(is_ratio, np.inf, most)
        )

    def plain_at(self, lines: np.ndarray) -> "_RiskScale":
        return _RiskScale(self.is_share & ~lines, self.is_ratio & ~lines, self.least, self.most)

    def forward(self, values: np.ndarray) -> np.ndarray:
        hazard = -np.log1p(-values / self.most)
        return np.select([self.is_share, self.is_ratio], [np.log(hazard), np.log(values)], values)

    def slope(self, values: np.ndarray) -> np.ndarray:
        """Of a value, by its image."""
        of_share = (values - self.most) * np.log1p(-values / self.most)
        return np.select([self.is_share, self.is_ratio], [of_share, values], 1.0)

    def back(self, images: np.ndarray) -> np.ndarray:
        of_share = -self.most * np.expm1(-np.exp(images))
        values = np.select([self.is_share, self.is_ratio], [of_share, np.exp(images)], images)
        return values.clip(self.least, self.most)


def _pool_risks(
    rules: _Rules, scale: _RiskScale, values: np.ndarray, se: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> dict[str, np.ndarray]:
    scale = scale.plain_at(((values == 0) | (values > NEARLY_CERTAIN * scale.most)).any(axis=0))
    images, errors = scale.forward(values), se / scale.slope(values)
    found = rules.apply(images, errors)
    found |= {name: scale.back(found[name]) for name in ("estimate", "lower", "upper")}
    found["se"] = found["se"] * scale.slope(found["estimate"])
    # A table's limits may be wider than its errors imply: before any event, and for rows whose risks are unknown.
    # That allowance is kept. The tables' own level shows in their shortest arm that was not cut off.
    limits = np.array([lower, upper])
    arms = np.abs(scale.forward(limits) - images) / errors
    whole = np.isfinite(arms) & (limits > scale.least) & (limits < (1 - 1e-6) * scale.most) & (se > 1e-9)
    reach = errors * (arms[whole].min() if whole.any() else normal_quantile(rules.level))
    below = (scale.back(images - reach) - lower).clip(min=0).mean(axis=0)
    above = (upper - scale.back(images + reach)).clip(min=0).mean(axis=0)
    found["lower"] = np.maximum(found["lower"] - below, scale.least)
    found["upper"] = np.minimum(found["upper"] + above, scale.most)
    return found
