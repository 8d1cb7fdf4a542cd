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
from matplotlib.figure import Figure
from PIL import Image

from .._core.errors import TorchmixWarning
from .._core.files import PathLike, atomic
from ..results._fit import Fit
from ..results._summary import facts
from ..selection._select import Selection
from ._figures import KINDS, plot_selection
from ._methods import methods

# These keep the page under 10 MB. It says so wherever one of them applies.
_UNIT_BYTES = 6_500_000
_TABLE_ROWS = 1000


def _image(figure: Figure) -> str:
    """A PNG with a palette, which is a quarter of the size of a full-colour one."""
    raw = io.BytesIO()
    figure.savefig(raw, format="png", dpi=min(130, 1900 / figure.get_figwidth()))
    packed = io.BytesIO()
    Image.open(raw).convert("RGB").quantize(256, Image.Quantize.FASTOCTREE).save(packed, "png")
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
    constant = [name for name in ("model", "singular") if table[name].nunique() == 1]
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


def write_report(fit: Fit, path: PathLike, selection: Selection | None) -> Path:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TorchmixWarning)  # the table's notes say the same
        parameters = fit.parameters()
    kinds = ["profiles", "certainty"] + (["heatmap"] if fit._table is not None else [])
    images = {kind: _image(KINDS[kind](fit)) for kind in kinds}
    compared = selection is not None and len(selection.table) > 1
    if selection is not None and compared:
        images["selection"] = _image(plot_selection(selection, None))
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
