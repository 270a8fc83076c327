"""`bvcr.compare_profiles`: whose flag differs between two profiles of the same groups."""

import polars as pl

from bvcr.errors import ModelError, listing, warn
from bvcr.notes import Count, Note
from bvcr.prediction.tables import spare_names

COLUMNS = ("cause", "ratio_a", "ratio_b", "flag_a", "flag_b", "changed")


def compare_profiles(a: pl.DataFrame, b: pl.DataFrame) -> pl.DataFrame:
    """Two tables from `Fit.profile` side by side. `changed` is null where a flag is: masked, undefined or absent."""
    keys = profile_keys(a, "a")
    if set(keys) != set(other := profile_keys(b, "b")):
        raise ModelError(
            f"The profiles are of different groups: by {listing(keys[1:])}, and by {listing(other[1:])}."
        )
    a, b = _on_common_types(a, b, keys)
    names = dict(zip(keys, ["cause", *spare_names(keys[1:], COLUMNS)], strict=True))
    first, second = (
        table.select(*keys, "ratio", "flag").rename(
            names | {"ratio": f"ratio_{side}", "flag": f"flag_{side}"}
        )
        for side, table in (("a", a), ("b", b))
    )
    both = first.join(second, list(names.values()), "full", coalesce=True, maintain_order="left_right")
    if both.height == a.height + b.height > 0:
        raise ModelError("The profiles have no cause and group in common.")
    if lone := 2 * both.height - a.height - b.height:
        warn(
            [
                Note.of(
                    "The profiles differ in their causes or groups: only one has ",
                    Count(lone, "line"),
                    ".",
                    code="profiles-differ",
                )
            ]
        )
    return both.select(*names.values(), *COLUMNS[1:-1], changed=pl.col("flag_a") != pl.col("flag_b"))


def flag_moves(changes: pl.DataFrame) -> pl.DataFrame:
    """The number of groups for each cause and pair of flags that occurs."""
    keys = "cause", "flag_a", "flag_b"
    return changes.drop_nulls("changed").group_by(keys).agg(groups=pl.len()).sort(keys)


def profile_keys(table: object, argument: str) -> list[str]:
    """The cause and the groups' columns, which come before `observed`."""
    names = table.columns if isinstance(table, pl.DataFrame) else []
    if not {"cause", "observed", "ratio", "flag"} <= set(names) or names.index("observed") < 2:
        raise ModelError(f"{argument} must be a table from fit.profile(), with its columns in their order.")
    assert isinstance(table, pl.DataFrame)
    keys = names[: names.index("observed")]
    if table.select(keys).is_duplicated().any():
        raise ModelError(f"The profile {argument} lists a group twice for one cause.")
    return keys


def _on_common_types(a: pl.DataFrame, b: pl.DataFrame, keys: list[str]) -> tuple[pl.DataFrame, pl.DataFrame]:
    """A column that is text in one and numbers in the other is compared as text."""
    types: dict[str, type[pl.DataType]] = {}
    for key in keys:
        first, second = a.schema[key], b.schema[key]
        if first != second:
            whole, numeric = (
                first.is_integer() and second.is_integer(),
                first.is_numeric() and second.is_numeric(),
            )
            types[key] = pl.Int128 if whole else pl.Float64 if numeric else pl.String
    casts = [pl.col(key).cast(dtype) for key, dtype in types.items()]
    return a.with_columns(casts), b.with_columns(casts)
