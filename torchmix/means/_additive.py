"""A sum of linear means."""

from __future__ import annotations

import numpy as np
import pandas as pd
from torch import nn

from .._core.errors import TorchmixError
from ..design._basis import check_width
from ..design._summary import DataSummary
from ._base import ColumnNames, LinearMean, Penalty
from ._parametric import Linear


class Additive(LinearMean, saved_as="means.Additive"):
    """μ = β_0 + f_1 + f_2 + ...: smooths and linear terms with one intercept.

    Each smooth has its own smoothing parameter.
    A term may be a formula: `Additive(ThinPlate(), ThinPlate(on="dose"), "sex")`.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1, 12, 13], [2, 3, 14, 15]])  # a line with a jump
        >>> mean = tm.means.Additive(tm.means.Polynomial(1), "I(time > 1)")
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1, mean)), data)
        >>> fit.curves()[0].round(2).tolist()
        [1.0, 2.0, 13.0, 14.0]
    """

    def __init__(self, *terms: LinearMean | str) -> None:
        super().__init__()
        layers = [Linear(term) if isinstance(term, str) else term for term in terms]
        if not layers or not all(isinstance(layer, LinearMean) for layer in layers):
            raise TorchmixError("Additive takes one or more splines, linear means or formulas.")
        self._terms = [layer.fresh() for layer in layers]
        self.terms = nn.ModuleList(self._terms)

    def columns(self) -> list[str]:
        return [name for term in self._terms for name in term.columns()]

    def freeze(self, summary: DataSummary) -> None:
        names: list[str] = []
        for term in self._terms:
            term.freeze(summary)
            # The intercept, and the levels of a `by` factor, may be common to several terms.
            repeated = [name for name in term.names() if name in names]
            if smooth := [name for name in repeated if ")." in name]:
                raise TorchmixError(f"Two terms are collinear: both hold {smooth[0]!r}. Drop one.")
            names += [name for name in term.names() if name not in repeated]
        check_width(len(names), repr(self))
        self.frozen = ColumnNames(names=names)

    def _positions(self, term: LinearMean) -> np.ndarray:
        return pd.Index(self.names()).get_indexer(pd.Index(term.names()))

    def design(self, frame: pd.DataFrame) -> np.ndarray:
        design = np.empty((len(frame), len(self.names())))
        for term in reversed(self._terms):
            design[:, self._positions(term)] = term.design(frame)
        return design

    def penalties(self) -> list[Penalty]:
        return [p.moved(self._positions(term)) for term in self._terms for p in term.penalties()]

    def reporting(self) -> np.ndarray:
        matrix = np.eye(len(self.names()))
        for term in reversed(self._terms):
            own = self._positions(term)
            matrix[:, own] = 0
            matrix[np.ix_(own, own)] = term.reporting()
        return matrix
