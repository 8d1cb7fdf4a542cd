"""The hot loop of large fits on a CPU: one start, and a density that is linear in features.

Threads split a matrix product by columns and elementwise work by rows, so a block would move
between their caches at every step. Here each thread has a lane of the block's units as its entry
of the batch, so the work stays put. Scratch and sums are reused from block to block.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.newton import Statistics
from ..components._group import LinearSolver, Solver
from ..design._blocks import Block
from ._softmax import normalize

_LEAST_UNITS = 256  # in a lane


class Lanes:
    def __init__(self, solver: LinearSolver) -> None:
        self.solver, self.size = solver, 0
        self.count = 1 << (torch.get_num_threads().bit_length() - 1)

    @classmethod
    def of(cls, solver: Solver) -> Lanes | None:
        on_cpu = solver.dataset.device.type == "cpu"
        return cls(solver) if on_cpu and isinstance(solver, LinearSolver) else None

    def _allocate(self, size: int) -> None:
        self.size, self.weights = size, self.solver.weights().expand(self.count, -1, -1)
        lanes, components, features = self.weights.shape
        self.joint = self.weights.new_empty(lanes, components, size // lanes)
        self.sums = self.weights.new_zeros(lanes, features, components, dtype=torch.float64)
        self.densities = self.sums.new_zeros(lanes, size // lanes)

    def take(self, block: Block) -> bool:
        """Add a block's sums, unless it does not divide evenly or is not of the usual size."""
        if not self.size and len(block) % (self.count * _LEAST_UNITS) == 0:
            self._allocate(len(block))
        if len(block) != self.size:
            return False
        features = self.solver.features(block, self.count)
        responsibilities, each = normalize(torch.bmm(self.weights, features, out=self.joint))
        self.densities += each
        if features.dtype == torch.float64:
            self.sums.baddbmm_(features, responsibilities.mT)
        else:
            self.sums += features @ responsibilities.mT
        return True

    def totals(self) -> tuple[Tensor, Statistics] | None:
        """The log-likelihood and the statistics of the blocks taken, if any was."""
        if not self.size:
            return None
        return self.densities.sum()[None], {self.solver.statistic: self.sums.sum(0, True).mT}
