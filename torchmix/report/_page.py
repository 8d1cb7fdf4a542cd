"""The HTML report: one file that needs no network."""

from __future__ import annotations

import base64
import io
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from PIL import Image

from .._core.errors import TorchmixWarning
from .._core.files import PathLike, atomic
from ..analysis._result import Analysis
from ..meaning._enrichment import Enrichment
from ..meaning._sections import Sections, Wishes
from ..results._fit import Fit
from ..results._summary import facts
from ..selection._select import Selection
from ._analysis import leading_rows
from ._checklist import checklist, is_cohort
from ._figures import report_figures
from ._methods import methods
from ._style import DPI, rendered

# These keep the page under 10 MB. It says so wherever one of them applies.
_UNIT_BYTES = 6_500_000
_TABLE_ROWS = 1000

_IMAGE_DPI = 130
_IMAGE_WIDTH = 1900


def as_image(pixels: np.ndarray) -> str:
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


def _table(frame: pd.DataFrame, marked: int | None = None) -> dict[str, Any]:
    rows = [[_cell(value) for value in row] for row in frame[:_TABLE_ROWS].itertuples(index=False)]
    return {
        "header": [name.replace("_", " ") for name in frame.columns],
        "kinds": ["" if column.dtype.kind in "fiub" else "words" for _, column in frame.items()],
        "rows": rows,
        "total": len(frame),
        "marked": marked,
    }


def _compared(selection: Selection | None, analysis: Analysis | None) -> dict[str, Any] | None:
    """With the chosen row first, so that it is never scrolled out of sight."""
    if analysis is not None:
        return _table(leading_rows(analysis.table), 0) if len(analysis.table) > 1 else None
    if selection is None or len(selection.table) == 1:
        return None
    table = selection.table.sort_values("best", ascending=False, kind="stable")
    constant = [name for name in ("model", "singular", "brief") if table[name].nunique() == 1]
    return _table(table.drop(columns=constant), 0)


def _checks(fit: Fit) -> dict[str, Any] | None:
    if fit._table is None:
        return None
    table = fit.check()
    advice = (table["remedy"] + "; on the command line, " + table["flags"]).where(
        ~table["passed"], ""
    )
    result = table["passed"].map({True: "passed", False: "FAILED"})
    shown = table[["check", "meaning", "figure", "expected"]].round(3)
    return _table(shown.assign(result=result, remedy=advice))


def _classes(fit: Fit, analysis: Analysis | None) -> pd.DataFrame:
    classes = fit.diagnostics().classes.assign(edf=fit.edf)
    if analysis is not None and analysis.stability is not None:
        classes = classes.join(analysis.stability[["jaccard"]])
        classes["stable"] = analysis.stability["stable"].map({True: "yes", False: "no"})
    return classes.reset_index().rename(columns={"component": "cluster"})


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


def _characteristics(sections: Sections) -> dict[str, Any] | None:
    """A row for each variable or level, and a column for each class."""
    if not sections.characteristics:
        return None
    table = sections.characteristics_table()
    cells = table["estimate"].map(_cell) + " (" + table["std_error"].map("{:.2g}".format) + ")"
    keys = [table["variable"], table["level"]]
    wide = cells.groupby([*keys, table["component"]], sort=False).first().unstack(sort=False)
    wide = wide.add_prefix("cluster ").reset_index()
    tests = wide["variable"].map(table.groupby("variable")["p_value"].first())
    return _table(wide.assign(p=tests.mask(wide["variable"].duplicated())))


def _enriched(found: Enrichment | None) -> dict[str, Any] | None:
    if found is None:
        return None
    table = found.table[found.table["significant"]].rename(columns={"component": "cluster"})
    table = table.assign(description=table["description"].str[:200], set=table["set"].str[:200])
    columns = ["cluster", "set", "description", "overlap", "set_size", "fold", "q_value"]
    return {"account": found._account, **_table(table[columns])}


def report(
    fit: Fit,
    path: PathLike,
    selection: Selection | None,
    analysis: Analysis | None,
    describe: Sequence[str],
    gene_sets: Any,
) -> Path:
    sections = Wishes.of(describe, gene_sets).sections(fit)
    figures = report_figures(fit, selection, analysis, sections)
    images = {name: as_image(rendered(draw())) for name, draw in figures.items()}
    return write_report(fit, path, selection, analysis, sections, images)


def write_report(
    fit: Fit,
    path: PathLike,
    selection: Selection | None,
    analysis: Analysis | None,
    sections: Sections,
    images: dict[str, str],
) -> Path:
    """`images` holds `report_figures`, rendered."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", TorchmixWarning)  # the table's notes say the same
        parameters = fit.parameters()
    failed = [] if fit._table is None else fit.check().query("not passed")["check"].tolist()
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
        notes=fit.warnings + (selection.warnings if selection is not None else []) + sections.notes,
        images=images,
        characteristics=_characteristics(sections),
        enrichment=_enriched(sections.enrichment),
        headline=None if analysis is None else analysis._headline,
        reasons=[] if analysis is None else analysis.reasons,
        failed=failed,
        checks=_checks(fit),
        checklist=_table(checklist(analysis)) if analysis is not None and is_cohort(fit) else None,
        classes=_table(_classes(fit, analysis)),
        selection=_compared(selection, analysis),
        parameters=_table(parameters),
        units=_units(fit),
        methods=methods(fit, selection),
    )
    with atomic(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
    return Path(path)
