"""Blocks: the chunks of units, as tensors, that every pass over the data works on."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from .._core.layer import Layer
from ..data._table import index_like
from ._layout import Layout
from ._memory import Allowance, DeviceMemoryError
from ._scaling import Scaling

T = TypeVar("T")
Encoded = dict[str, np.ndarray]
Edges = tuple[int, int]  # where a block begins and ends
Width = Callable[[int], int]  # scratch elements that one unit of this length needs

_MOST_PADDING = 2**13  # values of ragged units, beyond a fifth of the real ones
_LANE_ELEMENTS = 2**18  # that repay a thread
_COPIES = 2  # of a block's values and covariates that a pass makes, beside the solvers' scratch


@dataclass(frozen=True)
class Patterns:
    """The units of a block that miss the same number of cells."""

    rows: Tensor | slice
    missing: Tensor  # [patterns, cells missed]
    which: Tensor  # [units], the pattern of each


@dataclass(eq=False)
class Block:
    """Units padded to one length. On a grid they share their covariates, stored once."""

    dataset: Dataset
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


class _Size(NamedTuple):
    units: int
    elements: int


class Dataset:
    """A layout with every layer's encoding of its covariates, served block by block."""

    def __init__(
        self,
        layout: Layout,
        encoded: Encoded,
        unit_encoded: Encoded,
        scaling: Scaling,
        like: Tensor,
    ) -> None:
        self.layout = layout
        self.scaling = scaling
        if scaling.by_point:
            center, scale = scaling.of_rows(layout.frame)
            encoded = {**encoded, "center": center, "scale": scale}
        self.device = like.device
        self.dtype = like.dtype
        self.one = like.new_ones(())
        self.complete = layout.complete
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
            yield self._gather(np.unique(order.take(np.arange(begin, begin + size), mode="wrap")))

    def some(self, count: int) -> Block:
        """Up to `count` units, of all lengths."""
        chosen = np.unique(np.linspace(0, self.layout.n_units - 1, count).astype(int))
        return self._block(0, 1) if self.layout.grid else self._gather(self._order[chosen])

    def _block(self, start: int, end: int) -> Block:
        if not self.layout.grid:
            return self._gather(self._order[start:end])
        units = self.layout.units
        return self._gather(slice(start, end) if units is None else units[start:end])

    def _gather(self, units: Any) -> Block:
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
        for key, array in self._unit_encoded.items():
            inputs[key] = self._tensor(array[units])
        return Block(self, units, raw, inputs, positions)


def _columns(encoded: Encoded) -> int:
    return sum(math.prod(array.shape[1:]) for array in encoded.values())
