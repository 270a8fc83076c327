"""`bvcr.summarize_profile`: what a profile says of the measure as a whole."""

import polars as pl

from bvcr.errors import ModelError, warn
from bvcr.notes import Note
from bvcr.prediction.profile import EFFECTIVE, FLAGS
from bvcr.results.profile_changes import profile_keys


def summarize_profile(profile: pl.DataFrame) -> pl.DataFrame:
    """For each cause of a table from `Fit.profile`: its groups, their flags, τ² and the inter-unit reliability.

    The last is the mean of the groups' reliabilities.
    """
    profile_keys(profile, "profile")
    if not {"expected", "reliability"} <= set(profile.columns):
        raise ModelError(
            "profile must be a table from fit.profile(), with its expected and reliability columns."
        )
    if profile["observed"].has_nulls():
        text = (
            "The profile is masked, so the summary leaves out what is hidden. Summarize it without min_cell."
        )
        warn([Note.of(text, code="masked-input")])
    mean, reliability = (
        pl.col(EFFECTIVE if EFFECTIVE in profile.columns else "expected"),
        pl.col("reliability"),
    )
    variance = (reliability / (1 - reliability) / mean).median()
    signal = variance * mean.filter(mean > 0)
    return profile.group_by("cause", maintain_order=True).agg(
        groups=pl.len().cast(pl.Int64),
        **{flag: (pl.col("flag") == flag).sum().cast(pl.Int64) for flag in FLAGS[::2]},
        variance=variance,
        iur=(signal / (1 + signal)).mean(),
    )
