"""The heat map of observed beside fitted values."""

from __future__ import annotations

import math
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd

from ..data._table import CELL, POINT, TIME, Table
from ..results._fit import Fit
from ._excerpt import choose_units, sample_values, value_title
from ._style import Canvas, text

_ROWS = 800
_BINS = 40


def _names(table: Table) -> np.ndarray:
    """For each row: its condition and time, which replicates share, or else its sample."""
    return table.column(CELL if table.names.time is None else POINT)


def _columns(fit: Fit, table: Table, values: pd.DataFrame) -> tuple[Any, Any, str]:
    """The column of each value, the names of the columns, and the title of that axis."""
    title = "sample" if table.names.time is None else table.names.time
    if table.gridded() and table.wide:
        keys = [name for name in (table.names.condition, table.names.time) if name]
        keys = keys or [name for name in fit._density.frozen.covariates if name in table.rows]
        rows = table.rows.reset_index(drop=True)
        order = rows.sort_values(keys, kind="stable").index if keys else np.arange(len(rows))
        return np.argsort(order)[values["row"]], _names(table)[order], title
    if table.gridded():
        rows = values["row"].to_numpy()
        column = pd.factorize(table.column(CELL)[rows], sort=False)[0]
        return column, _names(table)[rows[np.unique(column, return_index=True)[1]]], title
    if table.names.time is not None:
        time = table.column(TIME)[values["row"]]
        edges = np.linspace(time.min(), time.max(), _BINS + 1)
        return np.digitize(time, edges[1:-1]), np.round(edges[:-1], 1), title
    column = values.groupby("unit").cumcount().to_numpy()
    return column, np.arange(column.max() + 1), "value number"


def heatmap(fit: Fit, canvas: Canvas) -> None:
    table, values = sample_values(fit, choose_units(fit, _ROWS, each=False))
    column, names, title = _columns(fit, table, values)
    low, high = np.nanquantile(values["value"], [0.02, 0.98])
    if low < 0 < high:
        colors = mpl.colormaps["RdBu_r"].with_extremes(bad="0.8")
        high = max(-low, high)
        low = -high
    else:
        colors = mpl.colormaps["cividis"].with_extremes(bad="white")
    figure = canvas(9, 4 if len(fit._density.whole.outcomes) > 1 else 6)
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
    sampled = (
        f" ({len(labels):,} sampled units)" if len(labels) < (fit._scores.labels >= 0).sum() else ""
    )
    grid[0].set_ylabel("cluster" + sampled)
    figure.colorbar(image, ax=list(grid), shrink=0.6, label=value_title(fit), extend="both")
