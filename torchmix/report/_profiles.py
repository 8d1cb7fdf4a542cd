"""Each cluster's profiles under its curve."""

from __future__ import annotations

import math

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import FigureBase

from .._core.errors import plural
from ..results._fit import Fit
from ._excerpt import (
    NAMED_LINES,
    Axis,
    choose_units,
    curve_axis,
    family,
    sample_values,
    value_title,
)
from ._style import COLORS, Canvas, line_style, text, tidy

_PANELS = 48
_LINES = 120


def profiles(fit: Fit, canvas: Canvas) -> None:
    count = min(fit.n_components, _PANELS)
    in_one_row = count <= 3 or bool(fit._density.whole.outcomes)
    columns = min(count if in_one_row else math.ceil(math.sqrt(count)), 6)
    rows = math.ceil(count / columns)
    figure = canvas(max(2.7 * columns, 4.5) + 0.5, max(2.1 * rows, 3.0) + 0.6)
    grid = _panels(figure, rows, columns)
    axis = curve_axis(fit, bands=True)
    values = None
    if fit._table is not None:
        values = axis.of_values(*sample_values(fit, choose_units(fit, _LINES, each=True)))
    density = fit._density
    noise = np.repeat([group.noise for group in density.groups], density.sizes)
    # Noise without a predictor has only the middle of its range to show.
    has_curve = [not group.noise or group.predictor is not None for group in density.groups]
    named = axis.n_lines <= NAMED_LINES
    lines = {line: i for i, line in enumerate(axis.curves["line"].unique())} if named else {"": 0}
    curves = axis.curves[np.repeat(has_curve, density.sizes)[axis.curves["component"]]]
    if values is not None:
        keys = ["component", "line", "unit", "series", "x"]
        values = values.groupby(keys, as_index=False)["value"].mean()
        # A curve is drawn only where its cluster has data: beyond that it is an extrapolation.
        ends = values.groupby("component")["x"].agg(["min", "max"]).reindex(curves["component"])
        beyond = (curves["x"] < ends["min"].to_numpy()) | (curves["x"] > ends["max"].to_numpy())
        curves = curves[~beyond]
    for k, axes in enumerate(grid[:count]):
        if named:
            _draw_curves(axes, axis, curves[curves["component"] == k], lines)
        else:
            _draw_unnamed_curves(axes, curves[curves["component"] == k])
        if values is not None:
            _draw_units(axes, values[values["component"] == k], lines)
        size = plural(round(fit._scores.sizes[1, k]), "unit")
        title = f"{'Noise' if noise[k] else 'Cluster'} {k} ({size})"
        # Only in the first column can a title have to make way for the axis's multiplier.
        axes.set_title(title, fontsize=9, loc="left", y=1 if k % columns else None)
        axes.tick_params(labelbottom=k + columns >= count)
        tidy(axes)
    for axes in grid:
        axes.set_autoscale_on(True)
    grid[0].autoscale_view()
    for axes in grid[count:]:
        axes.remove()
    if axis.levels is not None:
        step = math.ceil(len(axis.levels) / 8)
        names = [text(level, 14) for level in axis.levels[::step]]
        grid[0].set_xticks(range(0, len(axis.levels), step), names)
        grid[0].set_xlim(-0.3, len(axis.levels) - 0.7)
        for axes in grid[:count]:
            axes.tick_params(axis="x", labelrotation=60 * (len(axis.levels) > 3))
    shown = curves["mean"] if values is None else values["value"]
    low, high = np.nanquantile(shown, [0.001, 0.995 if family(fit).discrete else 0.999])
    low = min(low, curves["mean"].min())
    high = max(high, curves["mean"].max())
    margin = 0.06 * (high - low or 1)
    grid[0].set_ylim(low - margin, high + margin)
    if len(lines) > 1:
        handles = [mpl.lines.Line2D([], [], **line_style(i)) for i in lines.values()]
        figure.legend(
            handles,
            [text(line) for line in lines],
            loc="outside upper center",
            ncols=min(len(lines), 5),
            frameon=False,
        )
    if not named:
        figure.suptitle(_lines_title(axis), fontsize=9)
    note = (
        f" (the first {count} of {fit.n_components} clusters)" if count < fit.n_components else ""
    )
    figure.supxlabel(text(axis.title) + note, fontsize=10)
    figure.supylabel(value_title(fit), fontsize=10)


def _panels(figure: FigureBase, rows: int, columns: int) -> np.ndarray:
    """Axes with shared limits, which are left for the caller to scale once all are filled."""
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for axes in grid:
        axes.set_autoscale_on(False)
        # These labels stay empty. Finding a place for them would measure every tick.
        axes.xaxis.set_label_coords(0.5, 0)
        axes.yaxis.set_label_coords(0, 0.5)
    return grid


def _lines_title(axis: Axis) -> str:
    drawn = axis.curves["line"].nunique()
    share = "each" if drawn == axis.n_lines else str(drawn)
    kind = "levels" if len(axis.factors) == 1 else "combinations"
    return f"Curves for {share} of {axis.n_lines:,} {kind} of {text(', '.join(axis.factors))}"


def _draw_unnamed_curves(axes: Axes, curves: pd.DataFrame) -> None:
    for _, own in curves.sort_values("x").groupby("line"):
        marker = "." if len(own) == 1 else None
        axes.plot(own["x"], own["mean"], color=COLORS[0], linewidth=0.8, marker=marker, zorder=4)


def _draw_units(axes: Axes, values: pd.DataFrame, lines: dict[str, int]) -> None:
    colored_by = values["line"] if len(lines) > 1 else np.zeros(len(values))
    for line, own in values.groupby(colored_by):
        cuts = np.flatnonzero(~own.duplicated(["line", "unit", "series"]))[1:]
        segments = np.split(own[["x", "value"]].to_numpy(float), cuts)
        color = COLORS[lines.get(str(line), 0) % len(COLORS)] if len(lines) > 1 else "0.45"
        alpha = float(np.clip(2 / math.sqrt(len(segments) * len(lines) ** 2), 0.07, 0.6))
        axes.add_collection(LineCollection(segments, colors=color, linewidths=0.5, alpha=alpha))
        if lone := [segment[0] for segment in segments if len(segment) == 1]:
            axes.plot(*np.array(lone).T, ".", markersize=2, color=color, alpha=0.5)


def _draw_curves(axes: Axes, axis: Axis, curves: pd.DataFrame, lines: dict[str, int]) -> None:
    for line, own in curves.sort_values("x").groupby("line"):
        style = line_style(lines[str(line)])
        axes.fill_between(
            own["x"],
            own["lower"],
            own["upper"],
            color=style["color"],
            alpha=0.35,
            linewidth=0,
            zorder=3,
        )
        marker = "o" if axis.levels is not None and len(axis.levels) < 20 else None
        axes.plot(
            own["x"], own["mean"], linewidth=1.8, marker=marker, markersize=4, zorder=4, **style
        )
