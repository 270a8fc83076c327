"""What all figures share: new axes, colours, and text that is taken literally."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bvcr.errors import ModelError

SIZE = (6.4, 4.2)  # inches
# Okabe and Ito's palette, less its yellow. Dashes tell the curves apart in grey print too.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
MOST_CURVES = 12
GUIDE: dict[str, Any] = {"color": "0.45", "linewidth": 0.8, "zorder": 1}
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}


def axes(ax: Any, size: tuple[float, float] = SIZE, projection: str | None = None) -> Any:
    """The caller's axes, or those of a new pyplot figure. Ask last, so that an error leaves no empty figure."""
    if ax is None:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained").add_subplot(projection=projection)
    if not isinstance(ax, Axes):
        raise ModelError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    if (ax.name == "3d") != (projection == "3d"):
        raise ModelError("kind='surface', and no other, needs axes made with projection='3d'.")
    return ax


def fitting(label: object, width: int = 40, lines: int = 1) -> str:
    """A label on at most this many lines. One that is too long loses its middle, since levels differ at the end."""
    text = "".join(each if each.isprintable() else " " for each in str(label))
    half = width * lines // 2
    text = text if len(text) <= 2 * half else f"{text[: half - 1]}…{text[-half:]}"
    return textwrap.fill(text, width) if lines > 1 else text


def annotate(ax: Any, title: str, x: str, y: str, pad: float = 8) -> None:
    ax.set_title(fitting(title, 56, 2), loc="center", fontsize="medium", pad=pad, **LITERAL)
    ax.set_xlabel(fitting(x, 56, 2), **LITERAL)
    ax.set_ylabel(fitting(y, 40, 2), **LITERAL)
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: Any, handles: Sequence[Any], title: str | None = None, **placing: Any) -> None:
    """The labels are set afterwards, because matplotlib skips those that begin with an underscore."""
    style = {"fontsize": "small", "title_fontsize": "small", "edgecolor": "none"}
    box = ax.legend(handles, [" "] * len(handles), title=title and fitting(title), **style | placing)
    box.get_title().set(**LITERAL)
    for text, handle in zip(box.get_texts(), handles, strict=True):
        text.set(text=fitting(handle.get_label()), **LITERAL)


def stroke(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": DASHES[index % len(DASHES)]}


def ribbon(ax: Any, index: int, label: str, x: np.ndarray, values: Sequence[np.ndarray], **style: Any) -> Any:
    """A curve within its interval; `values` are the estimate, lower and upper. Returns the line."""
    estimate, lower, upper = values
    ax.fill_between(x, lower, upper, color=stroke(index)["color"], alpha=0.16, linewidth=0)
    ax.margins(x=0.02 if len(x) < 40 else 0)
    style = {"linewidth": 1.8, "marker": "o" if len(x) < 16 else "", "markersize": 3.5, **style}
    return ax.plot(x, estimate, label=label, **stroke(index), **style)[0]


def say_empty(ax: Any) -> None:
    place = ax.text2D if ax.name == "3d" else ax.text
    place(0.5, 0.6, "Not determined by the data", transform=ax.transAxes, ha="center", color="0.35")
