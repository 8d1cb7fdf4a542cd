"""Estimates that are infinite: separation in a logit model, or counts that are all zero.

EM stops once the gain is small, and so leaves them at some large number. Along such a direction
the values have lost their variance, so the information is nearly zero although data lie there,
and the standard error dwarfs even that large estimate.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._core.errors import listing
from ..components._generalized import Generalized
from ..components._group import Group
from ..design._blocks import Block
from ..design._joint import blocks_in
from ..em._evaluation import Evaluation
from ..em._posterior import normalize
from ..em._problem import Problem

# The average variance of the values along the direction, and the estimate over its error.
_MOST_VARIANCE = 1e-4
_MOST_Z = 2.0
_REMEDY = "The numbers shown only mark where EM stopped, and their standard errors are not valid."


@torch.no_grad()
def infinite_estimates(problem: Problem) -> list[str]:
    """Notes on a fitted model."""
    density = problem.density
    count = len(density.outcomes) or 1
    linked = [
        (j % count, own, part)
        for j, (own, part) in enumerate(density.parts())
        if isinstance(part, Generalized) and part.predictor.linear
    ]
    covariates = (
        not density.mixing.constant_weights and density.n_components - density.mixing.n_noise > 1
    )
    if not (linked or covariates):
        return []

    def one_pass() -> list[Tensor]:
        sums: list[Tensor] = []
        for block, joint in Evaluation(problem).log_joints(by_value=bool(linked)):
            responsibilities = normalize(joint.double(), block.weights)[0]
            parts = blocks_in(block)
            found = [
                _mean_information(group, parts[j].block, parts[j].pick(responsibilities[:, own]))
                for j, own, group in linked
            ]
            if covariates:
                found.append(density.mixing.statistics(block, responsibilities)["information"])
            sums = [a + b for a, b in zip(sums, found, strict=True)] if sums else found
        return sums

    sums = problem.dataset.retrying(one_pass)
    matrices = [total.cpu().numpy() for total in problem.collective.sum(sums)]
    notes = []
    for (j, own, group), (information, exposure) in zip(linked, matrices, strict=False):
        outcome = f"{density.outcomes[j]}: " if density.outcomes else ""
        notes += [outcome + note for note in _of_means(group, own.start, information, exposure)]
    return notes + (_of_membership(problem, matrices[-1][0]) if covariates else [])


def _mean_information(group: Group, block: Block, responsibilities: Tensor) -> Tensor:
    """[2, K, p, p]: of the coefficients, and what it would be if each variance were one."""
    assert isinstance(group, Generalized)
    variances = group.slopes(block, group.own_eta(block))[1][0].abs()
    by_value = torch.stack([variances, group.exposure(block).sign().expand_as(variances)])
    by_value = by_value * responsibilities[0].unsqueeze(-1)
    by_row = by_value.sum(2) if block.grid else by_value.flatten(2)
    design = block.input(group.predictor, "design").flatten(0, 1)
    return design.T * by_row.unsqueeze(-2) @ design


def _of_means(group: Group, first: int, information: np.ndarray, exposure: np.ndarray) -> list[str]:
    assert isinstance(group, Generalized)
    predictor = group.predictor
    n = predictor.n_local
    estimates = predictor.stacked()[0].cpu().numpy()
    if predictor.smoothing is not None:
        information[:, range(n), range(n)] += predictor.smoothing.precision()[0].cpu().numpy()
    directions = {
        f"component {first + k}": _flat(information[k, :n, :n], exposure[k, :n, :n], own[:n])
        for k, own in enumerate(estimates)
    }
    if predictor.n_shared:
        directions["the shared terms"] = _flat(
            information.sum(0), exposure.sum(0), estimates.mean(0)
        )
    frozen = predictor.frozen
    return [
        f"Some estimates of {owner} are infinite "
        f"({_terms(direction, frozen.transform, frozen.names)}): {group.infinite_cause} "
        f"(separation). {_REMEDY} Use fewer terms or components, or a fixed smoothing=."
        for owner, direction in directions.items()
        if direction is not None
    ]


def _of_membership(problem: Problem, information: np.ndarray) -> list[str]:
    mixing = problem.mixing
    logits = mixing.logits[0, 0].cpu().numpy()
    free = ~mixing.held()[0] & ~mixing.noise.cpu().numpy()[:, None]
    information = information[np.ix_(free.ravel(), free.ravel())]
    exposure = problem.n_counted * np.eye(len(information))
    direction = _flat(information, exposure, (logits - logits[mixing.reference])[free])
    if direction is None:
        return []
    by_component = direction.reshape(-1, logits.shape[1])
    largest = by_component[np.abs(by_component).sum(1).argmax()]
    terms = _terms(largest, mixing.frozen.transform, mixing.names())
    return [
        f"Some estimates of the membership model are infinite ({terms}): the covariates rule a "
        f"component out for some units (separation). {_REMEDY} Use fewer terms or levels."
    ]


def _flat(
    information: np.ndarray, exposure: np.ndarray, estimates: np.ndarray
) -> np.ndarray | None:
    """A direction without information. `exposure` is the information at a variance of one."""
    margin = information - _MOST_VARIANCE * (exposure - 0.5 * np.eye(len(exposure)))
    values, vectors = np.linalg.eigh(np.nan_to_num(margin))
    if values[0] >= 0:
        return None
    inside = vectors[:, values < 0]
    direction = inside @ np.linalg.eigh(inside.T @ information @ inside)[1][:, 0]
    squared_z = (direction @ estimates) ** 2 * (direction @ information @ direction)
    return direction if squared_z < _MOST_Z**2 else None


def _terms(direction: np.ndarray, transform: np.ndarray, names: Sequence[str]) -> str:
    """The columns of the user's design that the direction moves."""
    sizes = np.linalg.norm(np.linalg.inv(transform), axis=0)
    moved = np.abs(transform[:, : len(direction)] @ direction) * sizes
    return listing((names[j] for j in np.flatnonzero(moved > 0.05 * moved.max()).tolist()), 4)
