"""Two processes on the gloo back end, on loopback."""

import json
import socket
import subprocess
import sys

import pytest

import torchmix as tm

from . import processes
from .zoo import CASES, dataset, fit_case


@pytest.fixture(autouse=True)
def loopback(monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_indextoname(1))
    monkeypatch.setenv("MASTER_ADDR", "127.0.0.1")


def test_uneven_shards_under_torchrun_give_the_one_process_fit(tmp_path, request):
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
    subprocess.run(
        [*launcher, "-m", "tests.processes", tmp_path],
        cwd=request.config.rootpath,
        check=True,
        timeout=300,
    )
    expected = processes.all_results()
    expected["whole"] = expected[processes.NAMES[0]]
    for rank in (0, 1):
        for name, found in json.loads((tmp_path / f"{rank}.json").read_text()).items():
            assert found[0] == pytest.approx(expected[name][0], rel=1e-8), name
            assert found[1:] == pytest.approx(expected[name][1:], rel=1e-3, abs=1e-6), name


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
