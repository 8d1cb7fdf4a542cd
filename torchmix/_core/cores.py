"""The CPU's cores, each with blocks of data of its own.

PyTorch splits every operation among its threads, which costs more than it gains on tensors that fit
in a cache. Within `by_block`, operations run on one thread and `spread` runs several at once. Large
products, exponentials and logarithms then go through NumPy, whose kernels suit more processors.
Outside it, or on any other device, each function here is the PyTorch operation of its name.
"""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from typing import TypeVar

import numpy as np
import torch
from threadpoolctl import ThreadpoolController
from torch import Tensor

T = TypeVar("T")
R = TypeVar("R")

THREAD_NAME = "torchmix"
_MOST_LANES = 8  # beyond these, Python's lock is the limit
_LEAST_ELEMENTS = 4096  # that repay the call of NumPy
# NumPy's exponential and logarithm beat PyTorch's with AVX-512, and are slower without.
_AVX512 = torch.backends.cpu.get_cpu_capability() == "AVX512"
# With it, OpenBLAS multiplies matrices of up to a million steps without first copying them. For a
# thin product that copy is half the work, so its long axis is cut into tiles.
_TILE = 256
_MOST_TILE_STEPS = 1_000_000
_MOST_SUMMED_COLUMNS = 64


class _Limits:
    """The libraries' thread counts belong to the process, so fits that overlap share one limit."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.users = 0
        self.threads = 1
        self.undo = ExitStack()

    def acquire(self) -> int:
        with self.lock:
            if not self.users:
                self.threads = torch.get_num_threads()
                self.undo.enter_context(_controller().limit(limits=1, user_api="blas"))
            torch.set_num_threads(1)
            self.users += 1
            return self.threads

    def release(self) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.undo.close()
            torch.set_num_threads(self.threads)


class _Thread(threading.local):
    lanes = 0  # 0 outside `by_block`
    pool: ThreadPoolExecutor | None = None


_limits = _Limits()
_thread = _Thread()


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def by_block(device: torch.device, wanted: bool = True) -> Iterator[None]:
    if not wanted or device.type != "cpu" or _thread.lanes:
        yield
        return
    threads = _limits.acquire()
    _thread.lanes = min(threads, os.cpu_count() or 1, _MOST_LANES)
    try:
        with (
            ThreadPoolExecutor(_MOST_LANES, THREAD_NAME) as _thread.pool,
            np.errstate(all="ignore"),
        ):
            yield
    finally:
        _thread.lanes = 0
        _limits.release()


def lanes() -> int:
    """How many pieces of work `spread` can run at once."""
    return max(_thread.lanes, 1)


@contextmanager
def one_lane() -> Iterator[None]:
    """For work that has a core of its own, and no more."""
    before = _thread.lanes
    _thread.lanes = 1
    try:
        yield
    finally:
        _thread.lanes = before


def spread(work: Callable[[T], R], pieces: Sequence[T]) -> list[R]:
    """Without gradients. The pieces must change nothing that they share."""
    if lanes() == 1 or len(pieces) < 2 or _thread.pool is None:
        return [work(piece) for piece in pieces]

    def alone(piece: T) -> R:
        with one_lane(), torch.no_grad(), np.errstate(all="ignore"):
            return work(piece)

    others = [_thread.pool.submit(alone, piece) for piece in pieces[1:]]
    try:
        return [alone(pieces[0]), *(other.result() for other in others)]
    finally:
        wait(others)


def plain(tensor: Tensor) -> bool:
    """Whether NumPy may stand in, and reading the tensor makes no device wait."""
    return bool(_thread.lanes) and tensor.is_cpu and not tensor.requires_grad


def matmul(left: Tensor, right: Tensor) -> Tensor:
    large = left.numel() * right.shape[-1] >= 8 * _LEAST_ELEMENTS
    if not (large and plain(left) and plain(right)):
        return left @ right
    if right.ndim > 2:
        return torch.from_numpy(left.numpy() @ right.numpy())
    product = _product(left.numpy().reshape(-1, len(right)), right.numpy())
    return torch.from_numpy(product.reshape(*left.shape[:-1], -1))


def _product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    rows, inner = left.shape
    columns = right.shape[1]
    thin = _AVX512 and rows * min(inner, columns) * _TILE <= _MOST_TILE_STEPS
    if columns >= 4 * _TILE and thin and right.flags.c_contiguous:
        product = np.empty((rows, columns), np.result_type(left, right))
        end = columns - columns % _TILE
        np.matmul(left, _tiles(right), out=_tiles(product))
        np.matmul(left, right[:, end:], out=product[:, end:])
        return product
    if inner < 4 * _TILE or not right.flags.f_contiguous:
        return left @ right
    if thin and columns <= _MOST_SUMMED_COLUMNS:
        end = inner - inner % _TILE
        return (_tiles(left) @ _tiles(right.T).swapaxes(1, 2)).sum(0) + left[:, end:] @ right[end:]
    return np.ascontiguousarray((right.T @ left.T).T) if columns > rows else left @ right


def _tiles(matrix: np.ndarray) -> np.ndarray:
    """A view [tiles, rows, _TILE], without the columns that fill no tile."""
    count = matrix.shape[1] // _TILE
    return matrix[:, : count * _TILE].reshape(len(matrix), count, _TILE).swapaxes(0, 1)


def empty(shape: tuple[int, ...], like: Tensor, dtype: torch.dtype) -> Tensor:
    """NumPy asks the system for huge pages, which are quicker to fill and to read."""
    if not plain(like):
        return like.new_empty(shape, dtype=dtype)
    return torch.from_numpy(np.empty(shape, str(dtype).removeprefix("torch.")))


def argmin(tensor: Tensor) -> Tensor:
    """Along the last axis."""
    return torch.from_numpy(tensor.numpy().argmin(-1)) if _repays(tensor) else tensor.argmin(-1)


def exp_(tensor: Tensor) -> Tensor:
    return _in_place(np.exp, tensor) if _AVX512 and _repays(tensor) else tensor.exp_()


def log_(tensor: Tensor) -> Tensor:
    return _in_place(np.log, tensor) if _AVX512 and _repays(tensor) else tensor.log_()


def _repays(tensor: Tensor) -> bool:
    return tensor.numel() >= _LEAST_ELEMENTS and plain(tensor)


def _in_place(function: np.ufunc, tensor: Tensor) -> Tensor:
    array = tensor.numpy()
    function(array, out=array)
    return tensor
