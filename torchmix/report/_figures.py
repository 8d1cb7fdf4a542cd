"""The figures of a fit and of a selection."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from .._core.errors import one_of
from .._core.files import PathLike
from ..analysis._result import Analysis
from ..meaning._sections import Sections
from ..mixture._density import MixtureDensity
from ..mixture._margins import events
from ..results._by_outcome import having, measured
from ..results._fit import Fit
from ..results._outcome_scale import has_categories, has_transform
from ..selection._select import Selection
from ._analysis import comparison, splits
from ._heatmap import heatmap
from ._meaning import plot_enrichment, relations
from ._outcome import categories, transform
from ._profiles import profiles
from ._residuals import residuals
from ._style import COLORS, MARKERS, Canvas, in_rows, line_style, new_figure, saved, text, tidy
from ._survival import survival

_TITLES = {
    "bic": "BIC",
    "bic_units": "BIC (n = units)",
    "aic": "AIC",
    "icl": "ICL",
    "heldout": "Held-out log-likelihood",
    "bmv": "Bootstrapped maximum volume",
}


def certainty(fit: Fit) -> Figure:
    figure = new_figure(9, 3.2)
    overall, by_cluster = figure.subplots(1, 2)
    usable = fit._scores.labels >= 0
    largest = fit._scores.certainty[usable]
    labels = fit._scores.labels[usable]
    overall.hist(largest.clip(0, 1), np.linspace(0, 1, 41), color=COLORS[0])
    overall.set(xlabel="largest membership probability", ylabel="units", xlim=(0, 1))
    for k in np.unique(labels):
        low, first, middle, third, high = np.quantile(
            largest[labels == k], [0.05, 0.25, 0.5, 0.75, 0.95]
        )
        by_cluster.vlines([k, k], [low, first], [high, third], color=COLORS[0], linewidths=[1, 5])
        by_cluster.plot(k, middle, "o", color="black", markersize=3)
    by_cluster.set(
        xlabel="cluster (median, middle half, 5 to 95%)",
        ylabel="largest probability",
        ylim=(0, 1.03),
    )
    by_cluster.set_xlim(-0.7, fit.n_components - 0.3)
    by_cluster.xaxis.set_major_locator(MaxNLocator(20, integer=True, min_n_ticks=1))
    tidy(overall)
    tidy(by_cluster)
    return figure


def history(fit: Fit) -> Figure:
    figure = new_figure(5.5, 3.2)
    axes = figure.subplots()
    table = fit.history
    axes.plot(table["log_likelihood"], label="log-likelihood", **line_style(0))
    if (table["objective"] != table["log_likelihood"]).any():
        axes.plot(table["objective"], label="penalised", **line_style(1))
    axes.set_xlabel("iteration of the final run")
    axes.legend(frameon=False)
    tidy(axes)
    return figure


def _of_outcomes(
    draw: Callable[[Fit, Canvas], None],
    wanted: Callable[[MixtureDensity], bool] = lambda density: True,
) -> Callable[[Fit], Figure]:
    """A row for each measured outcome that has what is `wanted`."""

    def figure(fit: Fit) -> Figure:
        names = having(measured(fit._density), wanted)
        return in_rows({name: partial(draw, fit._views[name]) for name in names})

    return figure


KINDS: dict[str, Callable[[Fit], Figure]] = {
    "profiles": _of_outcomes(profiles),
    "heatmap": _of_outcomes(heatmap),
    "certainty": certainty,
    "residuals": _of_outcomes(residuals),
    "history": history,
    "categories": _of_outcomes(categories, has_categories),
    "transform": _of_outcomes(transform, has_transform),
    "survival": lambda fit: in_rows({"": partial(survival, fit)}),
}


def plot_fit(fit: Fit, kind: str, path: PathLike | None) -> Figure:
    return saved(KINDS[one_of("kind", kind, KINDS)](fit), path)


def report_figures(
    fit: Fit, selection: Selection | None, analysis: Analysis | None, sections: Sections
) -> dict[str, Callable[[], Figure]]:
    """The figures that the report shows, by name."""
    with_data = fit._table is not None
    names = ["profiles", *["heatmap", "residuals"] * with_data] * bool(fit._views)
    names += ["categories"] * has_categories(fit._density)
    names += ["transform"] * has_transform(fit._density)
    names += ["survival"] * bool(with_data and events(fit._density))
    figures: dict[str, Callable[[], Figure]] = {
        name: partial(KINDS[name], fit) for name in (*names, "certainty")
    }
    if analysis is not None and len(analysis.table) > 1:
        figures["selection"] = partial(comparison, analysis)
    if analysis is not None and analysis._labels.shape[1] > 1:
        figures["splits"] = partial(splits, analysis)
    if selection is not None and len(selection.table) > 1:
        figures["selection"] = partial(plot_selection, selection, None)
    if sections.characteristics:
        figures["characteristics"] = partial(relations, list(sections.characteristics.values()))
    if sections.enrichment is not None:
        figures["enrichment"] = partial(plot_enrichment, sections.enrichment)
    return figures


def plot_selection(selection: Selection, path: PathLike | None) -> Figure:
    table = selection.table
    others = ["bmv"] if "bmv" in table else ["bic", "icl", "aic"]
    shown = list(dict.fromkeys([selection.criterion, *others]))[:3]
    figure = new_figure(3.3 * len(shown) + 0.6, 3.3)
    grid = figure.subplots(1, len(shown))
    best = table[table["best"]]
    # A spike in the likelihood would flatten the rest of the plot.
    table = table[table["singular"] == table["singular"].min()]
    for axes, name in zip(grid, shown, strict=True):
        for i, (model, rows) in enumerate(table.groupby("model", sort=False)):
            marker = MARKERS[i % len(MARKERS)]
            axes.plot(
                rows["requested_k"],
                rows[name],
                marker=marker,
                markersize=3.5,
                label=text(model),
                **line_style(i),
            )
        axes.plot(
            best["requested_k"],
            best[name],
            "o",
            markersize=11,
            markerfacecolor="none",
            color="black",
        )
        better = "higher" if name == "heldout" else "lower"
        axes.set_title(f"{_TITLES[name]} ({better} is better)", fontsize=9, loc="left")
        axes.set(xlabel="components", yscale="log" if name == "bmv" else "linear")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        tidy(axes)
    if (count := table["model"].nunique()) > 1:
        figure.legend(
            *grid[0].get_legend_handles_labels(),
            loc="outside upper center",
            ncols=min(count, 5),
            frameon=False,
            fontsize=8,
        )
    return saved(figure, path)
