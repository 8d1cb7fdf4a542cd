"""Training a mixture in a Lightning `Trainer`, by EM or by gradient."""

from __future__ import annotations

import math
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from ._core.collective import ALONE
from ._core.errors import TorchmixError, number, one_of, whole_number
from .components._predictor import Phase
from .data._profiles import Profiles, table_of
from .mixture._model import Mixture
from .mixture._sweep import Sums, Sweep
from .training._distributed import ProcessGroup

__all__ = ["MixtureModule", "ProfilesDataModule"]


class ProfilesDataModule(lightning.LightningDataModule):
    """Serves `data`, and `validation` if given, in batches of units. The default is one batch."""

    def __init__(
        self, data: Profiles, validation: Profiles | None = None, batch_size: int | None = None
    ) -> None:
        super().__init__()
        table_of(data)
        self.data, self.validation = data, validation
        self.batch_size = None if batch_size is None else whole_number("batch_size", batch_size)

    def _loader(self, data: Any, shuffle: bool) -> DataLoader[Any]:
        return DataLoader(
            data, self.batch_size or len(data), shuffle=shuffle and self.batch_size is not None
        )

    def train_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.data, True)

    def val_dataloader(self) -> Any:
        return [] if self.validation is None else self._loader(self.validation, False)

    def predict_dataloader(self) -> DataLoader[Any]:
        return self._loader(self.data, False)


class MixtureModule(lightning.LightningModule):
    """Trains `model` in place, and logs `train_loss` and `val_loss`: minus the mean log-density.

    Args:
        model: A mixture. Unless it is initialised, that is done from the training data.
        method: "em" sums statistics over an epoch and then does one M-step, whatever the batch
            size. "gradient" takes an Adam step for each batch, at fixed smoothing parameters.
        learning_rate: Of Adam.
        seed: For the initialisation.
    """

    def __init__(
        self, model: Mixture, method: str = "em", learning_rate: float | None = None, seed: int = 0
    ) -> None:
        super().__init__()
        self.method = one_of("method", method, ["em", "gradient"])
        if method == "em" and learning_rate is not None:
            raise TorchmixError("learning_rate applies to method='gradient' only.")
        self.learning_rate = number(
            "learning_rate", 0.02 if learning_rate is None else learning_rate
        )
        self.model, self.seed = model, seed
        self.automatic_optimization = method == "gradient"
        self.save_hyperparameters(ignore="model")
        self._epoch: dict[str, Any] = {}  # a dict, so that the working copy is no submodule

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
        if stage == "fit" and not self.model._parts.frozen:
            self.model.initialize(self._training_data(), self.seed)

    def forward(self, batch: Profiles) -> Tensor:
        return self.model.posterior(batch)

    def configure_optimizers(self) -> Any:
        # EM steps an optimiser that has no gradients: Lightning counts steps, and so saves
        # checkpoints, only through one.
        return torch.optim.Adam(self.model.parameters(), self.learning_rate)

    def on_train_start(self) -> None:
        data = self._training_data()
        self._n_units = len(data)
        if self.method == "em":
            parts = self.model._parts.clone(self.model._parts.like.double())
            self._epoch = {
                "sweep": Sweep(parts, parts.dataset(data._table)).prepare(),
                "accepted": None,
            }

    def training_step(self, batch: Profiles, index: int) -> Tensor | None:
        if self.method == "em":
            self._accumulate(batch)
            self.optimizers().step()  # type: ignore[union-attr]
            if self.trainer.is_last_batch:
                self._maximize()
            return None
        loss = -self.model.log_prob(batch).mean()
        self.log(
            "train_loss", loss, on_step=False, on_epoch=True, batch_size=len(batch), sync_dist=True
        )
        return loss + self.model.penalty() / self._n_units

    @torch.no_grad()
    def _accumulate(self, batch: Profiles) -> None:
        sweep: Sweep = self._epoch["sweep"]
        dataset = sweep.dataset.subset(table_of(batch).units.index)
        if dataset.layout.n_units:
            blocks = list(dataset.blocks(sweep.width))
            sums = sweep(Phase(refresh=True), blocks=blocks)
            earlier: Sums | None = self._epoch.get("sums")
            self._epoch["sums"] = sums if earlier is None else earlier.add(sums)
            self._epoch["seen"] = self._epoch.get("seen", 0) + sums.log_likelihood.new_tensor(
                [len(batch), sum(float(block.log_jacobian.sum()) for block in blocks)]
            )

    @torch.no_grad()
    def _maximize(self) -> None:
        epoch, collective = self._epoch, ProcessGroup() if self.trainer.world_size > 1 else ALONE
        sweep, sums = epoch["sweep"], epoch.pop("sums")
        *tensors, seen = collective.sum([*sums.tensors(), epoch.pop("seen")])
        sums, tried, terms = sums.with_tensors(tensors), sweep.state(), sweep.parts.roughness()
        reached = float(sums.log_likelihood)
        self.log(
            "train_loss",
            (float(seen[1]) - reached) / float(seen[0]),
            on_step=False,
            on_epoch=True,
            batch_size=1,
        )
        gain = math.inf
        if epoch["accepted"] is not None and not sweep.monotone:
            gain = (
                reached
                - epoch["reached"]
                - (
                    0
                    if terms is None
                    else float((terms[0] * (terms[1] - epoch["roughness"])).sum()) / 2
                )
            )
        if gain >= -1e-9 * abs(reached):
            epoch.update(accepted=tried, reached=reached, roughness=terms and terms[1])
            sweep.maximize(sums, Phase(refresh=True))
        else:
            sweep.restore(sweep.halfway(epoch["accepted"], tried))
        state = sweep.parts.state_dict()
        for name, tensor in self.model._parts.state_dict().items():
            tensor.copy_(state[name])

    def validation_step(self, batch: Profiles, index: int) -> None:
        self.log(
            "val_loss", -self.model.log_prob(batch).mean(), batch_size=len(batch), sync_dist=True
        )
