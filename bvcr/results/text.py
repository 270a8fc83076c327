"""Numbers, labels and tables as text for a terminal."""

import math
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import timedelta

from bvcr.model.model import Model, is_subdistribution
from bvcr.model.points import EPOCH

WIDTH = 100
BLANK = "-"
REFERENCE = "1 (reference)"
STEPS_ACROSS = 5  # an interval is printed finely enough to span this many units of its last digit
MOST_DECIMALS = 8


def model_title(model: Model) -> str:
    return "Fine–Gray subdistribution model" if is_subdistribution(model) else "Cause-specific Cox model"


def ratio_name(model: Model) -> str:
    return "subdistribution hazard ratio" if is_subdistribution(model) else "hazard ratio"


def printable(text: object) -> str:
    """With control characters, which could move the cursor or reorder a line, written as escapes."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(text))


def number(value: float | None, digits: int = 3) -> str:
    """With a fixed number of decimals where that is readable."""
    if value is None:
        return BLANK
    return f"{value:.{digits}f}" if value == 0 or 10 ** (1 - digits) <= abs(value) < 1e5 else f"{value:.2g}"


def p_value(p: float | None) -> str:
    if p is None:
        return BLANK
    return f"{p:.3f}" if p >= 0.001 else f"{p:.1e}" if p > 1e-300 else "<1e-300"


def position(value: float, dated: bool = False) -> str:
    """A point on an axis, on which dates are days since 1970."""
    if dated:
        return (EPOCH + timedelta(days=math.floor(value))).date().isoformat()
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"


def label(value: object) -> str:
    """A value as a name. A float that was stored in 32 bits reads 0.1, and not 0.10000000149011612."""
    if not isinstance(value, float):
        return str(value)
    import numpy as np  # only now, since --help needs none

    narrow = abs(value) < 1e7 and float(np.float32(value)) == value and float(f"{value:.12g}") != value
    return str(float(str(np.float32(value)) if narrow else f"{value:.12g}"))


def journal_p(p: float | None) -> str:
    return "<0.001" if p is not None and p < 0.001 else p_value(p)


def decimals(lower: float, upper: float, fewest: int) -> int:
    """As many as an interval's width calls for."""
    if not 0 < upper - lower < math.inf:
        return fewest
    return max(fewest, min(math.ceil(math.log10(STEPS_ACROSS / (upper - lower))), MOST_DECIMALS))


def hazard_ratio(estimate: float | None, lower: float | None, upper: float | None) -> str:
    """'1.20 (1.10, 1.31)' from the log scale; or '1.0121 (1.0110, 1.0132)'."""
    if estimate is None or lower is None or upper is None:
        return BLANK
    if estimate == lower == upper == 0:
        return REFERENCE
    ratios = [math.exp(each) if each < 700 else math.inf for each in (estimate, lower, upper)]
    digits = decimals(ratios[1], ratios[2], 2)
    return "{} ({}, {})".format(*(number(each, digits) if each else "<1e-300" for each in ratios))


def percentage(estimate: float | None, lower: float | None, upper: float | None) -> str:
    """'12.1 (11.0, 13.3)' from shares."""
    if estimate is None or lower is None or upper is None:
        return BLANK
    digits = min(decimals(100 * lower, 100 * upper, 1), 4)
    return "{} ({}, {})".format(*(f"{100 * each:z.{digits}f}" for each in (estimate, lower, upper)))


def joined(items: Sequence[str], last: str = "and") -> str:
    """'a, b and c'."""
    return f" {last} ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def paragraph(text: str, first: str = "", hanging: int | None = None) -> list[str]:
    """Wrapped lines that start with `first`, and then hang below its end."""
    rest = " " * (len(first) if hanging is None else hanging)
    text = printable(text)
    # The wrapper counts characters, so each wide one is followed by a filler while it works.
    padded = "".join(each + "\0" * (_width(each) - 1) for each in text)
    width = WIDTH - (padded != text)  # a break may part a character from its filler
    lines = textwrap.wrap(padded, width, initial_indent=first, subsequent_indent=rest, break_on_hyphens=False)
    return [line.replace("\0", "") for line in lines]


def facts(pairs: Iterable[tuple[str, str]]) -> list[str]:
    """Short names down the left, and a wrapped text beside each."""
    return [line for name, text in pairs for line in paragraph(text, f"  {name:<16}")]


def table(rows: Sequence[Sequence[str]], indent: int = 2, left: int = 1) -> list[str]:
    """The first `left` columns are aligned left. A first cell that is too long gets lines of its own."""
    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    widths[0] = max(0, min(widths[0], WIDTH - indent - sum(width + 2 for width in widths[1:])))
    lines = []
    for row in cells:
        if _width(row[0]) > widths[0]:
            lines += paragraph(row[0], " " * indent)
            row[0] = ""
        gaps = [" " * (width - _width(cell)) for cell, width in zip(row, widths, strict=True)]
        aligned = [cell + gaps[at] if at < left else gaps[at] + cell for at, cell in enumerate(row)]
        lines.append((" " * indent + "  ".join(aligned)).rstrip())
    return lines


def _width(text: str) -> int:
    return sum(1 + (unicodedata.east_asian_width(each) in "WF") for each in text)
