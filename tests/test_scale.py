"""Devices, memory maps, mini-batches, checkpoints and interruptions."""

import subprocess
import sys

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import torchmix as tm
from torchmix import means
from torchmix.training._ladder import Ladder
from torchmix.training._search import Search

from .zoo import CASES, dataset, fit_case, fitted

GENES = tm.simulate.time_course(400, sd=1.4)
MODEL = tm.Mixture(tm.Gaussian(6, means.ThinPlate(8)))


class HostReads(TorchFunctionMode):
    """Counts the calls that make a GPU wait for its queue."""

    NAMES = frozenset(
        [
            "item",
            "tolist",
            "cpu",
            "__bool__",
            "__float__",
            "__int__",
            "__index__",
            "nonzero",
            "unique",
            "masked_select",
            "linalg_cholesky",
            "linalg_solve",
            "linalg_inv",
        ]
    )

    def __init__(self):
        super().__init__()
        self.count = 0

    def __torch_function__(self, function, types, args=(), kwargs=None):
        name = getattr(function, "__name__", "")
        keys = args[1] if name in ("__getitem__", "__setitem__") else ()
        masked = any(
            getattr(key, "dtype", None) is torch.bool
            for key in (keys if isinstance(keys, tuple) else [keys])
        )
        self.count += name in self.NAMES or masked
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("name", CASES)
def test_an_iteration_reads_from_the_device_once(name):
    counts = []
    with HostReads() as reads:
        fit_case(
            name,
            tol=0,
            max_iter=10,
            accelerate=True,
            callbacks=[lambda _: counts.append(reads.count)],
        )
    assert np.diff(counts).tolist() == [1] * 9


@pytest.mark.cuda
@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
@pytest.mark.parametrize("name", CASES)
def test_cuda_agrees_with_the_cpu(name):
    expected, found = fitted(name), fit_case(name, device="cuda")
    assert all(parameter.is_cuda for parameter in found.model.parameters())
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-7)
    np.testing.assert_allclose(
        found.parameters()["std_error"], expected.parameters()["std_error"], rtol=1e-2
    )


def test_auto_takes_the_device_that_is_there():
    assert (
        next(fit_case("spherical", device="auto").model.parameters()).is_cuda
        == torch.cuda.is_available()
    )


@pytest.mark.parametrize(
    "name",
    [
        "thin plate",
        "common correlation holes",
        "student",
        "uniform noise",
        "poisson",
        "ragged slopes",
    ],
)
def test_float32_is_close_or_says_that_it_was_not_used(name):
    single, double = fit_case(name, dtype="float32"), fitted(name)
    assert single.converged
    assert single.log_likelihood == pytest.approx(double.log_likelihood, abs=0.02)
    assert any("ran in float64" in note for note in single.warnings) == (
        name in ("poisson", "ragged slopes")
    )


def test_a_memory_map_is_streamed_to_the_same_result(tmp_path):
    np.save(tmp_path / "values.npy", GENES.values.numpy())
    values = np.load(tmp_path / "values.npy", mmap_mode="r")
    mapped = tm.Profiles.from_matrix(values, time=GENES.times)
    assert mapped.values.data_ptr() == values.ctypes.data
    trainer = tm.EMTrainer(seed=0, starts=4)
    assert trainer.fit(MODEL, mapped).log_likelihood == pytest.approx(
        trainer.fit(MODEL, GENES).log_likelihood
    )


def test_large_probability_tables_wait_until_asked_for(monkeypatch):
    monkeypatch.setattr("torchmix.results._scores._PROBABILITIES_KEPT", 10)
    fit = fit_case("spherical")
    assert fit._scores.probabilities is None
    assert fit.probabilities.to_numpy() == pytest.approx(
        fitted("spherical").probabilities.to_numpy()
    )


@pytest.mark.parametrize("ragged", [False, True])
def test_mini_batches_alone_come_close_to_the_optimum(ragged):
    data = tm.simulate.patients(1500, 2) if ragged else tm.simulate.time_course(4000, sd=1.2)
    model = (
        tm.Mixture(tm.Gaussian(2, means.Polynomial(1), random=tm.RandomEffects("1 + time")))
        if ragged
        else MODEL
    )
    truth = data.units["component"]
    init = truth.where(np.arange(len(data)) % 3 > 0, 0)
    start, stepwise, full = (
        tm.EMTrainer(seed=0, **options).fit(model, data, init).log_likelihood
        for options in ({"max_iter": 0}, {"max_iter": 0, "batch_size": 200, "epochs": 6}, {})
    )
    assert full - stepwise < 0.2 * (full - start)


def test_callbacks_see_each_iteration_and_can_stop_the_fit():
    seen = []
    fit = tm.EMTrainer(callbacks=[seen.append, lambda event: event.number == 4]).fit(
        MODEL, GENES, GENES.units["component"]
    )
    assert (fit.stop_reason, fit.converged) == ("callback", False)
    assert [event.log_likelihood for event in seen] == pytest.approx(
        fit.history["log_likelihood"].tolist()
    )
    assert seen[1].model().log_prob(GENES).sum().item() == pytest.approx(seen[1].log_likelihood)


KILLED = """
import os, signal, sys
from tests.test_scale import CASES, dataset, tm
kill = lambda event: event.number == 7 and os.kill(os.getpid(), signal.SIGKILL)
kind, build = CASES[sys.argv[2]]
trainer = tm.EMTrainer(starts=1, seed=3, checkpoint=sys.argv[1], checkpoint_every=3, callbacks=kill)
trainer.fit(build(), dataset(kind)[0])
"""


def test_a_killed_fit_resumes_to_the_same_result(tmp_path, request):
    name, path, numbers = "ragged car1 penalised", tmp_path / "checkpoint", []
    assert (
        subprocess.run(
            [sys.executable, "-c", KILLED, path, name], cwd=request.config.rootpath
        ).returncode
        == -9
    )
    model, data = CASES[name][1](), dataset(CASES[name][0])[0]
    resumed = tm.EMTrainer(
        starts=1, seed=3, checkpoint=path, callbacks=[lambda e: numbers.append(e.number)]
    ).fit(model, data)
    straight = tm.EMTrainer(starts=1, seed=3).fit(model, data)
    assert numbers[0] == 6
    assert resumed.history.to_numpy() == pytest.approx(straight.history.to_numpy(), rel=1e-12)
    with pytest.raises(tm.TorchmixError, match="belongs to other data"):
        tm.EMTrainer(starts=1, seed=3, checkpoint=path).fit(model, data[:80])


@pytest.mark.parametrize("column", ["arm", "age"])
def test_a_checkpoint_knows_its_covariates(column, tmp_path):
    frame = dataset("ragged")[0].to_frame()
    model = tm.Mixture(tm.Gaussian(2, means.Linear("time + arm")), membership="age")
    trainer = tm.EMTrainer(starts=1, checkpoint=tmp_path / "checkpoint", checkpoint_every=1)

    def fit(frame):
        trainer.fit(model, tm.Profiles.from_long(frame, unit="unit", time="time", value="value"))

    fit(frame)
    fit(frame.assign(unused=1))
    by_unit = frame.groupby("unit")[column].first()
    with pytest.raises(tm.TorchmixError, match="belongs to other data"):
        fit(frame.assign(**{column: np.roll(by_unit, 1)[frame["unit"]]}))


def interrupt(*_, **__):
    raise KeyboardInterrupt


def test_ctrl_c_keeps_the_best_fit_so_far(monkeypatch):
    trainer = tm.EMTrainer(callbacks=[lambda event: event.number == 3 and interrupt()])
    with pytest.warns(tm.TorchmixWarning, match="interrupted"):
        fit = trainer.fit(MODEL, GENES, GENES.units["component"])
    assert (fit.stop_reason, len(fit.history)) == ("interrupted", 3)
    assert fit.log_likelihood == pytest.approx(fit.history["log_likelihood"].iloc[-1])

    monkeypatch.setattr(Search, "improve", interrupt)
    assert tm.EMTrainer(seed=0).fit(MODEL, GENES).log_likelihood > fit.log_likelihood - 5
    monkeypatch.setattr(Ladder, "improve", interrupt)
    with pytest.warns(tm.TorchmixWarning, match="selection was interrupted"):
        selection = tm.select(MODEL, GENES, components=[3, 4])
    assert [fit.stop_reason for fit in selection.fits.values()] == ["interrupted"] * 2
