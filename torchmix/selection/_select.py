"""Choosing among models and numbers of components."""

from __future__ import annotations

import secrets
from collections.abc import Iterable, Mapping
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core import limits
from .._core.errors import TorchmixError, one_of, plural, warn, whole_number
from .._core.files import PathLike
from .._model import Mixture
from ..data._profiles import Profiles, table_of
from ..data._table import Table
from ..fitting._trainer import EMTrainer, announce
from ..mixture._copies import unfitted
from ..mixture._freezing import first_layout
from ..results._fit import Fit
from ._bootstrap import bmv
from ._cautions import Key, cautions
from ._grid import cross_validate, fit_grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CRITERIA = ("bic", "bic_units", "aic", "icl", "heldout")
_REPORTED = ("log_likelihood", "n_parameters", "aic", "bic", "bic_units", "icl", "converged")


class Selection:
    """The fits of `select`.

    Attributes:
        best: The fit with the best criterion among those without a singular covariance.
        table: A row for each model and requested K, with the fitted K and the criteria. Those
            marked `brief` were too far behind to be searched in full.
        fits: Every fit, by (model name, requested K).
        criterion: What chose `best`.
        warnings: What `select` warned of.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1], [1, 0], [1, 2], [8, 9], [9, 8], [9, 10]])
        >>> model = tm.Mixture(tm.Gaussian(1))
        >>> trainer = tm.EMTrainer(starts=2, seed=0)
        >>> selection = tm.select(model, data, components=[1, 2], trainer=trainer)
        >>> selection.table["requested_k"].tolist()
        [1, 2]
        >>> selection.best.bic == min(fit.bic for fit in selection.fits.values())
        True
    """

    def __init__(self, fits: dict[Key, Fit], criterion: str, heldout: dict[Key, float]) -> None:
        self.fits = fits
        self.criterion = criterion
        self.table = table = pd.DataFrame([_row(key, fit) for key, fit in fits.items()])
        if criterion == "heldout":
            table["heldout"] = [heldout.get(key, np.nan) for key in fits]
        stated = table[criterion] * (-1 if criterion == "heldout" else 1)
        surplus = np.array([fit._record.surplus for fit in fits.values()])
        loss = stated + surplus * (1 if criterion == "heldout" else 2)
        # A variance at the floor adds a spike to the likelihood, whose height is arbitrary.
        least = table["singular"].min()
        eligible = table["singular"] == least
        close = loss.where(eligible) <= loss[eligible].min() + 1e-3
        chosen = int((table["requested_k"] - table["fitted_k"])[close].idxmin())
        table.loc[eligible & ~close & (stated < stated[chosen] - 1e-3), "singular"] = least + 1
        table["best"] = table.index == chosen
        self.best: Fit = list(fits.values())[chosen]
        self.warnings = cautions(fits, table, criterion)

    def add_bmv(self, replicates: int = 50, **options: Any) -> pd.DataFrame:
        """Add the column `bmv` to the table and the plot. The options are those of `tm.bmv`."""
        self.table["bmv"] = [bmv(fit, replicates, **options) for fit in self.fits.values()]
        return self.table

    def plot(self, path: PathLike | None = None) -> Figure:
        """The criteria against K, with BMV beside them if it was added."""
        return import_module("torchmix.report._figures").plot_selection(self, path)

    def __repr__(self) -> str:
        return self.table.to_string(index=False, float_format="{:.6g}".format)

    def _repr_html_(self) -> str:
        return self.table.to_html(index=False, float_format="{:.6g}".format)


def _row(key: Key, fit: Fit) -> dict[str, Any]:
    model, requested = key
    record = fit._record
    dropped = sum(each["group"] == record.settings["group"] for each in record.dropped)
    return {
        "model": model,
        "requested_k": requested,
        "fitted_k": requested - dropped,
        **{name: getattr(fit, name) for name in _REPORTED},
        "singular": record.singular,
        "brief": bool(record.search.get("brief")),
    }


def select(
    model: Mixture | Mapping[str, Mixture],
    data: Profiles,
    *,
    components: int | Iterable[int],
    criterion: str = "bic",
    trainer: EMTrainer | None = None,
    folds: int = 5,
) -> Selection:
    """Fit each model with each number of components, and choose one.

    Args:
        model: A mixture, or a dict of named ones.
        data: The units to cluster.
        components: The sizes to give each model's largest group (the first, if tied).
        criterion: "bic", "bic_units", "aic", "icl", or "heldout" for the cross-validated
            log-likelihood.
        trainer: The settings of every fit. Neighbouring K lend each other starts.
        folds: For "heldout": the units are split into this many folds, each fitted afresh.
    """
    one_of("criterion", criterion, CRITERIA)
    models = (
        {str(k): v for k, v in model.items()} if isinstance(model, Mapping) else {"model": model}
    )
    if not models or not all(isinstance(each, Mixture) for each in models.values()):
        raise TorchmixError("model must be a tm.Mixture or a dict of named ones.")
    counts = as_counts(components)
    if len({frozenset(each._density.outcomes) for each in models.values()}) > 1:
        raise TorchmixError("Criteria compare only models that are a Joint of the same outcomes.")
    trainer = EMTrainer() if trainer is None else trainer
    if trainer.checkpoint is not None:
        raise TorchmixError("A checkpoint holds one fit, and select makes many. Leave it out.")
    if criterion != "heldout" and folds != 5:
        raise TorchmixError("folds applies to criterion='heldout' only.")
    if trainer.seed is None and not trainer.sharded:
        trainer = replace(trainer, seed=secrets.randbelow(2**32))
    table = _common_units(models, table_of(data))
    fits = fit_grid(models, counts, trainer, table, criterion)
    interrupted = any(fit.stop_reason == "interrupted" for fit in fits.values())
    heldout = {}
    if criterion == "heldout" and not interrupted:
        folds = whole_number("folds", folds, 2)
        heldout = cross_validate(models, counts, trainer, next(iter(fits.values())), folds)
    elif criterion == "heldout":
        criterion = "bic"
    selection = Selection(fits, criterion, heldout)
    if interrupted:
        selection.warnings.append(
            "The selection was interrupted; these are the fits that it had reached."
        )
    elif len(fits) < len(models) * len(counts):
        selection.warnings.append("Some K were skipped: they exceed the number of distinct units.")
    if len({fit._scores.n_values for fit in fits.values()}) > 1:
        raise TorchmixError(
            "The models use different values, because some of their covariates are missing, so "
            "their criteria cannot be compared. Remove the incomplete rows first."
        )
    announce(selection.best)
    for message in selection.warnings:
        warn(message)
    return selection


def as_counts(components: int | Iterable[int]) -> list[int]:
    wanted = components if isinstance(components, Iterable) else [components]
    counts = {whole_number("A number of components", k, 1, limits.COMPONENTS) for k in wanted}
    if not counts:
        raise TorchmixError("components is empty. Give a range such as range(2, 11).")
    return sorted(counts)


def _common_units(models: dict[str, Mixture], table: Table) -> Table:
    """Criteria compare only on the same units, so those that say nothing to one model go."""
    if len({tuple((type(g), g.level) for g in model.groups) for model in models.values()}) == 1:
        return table
    unused = []
    for model in models.values():
        flags = first_layout(unfitted(model._density), table).uninformative
        unused.append(np.zeros(len(table), dtype=bool) if flags is None else flags)
    some = np.any(unused, 0)
    every = np.all(unused, 0)
    if (some == every).all():
        return table
    return table.blanked(some).noted(
        f"Left out {plural(int(some.sum()), 'unit')} of every model (label -1): those with "
        "level=True learn nothing from a unit without counts or with a single value."
    )
