"""Plain PyTorch, Lightning and scikit-learn."""

import copy
import pickle
import subprocess
import sys
from types import SimpleNamespace

import lightning
import numpy as np
import pandas as pd
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from sklearn.base import clone
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch.utils.data import DataLoader, DistributedSampler

import torchmix as tm
from torchmix.fitting._batches import share_of
from torchmix.lightning import MixtureModule, ProfilesDataModule
from torchmix.sklearn import MixtureEstimator

from .zoo import CASES, dataset, fitted


def test_importing_and_fitting_load_no_heavy_framework():
    script = """
import sys, torchmix as tm
tm.EMTrainer(starts=2).fit(tm.Mixture(tm.Gaussian(2)), tm.simulate.time_course(50))
print([name for name in ("lightning", "hydra", "matplotlib", "sklearn") if name in sys.modules])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize(
    "name", ["thin plate", "additive shared membership", "normal noise", "VVE", "custom mean"]
)
def test_a_model_behaves_as_a_module(name):
    data, build = dataset(CASES[name][0])[0], CASES[name][1]
    model = build().initialize(data, seed=0)
    expected = model.log_prob(data)
    for other in (build(), build().initialize(data[:70], seed=1)):
        other.load_state_dict(model.state_dict())
        assert torch.equal(other.log_prob(data), expected)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert torch.equal(twin.log_prob(data), expected)
        single = twin.to(torch.float32).log_prob(data)
        assert single.dtype == torch.float32
        assert torch.allclose(single.double(), expected, atol=1e-2)
    assert torch.allclose(model.log_prob(data[[5, 2]]), expected[[5, 2]])
    assert model.log_prob(data).dtype == torch.float64


def test_a_model_without_parameters_says_so():
    with pytest.raises(tm.TorchmixError, match="initialize"):
        tm.Mixture(tm.Gaussian(2)).log_prob(dataset("grid")[0])


@pytest.mark.parametrize("name", ["spherical", "common correlation holes"])
def test_the_density_is_differentiable_by_the_values(name):
    model = fitted(name).model
    assert torch.autograd.gradcheck(
        model.log_prob, dataset("grid")[0].values[:3].clone().requires_grad_()
    )


def test_training_the_returned_model_leaves_the_fit_alone():
    fit = tm.EMTrainer(seed=0, starts=2).fit(CASES["spherical"][1](), dataset("grid")[0])
    before = fit.curves()
    for parameter in fit.model.parameters():
        parameter.data += 1
    assert fit.curves().equals(before)


def trainer(tmp_path, **options):
    return lightning.Trainer(
        accelerator="cpu",
        logger=CSVLogger(tmp_path),
        enable_progress_bar=False,
        enable_model_summary=False,
        log_every_n_steps=1,
        **options,
    )


@pytest.mark.parametrize(("name", "batch_size"), [("p-spline holes", 32), ("ragged slopes", None)])
def test_em_in_a_lightning_trainer(name, batch_size, tmp_path):
    data, build = dataset(CASES[name][0])[0], CASES[name][1]
    module, checkpoints = MixtureModule(build()), ModelCheckpoint(tmp_path, monitor="val_loss")
    run = trainer(
        tmp_path,
        max_epochs=200,
        callbacks=[checkpoints, EarlyStopping("train_loss", 1e-6, patience=4)],
    )
    run.fit(module, datamodule=ProfilesDataModule(data, data, batch_size))
    assert run.current_epoch < 200
    start = build().initialize(data).posterior(data)
    expected = tm.EMTrainer().fit(build(), data, start).log_likelihood
    assert module.model.log_prob(data).sum().item() == pytest.approx(expected, abs=0.02)
    logged = pd.read_csv(f"{run.logger.log_dir}/metrics.csv")["train_loss"].dropna()
    assert logged.iloc[-1] == pytest.approx(-expected / len(data), abs=1e-3)
    restored = MixtureModule.load_from_checkpoint(checkpoints.best_model_path, model=build())
    assert -restored.model.log_prob(data).mean().item() == pytest.approx(
        checkpoints.best_model_score.item(), rel=1e-5
    )


def test_em_resumed_within_an_epoch_takes_no_step_on_a_part_of_the_data(tmp_path):
    data, build = tm.simulate.time_course(101), lambda: tm.Mixture(tm.Gaussian(3))
    served = ProfilesDataModule(data, batch_size=10)
    saver = ModelCheckpoint(tmp_path, every_n_train_steps=31)
    whole, resumed = MixtureModule(build()), MixtureModule(build())
    trainer(tmp_path, max_epochs=3, callbacks=[saver]).fit(whole, served)
    trainer(tmp_path, max_epochs=4).fit(resumed, served, ckpt_path=saver.best_model_path)
    torch.testing.assert_close(resumed.model.log_prob(data), whole.model.log_prob(data))


def test_em_on_a_part_of_the_batches_warns(tmp_path):
    served = ProfilesDataModule(tm.simulate.time_course(100), batch_size=30)
    with pytest.warns(tm.TorchmixWarning, match="part of the units"):
        trainer(tmp_path, max_epochs=1, limit_train_batches=2).fit(
            MixtureModule(tm.Mixture(tm.Gaussian(2))), served
        )


@pytest.mark.parametrize("method", ["em", "gradient"])
def test_a_batch_without_values_and_two_validation_sets(method, tmp_path):
    values = np.random.default_rng(0).normal(size=(12, 3))
    values[5] = np.nan
    data = tm.Profiles.from_matrix(values)
    model = tm.Mixture(tm.Gaussian(2)).initialize(data)
    before = -model.log_prob(data).mean().item()
    run = trainer(tmp_path, max_epochs=1)
    module = MixtureModule(model, method, None if method == "em" else 1e-9)
    sets = [DataLoader(data, batch_size=5), DataLoader(data[:4], batch_size=4)]
    run.fit(module, DataLoader(data, batch_size=1), sets)
    logged = {name: value.item() for name, value in run.callback_metrics.items()}
    assert logged["train_loss"] == pytest.approx(before, rel=1e-5)
    after = -model.log_prob(data[:4]).mean().item()
    assert logged["val_loss/dataloader_idx_1"] == pytest.approx(after, rel=1e-5)


def test_gradient_training_in_a_lightning_trainer(tmp_path):
    data, model = dataset("ragged")[0], CASES["ragged slopes"][1]()
    before = model.initialize(data).log_prob(data).sum().item()
    trainer(tmp_path, max_epochs=40, enable_checkpointing=False).fit(
        MixtureModule(model, "gradient", 0.01), datamodule=ProfilesDataModule(data, batch_size=45)
    )
    assert (
        before
        < model.log_prob(data).sum().item()
        == pytest.approx(fitted("ragged slopes").log_likelihood, abs=1)
    )


@pytest.mark.parametrize("batch_size", [None, 32])
def test_a_lightning_trainer_predicts_the_probabilities(batch_size, tmp_path):
    fit = fitted("spherical")
    served = ProfilesDataModule(fit.data, batch_size=batch_size)
    found = trainer(tmp_path).predict(MixtureModule(fit.model), datamodule=served)
    assert torch.cat(found).numpy() == pytest.approx(fit.probabilities.to_numpy())


@pytest.mark.parametrize("drop_last", [False, True])
@pytest.mark.parametrize("count", [2, 12, 13, 16, 17])
def test_the_processes_shares_count_no_unit_twice(count, drop_last):
    counted, served, total = [], set(), 0
    for rank in range(3):
        sampler = DistributedSampler(range(count), 3, rank)
        loader = DataLoader(range(count), batch_size=2, sampler=sampler, drop_last=drop_last)
        for index, batch in enumerate(loader):
            share = share_of(loader, index, len(batch))
            counted += batch[: share.own].tolist()
            served |= set(batch.tolist())
            total += share.average
    assert sorted(counted) == sorted(served)
    assert total == pytest.approx(len(served))


def test_a_device_without_float64_is_refused_with_the_remedy():
    module = MixtureModule(CASES["spherical"][1]())
    module.trainer = lightning.Trainer(accelerator="cpu", barebones=True)
    module.trainer.strategy._root_device = torch.device("mps")
    with pytest.raises(tm.TorchmixError, match="accelerator='cpu'"):
        module.setup("fit")


def test_more_processes_than_units_to_predict_are_refused():
    served = ProfilesDataModule(dataset("grid")[0][:1])
    served.trainer = SimpleNamespace(world_size=2)
    with pytest.raises(tm.TorchmixError, match="more processes than units"):
        served.predict_dataloader()


def test_the_estimator_in_scikit_learn():
    data = tm.simulate.time_course(240)
    values = data.values.numpy()
    estimator = MixtureEstimator(
        mean=tm.means.BSpline(8), time=data.times, trainer=tm.EMTrainer(starts=8), random_state=0
    )
    search = GridSearchCV(
        make_pipeline(StandardScaler(), clone(estimator)),
        {"mixtureestimator__n_components": [2, 6]},
        cv=2,
    ).fit(values)
    assert adjusted_rand_score(data.units["component"], search.predict(values)) > 0.95

    alone = clone(estimator).set_params(n_components=6, noise="uniform").fit(values)
    assert alone.predict_proba(values).argmax(1).tolist() == alone.labels_.tolist()
    assert (alone.bic(values), alone.aic(values)) == pytest.approx((alone.fit_.bic, alone.fit_.aic))
    assert alone.score(values) * 240 == pytest.approx(alone.fit_.log_likelihood)
    with pytest.raises(ValueError, match="features"):
        alone.predict(np.zeros((2, 3)))
