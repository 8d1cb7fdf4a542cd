"""Moves that are tried before they are raced: many new components, each beside the fixed best fit.

Every component of a start can hold another newcomer, so a few starts try dozens of them. That finds
small clusters, which a move at random seldom hits (Verbeek, Vlassis and Kröse's greedy learning).
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..em._e_step import e_step
from ..em._evaluation import all_log_joints
from ..em._hem import update
from ..em._problem import Problem
from ..em._start import by_block, start_from
from ..em._state import State
from ..mixture._singular import floored_directions
from ..solvers._base import Phase

_STEPS = 2  # of EM for a newcomer, after the first fit to its members
_LEAST_MEMBERS = 2.0
_HOLDING = Phase(refresh=True, holding=True)


def best_newcomers(
    problem: Problem, best: State, log_likelihoods: Tensor, members: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The `count` that gain most: their responsibilities [count, n], and the component of each.

    Args:
        best: The fit, whose `held` parameters the newcomers keep.
        log_likelihoods: [n], of that fit.
        members: [S, K, n], the units from which each newcomer starts.
    """
    start_from(problem, members, len(members), holding=best)
    for step in range(_STEPS + 1):
        if step:
            update(problem, e_step(problem, _HOLDING, initial=by_block(members)))
        gains, members = _beside(problem, log_likelihoods, members.mean(-1, keepdim=True))
    spikes = floored_directions(problem.density)
    sound = (spikes <= spikes.min()) & ~problem.mixing.noise & (members.sum(-1) > _LEAST_MEMBERS)
    gains = gains.nan_to_num(-torch.inf).masked_fill(~sound, -torch.inf).flatten()
    members = members.flatten(0, 1).nan_to_num()
    chosen = []
    for _ in range(count):
        chosen.append(leader := gains.argmax())
        shared = torch.minimum(members, members[leader]).sum(-1)
        gains = gains.masked_fill(shared >= members.sum(-1) / 2, -torch.inf)
    return members[torch.stack(chosen)], torch.stack(chosen) % problem.density.n_components


def _beside(problem: Problem, log_likelihoods: Tensor, shares: Tensor) -> tuple[Tensor, Tensor]:
    """Each newcomer's gain [S, K] and responsibilities, given its share [S, K, 1] of the units."""
    mixing = problem.mixing
    mixing.put("logits", torch.zeros_like(mixing.logits))
    shares = shares.double().clamp(1e-12, 0.9)
    odds = (
        all_log_joints(problem, _HOLDING)
        .sub_(log_likelihoods)
        .add_(shares.logit() - mixing.log_weights())
    )
    odds = odds.to(problem.dtype)
    gains = softplus(odds).add_((-shares).log1p())
    if (weights := problem.dataset.weights) is not None:
        gains *= gains.new_tensor(weights)
    return gains.sum(-1), odds.sigmoid_()
