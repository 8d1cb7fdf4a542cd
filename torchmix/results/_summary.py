"""A fit in words and small tables."""

from __future__ import annotations

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._core.errors import plural
from .._model import Mixture
from ..components._group import Group
from ..data._weights import SAMPLING
from ..mixture._density import MixtureDensity
from ..mixture._margins import margins
from ._record import Record
from ._scores import Scores


@dataclass(frozen=True)
class Diagnostics:
    """How clearly the units are assigned. docs/inference.md gives the formulas."""

    relative_entropy: float
    classes: pd.DataFrame  # weight, size, average_probability and odds_correct by component
    starts: int  # 0 if the fit ran from `init`
    starts_finished: int  # those that were not abandoned after a short run
    starts_at_best: int
    moves_accepted: int


@dataclass(frozen=True)
class Overview:
    """What a summary says of a fit."""

    model: Mixture
    scores: Scores
    record: Record
    n_parameters: float
    criteria: dict[str, float]
    edf: np.ndarray  # by component


def diagnose(scores: Scores, record: Record) -> Diagnostics:
    _, sizes, certainty = scores.sizes
    count = len(sizes)
    weights = scores.weights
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


def facts(overview: Overview) -> dict[str, str]:
    scores = overview.scores
    record = overview.record
    diagnostics = diagnose(scores, record)
    data = f"{plural(scores.n_units, 'unit')}, {plural(scores.n_values, 'value')}"
    if unusable := int((scores.labels < 0).sum()):
        data += f"; {unusable:,} more without a usable value (label -1)"
    if (weighting := overview.model._density.frozen.weighting) is not None:
        data += f"; {weighting.kind} weights {weighting.column!r}"
        data += ", so the likelihood is a pseudo-likelihood" * (weighting.kind == SAMPLING)
    converged = record.stop_reason == "converged"
    state = "converged" if converged else f"not converged ({record.stop_reason})"
    found = {
        "Model": repr(overview.model),
        "Data": data,
        "Fit": f"{state} after {plural(len(record.history), 'iteration')}",
        "Likelihood": f"log-likelihood {scores.log_likelihood:,.2f} "
        f"with {overview.n_parameters:,.6g} parameters",
        "Criteria": ", ".join(f"{name} {value:,.1f}" for name, value in overview.criteria.items()),
        "Entropy": f"{diagnostics.relative_entropy:.3f} (1 is a certain assignment)",
    }
    if diagnostics.starts > 1:
        found["Search"] = _search(diagnostics)
    return found


def _search(diagnostics: Diagnostics) -> str:
    starts = plural(diagnostics.starts, "start")
    if diagnostics.starts_at_best:
        return f"{starts}, of which {diagnostics.starts_at_best} led to this solution"
    moves = plural(diagnostics.moves_accepted, "step")
    return f"{starts}, then {moves} that improved on them by splitting, merging or moving a cluster"


def class_table(overview: Overview) -> pd.DataFrame:
    density = overview.model._density
    classes = diagnose(overview.scores, overview.record).classes
    table = classes.drop(columns="odds_correct").assign(edf=overview.edf)
    if len(density.groups) > 1:
        kinds = [type(group.parts()[0]).__name__ for group in density.groups]
        table.insert(0, "kind", np.repeat(kinds, density.sizes))
    return table.rename(columns={"size": "units", "average_probability": "certainty"}).reset_index()


def smoothing_table(density: MixtureDensity) -> pd.DataFrame:
    def of_group(group: Group) -> pd.DataFrame:
        if group.predictor is None or group.predictor.smoothing is None:
            return pd.DataFrame(index=range(group.n_components))
        values = group.predictor.smoothing.log_smoothing[0].exp().cpu().numpy()
        return pd.DataFrame(values, columns=group.predictor.frozen.smooths)

    tables = [
        pd.concat(map(of_group, own.groups), ignore_index=True).add_prefix(name and f"{name}:")
        for name, own in margins(density).items()
    ]
    return pd.concat(tables, axis=1).rename_axis("component")


def as_text(overview: Overview) -> Summary:
    lines = [
        textwrap.fill(text, 96, initial_indent=f"{name:<12}", subsequent_indent=" " * 12)
        for name, text in facts(overview).items()
    ]
    formats = {"weight": "{:.3f}".format, "certainty": "{:.3f}".format, "edf": "{:.1f}".format}
    lines += ["", class_table(overview).to_string(index=False, formatters=formats)]
    if notes := overview.record.warnings:
        lines.append("")
        lines += [textwrap.fill(f"Note: {note}", 96, subsequent_indent=" " * 6) for note in notes]
    return Summary("\n".join(lines))


def as_html(overview: Overview) -> str:
    rows = [*facts(overview).items(), *(("Note", note) for note in overview.record.warnings)]
    cell = 'style="text-align:left"'
    head = "".join(f"<tr><th {cell}>{k}</th><td {cell}>{html.escape(v)}</td></tr>" for k, v in rows)
    classes = class_table(overview).to_html(index=False, float_format="{:.3f}".format)
    return f"<table>{head}</table>{classes}"
