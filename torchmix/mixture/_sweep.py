"""One pass over the data: the E-step fused with the sums that the M-step needs."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._core.collective import ALONE, Collective
from .._core.newton import Statistics
from ..components._predictor import Phase
from ..design._blocks import Block, Dataset
from ._lanes import Lanes
from ._parts import Parts
from ._singular import Singularities
from ._softmax import least, normalize

Given = Callable[[Block], Tensor]  # responsibilities [S, K, n] that replace the E-step


@dataclass
class Sums:
    """What a pass yields. Everything in it adds over blocks and over processes."""

    log_likelihood: Tensor  # [S], on the inner scale
    statistics: list[Statistics]  # of each group, then of the membership

    def tensors(self) -> list[Tensor]:
        return [self.log_likelihood, *(s[key] for s in self.statistics for key in sorted(s))]

    def add(self, other: Sums) -> Sums:
        """In place."""
        self.log_likelihood += other.log_likelihood
        for running, new in zip(self.statistics, other.statistics, strict=True):
            for key, value in new.items():
                running[key] += value
        return self

    def with_tensors(self, tensors: Iterable[Tensor]) -> Sums:
        values = iter(tensors)
        total = next(values)
        return Sums(total, [{key: next(values) for key in sorted(s)} for s in self.statistics])


class Sweep:
    """Runs a model's solvers over one data set."""

    def __init__(
        self,
        parts: Parts,
        dataset: Dataset,
        dtype: torch.dtype = torch.float64,
        collective: Collective = ALONE,
        classification: bool = False,
    ) -> None:
        self.parts, self.dataset, self.collective = parts, dataset, collective
        self.classification, self.dtype = classification, dtype
        self.solvers = [group.solver(dataset, dtype) for group in parts.members]
        self.mixing, self.sizes = parts.mixing, parts.sizes
        layout = dataset.layout
        own = layout.n_units, layout.n_values, dataset.scaling.log_jacobian(layout)
        totals = (sum(column) for column in zip(*collective.gather(own), strict=True))
        self.n_units, self.n_values, self.log_jacobian = totals

    def prepare(self) -> Sweep:
        """Make it ready for training. `start_from` begins at the model's present parameters."""
        for solver in self.solvers:
            solver.prepare()
        self.slots = self.parts.slots()
        self.rounding = sum(self.collective.gather(max(s.rounding() for s in self.solvers)))
        self._defaults = [value[:1].detach() for value in self.state()]
        self.monotone = self.mixing.constant_weights and all(s.monotone for s in self.solvers)
        return self

    def use_double(self) -> None:
        self.dtype = torch.float64
        for solver in self.solvers:
            solver.use_double()

    def cancellation(self, count: Tensor) -> Tensor:
        """[S, 1]: the size of the terms that cancelled in the last pass, given the sizes [S, K]."""
        total = None
        for solver, own in zip(self.solvers, count.split(self.sizes, 1), strict=True):
            if (each := solver.cancellation()) is not None:
                found = (own * each).sum(1, keepdim=True)
                total = found if total is None else total + found
        return count.new_zeros(len(count), 1) if total is None else total

    def spikes(self) -> np.ndarray:
        """[S, K]: floored directions that no class accounts for."""
        floored, active = self.parts.floored().cpu().numpy(), self.mixing.active.cpu().numpy()
        if not (floored * active).any():
            return floored * active
        self.begin(Phase())
        members, certainty = self.parts.like.new_zeros(2, *floored.shape)
        for block in self.blocks():
            largest, label = self.joint(block).double().softmax(1).max(1)
            members.scatter_add_(1, label, torch.ones_like(largest))
            certainty.scatter_add_(1, label, largest)
        totals = (total.cpu().numpy() for total in self.collective.sum([members, certainty]))
        return Singularities(self.parts, self.n_units).spikes(floored, active, *totals)

    def state(self) -> list[Tensor]:
        return [slot.get() for slot in self.slots]

    def restore(self, state: Iterable[Tensor]) -> None:
        for slot, value in zip(self.slots, state, strict=True):
            slot.set(value)

    def width(self, length: int) -> int:
        """Scratch elements for one unit and start."""
        return sum(size * s.width(length) for size, s in zip(self.sizes, self.solvers, strict=True))

    def blocks(self) -> Iterator[Block]:
        starts = self.parts.starts
        return self.dataset.blocks(lambda length: starts * self.width(length))

    def begin(self, phase: Phase) -> None:
        for solver in self.solvers:
            solver.begin(phase)
        self._prior = self.mixing.log_weights() if self.mixing.constant_weights else None
        self._absorbed = (
            self._prior is not None
            and len(self.solvers) == 1
            and self.solvers[0].absorb(self._prior)
        )

    def joint(self, block: Block) -> Tensor:
        """[S, K, n] log of weight times density, in a tensor of its own."""
        densities = [solver.log_prob(block) for solver in self.solvers]
        joint = densities[0] if len(densities) == 1 else torch.cat(densities, 1)
        if self._absorbed:
            return joint
        return joint.add_(self.mixing.log_weights(block) if self._prior is None else self._prior)

    def __call__(
        self,
        phase: Phase,
        given: Given | None = None,
        weights: Tensor | None = None,
        blocks: Iterable[Block] | None = None,
    ) -> Sums:
        """`weights` [S, units] are frequencies of the units, which may differ between starts."""
        self.begin(phase)
        total: Sums | None = None
        plain = self._absorbed and given is None and weights is None and not self.classification
        lanes = Lanes.of(self.solvers[0]) if plain and self.parts.starts == 1 else None
        for block in self.blocks() if blocks is None else blocks:
            if lanes is None or not lanes.take(block):
                sums = self._sums(block, given, weights)
                total = sums if total is None else total.add(sums)
        if lanes is not None and (found := lanes.totals()) is not None:
            sums = Sums(found[0], [found[1], {}])
            total = sums if total is None else total.add(sums)
        assert total is not None
        return (
            total
            if self.collective.size == 1
            else total.with_tensors(self.collective.sum(total.tensors()))
        )

    def _sums(self, block: Block, given: Given | None, weights: Tensor | None) -> Sums:
        joint = self.joint(block)
        if given is not None:
            responsibilities = given(block).to(joint.dtype) + least(joint)
            each = (responsibilities * joint.clamp_min(-1e12)).sum(1)
        elif self.classification:
            each, best = joint.max(1)
            responsibilities = torch.full_like(joint, least(joint)).scatter_(
                1, best.unsqueeze(1), 1.0
            )
        else:
            responsibilities, each = normalize(joint)
        if weights is not None:
            frequency = weights[:, block.index]
            responsibilities, each = (
                responsibilities.mul_(frequency.unsqueeze(1)),
                each * frequency,
            )
        return Sums(each.sum(-1, dtype=torch.float64), self._statistics(block, responsibilities))

    def log_likelihood(self) -> Tensor:
        """[S], without the statistics."""
        self.begin(Phase())
        return torch.stack([self.joint(block).logsumexp(1).sum(-1) for block in self.blocks()]).sum(
            0
        )

    def all_joint(self) -> Tensor:
        """[S, K, units] log joint densities; 0 for the units that cannot be used."""
        self.begin(Phase())
        joint = self.parts.like.new_zeros(
            self.parts.starts, sum(self.sizes), len(self.dataset.layout.counts)
        )
        for block in self.blocks():
            joint[..., block.index] = self.joint(block).to(joint.dtype)
        return joint

    def _statistics(self, block: Block, responsibilities: Tensor) -> list[Statistics]:
        shares = (
            responsibilities.split(self.sizes, 1) if len(self.sizes) > 1 else [responsibilities]
        )
        found = [
            solver.statistics(block, share)
            for solver, share in zip(self.solvers, shares, strict=True)
        ]
        return [
            *found,
            {} if self._prior is not None else self.mixing.statistics(block, responsibilities),
        ]

    def maximize(self, sums: Sums, phase: Phase) -> Tensor:
        """The H- and M-step. Returns the components' sizes, [S, K]."""
        counts = []
        for solver, statistics in zip(self.solvers, sums.statistics, strict=False):
            solver.maximize(statistics)
            counts.append(solver.count(statistics))
        count = counts[0] if len(counts) == 1 else torch.cat(counts, 1)
        self.mixing.maximize(count, sums.statistics[-1], phase.first)
        return count

    def start_from(
        self, source: Given | Tensor, starts: int, weights: Tensor | None = None
    ) -> None:
        """Fit fresh parameters to fixed responsibilities, which may be one tensor [S, K, units]."""
        given = (lambda block: source[..., block.index]) if isinstance(source, Tensor) else source
        self.restore(value.expand(starts, *value.shape[1:]) for value in self._defaults)
        passes = max(solver.warm_passes for solver in self.solvers)
        passes = max(passes, 1 if self.mixing.constant_weights else 3)
        accepted, reached = self.state(), self.parts.like
        for turn in range(passes):
            phase = Phase(first=turn == 0, refresh=True)
            sums, tried = self(phase, given, weights), self.state()
            self.maximize(sums, phase)
            if turn < 2 or self.monotone or self.parts.roughness() is not None:
                accepted, reached = tried, sums.log_likelihood
                continue
            good = sums.log_likelihood >= reached
            self.restore(self.choose(good, self.state(), self.halfway(accepted, tried)))
            accepted, reached = (
                self.choose(good, tried, accepted),
                sums.log_likelihood.where(good, reached),
            )

    @staticmethod
    def choose(flags: Tensor, chosen: list[Tensor], otherwise: list[Tensor]) -> list[Tensor]:
        """For each start, one state or the other."""
        pairs = zip(chosen, otherwise, strict=True)
        return [
            a if a is b else torch.where(flags.view(-1, *[1] * (a.ndim - 1)), a, b)
            for a, b in pairs
        ]

    def halfway(self, good: list[Tensor], bad: list[Tensor]) -> list[Tensor]:
        """Retreat from a bad step. What is not a parameter, such as λ, stays as it is."""
        retreated = []
        for slot, old, new in zip(self.slots, good, bad, strict=True):
            new = new.where(new.isfinite(), old)
            retreated.append(torch.lerp(old, new, 0.35) if slot.trainable else new)
        return retreated
