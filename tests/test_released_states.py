"""State dicts and checkpoints that the first release wrote."""

import json
import shutil
from pathlib import Path

import lightning
import pytest
import safetensors.torch

import torchmix as tm
from torchmix.lightning import MixtureModule, ProfilesDataModule

from .zoo import CASES, dataset

FOLDER = Path(__file__).parent / "fixtures" / "release_1"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())


def case(name, ending):
    kind, build = CASES[name]
    return build(), dataset(kind)[0], FOLDER / f"{name.replace(' ', '_')}.{ending}"


@pytest.mark.parametrize("name", EXPECTED["state_dict"])
@pytest.mark.parametrize("initialized", [False, True])
def test_state_dicts_load(name, initialized):
    model, data, path = case(name, "state_dict")
    state = safetensors.torch.load_file(path)
    (model.initialize(data) if initialized else model).load_state_dict(state)
    assert model.log_prob(data).sum().item() == pytest.approx(EXPECTED["state_dict"][name])
    assert set(model.state_dict()) == set(state)


@pytest.mark.parametrize("name", EXPECTED["lightning"])
def test_lightning_checkpoints_load_and_resume(name):
    model, data, path = case(name, "ckpt")
    module = MixtureModule.load_from_checkpoint(path, model=model)
    assert module.model.log_prob(data).sum().item() == pytest.approx(EXPECTED["lightning"][name])
    resumed = MixtureModule(case(name, "ckpt")[0], module.method)
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    trainer = lightning.Trainer(accelerator="cpu", max_epochs=6, **quiet)
    trainer.fit(resumed, datamodule=ProfilesDataModule(data), ckpt_path=path)
    assert trainer.global_step == 6
    assert resumed.model.log_prob(data).sum().item() > EXPECTED["lightning"][name] - 0.01


@pytest.mark.parametrize("name", EXPECTED["em"])
def test_em_checkpoints_resume_to_the_same_result(name, tmp_path):
    model, data, path = case(name, "checkpoint")
    options = {"starts": 1, "seed": 3, "checkpoint": shutil.copy(path, tmp_path / "checkpoint")}
    with pytest.raises(tm.TorchmixError, match="belongs to other data"):
        tm.EMTrainer(**options).fit(model, data[:80])
    # The first resume rewrites the file, and the second reads that.
    stopped = tm.EMTrainer(**options, checkpoint_every=1, callbacks=lambda event: True)
    assert len(stopped.fit(model, data).history) == 3
    found = tm.EMTrainer(**options).fit(model, data).history["log_likelihood"].tolist()
    expected = EXPECTED["em"][name]
    # These took Newton steps then, and take scoring steps now, from the stored candidate on.
    same = 3 if name in ("ragged car1 penalised", "student ragged") else 6
    assert found[:same] == pytest.approx(expected[:same], rel=1e-9)
    assert found[-1] == pytest.approx(expected[-1], abs=1e-3)
