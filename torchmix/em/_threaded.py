"""The E-step of large fits on a CPU: one start, and a density that is linear in features.

Threads split a matrix product by columns and elementwise work by rows, so a block would move
between their caches at every step. Here each thread has a share of the block's units as its entry
of the batch, so the work stays put. Scratch and sums are reused from block to block.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._core.newton import Statistics
from ..design._blocks import Block
from ._evaluation import LinearForm
from ._posterior import normalize

_LEAST_UNITS = 256  # for each thread


class ThreadedSums:
    def __init__(self, linear: LinearForm) -> None:
        self.solver = linear.solver
        self.threads = 1 << (torch.get_num_threads().bit_length() - 1)
        self.natural = linear.natural.expand(self.threads, -1, -1)
        self.block_size = 0

    def _allocate(self, block_size: int) -> None:
        self.block_size = block_size
        threads, components, features = self.natural.shape
        self.joint = self.natural.new_empty(threads, components, block_size // threads)
        self.sums = self.natural.new_zeros(threads, features, components, dtype=torch.float64)
        self.log_likelihoods = self.sums.new_zeros(threads, block_size // threads)

    def add(self, block: Block) -> bool:
        """False for a block that does not divide evenly or is not of the usual size."""
        if not self.block_size and len(block) % (self.threads * _LEAST_UNITS) == 0:
            self._allocate(len(block))
        if len(block) != self.block_size:
            return False
        features = self.solver.features(block, self.threads)
        joint = torch.bmm(self.natural, features, out=self.joint)
        responsibilities, log_likelihoods = normalize(joint)
        self.log_likelihoods += log_likelihoods
        if features.dtype == torch.float64:
            self.sums.baddbmm_(features, responsibilities.mT)
        else:
            self.sums += features @ responsibilities.mT
        return True

    def totals(self) -> tuple[Tensor, list[Statistics]]:
        """The log-likelihood and the statistics of the blocks that were added."""
        statistics = {self.solver.statistic: self.sums.sum(0, keepdim=True).mT}
        return self.log_likelihoods.sum()[None], [statistics, {}]
