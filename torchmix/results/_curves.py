"""The components' curves, and their confidence bands."""

from __future__ import annotations

import re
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
from ..means import Free, Linear
from ..means._base import Curve
from ..mixture._parts import Parts
from ..mixture._reference import curve_rows

# Rows times parameters in one piece: a factor with many levels makes both large.
_ELEMENTS = 2**22


def _values(group: Group, block: Block) -> Tensor:
    return group.curve(block)[:, :, 0]


def _coded_factors(parts: Parts) -> dict[str, list[float]]:
    """The levels of the columns of numbers that a mean takes as factors, by `by=` or `C()`."""
    covariates = parts.frozen["covariates"]
    numbers = [name for name, about in covariates.items() if about["kind"] == "number"]
    layers = [layer for g in parts.members if g.predictor for layer in g.predictor.layers()]
    found: dict[str, list[float]] = {}
    for layer in layers:
        if isinstance(layer, Curve) and layer.by and layer.by in numbers:
            found[layer.by] = layer.frozen["levels"]
        elif isinstance(layer, Free) and layer.by and layer.by in numbers:
            found[layer.by] = sorted({float(p.split()[0]) for p in layer.frozen["points"]})
        elif isinstance(layer, Linear):
            for term, levels in layer.frozen["levels"].items():
                match = re.match(r"C\((.+?)[,)]", layer._formula._unaliased(term))
                if match and match[1] in numbers:
                    found[match[1]] = levels
    return found


def rows_of_curves(
    parts: Parts, times: Any, at: Mapping[str, Any] | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """As shown to the user, and as the layers read them."""
    columns = [name for group in parts.members for name in group.curve_columns()]
    return curve_rows(parts.frozen, columns, times, at, _coded_factors(parts))


class Curves:
    def __init__(self, parts: Parts, times: Any, at: Mapping[str, Any] | None) -> None:
        self.parts = parts
        self.indexing = Indexing(parts)
        self.rows, self.frame = rows_of_curves(parts, times, at)
        self.values = np.hstack([self._means(block) for block in self._blocks()])

    def _blocks(self) -> Iterator[Block]:
        step = max(256, _ELEMENTS // (self.indexing.size * self.parts.n_components))
        for start in range(0, max(1, len(self.frame)), step):
            yield self.parts.frame_block(self.frame[start : start + step].reset_index(drop=True))

    @torch.no_grad()
    def _means(self, block: Block) -> np.ndarray:
        """[K, rows]"""
        return torch.cat([_values(group, block)[0] for group in self.parts.members]).cpu().numpy()

    def _errors(self, block: Block, uncertainty: Uncertainty) -> np.ndarray:
        """[K, rows]"""
        jacobians = (
            self.indexing.jacobian(group, group.n_components, partial(_values, group, block))
            for group in self.parts.members
        )
        return np.vstack([uncertainty.errors(jacobian) for jacobian in jacobians])

    def wide(self) -> pd.DataFrame:
        rows = self.rows
        index = pd.MultiIndex.from_frame(rows) if rows.shape[1] > 1 else pd.Index(rows.iloc[:, 0])
        return pd.DataFrame(self.values.T, index).rename_axis(columns="component")

    def long(self, uncertainty: Uncertainty | None, level: float) -> pd.DataFrame:
        parts, mean, quantile = self.parts, self.values.ravel(), normal_quantile(level)
        errors = np.full(len(mean), np.nan)
        if uncertainty is not None:
            errors = np.hstack([self._errors(b, uncertainty) for b in self._blocks()]).ravel()
        lower, upper = np.empty((2, len(mean)))
        ends = np.cumsum(parts.sizes) * len(self.rows)
        for group, own in zip(
            parts.members, np.split(np.arange(len(mean)), ends[:-1]), strict=True
        ):
            lower[own], upper[own] = interval(group.link, mean[own], quantile * errors[own])
        table = self.rows.iloc[np.tile(np.arange(len(self.rows)), len(self.values))].reset_index(
            drop=True
        )
        table = table.drop(columns=["component", "mean"], errors="ignore")
        table.insert(0, "component", np.repeat(np.arange(len(self.values)), len(self.rows)))
        return table.assign(mean=mean, std_error=errors, lower=lower, upper=upper)
