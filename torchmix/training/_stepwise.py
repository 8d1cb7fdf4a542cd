"""Stepwise EM: an M-step after every mini-batch."""

from __future__ import annotations

import math

import numpy as np
from torch import Tensor

from ..em._e_step import e_step
from ..em._hem import update
from ..em._problem import Problem
from ..solvers._base import Phase

# Step sizes (t + 2) ** -0.7 sum to infinity while their squares do not, as convergence needs.
_DECAY = 0.7


def run_stepwise(
    problem: Problem, batch_size: int, epochs: int, generator: np.random.Generator
) -> None:
    """Sufficient statistics are averaged over batches. Otherwise the parameters are."""
    size = min(batch_size, problem.dataset.layout.n_units)
    steps = math.ceil(problem.n_units / sum(problem.collective.gather(size)))
    sufficient = problem.mixing.constant_weights and all(s.sufficient for s in problem.solvers)
    batches = (b for _ in range(epochs) for b in problem.dataset.batches(size, generator, steps))
    average: list[Tensor] = []
    for done, block in enumerate(batches):
        rate = (done + 2) ** -_DECAY
        expectations = e_step(problem, Phase(refresh=done % 8 == 0), blocks=[block])
        sums = [tensor * steps for tensor in expectations.tensors()]
        if sufficient and average:
            sums = [old.lerp(new, rate) for old, new in zip(average, sums, strict=True)]
        average = sums
        before = update(problem, expectations.with_tensors(sums)).candidate
        for slot, old in zip(problem.slots, before, strict=True):
            new = old.lerp(slot.get(), rate) if slot.trainable and not sufficient else slot.get()
            slot.set(new.where(new.isfinite(), old))
