"""EM for several outcomes. Given the responsibilities, each is fitted by its own solver."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .._core.layer import Slot
from .._core.newton import Statistics
from ..components._joint import Joint
from ..design._blocks import Block
from ..design._joint import JointDataset, Part, parts_of
from ._base import Phase, Regression, Solver, Terms

Member = Solver[Any, Any]


@dataclass
class JointTerms(Terms):
    members: dict[str, Terms]


@dataclass
class _Regressions:
    members: list[Regression]

    def update_smoothing(self, phase: Phase) -> None:
        for member in self.members:
            member.update_smoothing(phase)

    def update_coefficients(self, phase: Phase) -> None:
        for member in self.members:
            member.update_coefficients(phase)


class JointSolver(Solver[JointTerms, dict[str, Any]]):
    """`members` has the outcomes that the data hold. A statistic's name begins with its outcome."""

    dataset: JointDataset

    def __init__(self, group: Joint, dataset: JointDataset, members: dict[str, Member]) -> None:
        super().__init__(group, dataset)
        self.members = members
        self.reentrant = all(each.reentrant for each in members.values())
        self.single_precision = all(each.single_precision for each in members.values())

    def prepare(self) -> None:
        members = self.members.values()
        for member in members:
            member.prepare()
        self.monotone = all(each.monotone for each in members)
        self.sufficient = all(each.sufficient for each in members)
        self.may_be_stale = any(each.may_be_stale for each in members)
        self.warm_passes = max(each.warm_passes for each in members)

    def held(self) -> list[Slot]:
        return [slot for member in self.members.values() for slot in member.held()]

    def terms(self, phase: Phase) -> JointTerms:
        return JointTerms(phase, {name: own.terms(phase) for name, own in self.members.items()})

    def _each(self, block: Block) -> Iterator[tuple[str, Member, Part]]:
        return ((name, self.members[name], part) for name, part in parts_of(block).items())

    def log_prob(self, block: Block, terms: JointTerms) -> tuple[Tensor, dict[str, Any]]:
        pieces = []
        carried = {}
        for name, member, part in self._each(block):
            own, carried[name] = member.log_prob(part.block, terms.members[name])
            pieces.append(part.spread(own))
        return reduce(Tensor.add_, pieces), carried

    def statistics(
        self, block: Block, responsibilities: Tensor, terms: JointTerms, carried: dict[str, Any]
    ) -> Statistics:
        found = {"size": responsibilities.sum(-1, dtype=torch.float64)}
        for name, member, part in self._each(block):
            shares = part.pick(responsibilities)
            own = member.statistics(part.block, shares, terms.members[name], carried[name])
            found |= _named(name, own)
        return found

    def entry_statistics(self, block: Block, entered: Tensor, weights: Tensor) -> Statistics:
        found: Statistics = {}
        for name, member, part in self._each(block):
            if member.group.delayed:
                own = member.entry_statistics(part.block, part.pick(entered), part.pick(weights))
                found |= _named(name, own)
        return found

    def regression(self, statistics: Statistics, terms: JointTerms) -> Regression:
        found = (
            member.regression(_own(name, statistics), terms.members[name])
            for name, member in self.members.items()
        )
        return _Regressions([each for each in found if each is not None])

    def maximize(self, statistics: Statistics, terms: JointTerms) -> None:
        for name, member in self.members.items():
            member.maximize(_own(name, statistics), terms.members[name])

    def width(self, length: int) -> int:
        lengths = self.dataset.lengths(length)
        return sum(member.width(lengths[name]) for name, member in self.members.items())

    def rounding(self) -> float:
        return sum(member.rounding() for member in self.members.values())

    def cancellation(self, terms: JointTerms) -> Tensor | None:
        each = (member.cancellation(terms.members[name]) for name, member in self.members.items())
        found = [own for own in each if own is not None]
        return reduce(torch.add, found) if found else None

    def use_double(self) -> None:
        for member in self.members.values():
            member.use_double()


def _named(outcome: str, statistics: Statistics) -> Statistics:
    return {f"{outcome}\n{key}": value for key, value in statistics.items()}


def _own(outcome: str, statistics: Statistics) -> Statistics:
    prefix = f"{outcome}\n"
    return {k.removeprefix(prefix): v for k, v in statistics.items() if k.startswith(prefix)}
