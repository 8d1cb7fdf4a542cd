"""Which groups can stand side by side in one mixture."""

from __future__ import annotations

from collections.abc import Sequence

from .._core import limits
from .._core.errors import TorchmixError, concerning, whole_number
from ..components._group import Group
from ..components._joint import Joint
from ..components._survival import Survival


def composed(groups: Sequence[Group]) -> list[Group]:
    """Fresh copies. Beside a `Joint`, a noise component gets all its outcomes."""
    if not all(isinstance(group, Group) for group in groups):
        raise TorchmixError("A Mixture takes groups such as tm.Gaussian(3), each as an argument.")
    if all(group.noise for group in groups):
        raise TorchmixError("A Mixture needs at least one group that is not noise.")
    if any(isinstance(group, Survival) for group in groups):
        raise TorchmixError(
            "A Survival is an outcome of a Joint, under the name of its event's column: "
            "tm.Joint({'score': tm.Gaussian(3), 'died': tm.Survival(3, time='exit')})."
        )
    total = sum(group.n_components for group in groups)
    whole_number("The number of components", total, 1, limits.COMPONENTS)
    first = next((group for group in groups if isinstance(group, Joint)), None)
    if first is None:
        _require_comparable(groups)
        return [group.fresh() for group in groups]
    joints = [_like(first, group) for group in groups]
    for name in first.names:
        with concerning(name):
            _require_comparable([joint.outcomes[name] for joint in joints])
    return [*joints]


def _like(first: Joint, group: Group) -> Joint:
    if group.noise and not isinstance(group, Joint):
        return first.as_noise(group)
    if not isinstance(group, Joint) or set(group.names) != set(first.names):
        raise TorchmixError(
            "Beside a Joint, each group is a noise component or a Joint of the same outcomes."
        )
    return Joint({name: group.outcomes[name] for name in first.names})


def _require_comparable(groups: Sequence[Group]) -> None:
    if len({(g.time, g.entry) if isinstance(g, Survival) else None for g in groups}) > 1:
        raise TorchmixError("It must be a Survival in all groups, with one time= and entry=.")
    if {True, False} <= {group.discrete for group in groups}:
        raise TorchmixError(
            "Counts and continuous values cannot be mixed: their densities are not "
            "comparable. For outliers among counts, use UniformNoise."
        )
    if len({group.atoms() for group in groups}) > 1:
        raise TorchmixError(
            "Censored gives a value at a bound a probability, which cannot compete with a "
            "density. It mixes only with Censored groups that have the same bounds."
        )
