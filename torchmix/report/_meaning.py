"""Figures of what the classes mean."""

from __future__ import annotations

import math
from collections.abc import Sequence

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._core.files import PathLike
from ..meaning._enrichment import Enrichment
from ..meaning._relate import Relation
from ..means._base import INTERCEPT
from ._style import COLORS, MARKERS, new_figure, saved, text, tidy

_SETS = 36
_EACH = 5  # the most sets of one cluster
_MOST_FOLD = 30.0


def plot_relation(relation: Relation, path: PathLike | None) -> Figure:
    return saved(relations([relation]), path)


def relations(found: Sequence[Relation]) -> Figure:
    columns = min(len(found), 3)
    rows = math.ceil(len(found) / columns)
    tallest = max(len(each.table) for each in found)
    height = float(np.clip(0.26 * tallest + 1.3, 2.2, 12))
    figure = new_figure(max(3.6 * columns, 6), height * rows + 0.4)
    grid = figure.subplots(rows, columns, squeeze=False).ravel()
    for axes, relation in zip(grid, found, strict=False):
        _intervals(axes, relation)
    for axes in grid[len(found) :]:
        axes.remove()
    handles = [
        mpl.lines.Line2D([], [], color="0.3", marker="o", label="corrected, with its interval"),
        mpl.lines.Line2D([], [], color="0.5", marker="|", linestyle="", label="by hard labels"),
    ]
    figure.legend(handles=handles, loc="outside lower center", ncols=2, frameon=False, fontsize=8)
    return figure


def _intervals(axes: Axes, relation: Relation) -> None:
    table = relation.table
    figures = ["estimate", "lower", "upper", "uncorrected"]
    odds = "odds_ratio" in table
    if odds:
        table = table[table["name"] != INTERCEPT].sort_values("name", kind="stable")
        table = table.assign(**np.exp(table[figures].clip(-20, 20)))
        axes.axvline(1, color="0.7", linewidth=0.8)
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
        span = table[figures].max(axis=None) / table[figures].min(axis=None)
        steps = (
            (1.0,)
            if span > 300
            else (1.0, 2.0, 5.0)
            if span > 4
            else (1, 1.2, 1.5, 2, 3, 5, 7, 8.5)
        )
        axes.xaxis.set_major_locator(mpl.ticker.LogLocator(subs=steps))
    kinds = table.get("name", table.get("level", pd.Series("", table.index)))
    names = [
        f"{text(kind, 24)}, cluster {k}" if kind else f"cluster {k}"
        for kind, k in zip(kinds, table["component"], strict=True)
    ]
    rows = zip(table["component"], table[figures].to_numpy(), strict=True)
    for y, (k, (estimate, lower, upper, uncorrected)) in enumerate(rows):
        color = COLORS[k % len(COLORS)]
        axes.plot([lower, upper], [y, y], color=color)
        axes.plot(estimate, y, color=color, marker=MARKERS[k % len(MARKERS)], markersize=5)
        axes.plot(uncorrected, y, color="0.4", marker="|", markersize=10)
    axes.set_yticks(range(len(names)), names)
    axes.set_ylim(len(names) - 0.4, -0.6)
    axes.set_xlabel(text(relation._title.replace("Log odds", "Odds ratio"), 50), fontsize=9)
    if relation.test.df:
        axes.set_title(f"overall {relation._p_value()}", fontsize=9, loc="left")
    tidy(axes)


def plot_enrichment(found: Enrichment, path: PathLike | None = None) -> Figure:
    significant = found.table[found.table["significant"]]
    each = int(np.clip(_SETS // max(significant["component"].nunique(), 1), 1, _EACH))
    leading = significant.groupby("component").head(each)[:_SETS]
    names = leading.sort_values("component", kind="stable")["set"].unique().tolist()
    if not names:
        figure = new_figure(6, 0.8)
        figure.text(0.5, 0.5, "No gene set is over-represented in any cluster.", ha="center")
        return saved(figure, path)
    shown = significant[significant["set"].isin(names)]
    labels = [text(name, 48) for name in names]
    width = 0.075 * max(map(len, labels)) + max(0.34 * found._clusters, 2.2) + 2.4
    figure = new_figure(width, max(0.26 * len(names) + 1.0, 2.8))
    axes = figure.subplots()
    dots = axes.scatter(
        shown["component"],
        pd.Index(names).get_indexer(shown["set"]),
        s=_area(shown["fold"].to_numpy()),
        c=-np.log10(shown["q_value"].clip(1e-300)),
        cmap="cividis_r",
        vmin=0,
        edgecolors="0.2",
        linewidths=0.4,
        zorder=3,
    )
    axes.set_yticks(range(len(names)), labels)
    axes.set_xticks(range(0, found._clusters, math.ceil(found._clusters / 30)))
    axes.set(xlim=(-0.6, found._clusters - 0.4), ylim=(len(names) - 0.4, -0.6), xlabel="cluster")
    axes.grid(color="0.92")
    tidy(axes)
    figure.colorbar(dots, ax=axes, label="−log10 q", shrink=0.7)
    sizes = [axes.scatter([], [], s=_area(f), color="0.5", label=f"{f}×") for f in (2, 5, 20)]
    options = {"frameon": False, "fontsize": 8, "title_fontsize": 8}
    figure.legend(handles=sizes, title="over\nexpected", loc="outside right center", **options)
    return saved(figure, path)


def _area(fold: np.ndarray | int) -> np.ndarray:
    return np.asarray(12 + 45 * np.log(np.clip(fold, 1, _MOST_FOLD)))
