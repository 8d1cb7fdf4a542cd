"""The curvature of a generalised component's log-likelihood, from its working linear model.

Near the modes of the random effects, the values act as normal ones with V = W⁻¹ + Z Ψ Z'. That
gives the information of β and of the family's parameters φ. For Ψ it is the average information of
REML software, v'V⁻¹v / 2 with v = (dV) V⁻¹e. Everything is in the order β, φ, Ψ's root.
"""

from __future__ import annotations

from functools import reduce

import torch
from torch import Tensor

from .._core import unrolled
from .._core.autodiff import Coordinates
from .._core.linalg import identity, outer
from ..components._generalized import Generalized
from ..components._quadrature import Mode
from ..design._blocks import Block


def curvature(
    group: Generalized,
    family: Coordinates,
    block: Block,
    responsibilities: Tensor,
    mode: Mode | None,
) -> Tensor:
    """[S, K, d, d]"""
    if mode is None:
        eta = group.eta(block)
        information = group.slopes(block, eta)[1]
    else:
        eta = mode.eta.detach()
        information = mode.information.detach()
    weighted = information * responsibilities.unsqueeze(-1)
    design = block.input(group.predictor, "design")
    of_family, couplings = _of_family(group, family, block, responsibilities, eta)

    rows = design.flatten(0, 1)
    gram = (_by_row(weighted, block) @ outer(rows, rows).flatten(1)).unflatten(
        -1, (-1, len(rows.T))
    )
    cross = _by_row(couplings, block) @ rows
    given_effects = _joined(gram, cross, of_family)
    if mode is None:
        return given_effects
    return _integrated(group, block, responsibilities, mode, given_effects, weighted, couplings)


def _by_row(by_value: Tensor, block: Block) -> Tensor:
    """[..., n, m] as [..., rows of the design]"""
    return by_value.sum(-2) if block.grid else by_value.flatten(-2)


def _joined(first: Tensor, cross: Tensor, second: Tensor) -> Tensor:
    return torch.cat([torch.cat([first, cross.mT], -1), torch.cat([cross, second], -1)], -2)


def _of_family(
    group: Generalized, family: Coordinates, block: Block, responsibilities: Tensor, eta: Tensor
) -> tuple[Tensor, Tensor]:
    """The information of φ [S, K, f, f], and that between φ and each η [S, K, f, n, m]."""
    shape = (*responsibilities.shape, block.length)
    if not family.size:
        return eta.new_zeros(*shape[:2], 0, 0), eta.new_zeros(*shape[:2], 0, *shape[2:])
    with family.tracked() as leaf:
        eta = eta.expand(shape).clone().requires_grad_()
        loss = -(responsibilities * group.log_given(block, eta)).sum()
        (gradient,) = torch.autograd.grad(loss, leaf, create_graph=True)
        rows = [
            torch.autograd.grad(entry.sum(), [leaf, eta], retain_graph=True, materialize_grads=True)
            for entry in gradient.unbind(-1)
        ]
    own, couplings = (torch.stack(each, 2) for each in zip(*rows, strict=True))
    return own, couplings


def _integrated(
    group: Generalized,
    block: Block,
    responsibilities: Tensor,
    mode: Mode,
    given_effects: Tensor,
    weighted: Tensor,
    couplings: Tensor,
) -> Tensor:
    """Less what the random effects can absorb, and with the rows of their root."""
    effects = group.random
    assert effects is not None
    q = effects.size
    root = effects.factor()
    own = block.input(effects, "design")
    columns = torch.cat([own, block.input(group.predictor, "design")], -1)
    pairs = block.memo((group.key, "Z × [Z, X]"), lambda: outer(own, columns).flatten(-2))
    # Z'[W Z, W X, couplings] of each unit, times its responsibility: [S, K, n, q, q + p + f]
    products = _over_values(weighted, pairs).unflatten(-1, (q, -1))
    products = torch.cat([products, _over_values(couplings, own).movedim(2, -1)], -1)

    turned = [(root[:, :, None, :, a, None] * products).sum(-2) for a in range(q)]
    factor = [[entry.detach().unsqueeze(-1) for entry in row] for row in mode.factor]
    share = responsibilities.sqrt().clamp_min(1e-100).unsqueeze(-1)
    absorbed = [each / share for each in unrolled.forward(factor, turned)]
    remaining = products - sum(outer(each[..., :q], each) for each in absorbed)
    of_fixed = given_effects - sum(each[..., q:].mT @ each[..., q:] for each in absorbed)

    # v = Z (dL u + L dL' Z's), for the score s
    basis = effects.factor(identity(effects.root.shape[-1], root))
    modes = torch.stack(mode.effects, -1).detach()
    pull = _over_values(mode.score.detach(), own)
    moved = modes @ basis.flatten(0, 1).T + pull @ (root.unsqueeze(2) @ basis.mT).flatten(2, 3).mT
    moved = moved.unflatten(-1, (-1, q))  # [S, K, n, entries, q]
    by_unit = reduce(torch.add, (outer(moved[..., a], remaining[..., a, :]) for a in range(q)))
    of_root = torch.einsum("sknea,sknfa->skef", by_unit[..., :q], moved)
    return _joined(of_fixed, by_unit[..., q:].sum(2) / 2, of_root / 2)


def _over_values(weights: Tensor, columns: Tensor) -> Tensor:
    """[..., n, m] times [n or 1, m, c] is [..., n, c]."""
    if len(columns) == 1:
        return weights @ columns[0]
    product = weights.flatten(0, -3).transpose(0, 1) @ columns
    return product.transpose(0, 1).reshape(*weights.shape[:-1], columns.shape[-1])
