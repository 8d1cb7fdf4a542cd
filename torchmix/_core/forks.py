"""Independent jobs in forked processes, for small fits, which Python's lock keeps on one core.

A fork sees all that its parent holds, and sends back its result alone. As for PyTorch's data
loaders, that is safe on Linux. Elsewhere, and with one thread, the jobs run one after another.
"""

from __future__ import annotations

import io
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, suppress
from multiprocessing.connection import Connection, wait
from typing import Any, TypeVar, cast

import torch

from . import cores

T = TypeVar("T")
R = TypeVar("R")

_GREETING = 2.0  # seconds, within which a fork must show that it can compute


def apart(
    work: Callable[[T], R],
    jobs: Sequence[T],
    wanted: bool = True,
    salvage: Callable[[T], R] | None = None,
) -> Iterator[tuple[T, R]]:
    """Each job with its result, in any order. It forks only within `cores.by_block`.

    A job must not read what another changes. One that fails in a fork, or whose result cannot be
    pickled, runs again here, and so raises its error here. On Ctrl-C, each busy fork first hands
    over the result of `salvage`.
    """
    left = dict(enumerate(jobs))
    count = min(cores.lanes(), len(jobs)) if wanted and _may_fork() else 1
    if count > 1:
        with closing(_from_forks(work, salvage, jobs, count)) as results:
            for position, result in results:
                yield left.pop(position), result
    for job in left.values():
        yield job, work(job)


def _may_fork() -> bool:
    """Not beside a thread that may be computing: a lock that it holds would never be released."""
    main = threading.main_thread()
    others = (each for each in threading.enumerate() if each is not main and not each.daemon)
    alone = all(each.name.startswith(cores.THREAD_NAME) for each in others)
    allowed = sys.platform == "linux" and not multiprocessing.current_process().daemon
    return allowed and alone and threading.current_thread() is main


def _from_forks(
    work: Callable[[T], R], salvage: Callable[[T], R] | None, jobs: Sequence[T], count: int
) -> Generator[tuple[int, R], None, None]:
    waiting = iter(range(len(jobs)))
    forks: dict[Connection, int] = {}
    busy: list[Connection] = []
    try:
        with suppress(OSError, EOFError):  # short of memory or processes, fewer forks do the work
            for _ in range(count):
                near, process = _fork(work, salvage, jobs, list(forks))
                forks[near] = process
                if near.poll(_GREETING) and near.recv():
                    near.send(next(waiting))
                    busy.append(near)
        while busy:
            for pipe in cast(list[Connection], wait(busy)):
                try:
                    answer = pipe.recv_bytes()
                    pipe.send(position := next(waiting, None))
                except (EOFError, OSError):
                    busy.remove(pipe)
                    continue
                if position is None:
                    busy.remove(pipe)
                yield pickle.loads(answer)
    except KeyboardInterrupt:
        for pipe in busy if salvage is not None else ():
            with suppress(OSError, EOFError, pickle.UnpicklingError):
                os.kill(forks[pipe], signal.SIGUSR1)
                if pipe.poll(_GREETING):
                    yield pickle.loads(pipe.recv_bytes())
        raise
    finally:
        for pipe, process in forks.items():
            with suppress(ProcessLookupError, ChildProcessError):
                os.kill(process, signal.SIGKILL)
                os.waitpid(process, 0)
            pipe.close()


def _fork(
    work: Callable[[T], R],
    salvage: Callable[[T], R] | None,
    jobs: Sequence[T],
    others: list[Connection],
) -> tuple[Connection, int]:
    near, far = multiprocessing.Pipe()
    # Python warns of the libraries' idle threads, which a fork on one thread does not use.
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        process = os.fork()
    if process:
        far.close()
        return near, process
    try:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent answers Ctrl-C
        signal.signal(signal.SIGUSR1, signal.default_int_handler)
        for pipe in (near, *others):  # so that the parent's end ends the fork
            pipe.close()
        square = torch.ones(16, 16, dtype=torch.float64, device="cpu")
        far.send(bool((square @ square).all() and (square.numpy() @ square.numpy()).all()))
        with cores.one_lane():
            while (position := far.recv()) is not None:
                try:
                    result = work(jobs[position])
                except KeyboardInterrupt:
                    assert salvage is not None
                    result = salvage(jobs[position])
                far.send_bytes(_pickled((position, result)))
    finally:
        os._exit(0)


class _Pickler(pickle.Pickler):
    """PyTorch's own way is slow, and takes all of the tensor that a slice was cut from."""

    def reducer_override(self, value: Any) -> Any:
        if type(value) is not torch.Tensor:
            return NotImplemented
        return torch.from_numpy, (value.detach().numpy().copy(),)


def _pickled(value: Any) -> bytes:
    buffer = io.BytesIO()
    _Pickler(buffer).dump(value)
    return buffer.getvalue()
