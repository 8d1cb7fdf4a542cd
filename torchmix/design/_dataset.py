"""A data set as one model reads it, cut into blocks that suit the device."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from ..data._table import index_like
from ..data._weights import FREQUENCY, weight_kind
from ._blocks import WEIGHT, Block, Encoded, Setting
from ._layout import Layout
from ._memory import Allowance, DeviceMemoryError
from ._scaling import Scaling

T = TypeVar("T")
Edges = tuple[int, int]  # where a block begins and ends
Width = Callable[[int], int]  # scratch elements that one unit of this length needs

_MOST_PADDING = 2**13  # values of ragged units, beyond a fifth of the real ones
_LANE_ELEMENTS = 2**18  # that repay a thread
_COPIES = 2  # of a block's values and covariates that a pass makes, beside the solvers' scratch


class _Size(NamedTuple):
    units: int
    elements: int


class Totals(NamedTuple):
    n_units: int
    n_values: int
    log_jacobian: float


class Dataset(Setting):
    """A layout with every layer's encoding of its covariates, served block by block."""

    def __init__(
        self,
        layout: Layout,
        encoded: Encoded,
        unit_encoded: Encoded,
        scaling: Scaling,
        like: Tensor,
    ) -> None:
        super().__init__(layout, scaling, like)
        self.weights = unit_encoded.get(WEIGHT)  # for each unit of the table
        if scaling.by_point:
            center, scale = scaling.of_rows(layout.frame)
            encoded = {**encoded, "center": center, "scale": scale}
        self._encoded = encoded
        self._unit_encoded = unit_encoded
        self._shared = {k: self._tensor(v)[None] for k, v in encoded.items() if layout.grid}
        self.allowance = Allowance(self.device, layout.values.numel())
        self._kept: dict[tuple[int, ...], dict[Edges, Block]] = {}
        self._bucketed: dict[int, list[tuple[int, int]]] = {}
        self._keeps = not layout.table.mapped
        self._latest = _Size(units=0, elements=0)  # of the last block that was served

    def _tensor(self, array: np.ndarray) -> Tensor:
        dtype = self.dtype if array.dtype.kind == "f" else torch.long
        return torch.tensor(np.ascontiguousarray(array), dtype=dtype, device=self.device)

    def subset(self, ids: pd.Index) -> Dataset:
        """Some of the units, laid out as here, so that their statistics add to the others'."""
        layout = self.layout
        part = copy.copy(self)
        found = layout.table.units.index.get_indexer(ids)
        if (found < 0).any():
            raise TorchmixError("A batch holds units that are not in the training data.")
        part.layout = replace(layout, units=np.sort(found[layout.counts[found] > 0]))
        part._kept = {}
        part._keeps = False
        part._bucketed = {}
        part.__dict__.pop("_order", None)
        return part

    def totals(self) -> Totals:
        """Frequency weights count as repeated units. Sampling weights change no count."""
        layout = self.layout
        log_jacobian = self.log_jacobian(self.weights)
        if self.weights is None or weight_kind(layout.table) != FREQUENCY:
            return Totals(layout.n_units, layout.n_values, log_jacobian)
        n_units = int(self.weights @ (layout.counts > 0))
        return Totals(n_units, int(self.weights @ layout.counts), log_jacobian)

    def log_jacobian(self, weights: np.ndarray | None) -> float:
        """The weighted sum of `Block.log_jacobian` over all units."""
        return self.scaling.log_jacobian(self.layout, weights)

    def forget_blocks(self) -> None:
        """Free their memory. They are made again if they are needed."""
        self._kept.clear()

    def extent(self, key: str) -> tuple[float, float]:
        """The range of the first column of an encoded array."""
        column = self._encoded[key][:, 0]
        return float(column.min()), float(column.max())

    def template(self) -> Block:
        """A block without units, which holds a grid's covariates for the M-step."""
        return Block(self, slice(0, 0), self.one.new_zeros(0, len(self.layout.frame)), self._shared)

    def blocks(self, width: Width) -> Iterator[Block]:
        """Every usable unit once, in blocks whose scratch space suits the device."""
        return itertools.chain.from_iterable(self.lanes(width, 1))

    def lanes(self, width: Width, count: int) -> list[Iterator[Block]]:
        """The same in up to `count` runs of blocks."""
        plan = self._plan(width, count)
        edges = list(itertools.pairwise(plan))
        kept = self._kept_for(plan)
        firsts = range(min(count, len(edges)))
        return [self._serve(edges[first::count], width, kept) for first in firsts]

    def retrying(self, one_pass: Callable[[], T]) -> T:
        """The result of a pass over the blocks, which are halved while the device runs out.

        The pass must be safe to begin again, and so must not wait for other processes.
        """
        while True:
            try:
                return one_pass()
            except torch.cuda.OutOfMemoryError as error:
                if self._latest.units <= 1 and not self._kept:
                    what = "this model, even with one unit at a time"
                    raise DeviceMemoryError.on(self.device, what) from error
            self.forget_blocks()
            self.allowance.halve(self._latest.elements)
            self._latest = _Size(units=0, elements=0)

    def _kept_for(self, plan: tuple[int, ...]) -> dict[Edges, Block] | None:
        if not (self._keeps and self.allowance.keeps):
            return None
        if plan not in self._kept and self.layout.n_values > 2**20:
            self._kept.clear()
        return self._kept.setdefault(plan, {})

    def _serve(
        self, edges: list[Edges], width: Width, kept: dict[Edges, Block] | None
    ) -> Iterator[Block]:
        for start, end in edges:
            if self.allowance.measured:
                each = self._on_device(width, self._longest(end))
                self._latest = _Size(end - start, (end - start) * each)
            block = None if kept is None else kept.get((start, end))
            if block is None:
                block = self._block(start, end)
                if kept is not None and self.allowance.has_room():
                    kept[start, end] = block
            yield block

    def _longest(self, end: int) -> int:
        """The length of a block that ends there."""
        offsets = self.layout.offsets
        if offsets is None:
            return len(self.layout.frame)
        unit = self._order[end - 1]
        return int(offsets[unit + 1] - offsets[unit])

    def _on_device(self, width: Width, length: int) -> int:
        """The elements for one unit: the solvers' scratch, and its own values and covariates."""
        by_row = 0 if self.layout.grid else _columns(self._encoded)
        return width(length) + _COPIES * (length * (1 + by_row) + _columns(self._unit_encoded))

    def _capacity(self, width: Width, length: int) -> int:
        """The most units of a block. It is a power of two, so that plans recur."""
        budget = self.allowance.elements
        if self.device.type == "cpu":
            needed = max(1, width(length))
            # Below a few hundred units Python's overhead outweighs the cache, memory permitting.
            units = max(budget // needed, min(256, 2**24 // needed))
        else:
            units = budget // max(1, self._on_device(width, length))
        return 1 << (max(units, 1).bit_length() - 1)

    def _plan(self, width: Width, lanes: int) -> tuple[int, ...]:
        """Where the blocks begin in `_order`."""
        count = self.layout.n_units
        if not count:
            return ()
        if self.layout.grid:
            size = self._capacity(width, len(self.layout.frame))
            nearly_one = self.device.type == "cpu" and count <= 1.5 * size
            pieces = 1 if nearly_one else math.ceil(count / size)
            if count * width(len(self.layout.frame)) >= lanes * _LANE_ELEMENTS:
                pieces = min(count, lanes * math.ceil(pieces / lanes))
            return tuple(count * piece // pieces for piece in range(pieces + 1))
        plan = [0]
        for end, length in self._buckets(self._slack(width)):
            plan += [*[*range(plan[-1], end, self._capacity(width, length))][1:], end]
        return tuple(plan)

    @cached_property
    def _order(self) -> np.ndarray:
        """Ragged units by rising length."""
        layout = self.layout
        units = np.arange(len(layout.counts)) if layout.units is None else layout.units
        return units[np.argsort(np.diff(np.asarray(layout.offsets))[units], kind="stable")]

    def _slack(self, width: Width) -> int:
        """The padded values that cost as much as another block. It is a power of two."""
        per_value = max(1, (width(32) - width(16)) // 16)
        slack = _MOST_PADDING if self.device.type != "cpu" else 8 * _MOST_PADDING // per_value
        return 1 << (int(np.clip(slack, 256, _MOST_PADDING)).bit_length() - 1)

    def _buckets(self, slack: int) -> list[tuple[int, int]]:
        """(end, longest) of runs of units that can share a length with little padding."""
        if slack in self._bucketed:
            return self._bucketed[slack]
        lengths = np.diff(np.asarray(self.layout.offsets))[self._order]
        distinct, counts = np.unique(lengths, return_counts=True)
        buckets: list[tuple[int, int]] = []
        end = held = real = 0
        for length, count in zip(distinct.tolist(), counts.tolist(), strict=True):
            end += count
            if buckets and (held + count) * length <= 1.2 * (real + count * length) + slack:
                buckets.pop()
            else:
                held = real = 0
            held += count
            real += count * length
            buckets.append((end, length))
        self._bucketed[slack] = buckets
        return buckets

    def batches(self, size: int, generator: np.random.Generator, count: int) -> Iterator[Block]:
        """`count` blocks of `size` random units, none twice before all have been used."""
        layout = self.layout
        order = generator.permutation(len(layout.counts) if layout.units is None else layout.units)
        for begin in range(0, count * size, size):
            yield self.gather(np.unique(order.take(np.arange(begin, begin + size), mode="wrap")))

    def some(self, count: int) -> Block:
        """Up to `count` units, of all lengths."""
        chosen = np.unique(np.linspace(0, self.layout.n_units - 1, count).astype(int))
        return self._block(0, 1) if self.layout.grid else self.gather(self._order[chosen])

    def _block(self, start: int, end: int) -> Block:
        if not self.layout.grid:
            return self.gather(self._order[start:end])
        units = self.layout.units
        return self.gather(slice(start, end) if units is None else units[start:end])

    def gather(self, units: Any) -> Block:
        """Those at these positions of the table."""
        layout = self.layout
        values = self.layout.values
        if layout.offsets is None:
            raw = values[units if isinstance(units, slice) else index_like(units, values)]
            if layout.columns is not None:
                raw = raw[:, index_like(layout.columns, values)]
            inputs = dict(self._shared)
            positions = None
        else:
            first = layout.offsets[units, None]
            last = layout.offsets[units + 1, None] - 1
            wanted = first + np.arange(int((last - first).max()) + 1)
            # Padding repeats a unit's last row, so that its covariates are always valid.
            padded = np.minimum(wanted, last)
            positions = np.where(wanted > last, -1, wanted)
            beyond = torch.tensor(positions < 0, device=values.device)
            raw = values[index_like(padded, values)].masked_fill(beyond, torch.nan)
            rows = np.asarray(layout.index)[padded]
            inputs = {key: self._tensor(array[rows]) for key, array in self._encoded.items()}
        return Block(self, units, raw, inputs | self._unit_inputs(units), positions)

    def _unit_inputs(self, units: Any) -> dict[str, Tensor]:
        return {key: self._tensor(array[units]) for key, array in self._unit_encoded.items()}


def _columns(encoded: Encoded) -> int:
    return sum(math.prod(array.shape[1:]) for array in encoded.values())
