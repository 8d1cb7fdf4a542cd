"""The results folder. Files are made beside it and moved in only when all are complete."""

from __future__ import annotations

import json
import math
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from .._core import cores, forks
from .._core.errors import TorchmixError
from ..analysis._result import Analysis
from ..data._outcomes import outcome_table
from ..data._profiles import Profiles
from ..meaning._sections import Sections, Wishes
from ..mixture._margins import events
from ..report._figures import report_figures
from ..report._methods import methods
from ..report._page import as_image, write_report
from ..report._style import FORMATS, rendered
from ..results._by_outcome import having, stacked
from ..results._curves import Curves
from ..results._effects import has_effects
from ..results._fit import Fit
from ..results._outcome_scale import has_categories, has_transform, transform_band
from ..results._scores import Prediction
from ..results._survival import survival_curves
from ..selection._select import Selection
from ._yaml import write_model

MODEL_FILE = "model.torchmix"
_FIGURES = (
    "profiles",
    "heatmap",
    "certainty",
    "selection",
    "categories",
    "transform",
    "residuals",
    "splits",
    "survival",
    "characteristics",
    "enrichment",
)
_TABLES = (
    "assignments",
    "curves",
    "parameters",
    "selection",
    "imputed",
    "random_effects",
    "simulated",
    "categories",
    "transform",
    "checks",
    "stability",
    "survival",
    "characteristics",
    "enrichment",
)
_RESULTS = [
    *(f"{name}.csv" for name in _TABLES),
    *(f"{name}.{ending}" for name in _FIGURES for ending in FORMATS),
    *("summary.json", "report.html", "model.yaml", MODEL_FILE),
]


@dataclass(frozen=True)
class Extras:
    figures: str = "png"
    threshold: float | None = None
    impute: bool = False
    wishes: Wishes = field(default_factory=lambda: Wishes([], None))


def check_folder(folder: Path, overwrite: bool) -> None:
    """Refuse before the fit, not after it."""
    parent = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not parent.is_dir():
        raise TorchmixError(f"{parent} is a file. --out must name a folder.")
    if not overwrite and any((folder / name).exists() for name in _RESULTS):
        raise TorchmixError(
            f"{folder} already holds results. Choose another --out, or give --overwrite."
        )
    tempfile.TemporaryFile(dir=parent).close()


@contextmanager
def staged(folder: Path, overwrite: bool, keep: Path | None = None) -> Iterator[Path]:
    """`keep` is the input file, which is never removed as an outdated result."""
    folder.resolve().parent.mkdir(parents=True, exist_ok=True)
    home = folder if folder.is_dir() else folder.resolve().parent
    with tempfile.TemporaryDirectory(prefix=".torchmix-", dir=home) as name:
        yield Path(name)
        check_folder(folder, overwrite)
        folder.mkdir(exist_ok=True)
        for result in _RESULTS:
            if (Path(name) / result).exists():
                (Path(name) / result).replace(folder / result)
            elif keep is None or (folder / result).resolve() != keep.resolve():
                (folder / result).unlink(missing_ok=True)


def _inert(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula; a leading apostrophe keeps it text."""
    return f"'{cell}" if isinstance(cell, str) and re.match(r"\s*[=+\-@]|[\t\r]", cell) else cell


def _digits(column: pd.Series) -> pd.Series:
    """The text that `to_csv` would give these numbers, several times sooner."""
    cells = ["" if math.isnan(value) else f"{value:.12g}" for value in column.tolist()]
    return pd.Series(cells, column.index, dtype=object)


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    text = {
        name: column.map(_inert)
        for name, column in frame.items()
        if column.dtype.kind not in "fiub"
    }
    numbers = {name: _digits(column) for name, column in frame.items() if column.dtype == float}
    cells = frame.assign(**text, **numbers).rename(columns=_inert)
    cells.to_csv(path, index=False, float_format="%.12g")


def assignments(result: Prediction, threshold: float | None) -> pd.DataFrame:
    labels = result.labels if threshold is None else result.assign(threshold)
    # Tiny probabilities would only make the file long.
    probabilities = result.probabilities.round(12).add_prefix("probability_")
    return pd.concat([labels, probabilities], axis=1).rename_axis("unit").reset_index()


def write_results(result: Selection | Analysis, folder: Path, extras: Extras) -> Sections:
    fit = result.best
    selection = result if isinstance(result, Selection) else None
    analysis = result if isinstance(result, Analysis) else None
    sections = extras.wishes.sections(fit)
    tables = {
        "assignments": assignments(fit, extras.threshold),
        "selection": result.table,
        **_of_the_model(fit),
    }
    if analysis is not None:
        write_model(fit, folder / "model.yaml", MODEL_FILE)
        if analysis.stability is not None:
            tables["stability"] = analysis.stability.reset_index()
    if extras.impute:
        tables["imputed"] = _imputed(fit)
    if sections.characteristics:
        tables["characteristics"] = sections.characteristics_table()
    if sections.enrichment is not None:
        tables["enrichment"] = sections.enrichment.table
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    images = _draw(report_figures(fit, selection, analysis, sections), fit, folder, extras.figures)
    summary = _summary(fit, selection)
    if analysis is not None:
        summary = {"verdict": analysis.verdict, "reasons": analysis.reasons, **summary}
    (folder / "summary.json").write_text(json.dumps(summary, indent=2) + "\n")
    fit.save(folder / MODEL_FILE)
    write_report(fit, folder / "report.html", selection, analysis, sections, images)
    return sections


def _of_the_model(fit: Fit) -> dict[str, pd.DataFrame]:
    density = fit._density
    uncertainty = fit._uncertainty_if_any()
    models = {name: view._density for name, view in fit._views.items()}
    several = len(models) > 1
    tables = {"parameters": fit.parameters(), "checks": fit.check()}
    if models:
        curves = {n: Curves(own, None, None).long(uncertainty, 0.95) for n, own in models.items()}
        tables["curves"] = stacked(curves)
    if events(density):
        tables["survival"] = survival_curves(density, None, None, uncertainty, 0.95)
    if has_effects(density):
        tables["random_effects"] = fit.random_effects()
    if has_categories(density):
        tables["categories"] = fit.category_probabilities()
    if has_transform(density):
        transformed = having(models, has_transform).items()
        bands = {name: transform_band(own, uncertainty) for name, own in transformed}
        tables["transform"] = stacked(bands, several)
    return tables


def _imputed(fit: Fit) -> pd.DataFrame:
    """The rows whose value was missing, of each outcome."""
    filled, deviations = fit.impute()._table, fit.impute_std()._table
    frames = {}
    for name in fit._views:
        missing = outcome_table(fit._data(None), name).values.isnan().flatten().numpy()
        frame = Profiles(outcome_table(filled, name)).to_frame()
        frame["std"] = outcome_table(deviations, name).values.flatten().numpy()
        frames[name] = frame[missing]
    if len(frames) == 1:
        return stacked(frames)
    others = {name: set(frames) - {name} for name in frames}
    return stacked(
        {
            name: own.drop(columns=[*others[name]], errors="ignore").rename(columns={name: "value"})
            for name, own in frames.items()
        }
    )


def _draw(
    figures: dict[str, Callable[[], Figure]], fit: Fit, folder: Path, ending: str
) -> dict[str, str]:
    """Write each figure on a core of its own, and return them as the report holds them."""

    def draw(name: str) -> str:
        return as_image(rendered(figures[name](), folder / f"{name}.{ending}"))

    with cores.by_block(fit._density.like.device):
        return dict(forks.apart(draw, list(figures)))


def _summary(fit: Fit, selection: Selection | None) -> dict[str, Any]:
    numbers = ("n_components", "log_likelihood", "n_parameters", "aic", "bic", "bic_units", "icl")
    return {
        "file": fit._data(None).source.get("file"),
        "model": repr(fit.model),
        "n_units": fit._scores.n_units,
        "n_values": fit._scores.n_values,
        **{name: getattr(fit, name) for name in (*numbers, "converged", "stop_reason")},
        "criterion": "bic" if selection is None else selection.criterion,
        "weights": fit.weights.tolist(),
        "edf": fit.edf.tolist(),
        "relative_entropy": fit.diagnostics().relative_entropy,
        "seed": fit._record.settings["seed"],
        "search": fit._record.search,
        "dropped": fit._record.dropped,
        "warnings": fit.warnings + ([] if selection is None else selection.warnings),
        "failed_checks": fit.check().query("not passed")["check"].tolist(),
        "methods": methods(fit, selection),
        "versions": fit._record.versions,
    }
