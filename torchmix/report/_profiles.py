"""Each cluster's profiles under its curve."""

from __future__ import annotations

import math
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from .._core.errors import plural
from ..data._table import CELL, TIME, Table
from ..results._fit import Fit
from ._excerpt import NAMED_LINES, Axis, choose_units, curve_axis, family, sample_values
from ._style import COLORS, line_style, new_figure, text, tidy

_PANELS = 48
_LINES = 120
_ROWS = 800
_BINS = 40


def _value_title(fit: Fit) -> str:
    frozen = fit._density.frozen
    if any(group.discrete for group in fit._density.groups):
        return "proportion" if family(fit).link == "logit" else "normalised count"
    steps = [{"log": "log", "standardize": "standardised"}[step["step"]] for step in frozen.steps]
    return text(" ".join([*reversed(steps), frozen.names.value]))


def profiles(fit: Fit) -> Figure:
    count = min(fit.n_components, _PANELS)
    columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), 6)
    rows = math.ceil(count / columns)
    figure = new_figure(max(2.7 * columns, 4.5) + 0.5, max(2.1 * rows, 3.0) + 0.6)
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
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
        axes.set_title(f"{'Noise' if noise[k] else 'Cluster'} {k} ({size})", fontsize=9, loc="left")
        axes.tick_params(labelbottom=k + columns >= count)
        tidy(axes)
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
    figure.supylabel(_value_title(fit), fontsize=10)
    return figure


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


def _columns(fit: Fit, table: Table, values: pd.DataFrame) -> tuple[Any, Any, str]:
    """The column of each value, the names of the columns, and the title of that axis."""
    title = "sample" if table.names.time is None else table.names.time
    if table.gridded() and table.wide:
        keys = [name for name in (table.names.condition, table.names.time) if name]
        keys = keys or [name for name in fit._density.frozen.covariates if name in table.rows]
        rows = table.rows.reset_index(drop=True)
        order = rows.sort_values(keys, kind="stable").index if keys else np.arange(len(rows))
        return np.argsort(order)[values["row"]], table.column(CELL)[order], title
    if table.gridded():
        column, names = pd.factorize(table.column(CELL)[values["row"]], sort=False)
        return column, names, title
    if table.names.time is not None:
        time = table.column(TIME)[values["row"]]
        edges = np.linspace(time.min(), time.max(), _BINS + 1)
        return np.digitize(time, edges[1:-1]), np.round(edges[:-1], 1), title
    column = values.groupby("unit").cumcount().to_numpy()
    return column, np.arange(column.max() + 1), "value number"


def heatmap(fit: Fit) -> Figure:
    table, values = sample_values(fit, choose_units(fit, _ROWS, each=False))
    column, names, title = _columns(fit, table, values)
    low, high = np.nanquantile(values["value"], [0.02, 0.98])
    if low < 0 < high:
        colors = mpl.colormaps["RdBu_r"].with_extremes(bad="0.8")
        high = max(-low, high)
        low = -high
    else:
        colors = mpl.colormaps["cividis"].with_extremes(bad="white")
    figure = new_figure(9, 6)
    grid = figure.subplots(1, 2, sharey=True)
    cells = values.assign(column=column).groupby(["unit", "column"])
    labels = values.groupby("unit")["component"].first()
    headings = {"value": "Observed", "fitted": "Fitted cluster curve"}
    for axes, (name, heading) in zip(grid, headings.items(), strict=True):
        matrix = cells[name].mean().unstack().reindex(columns=range(len(names)))
        image = axes.imshow(
            matrix, aspect="auto", cmap=colors, vmin=low, vmax=high, interpolation="nearest"
        )
        for boundary in np.flatnonzero(np.diff(labels)):
            axes.axhline(boundary + 0.5, color="black", linewidth=0.6)
        ticks = range(0, len(names), math.ceil(len(names) / 10))
        axes.set_xticks(
            ticks, [text(names[j], 16) for j in ticks], rotation=60 * (names.dtype == object)
        )
        axes.set(title=heading, xlabel=text(title))
        axes.tick_params(labelsize=8)
    positions = labels.reset_index(drop=True).reset_index()
    middles = positions.groupby("component")["index"].agg(["mean", "size"])
    middles = middles[middles["size"] > len(labels) / 80]
    grid[0].set_yticks(middles["mean"], middles.index.astype(str))
    sampled = f" ({len(labels):,} sampled units)" if len(labels) < fit._scores.n_units else ""
    grid[0].set_ylabel("cluster" + sampled)
    figure.colorbar(image, ax=list(grid), shrink=0.6, label=_value_title(fit), extend="both")
    return figure
