"""Markdown for the study's results."""

from collections.abc import Sequence

import numpy as np


def mean(values: np.ndarray, digits: int = 4) -> str:
    """With its Monte Carlo standard error."""
    return f"{values.mean():,.{digits}f} ({values.std(ddof=1) / np.sqrt(len(values)):.{digits}f})"


def percent(values: np.ndarray) -> str:
    return mean(100.0 * values, 1)


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cells) + " |" for cells in (header, ["---"] * len(header), *rows)]
    return "\n".join([f"### {title}", "", *lines, ""])
