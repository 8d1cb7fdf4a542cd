"""Blocks: the chunks of units, as tensors, that every pass over the data works on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._core.layer import Layer
from ..data._table import index_like
from ._layout import Layout
from ._scaling import Scaling

T = TypeVar("T")
Encoded = dict[str, np.ndarray]
WEIGHT = "weight"  # among the inputs


@dataclass(frozen=True)
class Patterns:
    """The units of a block that miss the same number of cells."""

    rows: Tensor | slice
    missing: Tensor  # [patterns, cells missed]
    which: Tensor  # [units], the pattern of each


class Setting:
    """What the blocks of one data set have in common."""

    def __init__(self, layout: Layout, scaling: Scaling, like: Tensor) -> None:
        self.layout = layout
        self.scaling = scaling
        self.device = like.device
        self.dtype = like.dtype
        self.one = like.new_ones(())
        self.complete = layout.complete


@dataclass(eq=False)
class Block:
    """Units padded to one length. On a grid they share their covariates, stored once."""

    dataset: Setting
    units: slice | np.ndarray  # positions in the table
    raw: Tensor  # [units, length] in the user's scale, NaN where missing or padded
    inputs: dict[str, Tensor]  # each [units or 1, length, ...]
    positions: np.ndarray | None = None  # [units, length] in the layout's values; -1 if padded
    _memo: dict[Any, Any] = field(default_factory=dict)
    transformed: bool = False  # `values` is [S, K or 1, units, length]
    slopes: Tensor | None = None  # their derivatives by the transform's parameters, [S, 1, d, ...]

    def __len__(self) -> int:
        return len(self.raw)

    @property
    def length(self) -> int:
        return self.raw.shape[1]

    @property
    def grid(self) -> bool:
        return self.dataset.layout.grid

    def input(self, layer: Layer, name: str) -> Tensor:
        return self.inputs[f"{layer.key}.{name}"]

    @property
    def weights(self) -> Tensor | None:
        """[units], how much each counts; None if all count once."""
        return self.inputs.get(WEIGHT)

    def memo(self, key: Any, compute: Callable[[], T]) -> T:
        """Keep something that depends on the data alone for as long as the block lives."""
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def of_values(self, key: Any, compute: Callable[[], T]) -> T:
        """As `memo`, for what depends on the values, which a transform changes with every pass."""
        return compute() if self.transformed else self.memo(key, compute)

    def with_values(self, values: Tensor, slopes: Tensor | None = None) -> Block:
        """A view whose values are transformed ones."""
        view = replace(self, transformed=True, slopes=slopes)
        vars(view).update(values=values, mask=self.mask, counts=self.counts)
        return view

    @property
    def center(self) -> Tensor | float:
        return self.inputs.get("center", self.dataset.scaling.center)

    @property
    def scale(self) -> Tensor | float:
        return self.inputs.get("scale", self.dataset.scaling.scale)

    @cached_property
    def log_jacobian(self) -> Tensor:
        """[units]: what the log-density of the inner values exceeds that of the user's by."""
        return ((self.dataset.one * self.scale).log() * self.mask).sum(-1)

    def scaled(self) -> Tensor:
        """The values on the model's inner scale, NaN where missing."""
        dataset = self.dataset
        raw = self.raw.to(dataset.device, non_blocking=True)
        wider = torch.promote_types(raw.dtype, dataset.dtype)
        return ((raw.to(wider) - self.center) / self.scale).to(dataset.dtype)

    def scale_into(self, out: Tensor) -> None:
        """As `scaled`, without a temporary where the precision allows it."""
        if out.dtype != torch.float64:
            out.copy_(self.scaled())
        else:
            out.copy_(self.raw, non_blocking=True).sub_(self.center).div_(self.scale)

    @cached_property
    def values(self) -> Tensor:
        """The values on the model's inner scale, 0 where missing."""
        scaled = self.scaled()
        return scaled if self.dataset.complete else scaled.nan_to_num(0.0)

    @cached_property
    def unscaled(self) -> Tensor:
        """`raw` on the device, in the model's precision."""
        return self.raw.to(self.dataset.one)

    @cached_property
    def mask(self) -> Tensor:
        """1 where observed, [units, length]."""
        if self.dataset.complete:
            return self.dataset.one.expand(self.raw.shape)
        return (~self.raw.isnan()).to(self.dataset.device, self.dataset.dtype)

    @cached_property
    def present(self) -> Tensor:
        """1 where a unit has a row, observed or not, [units, length]."""
        return self.dataset.one.new_tensor(self.source() >= 0)

    @cached_property
    def counts(self) -> Tensor:
        counts = self.dataset.layout.counts[self.units]
        return torch.tensor(counts, dtype=self.dataset.dtype, device=self.dataset.device)

    @property
    def sizes(self) -> Tensor:
        """`counts`, as a single entry if all are equal, which spares costly functions of them."""
        if not self.dataset.complete:
            return self.counts
        return self.memo("size", lambda: self.dataset.one.new_full((1,), self.length))

    @cached_property
    def index(self) -> slice | Tensor:
        """Selects this block from a tensor that has an entry for each unit of the table."""
        units = self.units
        return units if isinstance(units, slice) else index_like(units, self.dataset.one)

    @property
    def patterns(self) -> list[Patterns]:
        """The units grouped by how many cells they miss; each group is one batched solve."""
        return self.memo("patterns", self._patterns)

    def _patterns(self) -> list[Patterns]:
        like = self.dataset.one
        if self.dataset.complete:
            return [Patterns(slice(None), like.new_zeros(1, 0).long(), like.new_zeros(0).long())]
        missing = np.isnan(self.raw.detach().cpu().numpy())
        sizes = missing.sum(1)
        found = []
        for size in np.unique(sizes):
            rows = np.flatnonzero(sizes == size)
            cells = np.nonzero(missing[rows])[1].reshape(len(rows), size)
            distinct, which = np.unique(cells, axis=0, return_inverse=True)
            found.append(Patterns(*(index_like(a, like) for a in (rows, distinct, which.ravel()))))
        return found

    def source(self) -> np.ndarray:
        """[units, length] positions in the table's flattened values; -1 where there is none."""
        layout = self.dataset.layout
        if self.positions is not None:
            return np.where(self.positions < 0, -1, np.asarray(layout.source)[self.positions])
        if layout.source is not None:
            return layout.source[self.units]
        width = layout.values.shape[1]
        columns = np.arange(width) if layout.columns is None else layout.columns
        return self.unit_positions()[:, None] * width + columns

    def unit_positions(self) -> np.ndarray:
        units = self.units
        if isinstance(units, slice):
            return np.arange(units.start, units.start + len(self))
        return units
