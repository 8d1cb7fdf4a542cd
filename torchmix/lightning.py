"""Training a mixture in a Lightning `Trainer`, by EM or by gradient."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import lightning
import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ._core.collective import ALONE, Collective
from ._core.errors import TorchmixError, number, one_of, warn, whole_number
from ._model import Mixture
from .data._profiles import Profiles, table_of
from .data._weights import raw_weights
from .design._blocks import Block
from .design._dataset import Dataset
from .em._e_step import Expectations, e_step
from .em._hem import update
from .em._posterior import weighted
from .em._problem import Problem
from .em._safeguard import Safeguard
from .fitting._batches import Share, share_of
from .fitting._distributed import ProcessGroup
from .mixture._copies import clone
from .mixture._density import MixtureDensity
from .mixture._encoding import dataset_for, unit_weights
from .solvers._base import Phase

__all__ = ["MixtureModule", "ProfilesDataModule"]


class ProfilesDataModule(lightning.LightningDataModule):
    """Serves `data`, and `validation` if given, in batches of units. The default is one batch.

    Example:
        >>> import torchmix as tm
        >>> from torchmix.lightning import ProfilesDataModule
        >>> data = tm.Profiles.from_matrix([[0, 1], [1, 0], [1, 2], [8, 9], [9, 8], [9, 10]])
        >>> loader = ProfilesDataModule(data, batch_size=4).train_dataloader()
        >>> [len(batch) for batch in loader]
        [4, 2]
    """

    def __init__(
        self, data: Profiles, validation: Profiles | None = None, batch_size: int | None = None
    ) -> None:
        super().__init__()
        table_of(data)
        self.data = data
        self.validation = validation
        self.batch_size = None if batch_size is None else whole_number("batch_size", batch_size)

    def _loader(self, data: Any, shuffle: bool) -> DataLoader[Any]:
        shuffle = shuffle and self.batch_size is not None
        return DataLoader(data, batch_size=self.batch_size or len(data), shuffle=shuffle)

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.data, True)

    def val_dataloader(self) -> Any:
        return [] if self.validation is None else self._loader(self.validation, False)

    def predict_dataloader(self) -> DataLoader[Any]:
        if self.trainer is not None and len(self.data) < self.trainer.world_size:
            raise TorchmixError("There are more processes than units to predict. Use fewer.")
        return self._loader(self.data, False)


def _total_weight(density: MixtureDensity, data: Profiles) -> float:
    weights = unit_weights(density, data._table)
    return len(data) if weights is None else float(weights.sum())


def _relative_weights(density: MixtureDensity, batch: Profiles) -> np.ndarray | None:
    """Over the mean of the training data's, so that a loss is a mean for either kind."""
    weights = raw_weights(batch._table)
    fitted = density.frozen.weighting
    return None if weights is None else weights / (fitted.mean if fitted else weights.mean())


@dataclass
class _EpochwiseEM:
    """An E-step spread over an epoch's batches, on a working copy in double precision."""

    problem: Problem
    safeguard: Safeguard
    expectations: Expectations | None = None
    n_units: float = 0
    log_jacobian: float = 0.0

    @torch.no_grad()
    def add(self, batch: Profiles) -> None:
        dataset = self.problem.dataset.subset(table_of(batch).units.index)
        self.n_units += _total_weight(self.problem.density, batch)
        if not dataset.layout.n_units:
            return
        own, log_jacobian = dataset.retrying(lambda: self._over(dataset))
        self.expectations = own if self.expectations is None else self.expectations.add(own)
        self.log_jacobian += log_jacobian

    def _over(self, dataset: Dataset) -> tuple[Expectations, float]:
        """With the sum of the log-Jacobians. Only one block is held at a time."""
        log_jacobians = []

        def blocks() -> Iterator[Block]:
            for block in dataset.blocks(self.problem.width):
                log_jacobians.append(weighted(block.log_jacobian, block.weights).sum())
                yield block

        return e_step(self.problem, Phase(refresh=True), blocks=blocks()), float(sum(log_jacobians))

    def finish(self, collective: Collective) -> float:
        """The H- and M-step. Returns minus the mean log-density before them."""
        own = self.expectations
        assert own is not None
        seen = own.log_likelihood.new_tensor([self.n_units, self.log_jacobian])
        *tensors, (n_units, log_jacobian) = collective.sum([*own.tensors(), seen])
        total = own.with_tensors(tensors)
        self.safeguard.check(self.problem, update(self.problem, total), relative_slack=1e-9)
        self.expectations = None
        self.n_units = 0
        self.log_jacobian = 0.0
        return float((log_jacobian - total.log_likelihood) / n_units)


class MixtureModule(lightning.LightningModule):
    """Trains `model` in place, and logs `train_loss` and `val_loss`: minus the mean log-density.

    Over n units, that is -(1 / n) Σ_i log Σ_k π_ik f_k(y_i).

    Args:
        model: A mixture. Unless it is initialised, that is done from the training data.
        method: "em" sums statistics over an epoch and then does one M-step, whatever the batch
            size. "gradient" takes an Adam step for each batch, at fixed smoothing parameters.
        learning_rate: Of Adam.
        seed: For the initialisation.

    Example:
        >>> import torchmix as tm
        >>> from lightning import Trainer
        >>> from torchmix.lightning import MixtureModule, ProfilesDataModule
        >>> data = tm.Profiles.from_matrix([[0, 1], [1, 0], [1, 2], [8, 9], [9, 8], [9, 10]])
        >>> module = MixtureModule(tm.Mixture(tm.Gaussian(2)))
        >>> trainer = Trainer(max_epochs=2, accelerator="cpu", barebones=True)
        >>> trainer.fit(module, ProfilesDataModule(data))
        >>> module(data).shape  # the probabilities
        torch.Size([6, 2])
    """

    def __init__(
        self, model: Mixture, method: str = "em", learning_rate: float | None = None, seed: int = 0
    ) -> None:
        super().__init__()
        self.method = one_of("method", method, ["em", "gradient"])
        if method == "em" and learning_rate is not None:
            raise TorchmixError("learning_rate applies to method='gradient' only.")
        rate = 0.02 if learning_rate is None else learning_rate
        self.learning_rate = number("learning_rate", rate)
        self.model = model
        self.seed = seed
        self.automatic_optimization = method == "gradient"
        self.save_hyperparameters(ignore="model")

    def _training_data(self) -> Profiles:
        data = getattr(self.trainer.datamodule, "data", None)  # type: ignore[attr-defined]
        if data is None:
            data = getattr(self.trainer.train_dataloader, "dataset", None)
        if not isinstance(data, Profiles):
            raise TorchmixError(
                "Train with a ProfilesDataModule, or initialise the model and pass a "
                "DataLoader of Profiles."
            )
        return data

    def setup(self, stage: str) -> None:
        in_double = self.method == "em" or self.model._density.like.dtype == torch.float64
        if in_double and self.trainer.strategy.root_device.type == "mps":
            raise TorchmixError(
                "Lightning chose Apple's MPS device, which has no float64. "
                "Give Trainer(accelerator='cpu')."
            )
        if stage == "fit" and self.model._density.frozen is None:
            self.model.initialize(self._training_data(), self.seed)

    def forward(self, batch: Profiles) -> Tensor:
        return self.model.posterior(batch)

    def configure_optimizers(self) -> Any:
        # EM steps an optimiser that has no gradients: Lightning counts steps, and so saves
        # checkpoints, only through one.
        return torch.optim.Adam(self.model.parameters(), self.learning_rate)

    def on_train_start(self) -> None:
        data = self._training_data()
        self._n_units = _total_weight(self.model._density, data)
        if self.method == "em":
            density = clone(self.model._density, self.model._density.like.double())
            problem = Problem(density, dataset_for(density, data._table)).prepare()
            self._em = _EpochwiseEM(problem, Safeguard.at(problem))
            self._whole_epoch = False
            if self.trainer.num_training_batches < len(self.trainer.train_dataloader or ()):
                warn("With limit_train_batches, each M-step sees only a part of the units.")

    def training_step(self, batch: Profiles, index: int) -> Tensor | None:
        share = share_of(self.trainer.train_dataloader, index, len(batch))
        if self.method == "em":
            # An epoch that was resumed part-way lacks the statistics of its first batches.
            self._whole_epoch |= index == 0
            if share.own and self._whole_epoch:
                self._em.add(batch[: share.own])
            self.optimizers().step()  # type: ignore[union-attr]
            if self.trainer.is_last_batch and self._whole_epoch:
                self._maximize()
            return None
        loss = self._logged_loss("train_loss", batch, share) + self.model.penalty() / self._n_units
        return loss + self._zero_of_parameters()

    def _zero_of_parameters(self) -> Tensor:
        """Gives every parameter a gradient, which DDP and a batch without values would lack."""
        return torch.cat([each.flatten()[:0] for each in self.model.parameters()]).sum()

    def _logged_loss(self, name: str, batch: Profiles, share: Share) -> Tensor:
        """Its average over the processes is the mean over their units."""
        log_probs = self.model.log_prob(batch)
        if (weights := _relative_weights(self.model._density, batch)) is not None:
            log_probs = log_probs * log_probs.new_tensor(weights)
        loss = -log_probs[: share.own].sum() / share.average
        # Lightning averages the batch sizes too, as whole numbers, so all must give the same.
        count = round(share.average * self.trainer.world_size)
        self.log(name, loss, on_step=False, on_epoch=True, batch_size=count, sync_dist=True)
        return loss

    @torch.no_grad()
    def _maximize(self) -> None:
        loss = self._em.finish(ProcessGroup() if self.trainer.world_size > 1 else ALONE)
        self.log("train_loss", loss, on_step=False, on_epoch=True, batch_size=1)
        state = self._em.problem.density.state_dict()
        for name, tensor in self.model._density.state_dict().items():
            tensor.copy_(state[name])

    def validation_step(self, batch: Profiles, index: int, dataloader_idx: int = 0) -> None:
        loaders = self.trainer.val_dataloaders
        loader = loaders[dataloader_idx] if isinstance(loaders, (list, tuple)) else loaders
        self._logged_loss("val_loss", batch, share_of(loader, index, len(batch)))
