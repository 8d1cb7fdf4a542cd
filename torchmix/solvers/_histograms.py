"""Sums of a costly function, such as log Γ(y + θ), over each unit's counts y."""

from __future__ import annotations

import math
import threading
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._core.cores import matmul

_MOST_DISTINCT = 512
_EXACT = 32  # counts below this are always their own nodes
# Over a doubling of y, the error of Chebyshev interpolation falls 5.8-fold with each node.
_NODES = 20
_QUIET = threading.Lock()  # the warning filters belong to the process


class Histograms(NamedTuple):
    """Σ f(y) over a unit is `by_unit` times f(`nodes`), if f is smooth for y > 0."""

    nodes: Tensor
    by_unit: Tensor  # [n, nodes], sparse or dense
    by_node: Tensor  # its transpose

    def unit_sums(self, at_nodes: Tensor) -> Tensor:
        """[S, K, n] from [S, K, nodes]"""
        return _apply(self.by_unit, at_nodes)

    def frequencies(self, responsibilities: Tensor) -> Tensor:
        """[S, K, nodes] from [S, K, n]"""
        return _apply(self.by_node, responsibilities)


def histograms(distinct: Tensor, which: Tensor) -> Histograms:
    """`which` [n, m] holds each count's position among the `distinct` ones."""
    if len(distinct) > _MOST_DISTINCT:
        return _interpolated(distinct, which)
    unit = torch.arange(len(which), device=which.device).repeat_interleave(which.shape[1])
    with _QUIET, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        table = torch.sparse_coo_tensor(
            torch.stack([unit, which.flatten()]),
            distinct.new_ones(len(unit)),
            (len(which), len(distinct)),
            device=unit.device,
            check_invariants=False,
        )
        return Histograms(distinct, table.to_sparse_csr(), table.T.to_sparse_csr())


def _interpolated(distinct: Tensor, which: Tensor) -> Histograms:
    """Each large count is spread over the Chebyshev nodes of its octave."""
    degrees = torch.arange(_NODES, device=which.device)
    angles = (degrees.to(distinct) + 0.5) * math.pi / _NODES
    small = (distinct < _EXACT).unsqueeze(1)
    mantissa, exponent = torch.frexp(distinct.clamp_min(_EXACT) / _EXACT)  # in [1/2, 1)
    octave = exponent.long().unsqueeze(1) - 1
    polynomials = ((4 * mantissa - 3).acos().unsqueeze(1) * degrees).cos()
    lagrange = (2 * polynomials @ (degrees.unsqueeze(1) * angles).cos() - 1) / _NODES
    weights = torch.where(small, (degrees == 0).to(distinct), lagrange)
    columns = torch.where(small, distinct.long().unsqueeze(1), _EXACT + _NODES * octave + degrees)

    doublings = torch.arange(int(octave.max()) + 1, device=which.device).to(distinct).exp2()
    large = _EXACT * doublings.unsqueeze(1) * (angles.cos() + 3) / 2
    nodes = torch.cat([torch.arange(_EXACT, device=which.device).to(distinct), large.flatten()])
    table = distinct.new_zeros(len(which), len(nodes))
    for cell in which.T:
        table.scatter_add_(1, columns[cell], weights[cell])
    return Histograms(nodes, table, table.T)


def _apply(matrix: Tensor, vectors: Tensor) -> Tensor:
    """A matrix times each of the vectors [S, K, ·]."""
    if matrix.layout == torch.strided:
        return matmul(vectors, matrix.T)
    return (matrix @ vectors.flatten(0, 1).T.contiguous()).T.unflatten(0, vectors.shape[:2])
