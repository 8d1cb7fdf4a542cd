"""What the processes of one fit exchange. The base class is the fit that has only one."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeVar

from torch import Tensor

T = TypeVar("T")


class Collective:
    rank = 0
    size = 1

    def sum(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        """Each tensor summed over the processes."""
        return tensors

    def gather(self, item: T) -> list[T]:
        """Every process's item, in the order of their ranks."""
        return [item]


ALONE = Collective()
