"""Jobs in forked processes give what they would give one after another."""

import os
import sys
import threading
import time

import pandas as pd
import pytest
import torch

import torchmix as tm
from torchmix._core import cores, forks

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(cores, "lanes", lambda: 2)


def process_of(job):
    return os.getpid()


def test_every_job_is_done_once_by_at_most_as_many_processes_as_cores(two_cores):
    results = dict(forks.apart(lambda n: (os.getpid(), torch.arange(9.0)[n:]), range(7)))
    assert [results[n][1].tolist() for n in range(7)] == [list(range(n, 9)) for n in range(7)]
    processes = {process for process, _ in results.values()}
    assert len(processes) == 2
    assert os.getpid() not in processes
    for process in processes:
        with pytest.raises(ProcessLookupError):
            os.kill(process, 0)


@pytest.mark.parametrize("trouble", [lambda: os._exit(1), lambda: 1 / 0, lambda: lambda: None])
def test_a_job_that_fails_in_a_fork_is_done_by_the_parent(two_cores, trouble):
    parent = os.getpid()

    def work(n):
        return trouble() if n == 1 and os.getpid() != parent else n**2

    assert dict(forks.apart(work, range(4))) == {0: 0, 1: 1, 2: 4, 3: 9}


def test_an_error_reaches_the_caller(two_cores):
    with pytest.raises(ZeroDivisionError):
        list(forks.apart(lambda n: 1 / n, range(3)))


def test_a_fork_that_cannot_compute_is_not_waited_for(two_cores, monkeypatch):
    monkeypatch.setattr(forks, "_GREETING", 0.01)
    monkeypatch.setattr(torch, "ones", lambda *_, **__: time.sleep(600))
    assert set(dict(forks.apart(process_of, range(3))).values()) == {os.getpid()}


def test_nothing_forks_beside_a_thread_of_the_user(two_cores):
    done = threading.Event()
    threading.Thread(target=done.wait).start()
    try:
        assert set(dict(forks.apart(process_of, range(3))).values()) == {os.getpid()}
    finally:
        done.set()


@pytest.mark.filterwarnings("ignore::torchmix.TorchmixWarning")
def test_a_selection_is_the_same_in_forks(monkeypatch):
    data = tm.simulate.time_course(90)
    layers = {name: tm.covariances.Eigen(name) for name in ("EII", "VII", "VVI")}
    models = {name: tm.Mixture(tm.Gaussian(1, covariance=own)) for name, own in layers.items()}

    def selection():
        return tm.select(models, data, components=range(2, 6), trainer=tm.EMTrainer(seed=0))

    monkeypatch.setattr(cores, "lanes", lambda: 2)
    forked = selection()
    monkeypatch.setattr(forks, "_may_fork", lambda: False)
    alone = selection()
    pd.testing.assert_frame_equal(forked.table, alone.table)
    pd.testing.assert_frame_equal(forked.best.parameters(), alone.best.parameters())
    assert forked.best._record == alone.best._record
