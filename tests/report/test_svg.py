"""The report's own margins, against matplotlib's constrained layout."""

import numpy as np
import pytest
from matplotlib.figure import Figure

from bvcr.report.svg import as_svg

SIZE = (5.4, 3.9)


def plain(ax):
    ax.plot([0, 1000], [0, 123456])
    ax.set(title="Two\nlines", xlabel="across", ylabel="up\nand up")


def with_text_outside(ax):
    plain(ax)
    ax.text(1.02, 0.5, "a long note beside", transform=ax.transAxes)
    ax.annotate("beneath", (0, 0), (-30, -60), "axes fraction", "offset points")


def with_a_legend_beside(ax):
    plain(ax)
    ax.legend(["the only line"], loc="upper left", bbox_to_anchor=(1, 1))


def with_a_colour_bar(ax):
    ax.figure.colorbar(ax.contourf(np.eye(3)), ax=ax, label="height", pad=0.03, aspect=25)


@pytest.mark.parametrize("draw", [plain, with_text_outside, with_a_legend_beside, with_a_colour_bar])
def test_axes_and_labels_stand_where_the_layout_engine_puts_them(draw):
    def places(figure):
        figure.draw_without_rendering()
        parts = [
            each for ax in figure.axes for each in (ax, ax.yaxis.label) if each.get_window_extent().width
        ]
        return [each.get_window_extent().extents / figure.dpi for each in parts]

    drawn, usual = [], Figure(SIZE, layout="constrained")
    as_svg(lambda ax: (draw(ax), drawn.append(ax.figure)), SIZE)
    draw(usual.add_subplot())
    np.testing.assert_allclose(places(drawn[0]), places(usual), atol=0.08)  # inches; hinting changes widths
