"""Lightning's fit, validate, predict and resume, on any number of processes."""

from pathlib import Path

import lightning
import numpy as np
import torch

from tests.zoo import CASES, dataset
from torchmix.lightning import MixtureModule, ProfilesDataModule

# Method, model and batch size. Of 81 and of 9 units, batches of 4 leave the repeat all alone.
RUNS = [
    ("em", "thin plate", 4),
    ("em", "ragged slopes", None),
    ("gradient", "thin plate", None),
    ("gradient", "additive shared membership", None),
    ("gradient", "normal noise", None),
]


def results(method, name, batch_size, folder, devices):
    kind, build = CASES[name]
    data = dataset(kind)[0]
    served = ProfilesDataModule(data[:81], data[81:], batch_size)
    path = Path(folder, f"{devices}.ckpt")

    def trainer(epochs):
        return lightning.Trainer(
            accelerator="cpu",
            devices=devices,
            max_epochs=epochs,
            logger=False,
            enable_checkpointing=False,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
        )

    def reached(module):
        with torch.no_grad():
            return module.model.log_prob(data).sum().item()

    module = MixtureModule(build(), method)
    first = trainer(2)
    first.fit(module, datamodule=served)
    first.save_checkpoint(path)
    found = {"fit": reached(module), "train_loss": first.callback_metrics["train_loss"].item()}
    found |= first.validate(module, datamodule=served, verbose=False)[0]
    predicted = first.predict(module, datamodule=served)
    found["predicted"] = np.concatenate(predicted)[:, 0].tolist()

    resumed = MixtureModule(build(), method)
    trainer(3).fit(resumed, datamodule=served, ckpt_path=path)
    return found | {"resumed": reached(resumed)}
