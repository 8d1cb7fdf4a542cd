"""Stepwise EM: an M-step after every mini-batch."""

from __future__ import annotations

import math

import numpy as np

from ..components._predictor import Phase
from ..mixture._sweep import Sums, Sweep

# Step sizes (t + 2) ** -0.7 sum to infinity while their squares do not, as convergence needs.
_DECAY = 0.7


def run_stepwise(
    sweep: Sweep, batch_size: int, epochs: int, generator: np.random.Generator
) -> None:
    """Sufficient statistics are averaged over batches. Otherwise the parameters are."""
    size = min(batch_size, sweep.dataset.layout.n_units)
    steps = math.ceil(sweep.n_units / sum(sweep.collective.gather(size)))
    sufficient = sweep.mixing.constant_weights and all(
        solver.sufficient for solver in sweep.solvers
    )
    average: Sums | None = None
    done = 0
    for _ in range(epochs):
        for block in sweep.dataset.batches(size, generator, steps):
            rate, phase = (done + 2) ** -_DECAY, Phase(refresh=done % 8 == 0)
            before, sums = sweep.state(), sweep(phase, blocks=[block])
            sums = sums.with_tensors(tensor * steps for tensor in sums.tensors())
            if sufficient and average is not None:
                both = zip(average.tensors(), sums.tensors(), strict=True)
                sums = sums.with_tensors(old.lerp(new, rate) for old, new in both)
            average = sums
            sweep.maximize(sums, phase)
            if not sufficient:
                pairs = zip(sweep.slots, before, sweep.state(), strict=True)
                sweep.restore(
                    [old.lerp(new, rate) if slot.trainable else new for slot, old, new in pairs]
                )
            sweep.restore(
                [
                    new.where(new.isfinite(), old)
                    for old, new in zip(before, sweep.state(), strict=True)
                ]
            )
            done += 1
