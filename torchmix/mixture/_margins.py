"""One outcome of a joint model, as a plain model that shares its layers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from torch import nn

from .._core.layer import Layer
from ..components._group import Group
from ..components._joint import Joint
from ..components._survival import Survival
from ..data._outcomes import last_visits, outcome_table
from ..data._table import Table
from ._density import MixtureDensity
from ._membership import Membership


class Margin(MixtureDensity):
    """It owns nothing, and is never reset, trained or saved."""

    def __init__(self, whole: MixtureDensity, name: str, mixing: Membership | None = None) -> None:
        Layer.__init__(self)
        members = (cast(Joint, group).outcomes[name] for group in whole.groups)
        self.groups = cast(Sequence[Group], nn.ModuleList(members))
        self.membership = whole.membership
        self.mixing = mixing or whole.mixing
        self.like = whole.like
        self._whole = [whole]  # in a list, so that it is no submodule
        if whole.frozen is not None and whole.frozen.outcomes is not None:
            self.frozen = whole.frozen.outcomes[name]

    @property
    def whole(self) -> MixtureDensity:
        return self._whole[0]


def margins(density: MixtureDensity) -> dict[str, MixtureDensity]:
    """By outcome. A plain model is its own, under an empty name."""
    return {name: Margin(density, name) for name in density.outcomes} or {"": density}


def events(density: MixtureDensity) -> dict[str, Survival]:
    """The first group's `Survival` outcomes."""
    members = zip(density.outcomes, density.groups[0].parts(), strict=False)
    return {name: member for name, member in members if isinstance(member, Survival)}


def measures(density: MixtureDensity) -> list[str]:
    """The outcomes of a joint model that are measured at visits."""
    return [name for name in density.outcomes if name not in events(density)]


def margin_tables(density: MixtureDensity, table: Table) -> dict[str, Table]:
    """For each of `margins`."""
    if not density.outcomes:
        return {"": table}
    tables = {name: outcome_table(table, name) for name in measures(density)}
    if survivals := events(density):
        last = last_visits(tables.values(), len(table))
        tables |= {name: own.follow_up(table, name, last) for name, own in survivals.items()}
    return {name: tables[name] for name in density.outcomes}
