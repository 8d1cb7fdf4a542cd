"""What an analysis found."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import pandas as pd

from .._core.files import PathLike
from ..results._fit import Fit
from ._trials import Trial


@dataclass(frozen=True, repr=False, eq=False)
class Analysis:
    """The result of `analyze`.

    Attributes:
        best: The chosen fit, of all the units.
        verdict: "none", "overlapping" or "separated".
        reasons: A sentence for each step.
        table: A row for each model and K that was tried, on the number of `units` that it gives.
        stability: Each cluster's bootstrap Jaccard similarity; None if that was not measured.

    Example:
        >>> import torchmix as tm
        >>> analysis = tm.analyze(tm.Profiles.from_matrix([[1.5, 2], [2, 4], [9, 7], [8, 8.5]]))
        >>> analysis.reasons[-1][:33]
        'The data are too small to decide:'
    """

    best: Fit
    verdict: str
    reasons: list[str]
    table: pd.DataFrame
    stability: pd.DataFrame | None
    _headline: str
    _interrupted: bool
    _labels: pd.DataFrame  # of the sample, for each K

    def report(
        self, path: PathLike, *, describe: Sequence[str] = (), gene_sets: Any = None
    ) -> Path:
        """Write one HTML file that works offline. The options are those of `Fit.report`."""
        page = import_module("torchmix.report._page")
        return page.report(self.best, path, None, self, describe, gene_sets)

    def __repr__(self) -> str:
        steps = [textwrap.fill(f"- {each}", 96, subsequent_indent="  ") for each in self.reasons]
        return "\n".join([textwrap.fill(self._headline, 96), *steps])

    def _repr_html_(self) -> str:
        items = "".join(f"<li>{html.escape(each)}</li>" for each in self.reasons)
        return f"<p><b>{html.escape(self._headline)}</b></p><ol>{items}</ol>"


def comparison_table(trials: list[Trial], chosen: Trial, units: int) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "model": trial.candidate.name,
            "requested_k": trial.k,
            "fitted_k": trial.kept,
            "units": units,
            "log_likelihood": trial.log_likelihood,
            "n_parameters": trial.n_parameters,
            "bic": trial.bic,
            "singular": int(trial.singular),
            "look_alikes": trial.look_alikes is not None,
            "brief": trial.brief,
            "best": (trial.candidate, trial.k) == (chosen.candidate, chosen.k),
        }
        for trial in trials
    )
