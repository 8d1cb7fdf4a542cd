"""The HTML report: one file that needs no network."""

from __future__ import annotations

import base64
import io
import warnings
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from PIL import Image

from .._core.errors import TorchmixWarning
from .._core.files import PathLike, atomic
from ..results._fit import Fit
from ..results._summary import facts
from ..selection._select import Selection
from ._figures import report_figures
from ._methods import methods
from ._style import DPI, rendered

# These keep the page under 10 MB. It says so wherever one of them applies.
_UNIT_BYTES = 6_500_000
_TABLE_ROWS = 1000

_IMAGE_DPI = 130
_IMAGE_WIDTH = 1900


def _image(pixels: np.ndarray) -> str:
    """A PNG with a palette, which is a quarter of the size of a full-colour one."""
    image = Image.fromarray(pixels).convert("RGB")
    scale = min(_IMAGE_DPI / DPI, _IMAGE_WIDTH / image.width)
    size = (round(image.width * scale), round(image.height * scale))
    image = image.resize(size, Image.Resampling.HAMMING)
    packed = io.BytesIO()
    image.quantize(256, Image.Quantize.FASTOCTREE).save(packed, "png")
    return "data:image/png;base64," + base64.b64encode(packed.getvalue()).decode()


def _cell(value: Any) -> str:
    if isinstance(value, (bool, np.bool_)):
        return "yes" if value else ""
    if isinstance(value, float):
        if np.isnan(value):
            return ""
        return f"{value:,.1f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"
    return str(value)


def _table(frame: pd.DataFrame) -> dict[str, Any]:
    rows = [[_cell(value) for value in row] for row in frame[:_TABLE_ROWS].itertuples(index=False)]
    return {
        "header": [name.replace("_", " ") for name in frame.columns],
        "rows": rows,
        "total": len(frame),
    }


def _varying(table: pd.DataFrame) -> pd.DataFrame:
    constant = [name for name in ("model", "singular", "brief") if table[name].nunique() == 1]
    return table.drop(columns=constant)


def _units(fit: Fit) -> dict[str, Any]:
    ids = [str(name) for name in fit._ids[: _UNIT_BYTES // 10]]
    # JSON spells out characters beyond ASCII and those that matter in HTML.
    sizes = [
        len(name) * (1 if name.isascii() and not set(name) & set("<>&'\"\\") else 6) + 11
        for name in ids
    ]
    count = int(np.searchsorted(np.cumsum(sizes), _UNIT_BYTES))
    certainty = np.nan_to_num(fit._scores.certainty[:count] * 1000, nan=-1).round().astype(int)
    return {
        "ids": ids[:count],
        "labels": fit._scores.labels[:count].tolist(),
        "certainty": certainty.tolist(),
    }


def write_report(
    fit: Fit,
    path: PathLike,
    selection: Selection | None,
    pictures: dict[str, np.ndarray] | None = None,
) -> Path:
    """`pictures` holds the pixels of `report_figures`, if they have been rendered already."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TorchmixWarning)  # the table's notes say the same
        parameters = fit.parameters()
    if pictures is None:
        pictures = {name: rendered(figure) for name, figure in report_figures(fit, selection)}
    images = {name: _image(pixels) for name, pixels in pictures.items()}
    compared = selection is not None and len(selection.table) > 1
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("torchmix.report", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    page = environment.get_template("page.html").render(
        source=fit._table.source.get("file") if fit._table is not None else None,
        n_components=fit.n_components,
        n_ids=len(fit._ids),
        facts=facts(fit._overview()),
        notes=fit.warnings + (selection.warnings if selection is not None else []),
        images=images,
        classes=_table(fit.diagnostics().classes.assign(edf=fit.edf).reset_index()),
        selection=_table(_varying(selection.table)) if selection is not None and compared else None,
        parameters=_table(parameters),
        units=_units(fit),
        methods=methods(fit, selection),
    )
    with atomic(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return Path(path)
