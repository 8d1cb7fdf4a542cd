"""A fit in words and small tables."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._core.errors import plural
from ._record import Record
from ._scores import Scores

if TYPE_CHECKING:
    from ._fit import Fit


@dataclass(frozen=True)
class Diagnostics:
    """How clearly the units are assigned. docs/inference.md gives the formulas."""

    relative_entropy: float
    classes: pd.DataFrame  # weight, size, average_probability and odds_correct by component
    starts: int  # 0 if the fit ran from `init`
    starts_finished: int  # those that were not abandoned after a short run
    starts_at_best: int
    moves_accepted: int


def diagnose(scores: Scores, record: Record) -> Diagnostics:
    _, sizes, certainty = scores.sizes
    count, weights = len(sizes), scores.weights
    with np.errstate(all="ignore"):
        average = certainty / sizes
        odds = average / (1 - average) / (weights / (1 - weights))
    classes = pd.DataFrame(
        {
            "weight": weights,
            "size": sizes.round().astype(int),
            "average_probability": average,
            "odds_correct": odds,
        }
    ).rename_axis("component")
    entropy = 1 - scores.entropy / (scores.n_units * np.log(count)) if count > 1 else 1.0
    keys = ("starts", "starts_finished", "starts_at_best", "moves_accepted")
    return Diagnostics(float(entropy), classes, *(record.search.get(key, 0) for key in keys))


class Summary(str):
    """Text that shows as text at a prompt, without quotes and escapes."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(self)


def facts(fit: Fit) -> dict[str, str]:
    scores, diagnostics = fit._scores, fit.diagnostics()
    unusable = int((scores.labels < 0).sum())
    state = "converged" if fit.converged else f"not converged ({fit.stop_reason})"
    found = {
        "Model": repr(fit.model),
        "Data": f"{plural(scores.n_units, 'unit')}, {plural(scores.n_values, 'value')}"
        + (f"; {unusable:,} more without a usable value (label -1)" if unusable else ""),
        "Fit": f"{state} after {plural(len(fit._record.history), 'iteration')}",
        "Likelihood": f"log-likelihood {fit.log_likelihood:,.2f} "
        f"with {fit.n_parameters:,.6g} parameters",
        "Criteria": f"BIC {fit.bic:,.1f}, AIC {fit.aic:,.1f}, ICL {fit.icl:,.1f}",
        "Entropy": f"{diagnostics.relative_entropy:.3f} (1 is a certain assignment)",
    }
    if diagnostics.starts > 1:
        found["Search"] = (
            f"{diagnostics.starts} starts; {diagnostics.starts_at_best} of the "
            f"{diagnostics.starts_finished} that were finished reached the best optimum; "
            f"{plural(diagnostics.moves_accepted, 'move')} improved on them"
        )
    return found


def class_table(fit: Fit) -> pd.DataFrame:
    density = fit._density
    table = fit.diagnostics().classes.drop(columns="odds_correct").assign(edf=fit.edf)
    if len(density.groups) > 1:
        table.insert(
            0, "kind", np.repeat([type(g).__name__ for g in density.groups], density.sizes)
        )
    return table.rename(columns={"size": "units", "average_probability": "certainty"}).reset_index()


def as_text(fit: Fit) -> Summary:
    lines = [
        textwrap.fill(text, 96, initial_indent=f"{name:<12}", subsequent_indent=" " * 12)
        for name, text in facts(fit).items()
    ]
    formats = {"weight": "{:.3f}".format, "certainty": "{:.3f}".format, "edf": "{:.1f}".format}
    lines += ["", class_table(fit).to_string(index=False, formatters=formats)]
    if fit.warnings:
        lines += [
            "",
            *(textwrap.fill(f"Note: {w}", 96, subsequent_indent="      ") for w in fit.warnings),
        ]
    return Summary("\n".join(lines))


def as_html(fit: Fit) -> str:
    rows = [*facts(fit).items(), *(("Note", warning) for warning in fit.warnings)]
    cell = 'style="text-align:left"'
    head = "".join(f"<tr><th {cell}>{k}</th><td {cell}>{html.escape(v)}</td></tr>" for k, v in rows)
    return f"<table>{head}</table>" + class_table(fit).to_html(
        index=False, float_format="{:.3f}".format
    )
