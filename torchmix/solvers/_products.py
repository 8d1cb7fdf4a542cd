"""The products z_i z_j of z = (y, 1): the features in which a normal log-density is linear."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..design._blocks import Block
from ..design._dataset import Dataset

_KEPT_FEATURES = 2**22


class Products:
    """Feature (d, i) is z_i times z_(i + d), cyclically, so that one product makes them all."""

    def __init__(self, cells: int, dataset: Dataset) -> None:
        self.size = size = cells + 1
        self.shifts = size // 2 + 1
        self.count = self.shifts * size
        position = torch.arange(self.count, device=dataset.device)
        shift = position // size
        self.rows = position % size
        self.columns = (self.rows + shift) % size
        self.multiplicity = 2.0 - (2 * shift % size == 0).to(dataset.dtype)
        # The feature that holds each entry of the upper triangle, and so of the lower.
        i = position[:size, None]
        j = position[:size]
        low = torch.minimum(i, j)
        high = torch.maximum(i, j)
        wraps = high - low >= self.shifts
        self.entries = torch.where(
            wraps, (size - high + low) * size + high, (high - low) * size + low
        )
        self.kept = self.count * dataset.layout.n_units <= _KEPT_FEATURES

    def of(self, block: Block, units: Tensor | slice, dtype: torch.dtype) -> Tensor:
        """[features, n]"""

        def factors() -> tuple[Tensor, Tensor]:
            z = pad(block.scaled()[units].T.to(dtype), (0, 0, 0, 1), value=1.0)
            wrapped = torch.cat([z, z[: self.shifts - 1]]).contiguous()
            return wrapped.unfold(0, self.size, 1).mT, wrapped[: self.size]

        def products() -> Tensor:
            shifted, plain = block.memo(("factors", dtype), factors)
            return torch.mul(shifted, plain, out=plain.new_empty(shifted.shape)).flatten(0, 1)

        return block.memo(("products", dtype), products) if self.kept else products()

    def coefficients(self, form: Tensor) -> Tensor:
        """Those that give z' form z."""
        return self.pack(form) * self.multiplicity

    def pack(self, matrix: Tensor) -> Tensor:
        return matrix[..., self.rows, self.columns]

    def unpack(self, features: Tensor) -> Tensor:
        """The symmetric matrix of which they are the entries."""
        return features[..., self.entries]
