"""Figures for ordinal and transformed outcomes."""

from __future__ import annotations

import math

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from .._core.errors import plural
from ..results._fit import Fit
from ..results._outcome_scale import transform_band
from ._excerpt import curve_axis, value_title
from ._style import Canvas, line_style, text, tidy

_PANELS = 36
_COLUMNS = 4
_NAMED = 12  # categories in a legend


def categories(fit: Fit, canvas: Canvas) -> None:
    axis = curve_axis(fit, bands=False)
    rows = axis.curves[axis.curves["component"] == 0].reset_index(drop=True)
    table = fit.category_probabilities(rows.drop(columns=["component", "mean", "x", "line"]))
    names = table["category"].unique().tolist()
    chances = table["probability"].to_numpy().reshape(-1, len(rows), len(names))
    panels = [
        (k, line, own.sort_values("x")["x"], of_component)
        for k, of_component in zip(table["component"].unique(), chances, strict=True)
        for line, own in rows.groupby("line", sort=False)
    ]
    shown = panels[:_PANELS]
    columns = min(len(shown), _COLUMNS if len(shown) != _COLUMNS + 2 else 3)
    height = math.ceil(len(shown) / columns)
    figure = canvas(max(2.7 * columns, 4.5) + 1.3, max(2.1 * height, 3.0) + 0.6)
    grid = figure.subplots(height, columns, sharex=True, sharey=True, squeeze=False).ravel()
    colors = mpl.colormaps["cividis"](np.linspace(0, 1, len(names)))
    for axes, (k, line, x, of_component) in zip(grid, shown, strict=False):
        _stack(axes, x, of_component[x.index], colors, axis.levels)
        about = text(line, 24) if line else plural(round(fit._scores.sizes[1, k]), "unit")
        axes.set_title(f"Cluster {k} ({about})", fontsize=9, loc="left")
        tidy(axes)
    for axes in grid[len(shown) :]:
        axes.remove()
    named = np.unique(np.linspace(0, len(names) - 1, _NAMED).round().astype(int))[::-1]
    handles = [mpl.patches.Patch(color=colors[j], label=text(names[j], 16)) for j in named]
    figure.legend(
        handles=handles, title=value_title(fit), loc="outside right center", frameon=False
    )
    note = f" (the first {_PANELS} of {len(panels)} panels)" * (len(panels) > _PANELS)
    figure.supxlabel(text(axis.title) + note, fontsize=10)
    figure.supylabel("probability for a typical unit", fontsize=10)


def _stack(
    axes: Axes, x: pd.Series, chances: np.ndarray, colors: np.ndarray, levels: list[object] | None
) -> None:
    if levels is None and len(x) > 1:
        axes.stackplot(x, chances.T, colors=colors.tolist(), edgecolor="white", linewidth=0.4)
        axes.set_xlim(x.min(), x.max())
    else:
        for share, top, color in zip(chances.T, chances.cumsum(1).T, colors, strict=True):
            axes.bar(x, share, bottom=top - share, color=color, edgecolor="white", linewidth=0.4)
        axes.set_xticks(x, [text(level, 14) for level in levels or x], rotation=60 * (len(x) > 3))
    axes.set_ylim(0, 1)


def transform(fit: Fit, canvas: Canvas) -> None:
    table = transform_band(fit._density, fit._uncertainty_if_any())
    figure = canvas(5.5, 3.8)
    axes = figure.subplots()
    by_group = table.groupby("first_component")
    for i, (first, own) in enumerate(by_group):
        style = line_style(i)
        name = "estimate, with its 95% band" if len(by_group) == 1 else f"from cluster {first}"
        band = own[["value", "lower", "upper"]].to_numpy().T
        axes.fill_between(*band, color=style["color"], alpha=0.35, linewidth=0)
        axes.plot(own["value"], own["transformed"], label=name, **style)
    ends = table["value"].agg(["min", "max"])
    axes.plot(ends, ends, color="0.5", linewidth=0.8, linestyle=":", label="no transform")
    axes.set(xlabel=value_title(fit), ylabel="transformed, to the same mean and sd")
    axes.legend(frameon=False, fontsize=8)
    tidy(axes)
