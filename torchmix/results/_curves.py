"""The components' curves, and their confidence bands."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..components._group import Group
from ..design._blocks import Block
from ..inference._indexing import Indexing
from ..inference._natural import interval, normal_quantile
from ..inference._uncertainty import Uncertainty
from ..means._base import Mean
from ..mixture._density import MixtureDensity
from ..mixture._encoding import curve_block, curve_readers
from ._curve_rows import curve_rows

# Rows times parameters in one piece: a factor with many levels makes both large.
_ELEMENTS = 2**22
_EDGE = 1e-3
_WILD = 10  # times the distance to the edge: an error that only shows where EM stopped


def _values(group: Group, block: Block) -> Tensor:
    return group.curve(block)[:, :, 0]


def _known_at_edge(group: Group, mean: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """A curve that has reached an end of its range, as for a class of zeros, has no Wald band."""
    ends = {"log": [0.0], "logit": [0.0, 1.0]}.get(group.curve_link, group.bounds())
    room = np.abs(np.subtract.outer(mean, ends)).min(-1)
    return np.where((room < _EDGE) & ~(errors < _WILD * room), 0.0, errors)


def _coded_factors(density: MixtureDensity) -> dict[str, list[float]]:
    """The levels of the columns of numbers that a mean takes as factors, by `by=` or `C()`."""
    numbers = [name for name, about in density.frozen.covariates.items() if about.kind == "number"]
    layers = [layer for reader in curve_readers(density) for layer in reader.layers()]
    means = (layer for layer in layers if isinstance(layer, Mean))
    levels = {name: own for mean in means for name, own in mean.factor_levels().items()}
    return {name: own for name, own in levels.items() if name in numbers}


def rows_of_curves(
    density: MixtureDensity, times: Any, at: Mapping[str, Any] | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """As shown to the user, and as the layers read them."""
    columns = [name for reader in curve_readers(density) for name in reader.columns()]
    return curve_rows(density.frozen, columns, times, at, _coded_factors(density))


class Curves:
    def __init__(self, density: MixtureDensity, times: Any, at: Mapping[str, Any] | None) -> None:
        self.density = density
        self.indexing = Indexing(density)
        self.rows, self.frame = rows_of_curves(density, times, at)
        self.values = np.hstack([self._means(block) for block in self._blocks()])

    def _blocks(self) -> Iterator[Block]:
        step = max(256, _ELEMENTS // (self.indexing.size * self.density.n_components))
        for start in range(0, max(1, len(self.frame)), step):
            yield curve_block(self.density, self.frame[start : start + step].reset_index(drop=True))

    @torch.no_grad()
    def _means(self, block: Block) -> np.ndarray:
        """[K, rows]"""
        return torch.cat([_values(group, block)[0] for group in self.density.groups]).cpu().numpy()

    def _errors(self, block: Block, uncertainty: Uncertainty) -> np.ndarray:
        """[K, rows]"""
        jacobians = (
            self.indexing.jacobian(group, group.n_components, partial(_values, group, block))
            for group in self.density.groups
        )
        return np.vstack([uncertainty.errors(jacobian) for jacobian in jacobians])

    def wide(self) -> pd.DataFrame:
        rows = self.rows
        index = pd.MultiIndex.from_frame(rows) if rows.shape[1] > 1 else pd.Index(rows.iloc[:, 0])
        return pd.DataFrame(self.values.T, index).rename_axis(columns="component")

    def long(self, uncertainty: Uncertainty | None, level: float) -> pd.DataFrame:
        density = self.density
        mean = self.values.ravel()
        quantile = normal_quantile(level)
        errors = np.full(len(mean), np.nan)
        if uncertainty is not None:
            errors = np.hstack([self._errors(b, uncertainty) for b in self._blocks()]).ravel()
        lower, upper = np.empty((2, len(mean)))
        ends = np.cumsum(density.sizes) * len(self.rows)
        by_group = np.split(np.arange(len(mean)), ends[:-1])
        for group, own in zip(density.groups, by_group, strict=True):
            if uncertainty is not None:
                errors[own] = _known_at_edge(group, mean[own], errors[own])
            limits = interval(group.curve_link, mean[own], quantile * errors[own])
            lower[own], upper[own] = np.clip(limits, *group.bounds())
        repeated = np.tile(np.arange(len(self.rows)), len(self.values))
        table = self.rows.iloc[repeated].reset_index(drop=True)
        table = table.drop(columns=["component", "mean"], errors="ignore")
        table.insert(0, "component", np.repeat(np.arange(len(self.values)), len(self.rows)))
        return table.assign(mean=mean, std_error=errors, lower=lower, upper=upper)
