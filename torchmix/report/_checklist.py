"""The items of the GRoLTS checklist for trajectory studies that the data and the fit can answer."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .._core.errors import plural
from ..analysis._result import Analysis
from ..analysis._samples import is_standardized
from ..data._table import TIME
from ..results._fit import Fit

_WAVES = 8
_GENES = 1000  # a wide table of more units than this is no cohort


def is_cohort(fit: Fit) -> bool:
    table = fit._table
    if table is None or table.names.time is None or is_standardized(table):
        return False
    return not (
        (table.wide and len(table) > _GENES) or any(p.level for _, p in fit._density.parts())
    )


def _distribution(values: pd.Series, named: bool) -> str:
    return f"{values.name}: " * named + (
        f"Mean {values.mean():.4g}, sd {values.std():.4g}, skewness {values.skew():.2f}, "
        f"from {values.min():.4g} to {values.max():.4g}."
    )


def checklist(analysis: Analysis) -> pd.DataFrame:
    fit = analysis.best
    table = fit._data(None)
    frame = fit.data.to_frame()
    names = table.names
    frozen = fit._density.frozen
    values = frame[list(fit._views)]
    seen = frame[values.notna().any(axis=1)]
    visits = seen.groupby(names.unit).size()
    waves = seen.groupby(seen.groupby(names.unit).cumcount())[names.time].agg(["mean", "std"])
    times = table.column(TIME)
    sizes = fit.diagnostics().classes["size"]
    tried = analysis.table
    one_class = tried.loc[tried["requested_k"] == 1, "bic"].min()
    search = fit._record.search
    parts = fit._density.groups[0].parts()
    means = " and ".join(repr(part.predictor.mean) for part in parts if part.predictor)
    items = {
        "1. Metric of time": f"{frozen.title(names.time or '')}"
        + f" in {frozen.time_unit}" * bool(frozen.time_unit)
        + f", from {np.nanmin(times):.4g} to {np.nanmax(times):.4g}.",
        "2. Time within a wave": "Mean (sd) at each unit's successive visits: "
        + "; ".join(f"{m:.4g} ({s:.2g})" for m, s in waves.fillna(0).to_numpy()[:_WAVES])
        + ("; ..." if len(waves) > _WAVES else "."),
        "3. Missing data": f"{plural(int(values.isna().sum().sum()), 'recorded value')} missing; "
        f"units have {visits.min()} to {visits.max()} values (median {visits.median():g}). All "
        "observed values were used, which assumes that the others are missing at random.",
        "4. Distribution of the outcome": " ".join(
            _distribution(own, named=values.shape[1] > 1) for _, own in values.items()
        ),
        "5. Software": f"torchmix {fit._record.versions['torchmix']}.",
        "6. Variation within and between classes": f"{plural(tried['model'].nunique(), 'model')} "
        "with different random effects, correlations or variances were compared (see Models).",
        "7. Shape of the trajectories": f"{means}, with "
        f"{', '.join(f'{edf:.1f}' for edf in fit.edf)} effective degrees of freedom.",
        "8. Covariates": "None was used.",
        "9. Starts and iterations": f"{plural(search.get('starts', 1), 'start')}, and "
        f"{plural(len(fit.history), 'final iteration')}.",
        "10. Tools of model selection": "BIC with n the number of values, and a comparison with "
        "samples of one population.",
        "11. Fitted models": f"{len(tried)} in all. The best with one class has a BIC of "
        f"{one_class:,.1f}, and the chosen one {tried.loc[tried['best'], 'bic'].item():,.1f}.",
        "12. Cases in each class": ", ".join(f"{n:,} ({n / sizes.sum():.0%})" for n in sizes) + ".",
        "13. Entropy": f"{fit.diagnostics().relative_entropy:.3f}.",
        "14. Plots": "Profiles shows each mean trajectory over individual ones.",
        "15. The solution in numbers": "See Parameters.",
        "16. Syntax": "model.yaml, which the command line writes, repeats the fit.",
    }
    return pd.DataFrame({"item": items.keys(), "answer": items.values()})
