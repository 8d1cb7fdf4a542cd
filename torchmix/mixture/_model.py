"""The model that users build."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from .._core import limits, serial
from .._core.errors import TorchmixError, whole_number
from .._core.layer import Layer
from ..components._group import Group
from ..data._profiles import Profiles, table_of
from ..data._table import Names, Table, index_like
from ..design._blocks import Block
from ..design._order import pilot_table
from ._new_data import in_model_time, possible_dataset
from ._parts import Parts
from ._reference import sample_rows, trim_samples
from ._seeding import Seeder, draw
from ._sweep import Sweep

_PILOT_UNITS, _TRIES = 10_000, 8


class Mixture(Layer):
    """A finite mixture of groups of components.

    Args:
        groups: `Gaussian`, `StudentT`, count, custom and noise groups.
        membership: A formula of unit covariates for the weights (a multinomial logit).

    `EMTrainer.fit` needs nothing more. For a loop of your own, call `initialize` first: it creates
    the parameters.
    """

    def __init__(self, *groups: Group, membership: str | None = None) -> None:
        super().__init__()
        if not all(isinstance(group, Group) for group in groups):
            raise TorchmixError(
                "A Mixture takes groups such as tm.Gaussian(3), each as an argument."
            )
        if all(group.noise for group in groups):
            raise TorchmixError("A Mixture needs at least one group that is not noise.")
        if {True, False} <= {group.discrete for group in groups}:
            raise TorchmixError(
                "Counts and continuous values cannot be mixed: their densities are not "
                "comparable. For outliers among counts, use UniformNoise."
            )
        whole_number(
            "The number of components", sum(g.n_components for g in groups), 1, limits.COMPONENTS
        )
        self._parts = Parts([group.fresh() for group in groups], membership)

    @property
    def groups(self) -> nn.ModuleList:
        return self._parts.groups

    @property
    def membership(self) -> str | None:
        return self._parts.membership

    @property
    def n_components(self) -> int:
        return self._parts.n_components

    def initialize(self, data: Profiles, seed: int | None = 0) -> Mixture:
        """Freeze knots and scalings from `data`, and start the parameters from k-means."""
        parts, generator = self._parts, np.random.default_rng(seed)
        table = table_of(data)
        with torch.no_grad():
            work = self.fresh()._parts
            work.like = parts.like.double()
            dataset = work.freeze(replace(table, values=table.values.detach()))
            pilot = work.dataset(pilot_table(dataset, _PILOT_UNITS, generator))
            seeder, sweep = Seeder(work, pilot), Sweep(work, pilot).prepare()
            seeder.check_distinct(work.n_components - work.mixing.n_noise)
            tries = seeder.responsibilities(work, _TRIES, "kmeans++", generator)
            sweep.start_from(tries, _TRIES)
            best = int(sweep.log_likelihood().nan_to_num(-torch.inf).argmax())
            sweep.restore([value[best : best + 1] for value in sweep.state()])
            parts.thaw(work.frozen_tree())
            parts.adopt(work)
            parts.settle()
        return self

    def log_prob(self, batch: Profiles | Tensor) -> Tensor:
        """[units] log-densities, differentiable by the parameters and by the values.

        A tensor stands for wide data with the columns that the model was initialised with. A unit
        with no usable value gets 0.
        """
        parts, table = self._parts, self._table(batch)
        result = parts.like.new_zeros(len(table))
        for block in parts.blocks(possible_dataset(parts, table)):
            value = parts.joint(block)[0].logsumexp(0) - block.log_jacobian
            result = result.index_copy(0, _positions(block), value)
        return result

    forward = log_prob

    def posterior(self, batch: Profiles | Tensor) -> Tensor:
        """[units, K] probabilities. A unit with no usable value gets the mixing weights."""
        parts, table = self._parts, self._table(batch)
        dataset = possible_dataset(parts, table)
        result = parts.typical_weights().expand(len(table), -1)
        for block in parts.blocks(dataset):
            result = result.index_copy(0, _positions(block), parts.joint(block)[0].softmax(0).T)
        return result

    def penalty(self) -> Tensor:
        """The roughness penalty of the whole data set, at the present smoothing parameters."""
        self._parts.require_frozen()
        terms = self._parts.roughness()
        return self._parts.like.new_zeros(()) if terms is None else (terms[0] * terms[1]).sum() / 2

    @torch.no_grad()
    def sample(self, data: Profiles, seed: int | None = 0) -> Profiles:
        """New values for the units, times and covariates of `data`; missing ones stay missing.

        `units["component"]` holds the component that each unit was drawn from. Units that say
        nothing, such as those without counts under `level=True`, keep their values and get -1.
        """
        parts, table, generator = self._parts, table_of(data), np.random.default_rng(seed)
        values, labels = np.full(table.values.numel(), np.nan), np.full(len(table), -1)
        dataset = possible_dataset(parts, in_model_time(parts, table))
        for block in parts.blocks(dataset, dense=not dataset.layout.grid):
            weights = parts.mixing.log_weights(block)[0].exp().T.expand(len(block), -1)
            chosen = draw(weights, 1, generator)[:, 0]
            draws = parts.by_value(block, [g.sample(block, generator) for g in parts.members])
            drawn = draws[chosen, torch.arange(len(block), device=chosen.device)]
            observed = block.mask.cpu().numpy() > 0
            values[block.source()[observed]] = drawn.cpu().numpy()[observed]
            labels[block.units] = chosen.cpu().numpy()
        drawn = torch.from_numpy(values).view(table.values.shape).to(table.values.device)
        if (kept := dataset.layout.uninformative) is not None:
            drawn = drawn.where(~drawn.isnan(), table.blanked(~kept).values)
        return Profiles(
            replace(
                table,
                values=drawn,
                units=table.units.assign(component=labels),
                notes=(),
                mapped=False,
            )
        )

    def _table(self, batch: Profiles | Tensor) -> Table:
        self._parts.require_frozen()
        if not isinstance(batch, Tensor):
            return in_model_time(self._parts, table_of(batch))
        frozen = self._parts.frozen
        rows = sample_rows(frozen)
        if rows is None or batch.ndim != 2 or batch.shape[1] != len(rows):
            raise TorchmixError(
                f"A tensor of shape {tuple(batch.shape)} does not have the columns of the data "
                "that the model was initialised with. Pass Profiles."
            )
        return Table(
            batch, rows, pd.DataFrame(index=pd.RangeIndex(len(batch))), Names(**frozen["names"])
        )

    def get_extra_state(self) -> Tensor:
        return serial.to_bytes(self._parts.frozen_tree())

    def set_extra_state(self, state: Any) -> None:
        """Runs before the parameters are loaded, so an uninitialised model can load them too."""
        parts, tree = self._parts, serial.from_bytes(state)
        if not tree:
            return
        trim_samples(tree[""])
        if serial.dumps(tree) == serial.dumps(parts.frozen_tree()):
            return
        before = [(slot.layer, slot.name, slot.get()) for slot in parts.trainable()]
        parts.thaw(tree)
        for layer, name, parameter in before:  # an optimiser may already hold these
            if getattr(layer, name).shape == parameter.shape:
                layer.put(name, parameter)


def _positions(block: Block) -> Tensor:
    return index_like(block.unit_positions(), block.counts)


def wrap(parts: Parts) -> Mixture:
    """A `Mixture` around parts that are already fitted."""
    model = Mixture.__new__(Mixture)
    Layer.__init__(model)
    model._parts = parts
    return model
