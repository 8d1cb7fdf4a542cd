"""Two processes on the gloo back end, on loopback."""

import json
import socket
import subprocess
import sys

import pytest

import torchmix as tm

from . import lightning_runs, processes
from .conftest import ROOT
from .zoo import CASES, dataset, fit_case


@pytest.fixture(autouse=True, scope="module")
def loopback():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))
        patch.setenv("MASTER_ADDR", "127.0.0.1")
        yield


@pytest.fixture(scope="module")
def by_rank(tmp_path_factory, loopback):
    """What each of two processes under torchrun found."""
    folder = tmp_path_factory.mktemp("torchrun")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={port}",
    ]
    subprocess.run([*launcher, "-m", "tests.processes", folder], cwd=ROOT, check=True, timeout=300)
    return [json.loads((folder / f"{rank}.json").read_text()) for rank in (0, 1)]


def test_uneven_shards_under_torchrun_give_the_one_process_fit(by_rank):
    expected = processes.all_results()
    expected["whole"] = expected[processes.NAMES[0]]
    for own in by_rank:
        for name, found in own["em"].items():
            assert found[0] == pytest.approx(expected[name][0], rel=1e-8), name
            assert found[1:] == pytest.approx(expected[name][1:], rel=1e-3, abs=1e-6), name


def test_lightning_on_two_processes_gives_the_results_of_one(by_rank, tmp_path):
    runs = [own["lightning"] for own in by_rank]
    for run, *pair in zip(lightning_runs.RUNS, *runs, strict=True):
        expected = lightning_runs.results(*run, tmp_path, devices=1)
        for rank, found in enumerate(pair):
            assert found["predicted"] == pytest.approx(expected["predicted"][rank::2]), run
            for key in ("fit", "resumed"):
                assert found[key] == pytest.approx(expected[key], rel=1e-9), (run, key)
            for key in ("train_loss", "val_loss"):
                assert found[key] == pytest.approx(expected[key], rel=1e-5), (run, key)


def test_devices_starts_the_processes_itself():
    model, data = CASES["ragged slopes"][1](), dataset("ragged")[0]
    one, two = (
        tm.select(model, data, components=[1, 2], trainer=tm.EMTrainer(seed=0, starts=4, devices=n))
        for n in (1, 2)
    )
    assert two.table["log_likelihood"].tolist() == pytest.approx(
        one.table["log_likelihood"].tolist(), rel=1e-8
    )
    assert two.best.labels.equals(one.best.labels)


def test_a_dead_process_ends_the_job_with_an_error():
    with pytest.raises(RuntimeError, match="processes died"):
        fit_case(
            "spherical", devices=2, tol=0, max_iter=10, callbacks=[processes.die_on_second_rank]
        )
