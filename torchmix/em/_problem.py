"""A model, a data set, and the solvers that fit the one to the other."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import cached_property

import torch
from torch import Tensor

from .._core import cores
from .._core.collective import ALONE, Collective
from ..design._blocks import Block
from ..design._dataset import Dataset
from ..mixture._density import MixtureDensity
from ..mixture._singular import Singularities
from ..solvers._choice import solver_for
from ..solvers._scratch import scratch_width
from ._state import State


class Problem:
    """With `classification`, E-steps assign units wholly.

    Its totals are over all processes. `n_units` is how many there are to work on; `n_counted` and
    `n_values` count each as often as its frequency says.
    """

    def __init__(
        self,
        density: MixtureDensity,
        dataset: Dataset,
        dtype: torch.dtype = torch.float64,
        collective: Collective = ALONE,
        classification: bool = False,
    ) -> None:
        self.density = density
        self.dataset = dataset
        self.dtype = dtype
        self.collective = collective
        self.classification = classification
        self.solvers = [solver_for(group, dataset, dtype) for group in density.groups]
        self.mixing = density.mixing
        self.sizes = density.sizes
        own = dataset.layout.n_units, *dataset.totals()
        totals = (sum(column) for column in zip(*collective.gather(own), strict=True))
        self.n_units, self.n_counted, self.n_values, self.log_jacobian = totals

    @property
    def length(self) -> float:
        """The values of a typical unit."""
        return self.n_values / self.n_counted

    @cached_property
    def singularities(self) -> Singularities:
        return Singularities(self.density, self.n_counted, self.dataset.complete)

    def prepare(self) -> Problem:
        """Make it ready for training. The present parameters become the `defaults`."""
        for solver in self.solvers:
            solver.prepare()
        self.slots = self.density.slots()
        self.defaults = [value[:1].detach() for value in self.state()]
        self.held = [slot for solver in self.solvers for slot in solver.held()]
        self.rounding = sum(self.collective.gather(max(s.rounding() for s in self.solvers)))
        self.monotone = self.mixing.constant_weights and all(s.monotone for s in self.solvers)
        self.may_be_stale = any(solver.may_be_stale for solver in self.solvers)
        return self

    def use_double(self) -> None:
        self.dtype = torch.float64
        for solver in self.solvers:
            solver.use_double()

    def state(self) -> State:
        return [slot.get() for slot in self.slots]

    def restore(self, state: Iterable[Tensor]) -> None:
        for slot, value in zip(self.slots, state, strict=True):
            slot.set(value)

    def by_group(self, tensor: Tensor) -> Sequence[Tensor]:
        """Split the components' axis of [S, K, ...]."""
        return tensor.split(self.sizes, 1) if len(self.sizes) > 1 else [tensor]

    def width(self, length: int) -> int:
        """Scratch elements for one unit and start."""
        pairs = zip(self.sizes, self.solvers, strict=True)
        return sum(size * solver.width(length) for size, solver in pairs)

    def unit_cost(self) -> int:
        """A measure of the work for a typical unit in one start's iteration."""
        length = max(1, int(self.length))
        groups = self.density.groups
        return sum(g.n_components * scratch_width(g, length, self.dataset) for g in groups)

    @property
    def reentrant(self) -> bool:
        return all(solver.reentrant for solver in self.solvers)

    def on_cores(self) -> AbstractContextManager[None]:
        """The best use of a CPU for passes over all the data."""
        return cores.by_block(self.dataset.device, wanted=self.reentrant)

    def lanes(self, by_value: bool = False) -> list[Iterator[Block]]:
        """All blocks, dealt out to the threads that can work on them at once.

        `by_value` leaves a device room for the caller's own tensors [S, K, units, length].
        """
        starts = self.density.starts
        count = cores.lanes() if self.reentrant else 1
        extra = sum(self.sizes) if by_value and self.dataset.device.type != "cpu" else 0
        return self.dataset.lanes(lambda m: starts * (self.width(m) + extra * m), count)

    def blocks(self, by_value: bool = False) -> Iterator[Block]:
        return itertools.chain.from_iterable(self.lanes(by_value))
