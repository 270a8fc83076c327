"""A term's surface: as curves along one axis, as a contour map, or in three dimensions."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from bvcr.errors import ModelError
from bvcr.model.arguments import as_tuple, is_number
from bvcr.plots.canvas import (
    GUIDE,
    LITERAL,
    MOST_CURVES,
    annotate,
    axes,
    fitting,
    legend,
    ribbon,
    say_empty,
    stroke,
)
from bvcr.plots.grid import Grid, Subject
from bvcr.plots.scales import Scale, mark_axis, positions, ratio_axis, readable_range
from bvcr.results import naming
from bvcr.results.surfaces import THIN, against_anchor, axis_points, thinness
from bvcr.results.text import position

DIVERGING = colormaps["RdBu_r"]
INK = "0.2"
VEIL = (0.9, 0.9, 0.9)  # grey, because white is the colour of no effect
GREY, UNSUPPORTED = "0.72", "Too few at risk"
VEIL_STEPS = 16
DOTS = 30  # at most, along each axis


@dataclass(frozen=True, kw_only=True)
class EffectOptions:
    scale: str = "log"
    time: Any = None
    modifier: Any = None
    level: float = 0.95
    band: str = "pointwise"
    relative_to: Any = None

    def grid(self, subject: Subject, *along: str) -> Grid:
        points = {"time": self.time, "modifier": self.modifier}
        return subject.grid(along, points, self.level, self.band, self.reference(subject))

    def reference(self, subject: Subject) -> Any:
        return against_anchor(subject.term) if self.relative_to is None else self.relative_to

    def title(self, subject: Subject) -> str:
        term, places = subject.term, []
        for axis, point in (self.reference(subject) or {}).items():
            place = position(axis_points(term, axis, point)[0], term.dated and axis == "modifier")
            name = naming.of_column(subject.fitted.model, term.modifier) if axis == "modifier" else axis
            places.append(f"{name} {place}")
        return subject.title + (f", against {' and '.join(places)}" if places else "")

    @property
    def interval(self) -> str:
        return f"{100 * self.level:g}% {self.band} interval"


@dataclass(frozen=True, kw_only=True)
class ContourOptions(EffectOptions):
    limits: Any = None

    def log_limits(self, scale: Scale) -> tuple[float, float] | None:
        if self.limits is None:
            return None
        ends, least = as_tuple(self.limits), 0 if scale.ratios else -np.inf
        if len(ends) != 2 or not all(map(is_number, ends)) or not least < ends[0] < ends[1] < np.inf:
            raise ModelError(
                f"limits must be the lowest and highest {scale.label.lower()} to colour, not {self.limits!r}."
            )
        low, high = np.log(ends) if scale.ratios else ends
        return float(low), float(high)


def shared_limits(subjects: Iterable[Subject]) -> tuple[float, float]:
    """The range of log ratios that suits the maps of all these."""
    ends = [_heights(EffectOptions().grid(each, "time", "modifier")) for each in subjects]
    return min(low for low, _ in ends), max(high for _, high in ends)


def curves(along: str, subject: Subject, ax: Any, options: EffectOptions) -> Any:
    scale, grid = Scale.named(options.scale, subject.fitted.model), options.grid(subject, along)
    x, across = (grid.time, grid.modifier) if along == "time" else (grid.modifier, grid.time)
    if len(across.points) > MOST_CURVES:
        raise ModelError(f"At most {MOST_CURVES} curves can be told apart. Give fewer, or kind='contour'.")
    values = np.where(grid.supported, [grid.estimate, grid.lower, grid.upper], np.nan)
    values = scale(values.transpose(2, 0, 1) if along == "time" else values.transpose(1, 0, 2))
    ax = axes(ax)
    if scale.ratios:
        ratio_axis(ax, "y")
    mark_axis(ax.xaxis, x.points, x.dated)
    at = positions(x.points, x.dated)
    lines = [ribbon(ax, index, label, at, values[index]) for index, label in enumerate(across.labels())]
    greyed = _continue_in_grey(ax, at, grid, scale, along)
    ax.axhline(scale(0.0), **GUIDE)
    ax.update_datalim([(at[0], scale(0.0)), (at[-1], scale(0.0))])
    ax.autoscale_view()
    if (
        options.reference(subject) is None
    ):  # near a reference, errors are small only because it is pinned to zero
        _crop(ax, grid, scale, int(along == "modifier"))
    if grid.empty:
        say_empty(ax)
    elif not np.isnan(across.points).all():
        legend(ax, lines + greyed, across.name)
    elif greyed:
        legend(ax, greyed)
    annotate(ax, options.title(subject), x.name, f"{scale.label}, {options.interval}")
    return ax


def _continue_in_grey(ax: Any, at: np.ndarray, grid: Grid, scale: Scale, along: str) -> list[Line2D]:
    """Draw the curves where they are not supported, with no interval. Returns their key, if there are any."""
    pairs = (grid.estimate.T, grid.unsupported.T) if along == "time" else (grid.estimate, grid.unsupported)
    for index, (estimate, unsupported) in enumerate(zip(*pairs, strict=True)):
        if unsupported.any():
            joined = np.convolve(unsupported, [1, 1, 1])[1:-1] > 0  # so that it meets the coloured part
            ax.plot(
                at, scale(np.where(joined, estimate, np.nan)), **stroke(index) | {"color": GREY}, linewidth=1
            )
    return [Line2D([], [], color=GREY, linewidth=1, label=UNSUPPORTED)] if grid.unsupported.any() else []


def _crop(ax: Any, grid: Grid, scale: Scale, along: int) -> None:
    """Let a ribbon run off the axes where it flares."""
    solid = (np.apply_along_axis(thinness, along, grid.se) < THIN) & grid.supported
    lower, upper = np.where(grid.supported, [grid.lower, grid.upper], grid.estimate)
    low, high = readable_range(lower, upper, solid)
    if solid.any() and ((lower < low).any() or (upper > high).any()):
        ax.set_ylim(scale(np.array([low, high]) + np.array([-0.05, 0.05]) * (high - low)))


def contour(subject: Subject, ax: Any, options: ContourOptions) -> Any:
    scale, grid = Scale.named(options.scale, subject.fitted.model), options.grid(subject, "time", "modifier")
    limits = options.log_limits(scale)
    ax = axes(ax, (6.4, 4.6))
    if grid.empty:
        say_empty(ax)
    else:
        _fill(ax, grid, scale, limits)
        veil = _fade(ax, grid) + _grey_out(ax, grid)
        keys = [_mark_exclusion(ax, grid, f"{options.interval} excludes {scale(0.0):g}"), *veil]
        above: dict[str, Any] = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "borderaxespad": 0.1}
        above |= {"fontsize": "x-small"} if len(keys) > 2 else {}  # or the key would be wider than the map
        legend(ax, keys, ncols=3, numpoints=3, columnspacing=0.9, handletextpad=0.5, **above)
    _lay_out(ax, grid, 8)
    annotate(ax, options.title(subject), grid.time.name, grid.modifier.name, pad=24)
    ax.spines[:].set_visible(True)
    return ax


def surface_3d(subject: Subject, ax: Any, options: EffectOptions) -> Any:
    scale, grid = Scale.named(options.scale, subject.fitted.model), options.grid(subject, "time", "modifier")
    ax = axes(ax, (6.4, 5.2), "3d")
    low, high = _heights(grid)
    if grid.empty:
        say_empty(ax)
    else:
        heights = np.where((grid.estimate < low) | (grid.estimate > high), np.nan, grid.estimate)
        mesh = {"rcount": 30, "ccount": 30, "edgecolor": (0, 0, 0, 0.25), "linewidth": 0.25}
        if grid.supported.any():
            coloured = np.where(grid.supported, heights, np.nan)
            ax.plot_surface(*_mesh(grid), coloured, cmap=DIVERGING, norm=_centred(grid), **mesh)
        if grid.unsupported.any():
            ax.plot_surface(
                *_mesh(grid), np.where(grid.supported, np.nan, heights), color=GREY, shade=False, **mesh
            )
    _lay_out(ax, grid, 5)
    ax.set_zticks(*scale.ticks(low, high))
    ax.set(zlim=(low, high), zlabel=scale.label)
    annotate(ax, options.title(subject), grid.time.name, "", pad=0)
    ax.set_ylabel(fitting(grid.modifier.name, 30), labelpad=8, **LITERAL)
    ax.tick_params(labelsize="small")
    ax.view_init(elev=24, azim=-52)
    ax.set_box_aspect((4, 4, 2.8), zoom=0.92)
    return ax


def _mesh(grid: Grid) -> tuple[np.ndarray, ...]:
    """The position of each point of the grid: time across and the modifier up."""
    up = positions(grid.modifier.points, grid.modifier.dated)
    return tuple(np.meshgrid(grid.time.points, up, indexing="ij"))


def _lay_out(ax: Any, grid: Grid, ticks: int) -> None:
    """Call this after drawing: a date axis would misread a mesh of numbers."""
    x, y = _mesh(grid)
    mark_axis(ax.xaxis, x, False, ticks)
    mark_axis(ax.yaxis, y, grid.modifier.dated, ticks)
    ax.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def _heights(grid: Grid) -> tuple[float, float]:
    shown = np.where(grid.supported, grid.estimate, np.nan) if grid.supported.any() else grid.estimate
    return readable_range(shown, shown, grid.solid)


def _centred(grid: Grid, limits: tuple[float, float] | None = None) -> Normalize:
    """By default an effect no larger than its error stays pale. The darkest colours would hide the marks."""
    pale = 0.0 if limits else 4 * np.nanquantile(grid.se, 0.25)
    reach = max(1.2 * np.abs(limits or _heights(grid)).max(), pale)
    return Normalize(-reach, reach)


def _fill(ax: Any, grid: Grid, scale: Scale, limits: tuple[float, float] | None) -> None:
    levels = np.asarray(MaxNLocator(24, steps=[1, 2, 2.5, 5, 10]).tick_values(*limits or _heights(grid)))
    beyond = int((grid.estimate < levels[0]).any()) + 2 * int((grid.estimate > levels[-1]).any())
    colours = {"cmap": DIVERGING, "norm": _centred(grid, limits)}
    extend = ("neither", "min", "max", "both")[beyond]
    filled = ax.contourf(*_mesh(grid), grid.estimate, levels, extend=extend, **colours)
    bar = ax.figure.colorbar(filled, ax=ax, label=scale.label, pad=0.03, aspect=25)
    ticks, labels = scale.ticks(levels[0], levels[-1])
    bar.set_ticks(ticks, labels=labels)


def _fade(ax: Any, grid: Grid) -> list[Patch]:
    """The veil is half drawn where data begin to count as thin."""
    thin, levels = grid.thinness, THIN * np.geomspace(0.7, 1.6, VEIL_STEPS)
    if not (thin > THIN)[grid.supported].any():
        return []
    veils = [(*VEIL, opacity) for opacity in np.linspace(0.05, 0.9, VEIL_STEPS)]
    ax.contourf(*_mesh(grid), thin, levels, colors=veils, extend="max")
    return [Patch(facecolor=VEIL, label="Thin data")]


def _grey_out(ax: Any, grid: Grid) -> list[Patch]:
    """Cover what is not supported, wholly: its colours are the penalty's, and not the data's."""
    if not grid.unsupported.any():
        return []
    ax.contourf(*_mesh(grid), grid.unsupported.astype(float), [0.5, 1.5], colors=[GREY])
    return [Patch(facecolor=GREY, label=UNSUPPORTED)]


def _mark_exclusion(ax: Any, grid: Grid, label: str) -> Line2D:
    (x, y), clearance = _mesh(grid), np.where(grid.supported, np.maximum(grid.lower, -grid.upper), np.nan)
    if (clearance > 0).any() and (clearance < 0).any():
        ax.contour(x, y, clearance, [0], colors=INK, linewidths=0.8)
    steps = [max(size // DOTS, 1) for size in x.shape]
    spaced = tuple(slice(step // 2, None, step) for step in steps)
    dotted = clearance[spaced] > 0
    ax.scatter(x[spaced][dotted], y[spaced][dotted], s=1.6, color=INK, linewidths=0)
    return Line2D([], [], color=INK, linestyle="", marker=".", markersize=2, label=label)
