"""The components' curves, and their confidence bands."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..components._group import Group
from ..data._blocks import Block
from ..inference._indexing import Indexing
from ..inference._natural import interval, normal_quantile
from ..inference._uncertainty import Uncertainty
from ..mixture._parts import Parts
from ..mixture._reference import curve_rows


def _values(group: Group, block: Block) -> Tensor:
    return group.curve(block)[:, :, 0]


class Curves:
    def __init__(self, parts: Parts, times: Any, at: Mapping[str, Any] | None) -> None:
        columns = [name for group in parts.members for name in group.curve_columns()]
        self.parts = parts
        self.rows, frame = curve_rows(parts.frozen, columns, times, at)
        self.block = parts.frame_block(frame)
        with torch.no_grad():
            self.values = (
                torch.cat([_values(g, self.block)[0] for g in parts.members]).cpu().numpy()
            )

    def wide(self) -> pd.DataFrame:
        rows = self.rows
        index = pd.MultiIndex.from_frame(rows) if rows.shape[1] > 1 else pd.Index(rows.iloc[:, 0])
        return pd.DataFrame(self.values.T, index).rename_axis(columns="component")

    def long(self, uncertainty: Uncertainty | None, level: float) -> pd.DataFrame:
        parts, mean, quantile = self.parts, self.values.ravel(), normal_quantile(level)
        errors = np.full(len(mean), np.nan)
        if uncertainty is not None:
            indexing, found = Indexing(parts), []
            for group in parts.members:
                jacobian = indexing.jacobian(
                    group, group.n_components, partial(_values, group, self.block)
                )
                found.append(uncertainty.errors(jacobian).ravel())
            errors = np.concatenate(found)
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
