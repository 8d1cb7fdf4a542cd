"""Cholesky solves for very many tiny matrices, with each entry a tensor of its own."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

Factor = list[list[Tensor]]  # the rows of a lower triangle


def factorize(matrix: Sequence[Sequence[Tensor]], least: float) -> Factor:
    """From the lower triangle. No squared pivot falls below `least`."""
    factor: Factor = []
    for entries in matrix:
        row = forward(factor, entries[: len(factor)])
        pivot = entries[len(factor)] - sum(entry.square() for entry in row)
        factor.append([*row, pivot.clamp_min(least).sqrt()])
    return factor


def forward(factor: Factor, right: Sequence[Tensor]) -> list[Tensor]:
    """C⁻¹ right"""
    solved: list[Tensor] = []
    for row, value in zip(factor, right, strict=True):
        for entry, known in zip(row, solved, strict=False):
            value = value - entry * known
        solved.append(value / row[-1])
    return solved


def backward(factor: Factor, right: Sequence[Tensor]) -> list[Tensor]:
    """C'⁻¹ right"""
    solved = list(right)
    for i in reversed(range(len(factor))):
        for j in range(i + 1, len(factor)):
            solved[i] = solved[i] - factor[j][i] * solved[j]
        solved[i] = solved[i] / factor[i][i]
    return solved
