"""What a group's definition costs, which decides how the data are arranged and cut up."""

from __future__ import annotations

import functools

from ..components._counts import Counts
from ..components._exponential import ExponentialCounts
from ..components._gaussian import Gaussian
from ..components._generalized import Generalized
from ..components._group import Group
from ..components._joint import Joint
from ..components._noise import UniformNoise
from ..components._survival import Survival
from ..design._dataset import Dataset
from ..design._joint import JointDataset


def prefers_grid(group: Group, cells: int, units: int) -> bool:
    """Correlated errors on a grid cost cells³ for each component; ragged units, their lengths."""
    covariance = group.covariance
    if isinstance(group, Survival):
        return False
    if covariance is None or not covariance.linear_time:
        return True
    return (covariance.independent and not group.effects) or cells <= max(32, 2 * units**0.5)


@functools.singledispatch
def scratch_width(group: Group, length: int, dataset: Dataset) -> int:
    """Scratch elements that `log_prob` needs for one unit and component."""
    return 2 * length


@scratch_width.register
def _(group: UniformNoise, length: int, dataset: Dataset) -> int:
    return 1


@scratch_width.register
def _(group: Joint, length: int, dataset: Dataset) -> int:
    assert isinstance(dataset, JointDataset)
    lengths = dataset.lengths(length)
    members = group.outcomes.items()
    return sum(scratch_width(own, lengths[name], dataset.parts[name]) for name, own in members)


@scratch_width.register
def _(group: Survival, length: int, dataset: Dataset) -> int:
    return (1 + group.delayed) * sum(slot.size for slot in group.trainable())


@scratch_width.register
def _(group: Gaussian, length: int, dataset: Dataset) -> int:
    if group.transform is None:
        return _of_normal(group, length, dataset)
    return _of_normal(group, length, dataset) + length * (2 + group.transform.size) // 2


def _of_normal(group: Gaussian, length: int, dataset: Dataset) -> int:
    if dataset.layout.grid:
        for_patterns = 0 if dataset.complete else length**2 // 16
        return 4 if group.independent else 2 * length + for_patterns
    effects = sum(each.size * (1 if each.level == "unit" else 3) for each in group.effects)
    columns = effects + group.predictor.n_local + group.predictor.n_shared + 1
    if group.covariance.spherical and group.predictor.linear:
        return (effects + 1) * columns + length // 4
    return length * (columns + (0 if group.covariance.linear_time else length))


@scratch_width.register
def _(group: Generalized, length: int, dataset: Dataset) -> int:
    if not (isinstance(group, Counts) and group.plain):
        nodes = 1 if group.quadrature is None else 3 + group.quadrature.size
        return length * (3 * nodes + group.predictor.size // 2)
    if sums_by_cell(group, dataset):
        return max(3, length) if group.own_slots() else 3
    return length * (2 if dataset.layout.grid else 2 + group.predictor.size // 2)


def sums_by_cell(group: Counts, dataset: Dataset) -> bool:
    """Whether the sums of counts and exposures in each cell are all that the mean needs."""
    if not (dataset.layout.grid and isinstance(group, ExponentialCounts)):
        return False
    return group.proportional or not group.level
