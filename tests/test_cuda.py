"""The CUDA path, on a simulated device."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch

import torchmix as tm
from torchmix import covariances, means
from torchmix.covariances._floors import floor_matrix
from torchmix.design import _memory
from torchmix.design._blocks import Block
from torchmix.design._dataset import Dataset
from torchmix.fitting import _distributed
from torchmix.fitting._bar import Bar
from torchmix.fitting._estimation import Estimation

from .simulated_cuda import SimulatedCuda
from .zoo import CASES, MODULES, dataset

MIB = 2**20
# Not the current device, so that a bare "cuda" is a misplacement too.
DEVICE = torch.device("cuda:1")
BRIEF = {"tol": 0, "max_iter": 2}
FLOORED_MATRICES = covariances.Full, covariances.CommonCorrelation
PLAIN = {"family": "gaussian", "transform": "none", "dependence": "independent"}
LINE = means.Polynomial(1)
SLOPES = tm.Gaussian(2, means.Polynomial(3), random=tm.RandomEffects("1 + time"))


def on_both(work):
    """What `work(device)` returns on the CPU, and on the simulated device."""
    expected = work("cpu")
    with SimulatedCuda():
        return expected, work(DEVICE)


def has_matrix(model):
    return isinstance(model.groups[0].covariance, (*FLOORED_MATRICES, covariances.Eigen))


def small_case(name):
    """Standard errors take a backward pass for each covariance, so those get fewer columns."""
    kind, build = CASES[name]
    data, labels = dataset(kind)
    model = build()
    if data.samples is not None and has_matrix(model):
        columns = [0, 2, 4, 6]
        data = tm.Profiles.from_matrix(data.values[:, columns], time=data.times[columns])
    return model, data, labels


def all_results(fit, name, path):
    """Flat, from each kind of thing that a fit does on its device."""
    found = [
        [fit.log_likelihood, fit.bic],
        fit.predict(fit.data[:9]).probabilities,
        fit.information().observed,
        fit.impute(fit.data[:9]).values,
        tm.load(fit.save(path), modules=[MODULES[name]()] if name in MODULES else []).curves(),
    ]
    return np.concatenate([np.ravel(each) for each in found])


@pytest.fixture
def planned(monkeypatch):
    """The elements that were allowed for, of each block that is served on the device."""
    elements = [0]
    serve = Dataset._serve

    def serving(self, *arguments):
        for block in serve(self, *arguments):
            elements.append(self._latest.elements)
            yield block

    monkeypatch.setattr(Dataset, "_serve", serving)
    return elements


@pytest.mark.parametrize("name", CASES)
def test_every_model_runs_on_the_device(name, planned, tmp_path):
    model, data, labels = small_case(name)
    expected = all_results(tm.EMTrainer(**BRIEF).fit(model, data, labels), name, tmp_path / "cpu")
    apart_from_blocks = MIB // 2 if name == "sinusoid" else MIB // 16  # it scans frequencies
    seen = []
    with SimulatedCuda() as gpu:

        def watch(_):
            seen.append([gpu.reads, gpu.operations["_linalg_eigh"], gpu.uploaded])

        fit = tm.EMTrainer(device=DEVICE, callbacks=watch, **BRIEF).fit(model, data, labels)
        fit.information()
        assert gpu.peak <= _memory._BYTES_PER_ELEMENT * max(planned) + apart_from_blocks
        found = all_results(fit, name, tmp_path / "cuda")
        tensors = [*fit.model.parameters(), *fit.model.buffers()]
        assert {tensor.device for tensor in tensors} == {DEVICE}
        assert fit.model.sample(data[:9]).values.is_cpu
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
    reads, eigenproblems, uploaded = np.diff(seen, axis=0)[0]
    # One read decides the iteration, and one whether a full matrix is above its floors. A
    # transform's step rescales the matrix, and asks again.
    floored = isinstance(model.groups[0].covariance, FLOORED_MATRICES)
    assert reads - eigenproblems == 1 + floored * (2 if name.startswith("box-cox") else 1)
    assert uploaded < 8 * len(data)


@pytest.mark.parametrize("name", ["uniform noise", "ragged slopes", "poisson levels"])
def test_the_search_runs_on_the_device(name):
    model, data, _ = small_case(name)

    def search(device):
        options = {"seed": 0, "starts": 4, "moves": 1, "tol": 1e-2, "max_iter": 30}
        return tm.EMTrainer(device=device, **options).fit(model, data).log_likelihood

    expected, found = on_both(search)
    assert found == pytest.approx(expected)


def test_selection_standard_errors_and_the_report_run_on_the_device(tmp_path):
    model, data, _ = small_case("thin plate")

    def run(device):
        trainer = tm.EMTrainer(seed=0, starts=4, tol=1e-4, device=device)
        selection = tm.select(model, data, components=[1, 2], trainer=trainer)
        fit = selection.best
        if device == DEVICE:
            fit.report(tmp_path / "report.html", selection)
        return [*selection.table["bic"], *fit.parameters()["std_error"], *fit.bands()["std_error"]]

    expected, found = on_both(run)
    assert found == pytest.approx(expected)


def test_an_analysis_and_its_checks_run_on_the_device():
    data = dataset("holes")[0]

    def run(device):
        trainer = tm.EMTrainer(seed=0, starts=2, tol=1e-4, device=device)
        analysis = tm.analyze(data, components=2, trainer=trainer, **PLAIN)
        assert next(analysis.best.model.parameters()).device == torch.device(device)
        return analysis.best.n_components, analysis.best.bic, *analysis.best.check()["figure"]

    expected, found = on_both(run)
    assert found == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("owner", "name", "faulty", "message"),
    [
        (Block, "scaled", lambda block: block.raw, "same device"),
        (torch.Tensor, "cpu", lambda tensor: tensor, "can't convert cuda:1"),
    ],
    ids=["no move to the device", "no move back"],
)
def test_the_device_catches_a_missing_move(owner, name, faulty, message):
    with (
        SimulatedCuda(),
        mock.patch.object(owner, name, faulty),
        pytest.raises((RuntimeError, TypeError), match=message),
    ):
        tm.EMTrainer(device=DEVICE, **BRIEF).fit(*small_case("full"))


def wide(group):
    labels = np.arange(1000) % group.n_components
    values = np.random.default_rng(0).poisson(3 + labels[:, None], (1000, 500)).astype(float)
    return tm.Mixture(group), tm.Profiles.from_matrix(values, time=np.arange(500)), labels


def ragged():
    data = tm.simulate.patients(8000, 2)
    return tm.Mixture(SLOPES), data, data.units["component"]


@pytest.mark.parametrize(
    ("build", "memory"),
    [
        (lambda: wide(tm.Gaussian(6, LINE)), 4 * MIB),
        (lambda: wide(tm.Poisson(12, LINE)), 32 * MIB),
        (lambda: wide(tm.NegativeBinomial(24, LINE, level=True)), 128 * MIB),
        (ragged, 8 * MIB),
    ],
    ids=["normal", "poisson", "negative binomial", "ragged"],
)
def test_blocks_and_kept_data_stay_within_the_free_memory(build, memory):
    case = build()
    expected = tm.EMTrainer(max_iter=0).fit(*case)
    with SimulatedCuda(memory) as gpu:
        found = tm.EMTrainer(device=DEVICE, max_iter=0).fit(*case)
    assert gpu.refusals == 0
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, rel=1e-10)


@pytest.mark.parametrize("claimed", [None, 2**34], ids=["known", "misjudged"])
def test_running_out_of_memory_halves_the_blocks(claimed):
    data = tm.simulate.time_course(4000)
    model = tm.Mixture(tm.Gaussian(6, means.Polynomial(2)))

    def results(device):
        fit = tm.EMTrainer(device=device, **BRIEF).fit(model, data, data.units["component"])
        return [fit.log_likelihood, *np.diag(fit.information().observed)]

    expected = results("cpu")
    with SimulatedCuda(memory=MIB, claimed=claimed) as gpu:
        assert results(DEVICE) == pytest.approx(expected, rel=1e-9)
    assert (gpu.refusals > 0) == (claimed is not None)


@pytest.mark.parametrize("claimed", [None, 2**34], ids=["known", "misjudged"])
def test_seeding_stays_within_the_free_memory(claimed):
    model, data, _ = wide(tm.Gaussian(6, LINE))
    settings = {"max_iter": 0, "seed": 0, "starts": 1, "moves": 0}
    expected = tm.EMTrainer(**settings).fit(model, data).log_likelihood
    with SimulatedCuda(memory=4 * MIB, claimed=claimed):
        found = tm.EMTrainer(device=DEVICE, **settings).fit(model, data).log_likelihood
    assert found == pytest.approx(expected, rel=1e-9)


def test_a_unit_that_cannot_fit_ends_with_the_remedy():
    frame = tm.simulate.patients(10).to_frame()
    longest = frame.iloc[[0] * 20_000].assign(time=np.linspace(0, 5, 20_000))
    data = tm.Profiles.from_long(
        pd.concat([frame, longest]), unit="unit", time="time", value="value"
    )
    with SimulatedCuda(memory=MIB // 4), pytest.raises(tm.TorchmixError, match="one unit at a"):
        tm.EMTrainer(device=DEVICE).fit(
            tm.Mixture(tm.Gaussian(2, means.Polynomial(3))), data, np.arange(10) % 2
        )


def test_parameters_that_cannot_fit_end_with_the_remedy():
    model = tm.Mixture(tm.Gaussian(6, covariance=covariances.Full()))
    data = tm.Profiles.from_matrix(np.random.default_rng(0).normal(size=(600, 200)))
    with SimulatedCuda(memory=MIB // 4), pytest.raises(torch.cuda.OutOfMemoryError) as caught:
        tm.EMTrainer(device=DEVICE).fit(model, data)
    assert isinstance(caught.value, tm.TorchmixError)
    assert "device='cpu'" in str(caught.value)


def test_a_larger_device_searches_more_units_with_more_starts():
    data = tm.Profiles.from_matrix(np.random.default_rng(0).normal(size=(170_000, 2)))

    def search(device):
        model = tm.Mixture(tm.Gaussian(6))
        with Bar(False) as bar:
            estimation = Estimation(tm.EMTrainer(seed=0, device=device), model, data._table, bar)
        found = estimation.new_search([6])
        return found.problem.n_units, found.starts

    assert search("cpu") == (10_000, 8)
    for gibibytes, expected in ((2, (10_000, 8)), (16, (80_000, 33)), (80, (80_000, 33))):
        with SimulatedCuda(memory=gibibytes * 2**30):
            assert search(DEVICE) == expected


def test_only_matrices_at_their_floors_are_diagonalised():
    roots = torch.tensor(np.random.default_rng(0).normal(size=(2, 3, 4, 9)))
    floors = torch.full((4,), 1e-3, dtype=torch.float64)
    with SimulatedCuda() as gpu:
        floor_matrix((roots @ roots.mT).to(DEVICE), floors.to(DEVICE))
        assert gpu.operations["_linalg_eigh"] == 0
        roots[1, 1, :, 2:] = 0
        found = floor_matrix((roots @ roots.mT).to(DEVICE), floors.to(DEVICE))
        matrix, floored = (each.cpu() for each in found)
    assert floored.tolist() == [[0, 0, 0], [0, 2, 0]]
    assert torch.allclose(matrix, floor_matrix(roots @ roots.mT, floors)[0], atol=1e-12, rtol=0)


@pytest.fixture
def nccl(monkeypatch):
    """A group of one process, which has joined on cuda:0 and sums only there."""

    def all_reduce(tensor):
        assert tensor.device == torch.device("cuda:0")

    answers = {
        "is_initialized": lambda: True,
        "get_backend": lambda: "nccl",
        "get_rank": lambda: 0,
        "get_world_size": lambda: 2,
        "all_reduce": all_reduce,
        "all_gather_object": lambda items, own: items.__setitem__(slice(None), [own, own]),
    }
    for name, answer in answers.items():
        monkeypatch.setattr(torch.distributed, name, answer)


@pytest.mark.parametrize(
    ("asked", "used"), [("cpu", "cpu"), ("cuda", "cuda:0"), ("auto", "cuda:0"), ("cuda:1",) * 2]
)
def test_under_nccl_a_fit_runs_where_it_was_asked_to(asked, used, nccl):
    with SimulatedCuda():
        fit = tm.EMTrainer(device=asked, sharded=True, **BRIEF).fit(*small_case("spherical"))
        assert next(fit.model.parameters()).device == torch.device(used)


@pytest.mark.parametrize(("device", "expected"), [("cuda:1", [1, 0]), ("cuda", [0, 1])])
def test_spawned_processes_count_on_from_the_named_device(device, expected):
    with SimulatedCuda():
        assert _distributed._gpus(tm.EMTrainer(device=device), 2) == expected
