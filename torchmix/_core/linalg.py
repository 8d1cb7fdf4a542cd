"""Batched linear algebra that never raises: a failed start yields NaN and is dropped later."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from . import cores

TINY = 1e-280
_SPREAD_FROM = 8000  # elements of a batch of eigenproblems


def _spreads(matrix: Tensor, least: int) -> bool:
    return matrix.ndim > 2 and matrix.numel() >= least and cores.plain(matrix)


def _by_lane(work: Callable[[Tensor], Sequence[Tensor]], matrix: Tensor) -> list[Tensor]:
    """LAPACK takes a batch one matrix at a time, so each core gets a part of it."""
    pieces = cores.spread(work, matrix.flatten(0, -3).chunk(cores.lanes()))
    return [torch.cat(each).unflatten(0, matrix.shape[:-2]) for each in zip(*pieces, strict=True)]


def cholesky(matrix: Tensor) -> Tensor:
    factor, info = torch.linalg.cholesky_ex(matrix)
    return torch.where((info > 0)[..., None, None], torch.nan, factor)


def factor_and_inverse(matrix: Tensor) -> Sequence[Tensor]:
    """The Cholesky factor, and its inverse."""

    def both(part: Tensor) -> tuple[Tensor, Tensor]:
        factor = cholesky(part)
        return factor, inverse_factor(factor)

    return _by_lane(both, matrix) if _spreads(matrix, 3 * _SPREAD_FROM) else both(matrix)


def eigh(matrix: Tensor) -> Sequence[Tensor]:
    matrix = matrix.nan_to_num(0.0, 0.0, 0.0)
    spreads = _spreads(matrix, _SPREAD_FROM)
    return _by_lane(torch.linalg.eigh, matrix) if spreads else torch.linalg.eigh(matrix)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def inverse_factor(factor: Tensor) -> Tensor:
    """The inverse of a lower-triangular matrix."""
    return torch.linalg.solve_triangular(factor, identity(factor.shape[-1], factor), upper=False)


def log_determinant(factor: Tensor) -> Tensor:
    """log det(L L') from the Cholesky factor L."""
    return 2 * diagonal(factor).log().sum(-1)


def times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector.unsqueeze(-2)).sum(-1)


def outer(left: Tensor, right: Tensor) -> Tensor:
    return left.unsqueeze(-1) * right.unsqueeze(-2)


def lower_triangle(entries: Tensor, size: int, offset: int = 0) -> Tensor:
    """Fill a lower triangle row by row from [..., entries]; `offset=-1` skips the diagonal."""
    rows, columns = torch.tril_indices(size, size, offset, device=entries.device)
    flat = entries.new_zeros(*entries.shape[:-1], size * size)
    return flat.index_copy(-1, rows * size + columns, entries).unflatten(-1, (size, size))


def lower_entries(matrix: Tensor, offset: int = 0) -> Tensor:
    size = matrix.shape[-1]
    rows, columns = torch.tril_indices(size, size, offset, device=matrix.device)
    return matrix[..., rows, columns]


def solve_arrow(matrix: Tensor, targets: Tensor, n_local: int) -> Tensor:
    """Solve positive definite systems [S, K, p, p] whose last unknowns are common to all K.

    The targets, and so the solutions, are [S, K, p, d].
    """
    if n_local == matrix.shape[-1]:
        return torch.cholesky_solve(targets, cholesky(matrix))
    n = n_local
    d = targets.shape[-1]
    joined = torch.cat([matrix[..., n:], targets], -1)
    reduced = torch.cholesky_solve(joined[..., :n, :], cholesky(matrix[..., :n, :n]))
    schur = (joined[..., n:, :] - matrix[..., n:, :n] @ reduced).sum(1, keepdim=True)
    common = torch.cholesky_solve(schur[..., -d:], cholesky(schur[..., :-d]))
    local = reduced[..., -d:] - reduced[..., :-d] @ common
    return torch.cat([local, common.expand(-1, local.shape[1], -1, -1)], -2)
