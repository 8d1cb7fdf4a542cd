"""The model that users build."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ._core import serial
from ._core.errors import TorchmixError
from ._core.layer import Layer
from .components._group import Group
from .data._profiles import Profiles, table_of
from .data._table import Table, index_like
from .design._blocks import Block
from .design._order import pilot_table
from .em._evaluation import all_log_joints
from .em._posterior import weighted
from .em._problem import Problem
from .em._start import start_from
from .mixture._composition import composed
from .mixture._copies import copy_parameters, settle, unfitted
from .mixture._density import MixtureDensity
from .mixture._description import sample_rows
from .mixture._encoding import blocks_for, dataset_for, require_frozen
from .mixture._freezing import freeze, frozen_tree, saved_tree, thaw, thaw_saved
from .mixture._new_data import in_model_time, possible_dataset
from .training._sampling import sampled
from .training._seeding import Seeder

_PILOT_UNITS = 10_000
_TRIES = 8


class Mixture(Layer):
    """A finite mixture of groups of components.

    p(y_i) = Σ_k π_ik f_k(y_i), where the groups give the densities f_k. The mixing weights are
    the same for every unit, or π_ik ∝ exp(w_i' α_k) with `membership`.

    Args:
        groups: `Gaussian`, `StudentT`, count, custom, `Joint` and noise groups.
        membership: A formula of unit covariates for the weights (a multinomial logit).

    `EMTrainer.fit` needs nothing more. For a loop of your own, call `initialize` first: it creates
    the parameters.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1], [1, 0], [1, 2], [8, 9], [9, 8], [9, 10]])
        >>> model = tm.Mixture(tm.Gaussian(2), tm.UniformNoise()).initialize(data)
        >>> model.posterior(data).shape
        torch.Size([6, 3])
        >>> loss = model.penalty() - model.log_prob(data).sum()
        >>> loss.backward()
    """

    def __init__(self, *groups: Group, membership: str | None = None) -> None:
        super().__init__()
        # This name is part of the keys of `state_dict`.
        self._parts = MixtureDensity(composed(groups), membership)

    @property
    def _density(self) -> MixtureDensity:
        return self._parts

    @property
    def groups(self) -> nn.ModuleList:
        return cast(nn.ModuleList, self._density.groups)

    @property
    def membership(self) -> str | None:
        return self._density.membership

    @property
    def n_components(self) -> int:
        return self._density.n_components

    def initialize(self, data: Profiles, seed: int | None = 0) -> Mixture:
        """Freeze knots and scalings from `data`, and start the parameters from k-means."""
        density = self._density
        with torch.no_grad():
            started = _from_kmeans(density, table_of(data), np.random.default_rng(seed))
            thaw(density, frozen_tree(started))
            copy_parameters(started, density)
            settle(density)
        return self

    def log_prob(self, batch: Profiles | Tensor) -> Tensor:
        """[units] log-densities, differentiable by the parameters and by the values.

        A tensor stands for wide data with the columns that the model was initialised with. A unit
        with no usable value gets 0. The units' weights are left for the loss to apply.
        """
        density = self._density
        table = self._table(batch)
        result = density.like.new_zeros(len(table))
        for block in blocks_for(density, possible_dataset(density, table)):
            value = density.log_joint(block)[0].logsumexp(0) - block.log_jacobian
            result = result.index_copy(0, _positions(block), value)
        return result

    forward = log_prob

    def posterior(self, batch: Profiles | Tensor) -> Tensor:
        """[units, K] probabilities. A unit with no usable value gets the mixing weights."""
        density = self._density
        table = self._table(batch)
        dataset = possible_dataset(density, table)
        result = density.mixing.typical_weights().expand(len(table), -1)
        for block in blocks_for(density, dataset):
            responsibilities = density.log_joint(block)[0].softmax(0)
            result = result.index_copy(0, _positions(block), responsibilities.T)
        return result

    def penalty(self) -> Tensor:
        """The roughness penalty of the whole data set, at the present smoothing parameters."""
        require_frozen(self._density)
        penalties = self._density.penalties()
        return self._density.like.new_zeros(()) if penalties is None else penalties.total().sum()

    @torch.no_grad()
    def sample(self, data: Profiles, seed: int | None = 0) -> Profiles:
        """New values for the units, times and covariates of `data`; missing ones stay missing.

        `units["component"]` holds the component that each unit was drawn from. Units that say
        nothing, such as those without counts under `level=True`, keep their values and get -1.

        Events are drawn with their times, under the data's pattern of censoring, and end visits.
        """
        return Profiles(sampled(self._density, table_of(data), np.random.default_rng(seed)))

    def _table(self, batch: Profiles | Tensor) -> Table:
        require_frozen(self._density)
        if not isinstance(batch, Tensor):
            return in_model_time(self._density, table_of(batch))
        frozen = self._density.frozen
        rows = sample_rows(frozen)
        if rows is None or batch.ndim != 2 or batch.shape[1] != len(rows):
            raise TorchmixError(
                f"A tensor of shape {tuple(batch.shape)} does not have the columns of the data "
                "that the model was initialised with. Pass Profiles."
            )
        return Table(batch, rows, pd.DataFrame(index=pd.RangeIndex(len(batch))), frozen.names)

    def get_extra_state(self) -> Tensor:
        return serial.to_bytes(saved_tree(self._density))

    def set_extra_state(self, state: Any) -> None:
        """Runs before the parameters are loaded, so an uninitialised model can load them too."""
        density = self._density
        saved = serial.from_bytes(state)
        if not saved or serial.dumps(saved) == serial.dumps(saved_tree(density)):
            return
        before = [(slot.layer, slot.name, slot.get()) for slot in density.trainable()]
        thaw_saved(density, saved)
        for layer, name, parameter in before:  # an optimiser may already hold these
            if getattr(layer, name).shape == parameter.shape:
                layer.put(name, parameter)


def _from_kmeans(
    density: MixtureDensity, table: Table, generator: np.random.Generator
) -> MixtureDensity:
    """A frozen copy in double precision, at the best of a few k-means partitions."""
    density = unfitted(density, density.like.double())
    dataset = freeze(density, replace(table, values=table.values.detach()))
    pilot = dataset_for(density, pilot_table(dataset, _PILOT_UNITS, generator))
    seeder = Seeder(density, pilot)
    seeder.check_distinct(density.n_components - density.mixing.n_noise)
    problem = Problem(density, pilot).prepare()
    start_from(problem, seeder.responsibilities(density, _TRIES, "kmeans++", generator), _TRIES)
    reached = weighted(all_log_joints(problem).logsumexp(1), seeder.weights)
    best = int(reached.sum(-1).nan_to_num(-torch.inf).argmax())
    problem.restore(value[best : best + 1] for value in problem.state())
    return density


def _positions(block: Block) -> Tensor:
    return index_like(block.unit_positions(), block.counts)


def wrap(density: MixtureDensity) -> Mixture:
    """A `Mixture` around a density that is already fitted."""
    model = Mixture.__new__(Mixture)
    Layer.__init__(model)
    model.add_module("_parts", density)
    return model
