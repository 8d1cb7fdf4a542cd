"""The figures and tables that only an analysis has."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..analysis._result import Analysis
from ._style import COLORS, MARKERS, line_style, new_figure, text, tidy

_MODELS = 6  # in the figure
_LEAST_FLOW = 0.1  # of the cluster that it enters


def leading_rows(table: pd.DataFrame) -> pd.DataFrame:
    """The chosen fit first, then every other model's best, then the chosen model's other K."""
    chosen = table[table["best"]]
    own = table["model"] == chosen["model"].item()
    doubtful = table["look_alikes"] | (table["singular"] > 0)
    others = table.assign(doubtful=doubtful)[~own].sort_values(["doubtful", "bic"])
    rivals = others.drop_duplicates("model").sort_values("bic")
    rows = pd.concat([chosen, rivals, table[own & ~table["best"]]])
    flags = [
        rows["best"],
        rows["singular"] > 0,
        rows["fitted_k"] < rows["requested_k"],
        rows["look_alikes"],
    ]
    notes = ["chosen", "singular", "a cluster was dropped", "has look-alike clusters"]
    return pd.DataFrame(
        {
            "model": rows["model"],
            "K": rows["requested_k"],
            "parameters": rows["n_parameters"].round(1),
            "BIC": rows["bic"],
            "above the chosen": (rows["bic"] - chosen["bic"].item()).round(1),
            "note": np.select([flag.to_numpy(bool) for flag in flags], notes, ""),
        }
    )


def comparison(analysis: Analysis) -> Figure:
    table = analysis.table
    chosen = table[table["best"]]
    table = table[(table["singular"] == 0) | table["best"]]
    table = table.assign(above=table["bic"] - chosen["bic"].item())
    figure = new_figure(9, 3.8)
    axes = figure.subplots()
    names = leading_rows(table)["model"].unique()[:_MODELS]
    for i, name in enumerate(names):
        rows = table[table["model"] == name]
        style = {**line_style(i), "marker": MARKERS[i], "markersize": 4}
        axes.plot(rows["requested_k"], rows["above"], label=text(name, 60), **style)
    alike = table[table["look_alikes"] & table["model"].isin(names)]
    if len(alike):
        axes.plot(
            alike["requested_k"], alike["above"], "x", color="black", label="look-alike clusters"
        )
    ring: dict[str, Any] = {"markersize": 12, "markerfacecolor": "none", "color": "black"}
    axes.plot(chosen["requested_k"], [0], "o", label="chosen", **ring)
    axes.set_yscale(
        "symlog", linthresh=max(10.0, -table.loc[table["model"].isin(names), "above"].min())
    )
    axes.set(xlabel="clusters", ylabel="BIC above the chosen fit's")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.legend(loc="outside right center", frameon=False, fontsize=8)
    tidy(axes)
    return figure


def splits(analysis: Analysis) -> Figure:
    """Each K is a row of clusters, with lines for the units that they pass on."""
    labels = analysis._labels
    chosen = analysis.table.loc[analysis.table["best"], "requested_k"].item()
    figure = new_figure(9, 1.2 + 0.42 * labels.shape[1])
    axes = figure.subplots()
    places = _places(labels)
    for above, below in pairwise(labels.columns):
        flows = pd.crosstab(labels[above], labels[below])
        for (parent, child), share in (flows / flows.sum()).stack().items():
            if share >= _LEAST_FLOW:
                width = 0.5 + 8 * flows.loc[parent, child] / len(labels)
                x = [places[above][parent], places[below][child]]
                axes.plot(x, [above, below], color="0.3", alpha=0.15 + 0.7 * share, linewidth=width)
    for k, place in places.items():
        shares = labels[k].value_counts(normalize=True)[place.index]
        color = COLORS[1] if k == chosen else COLORS[0]
        sizes = 60 * (k == chosen) + 25 + 420 * shares
        axes.scatter(place, np.full(len(place), k), sizes, color=color, zorder=3)
        for name, x in place.items() if k == chosen else ():
            axes.text(x, k, str(name), color="white", fontsize=7, ha="center", va="center_baseline")
    axes.set(xticks=[], yticks=list(places), ylabel="K", xlim=(0, 1))
    axes.set_ylim(max(places) + 0.6, min(places) - 0.7)
    axes.spines[["top", "right", "bottom"]].set_visible(False)
    return figure


def _places(labels: pd.DataFrame) -> dict[int, pd.Series]:
    """Evenly spaced, in the order of where each cluster's units were in the row above."""
    places = {}
    before = pd.Series(0.5, labels.index)
    for k in labels.columns.tolist():
        rank = before.groupby(labels[k]).mean().rank(method="first")
        places[k] = (rank - 0.5) / len(rank)
        before = labels[k].map(places[k])
    return places
