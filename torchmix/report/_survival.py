"""Each class's survival under the model, over its Kaplan–Meier curve."""

from __future__ import annotations

import matplotlib as mpl

from ..results._fit import Fit
from ..results._kaplan_meier import kaplan_meier
from ..results._survival import required_events
from ._style import COLORS, Canvas, line_style, text, tidy


def survival(fit: Fit, canvas: Canvas) -> None:
    survivals = required_events(fit._density)
    figure = canvas(4.6 * len(survivals) + 1.6, 3.8)
    grid = figure.subplots(1, len(survivals), sharey=True, squeeze=False)[0]
    for axes, (event, group) in zip(grid, survivals.items(), strict=True):
        curves = kaplan_meier(fit, event)
        for k, (observed, expected) in enumerate(curves):
            color = COLORS[k % len(COLORS)]
            axes.step(
                observed.index, observed, where="post", color=color, alpha=0.55, linewidth=0.9
            )
            axes.plot(expected, linewidth=1.8, label=f"cluster {k}", **line_style(k))
        start = curves[0].expected.index[0]
        given = f", given none by {start:.4g}" * bool(start)
        axes.set_title(f"Event: {text(event)}{given}", fontsize=9, loc="left")
        axes.set(xlabel=text(group.time), ylim=(0, 1.02))
        tidy(axes)
    grid[0].set_ylabel("probability of no event")
    steps = mpl.lines.Line2D([], [], color="0.5", linewidth=0.9, label="Kaplan–Meier")
    handles = [*grid[0].get_legend_handles_labels()[0], steps]
    figure.legend(handles=handles, loc="outside right center", frameon=False, fontsize=8)
