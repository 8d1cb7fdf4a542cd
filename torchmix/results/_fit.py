"""The result of fitting a mixture."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._core.collective import ALONE, Collective
from .._core.errors import TorchmixError, flag, listing, warn
from .._core.files import PathLike
from .._model import Mixture, wrap
from ..data._profiles import Profiles, table_of
from ..data._table import Table
from ..data._weights import SAMPLING
from ..inference._indexing import Indexing
from ..inference._louis import Information, louis_information
from ..inference._natural import Natural
from ..inference._uncertainty import Uncertainty, invert
from ..mixture._complexity import count_parameters, curve_edf
from ..mixture._copies import clone
from ..mixture._density import MixtureDensity
from ..mixture._encoding import dataset_for, layout_for
from ..mixture._margins import measures
from ..mixture._new_data import as_fitted, in_model_time, possible_dataset
from . import _effects, _summary, _units, _writing
from ._by_outcome import at_each, completed, having, measured, side_by_side, stacked, table_for
from ._curves import Curves
from ._impossible import without_impossible
from ._outcome_scale import category_probabilities, has_categories
from ._record import Record
from ._scores import UNUSABLE, Prediction, Scores, score
from ._survival import risks, survival_curves

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Prediction):
    """A fitted mixture, as `EMTrainer.fit` and `torchmix.load` return it.

    Its results describe the parameters at the end of the fit. `model` is a copy, which may be
    trained further or moved without changing them.

    With log-likelihood L, p parameters and n observed values, AIC = -2 L + 2 p and
    BIC = -2 L + p log n.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[1, 8], [3, 12]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1)), data)
        >>> fit.curves()[0].round(3).tolist()
        [2.0, 10.0]
        >>> fit.n_parameters  # two means and a variance
        3
    """

    def __init__(
        self,
        density: MixtureDensity,
        table: Table | None,
        ids: pd.Index,
        scores: Scores,
        record: Record,
        collective: Collective = ALONE,
    ) -> None:
        super().__init__(ids, scores, record.warnings)
        self._density = density
        self._table = table
        self._record = record
        self._collective = collective
        self._uncertainties: dict[bool, Uncertainty] = {}

    @cached_property
    def model(self) -> Mixture:
        return wrap(clone(self._density))

    @property
    def data(self) -> Profiles:
        """The data that the model was fitted to."""
        return Profiles(self._data(None))

    def _data(self, other: Profiles | None, preprocess: bool = True) -> Table:
        if other is not None:
            return as_fitted(self._density, table_of(other), flag("preprocess", preprocess))
        if self._table is None:
            raise TorchmixError(
                "This needs the data, and the fit was saved without them (include_data)."
            )
        return self._table

    def _probabilities(self) -> np.ndarray:
        if self._scores.probabilities is not None:
            return self._scores.probabilities
        return self.predict(self.data)._probabilities()

    @property
    def n_components(self) -> int:
        return self._density.n_components

    @cached_property
    def n_parameters(self) -> float:
        """Free parameters; a penalised curve counts its effective degrees of freedom."""
        count = count_parameters(self._density, self._scores.n_units)
        return int(count) if count.is_integer() else count

    @property
    def aic(self) -> float:
        return -2 * self.log_likelihood + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """With n the number of observed values. Lower is better."""
        return -2 * self.log_likelihood + self.n_parameters * math.log(self._scores.n_values)

    @property
    def bic_units(self) -> float:
        """With n the number of units, as in lcmm and mclust."""
        return -2 * self.log_likelihood + self.n_parameters * math.log(self._scores.n_units)

    @property
    def icl(self) -> float:
        """BIC - 2 Σ log of each unit's largest probability."""
        return self.bic - 2 * self._scores.log_certainty

    @property
    def weights(self) -> np.ndarray:
        """The mixing weights; with membership covariates, their means over the units."""
        return self._scores.weights.copy()

    @property
    def edf(self) -> np.ndarray:
        """The effective degrees of freedom of each component's own curve, intercept included."""
        return curve_edf(self._density)[0].cpu().numpy().copy()

    @property
    def smoothing(self) -> pd.DataFrame:
        """λ by component and smooth, on the scale of the layers' `smoothing=`."""
        return _summary.smoothing_table(self._density)

    @property
    def converged(self) -> bool:
        return self.stop_reason == "converged"

    @property
    def stop_reason(self) -> str:
        """One of "converged", "max_iter", "stalled", "unbounded", "callback" or "interrupted"."""
        return self._record.stop_reason

    @property
    def history(self) -> pd.DataFrame:
        """Log-likelihood, penalised objective and components by iteration of the final run."""
        rows = self._record.history
        index = pd.RangeIndex(1, len(rows) + 1, name="iteration")
        columns = ["log_likelihood", "objective", "components"]
        table = pd.DataFrame(rows, index, columns, dtype=float)
        return table.astype({"components": int})

    @property
    def dropped(self) -> pd.DataFrame:
        """The components that were dropped, numbered as at the start, with the reason."""
        return pd.DataFrame(self._record.dropped, columns=["component", "reason"])

    def _overview(self) -> _summary.Overview:
        return _summary.Overview(
            model=self.model,
            scores=self._scores,
            record=self._record,
            n_parameters=self.n_parameters,
            criteria={"BIC": self.bic, "AIC": self.aic, "ICL": self.icl},
            edf=self.edf,
        )

    def summary(self) -> str:
        return _summary.as_text(self._overview())

    def diagnostics(self) -> _summary.Diagnostics:
        return _summary.diagnose(self._scores, self._record)

    @cached_property
    def _views(self) -> dict[str, Fit]:
        """A plain fit for each measured outcome. That of a plain model is itself."""
        density = self._density
        if not density.outcomes:
            return {density.frozen.names.value: self}
        names = measures(density)
        return {name: _OutcomeFit(self, measured(density, name)[name]) for name in names}

    @cached_property
    def _comparison(self) -> Any:
        return import_module("torchmix.analysis._residuals").Comparison(self)

    @cached_property
    def _checks(self) -> pd.DataFrame:
        return import_module("torchmix.analysis._checks").check(self)

    def check(self) -> pd.DataFrame:
        """Is the model adequate? A row for each check that applies (docs/analyze.md).

        `figure` is from the data, and `expected` from draws of the model. Where a check has not
        `passed`, `remedy` and `flags` say what to try.
        """
        return self._checks.copy()

    @cached_property
    def _natural(self) -> Natural:
        return Natural(self._density)

    @cached_property
    def _information(self) -> Information:
        dataset = dataset_for(self._density, self._data(None))
        return louis_information(Indexing(self._density), dataset, self._collective)

    def information(self) -> Information:
        """Louis's complete, missing and observed information."""
        return self._information

    @property
    def _sampled(self) -> bool:
        """Whether the likelihood is a pseudo-likelihood, from sampling weights."""
        weighting = self._density.frozen.weighting
        return weighting is not None and weighting.kind == SAMPLING

    def _uncertainty(self, sandwich: bool = False) -> Uncertainty:
        sandwich = flag("sandwich", sandwich) or self._sampled
        if sandwich not in self._uncertainties:
            information = self._information
            self._uncertainties[sandwich] = invert(information, Indexing(self._density), sandwich)
        return self._uncertainties[sandwich]

    def _uncertainty_or_reason(self, sandwich: bool = False) -> Uncertainty | str:
        sandwich = flag("sandwich", sandwich)
        try:
            return self._uncertainty(sandwich)
        except TorchmixError as reason:
            return str(reason)

    def _uncertainty_if_any(self) -> Uncertainty | None:
        uncertainty = self._uncertainty_or_reason()
        return None if isinstance(uncertainty, str) else uncertainty

    def parameters(self, level: float = 0.95, *, sandwich: bool = False) -> pd.DataFrame:
        """Estimates in the user's units with standard errors and intervals.

        Where an error is not valid it is NaN, and `note` gives the cause.

        `sandwich` errors allow for a misspecified covariance, but not for the bias that it gives
        the estimates where components overlap. With a random intercept left out, 95% bands covered
        92 to 96% for curves of different shapes, and 31 to 75% for curves that differ in level
        alone (docs/inference.md). With sampling weights, the errors are always the sandwich.
        """
        table = self._natural.table(self._uncertainty_or_reason(sandwich), level)
        for note, rows in table[table["note"] != ""].groupby("note"):
            names = listing(rows["name"] + " of " + rows["component"].astype(str), 4)
            warn(f"No standard error for {names}: {note}")
        return table

    def covariance(self, *, sandwich: bool = False) -> pd.DataFrame:
        """Of the estimates in `parameters()`."""
        return self._natural.covariance(self._uncertainty(sandwich))

    def contrast(
        self, first: int, second: int, names: Sequence[str] | None = None, *, sandwich: bool = False
    ) -> pd.DataFrame:
        """Wald tests that two components agree, in each of `names` and (row "all") jointly."""
        return self._natural.contrast(self._uncertainty(sandwich), first, second, names)

    def curves(
        self, times: Any = None, *, at: Mapping[str, Any] | None = None, outcome: str | None = None
    ) -> pd.DataFrame:
        """The components' means, with a row for each time and a column for each component.

        They are a typical unit's, whose random effects are zero; with a transform, medians.

        `times` defaults to those of the data, and may be a DataFrame of covariates. Factors of the
        mean add index levels, and other covariates are held at their means, unless `at` sets them.
        Several outcomes add the level `outcome`, unless that argument names one.
        """
        models = measured(self._density, outcome)
        return side_by_side(at_each(models, at, lambda own, at: Curves(own, times, at).wide()))

    def bands(
        self,
        times: Any = None,
        level: float = 0.95,
        *,
        at: Mapping[str, Any] | None = None,
        sandwich: bool = False,
        outcome: str | None = None,
    ) -> pd.DataFrame:
        """The curves in long form, with pointwise standard errors and confidence limits."""
        errors = self._uncertainty(sandwich)
        models = measured(self._density, outcome)
        bands = at_each(models, at, lambda own, at: Curves(own, times, at).long(errors, level))
        return stacked(bands)

    def survival(
        self,
        times: Any = None,
        level: float = 0.95,
        *,
        at: Mapping[str, Any] | None = None,
        sandwich: bool = False,
    ) -> pd.DataFrame:
        """Each component's probability of no event from time 0, in the form of `bands`.

        With competing risks, each curve is that of its own hazard alone.
        """
        return survival_curves(self._density, times, at, self._uncertainty(sandwich), level)

    def risk(
        self, horizon: Any, data: Profiles | None = None, *, landmark: float | str | None = None
    ) -> pd.DataFrame:
        """Each unit's probability of each event within `horizon` after its landmark.

        A unit is taken as free of events up to the landmark, and its visits up to then are used.
        The landmark is a time, a column, or by default the last visit. Several events compete.
        """
        table = in_model_time(self._density, self._data(data, preprocess=False))
        return risks(self._density, table, horizon, landmark)

    def category_probabilities(
        self, times: Any = None, *, at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """Of an `Ordinal` outcome, for a typical unit, at the rows of `curves` in long form."""
        models = having(measured(self._density), has_categories)
        found = at_each(models, at, lambda own, at: category_probabilities(own, times, at))
        return stacked(found, named=len(measures(self._density)) > 1)

    def predict(self, data: Profiles, *, preprocess: bool = True) -> Prediction:
        """Assign units, after repeating any `log` and `standardize` that they still lack.

        Their times are always converted to the model's unit of time and origin of dates.
        """
        table = in_model_time(self._density, self._data(data, preprocess))
        dataset = possible_dataset(self._density, table)
        scores, failures = without_impossible(self._density, score(self._density, dataset), table)
        notes = [*dataset.layout.notes, *failures]
        for note in notes:
            warn(note)
        return Prediction(table.units.index, scores, [*table.notes, *notes])

    def impute(self, data: Profiles | None = None) -> Profiles:
        """The data with each missing value replaced by its expectation given the unit's others."""
        return completed(self._density, self._data(data), deviations=False)

    def impute_std(self, data: Profiles | None = None) -> Profiles:
        """The standard deviations of the values of `impute`; 0 for those observed."""
        return completed(self._density, self._data(data), deviations=True)

    def random_effects(self, data: Profiles | None = None) -> pd.DataFrame:
        """Predicted random effects under each unit's most probable component, in long form."""
        table = self._data(data)
        models = having(measured(self._density), _effects.has_effects).items()
        found = {name: _effects.random_effects(own, table_for(own, table)) for name, own in models}
        return stacked(found, named=len(measures(self._density)) > 1)

    def trajectories(self, data: Profiles | None = None, times: Any = None) -> pd.DataFrame:
        """Each unit's own course, at its visits and at any further `times`.

        `fitted` is the curve plus the unit's random effects. `predicted` and `std` describe a value
        given those observed, so they use the serial correlation too. All average over components.
        `times` and the times of the result are on the model's scale, like those of `curves`.
        """
        table = self._data(data)
        models = measured(self._density).items()
        found = {n: _units.trajectories(own, table_for(own, table), times) for n, own in models}
        if len(found) > 1:
            found = {name: own.rename(columns={name: "value"}) for name, own in found.items()}
        return stacked(found)

    def annotate(self, adata: Any, key: str = "cluster") -> None:
        """Write the labels to `adata.var[key]` and the probabilities to `adata.varm`, by id."""
        ids = self._ids.astype(str)
        if not adata.var_names.isin(ids).any():
            raise TorchmixError("None of the fit's ids is among the AnnData's var_names.")
        labels = self.labels.set_axis(ids).reindex(adata.var_names, fill_value=-1)
        adata.var[key] = labels.to_numpy()
        probabilities = self.probabilities.set_axis(ids).reindex(adata.var_names)
        adata.varm[f"{key}_probabilities"] = probabilities.to_numpy()

    def plot(self, kind: str = "profiles", path: PathLike | None = None) -> Figure:
        """Draw "profiles", "heatmap", "certainty", "residuals", "history", "categories",
        "transform" or "survival", with a row for each outcome. `path` saves a PNG, SVG or PDF.
        """
        return import_module("torchmix.report._figures").plot_fit(self, kind, path)

    def report(
        self,
        path: PathLike,
        selection: Any = None,
        *,
        describe: Sequence[str] = (),
        gene_sets: Any = None,
    ) -> Path:
        """Write one HTML file that works offline; with the curves of a `Selection`, if given.

        `describe` names columns for a table of the classes' characteristics, as `tm.relate` gives
        them. `gene_sets` are those of `tm.enrichment`.
        """
        page = import_module("torchmix.report._page")
        return page.report(self, path, selection, None, describe, gene_sets)

    def save(self, path: PathLike, *, include_data: bool | None = None) -> Path:
        """Write the fit for `torchmix.load`. By default with the data, up to 5 million values."""
        if include_data is None:
            small = self._table is None or self._table.values.numel() <= _writing.VALUES_INCLUDED
            table = self._table if small else None
        else:
            table = self._data(None) if flag("include_data", include_data) else None
        return _writing.write(
            path, self._density, table, self._ids, self._scores, self._record, self._uncertainties
        )

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return _summary.as_html(self._overview())


class _OutcomeFit(Fit):
    """One outcome of a joint fit, given the others, for its figures and checks."""

    def __init__(self, whole: Fit, density: MixtureDensity) -> None:
        table = None if whole._table is None else table_for(density, whole._table)
        scores = whole._scores
        if table is not None:
            seen = layout_for(density, table).counts > 0
            scores = replace(scores, labels=np.where(seen, scores.labels, UNUSABLE))
        super().__init__(density, table, whole._ids, scores, whole._record)
        self._whole = whole

    def _uncertainty(self, sandwich: bool = False) -> Uncertainty:
        return self._whole._uncertainty(sandwich)
