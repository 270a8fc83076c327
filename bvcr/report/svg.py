"""A figure of one pair of axes as SVG, with margins that fit its text.

Measuring text is most of matplotlib's work. Its layout engines and its placing of labels measure every tick a dozen
times over, so the margins are set here. Lengths are in points.
"""

import io
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib.backends.backend_svg import RendererSVG
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox, offset_copy

from bvcr.report.style import report_style

POINTS = 72  # to an inch
EDGE = 3.0  # is left blank all round
BAR_GAP, BAR_ASPECT = 10.0, 25  # of a colour bar
SMALLEST_SHARE = 0.2  # of the figure's width and height, for the axes, however much text there is


def as_svg(draw: Callable[[Any], object], size: tuple[float, float]) -> str:
    """What `draw` puts on the axes that it is given. `size` is in inches."""
    text = io.StringIO()
    with report_style():
        figure = Figure(size, dpi=POINTS)
        renderer = RendererSVG(*figure.bbox.size, text, metadata={"Date": None})
        draw(figure.add_subplot())
        _lay_out(figure, renderer)
        figure.draw(renderer)
        renderer.finalize()
    return text.getvalue()


def _lay_out(figure: Figure, renderer: RendererSVG) -> None:
    ax, *bars = figure.axes
    page, fixed = figure.bbox, _fix_labels(ax, renderer)
    beside = max((_fix_labels(bar, renderer)[2] for bar in bars), default=0.0)
    others: list[Any] = list(ax.texts)
    # A legend that is anchored to the axes lies inside them, and its best place is costly to find.
    if (legend := ax.get_legend()) and legend.get_bbox_to_anchor() is not ax.bbox:
        others.append(legend)
    for _ in range(2):  # what is centred on the axes, or scaled with them, moves with the first pass
        margins = np.maximum(fixed, _overhang(ax, [each.get_window_extent(renderer) for each in others]))
        margins[3] = max(margins[3], ax.title.get_window_extent(renderer).y1 - ax.bbox.y1)
        left, bottom, right, top = margins + EDGE
        height = max(page.height - bottom - top, SMALLEST_SHARE * page.height)
        right += (BAR_GAP + height / BAR_ASPECT + beside) * len(bars)
        width = max(page.width - left - right, SMALLEST_SHARE * page.width)
        _place(ax, left, bottom, width, height)
    for bar in bars:
        _place(bar, page.width - EDGE - beside - height / BAR_ASPECT, bottom, height / BAR_ASPECT, height)


def _fix_labels(ax: Any, renderer: RendererSVG) -> np.ndarray:
    """Tie each axis's label to its side of the axes. Returns the `_overhang` of the ticks and labels."""
    boxes = [axis.get_tightbbox(renderer, for_layout_only=True) for axis in (ax.xaxis, ax.yaxis)]
    for across, axis in ((1, ax.xaxis), (0, ax.yaxis)):
        side = int(axis.get_label_position() in ("top", "right"))
        anchor, shift = [0.5, 0.5], [0.0, 0.0]
        anchor[across] = side
        shift[across] = axis.label.get_position()[across] - ax.bbox.get_points()[side, across]
        axis.set_label_coords(*anchor, offset_copy(ax.transAxes, None, shift[0], shift[1], "dots"))
    return _overhang(ax, boxes)


def _overhang(ax: Any, boxes: list[Bbox | None]) -> np.ndarray:
    """How far they reach beyond the axes: to the left, below, to the right and above."""
    return np.abs(Bbox.union([ax.bbox, *(each for each in boxes if each)]).extents - ax.bbox.extents)


def _place(ax: Any, *bounds: float) -> None:
    ax.set_position(Bbox.from_bounds(*bounds).transformed(ax.figure.transFigure.inverted()))
