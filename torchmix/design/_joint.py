"""Several outcomes of the same units, each laid out in its own way."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor
from torch.nn.functional import pad

from ..data._table import Table, index_like, offsets_of
from ._blocks import Block, Encoded
from ._dataset import Dataset, Width
from ._layout import Layout
from ._scaling import Scaling


@dataclass(frozen=True)
class JointLayout(Layout):
    """A unit is usable if any outcome can use it. Its length is the sum of its lengths."""

    parts: dict[str, Layout] = field(default_factory=dict)

    @classmethod
    def of(cls, table: Table, parts: dict[str, Layout]) -> JointLayout:
        first = next(iter(parts.values()))
        counts = np.sum([part.counts for part in parts.values()], 0)
        lengths = np.sum([_lengths(part) for part in parts.values()], 0)
        return cls(
            table,
            pd.DataFrame(),
            first.unit_frame,
            table.values,
            counts,
            np.array([part.n_values for part in parts.values()]),
            None if counts.all() else np.flatnonzero(counts),
            _notes(parts),
            offsets=offsets_of(lengths),
            parts=parts,
        )


def _lengths(layout: Layout) -> np.ndarray:
    return (layout.counts > 0) * len(layout.frame) if layout.grid else layout.counts


def _notes(parts: dict[str, Layout]) -> tuple[str, ...]:
    """What holds for every outcome is said once."""
    common = set.intersection(*(set(part.notes) for part in parts.values()))
    notes = (
        note if note in common else f"{name}: {note.replace(' (label -1)', '')}"
        for name, part in parts.items()
        for note in part.notes
    )
    return tuple(dict.fromkeys(notes))


def layouts_in(layout: Layout) -> list[Layout]:
    """One for each outcome."""
    return list(layout.parts.values()) if isinstance(layout, JointLayout) else [layout]


class Part(NamedTuple):
    """One outcome of a joint block.

    If no unit there has the outcome, one from elsewhere stands in, at a row beyond the last. So
    every block yields the same statistics.
    """

    block: Block
    rows: Tensor | None  # of its units in the joint block; None if they are all
    size: int  # of the joint block

    def spread(self, own: Tensor) -> Tensor:
        """From [..., its units] to [..., all units], with 0 for the others."""
        if self.rows is None:
            return own
        zeros = own.new_zeros(*own.shape[:-1], self.size + 1)
        return zeros.index_copy(-1, self.rows, own.expand(*own.shape[:-1], len(self.rows)))[
            ..., :-1
        ]

    def pick(self, joint: Tensor) -> Tensor:
        """The other way."""
        return joint if self.rows is None else pad(joint, (0, 1))[..., self.rows]


@dataclass(eq=False)
class JointBlock(Block):
    """It has no values of its own. An outcome that the data lack altogether has no part."""

    parts: dict[str, Part] = field(default_factory=dict)

    @cached_property
    def log_jacobian(self) -> Tensor:
        each = (part.spread(part.block.log_jacobian) for part in self.parts.values())
        return sum(each, self.dataset.one.new_zeros(len(self)))


def parts_of(block: Block) -> dict[str, Part]:
    assert isinstance(block, JointBlock)
    return block.parts


class JointDataset(Dataset):
    def __init__(
        self, layout: Layout, parts: dict[str, Dataset], unit_encoded: Encoded, like: Tensor
    ) -> None:
        super().__init__(layout, {}, unit_encoded, Scaling(), like)
        self.parts = parts
        self.complete = all(part.complete for part in parts.values())

    def log_jacobian(self, weights: np.ndarray | None) -> float:
        return sum(part.log_jacobian(weights) for part in self.parts.values())

    def lengths(self, length: int) -> dict[str, int]:
        """How a unit of that length typically divides among the outcomes."""
        total = max(self.layout.n_values, 1)
        layouts = {name: part.layout for name, part in self.parts.items()}
        return {
            name: len(own.frame) if own.grid else max(1, round(length * own.n_values / total))
            for name, own in layouts.items()
        }

    def _on_device(self, width: Width, length: int) -> int:
        own = (self.parts[n]._on_device(lambda _: 0, m) for n, m in self.lengths(length).items())
        return super()._on_device(width, length) + sum(own)

    def gather(self, units: Any) -> Block:
        observed = {name: own for name, own in self.parts.items() if own.layout.n_units}
        parts = {name: self._part(own, units) for name, own in observed.items()}
        nothing = self.one.new_zeros(len(units), 0)
        return JointBlock(self, units, nothing, self._unit_inputs(units), parts=parts)

    def _part(self, own: Dataset, units: np.ndarray) -> Part:
        rows = np.flatnonzero(own.layout.counts[units])
        if len(rows) == len(units):
            return Part(own.gather(units), None, len(units))
        if not len(rows):
            stand_in = own.gather(np.flatnonzero(own.layout.counts)[:1])
            return Part(stand_in, index_like(np.array([len(units)]), self.one), len(units))
        return Part(own.gather(units[rows]), index_like(rows, self.one), len(units))


def datasets_in(dataset: Dataset) -> list[Dataset]:
    """One for each outcome."""
    return list(dataset.parts.values()) if isinstance(dataset, JointDataset) else [dataset]


def blocks_in(block: Block) -> list[Part]:
    """One for each outcome, of data that have them all."""
    whole = Part(block, None, len(block))
    return list(block.parts.values()) if isinstance(block, JointBlock) else [whole]
