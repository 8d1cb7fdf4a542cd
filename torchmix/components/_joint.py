"""Several outcomes that share the class."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import cast

import torch
from torch import Tensor, nn

from .._core.errors import TorchmixError, listing
from .._core.layer import Estimate
from ..design._blocks import Block
from ..design._joint import Part, parts_of
from ._group import Group
from ._survival import Survival


class Joint(Group, saved_as="Joint"):
    """f_k(y) = Π_j f_jk(y_j): given the component, a unit's outcomes are independent.

    Each outcome has its own family, mean, covariance, times and missing values. A unit is used if
    any of them is observed.

    Args:
        outcomes: A group for each outcome, by the name of its column; for a `Survival`, that of
            the event. All have the same number of components.

    Example:
        >>> import torchmix as tm
        >>> frame = tm.simulate.patients(60).to_frame()
        >>> frame["high"] = frame["value"] > frame["value"].median()
        >>> data = tm.Profiles.from_long(frame, unit="unit", time="time", value=["value", "high"])
        >>> line = tm.means.Polynomial(1)
        >>> joint = tm.Joint({"value": tm.Gaussian(2, line), "high": tm.Binomial(2, line)})
        >>> tm.EMTrainer(seed=0).fit(tm.Mixture(joint), data).curves().index.names
        FrozenList(['outcome', 'time'])
    """

    predictor = covariance = discrete = None

    def __init__(self, outcomes: Mapping[str, Group]) -> None:
        members = _checked(outcomes)
        super().__init__(members[0].n_components)
        self.names = list(outcomes)
        self.members = cast(Sequence[Group], nn.ModuleList(each.fresh() for each in members))
        measured = [each for each in members if not isinstance(each, Survival)]
        self.noise = any(each.noise for each in measured)
        if self.noise and not all(each.noise for each in measured):
            raise TorchmixError(
                "A unit is noise in all its outcomes or in none. Put the noise beside the Joint: "
                "tm.Mixture(tm.Joint(...), tm.UniformNoise())."
            )
        self.max_weight = min((m.max_weight for m in members if m.max_weight), default=None)
        self.delayed = any(each.delayed for each in members)

    @property
    def outcomes(self) -> dict[str, Group]:
        return dict(zip(self.names, self.members, strict=True))

    @property
    def n_components(self) -> int:
        return self.members[0].n_components

    @n_components.setter
    def n_components(self, count: int) -> None:
        for member in getattr(self, "members", ()):
            member.n_components = count

    def parts(self) -> Sequence[Group]:
        return self.members

    def as_noise(self, noise: Group) -> Joint:
        """That noise in each measured outcome, with hazards of its own."""
        members = {
            name: member.fresh() if isinstance(member, Survival) else noise.fresh()
            for name, member in self.outcomes.items()
        }
        if all(isinstance(member, Survival) for member in members.values()):
            raise TorchmixError("A noise component needs an outcome that is no Survival.")
        for member in members.values():
            member.n_components = 1
        return Joint(members)

    def reset(self, starts: int, like: Tensor) -> None:
        for member in self.members:
            member.reset(starts, like)

    def observed(self, block: Block) -> Iterator[tuple[Group, Part]]:
        parts = parts_of(block)
        return ((member, parts[name]) for name, member in self.outcomes.items() if name in parts)

    def log_prob(self, block: Block) -> Tensor:
        each = (part.spread(member.log_prob(part.block)) for member, part in self.observed(block))
        return reduce(torch.add, each)

    def log_entry(self, block: Block) -> Tensor:
        found = [p.spread(m.log_entry(p.block)) for m, p in self.observed(block) if m.delayed]
        if not found:
            return block.raw.new_zeros(len(self.slots()[0].get()), self.n_components, len(block))
        return reduce(torch.add, found)

    def estimates(self) -> list[Estimate]:
        return [estimate for member in self.members for estimate in member.estimates()]


def _checked(outcomes: Mapping[str, Group]) -> list[Group]:
    members = list(outcomes.values()) if isinstance(outcomes, Mapping) else []
    plain = all(isinstance(each, Group) and not isinstance(each, Joint) for each in members)
    if not members or not plain or not all(isinstance(name, str) for name in outcomes):
        raise TorchmixError(
            "A Joint takes a dict from each outcome's column to its group, such as "
            "{'score': tm.Gaussian(3), 'died': tm.Survival(3, time='exit')}."
        )
    if len({each.n_components for each in members}) > 1:
        counts = listing(f"{name}: {each.n_components}" for name, each in outcomes.items())
        raise TorchmixError(
            f"The outcomes of a Joint share the class, so give each the same number of "
            f"components, not {counts}."
        )
    return members
