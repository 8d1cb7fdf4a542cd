"""The accept-or-retreat rule.

A candidate is accepted if it does not lower the penalised log-likelihood, with both sides at the
candidate's smoothing parameters. Otherwise the next candidate lies closer to the last accepted one.
That one check guards gradient M-steps and extrapolations alike, and needs no pass of its own.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ._hem import Step
from ._problem import Problem
from ._reading import Reading, read_step
from ._state import PerStart, State, choose

_RETREAT = 0.35  # the share of a rejected step that is tried next


class Verdict(NamedTuple):
    accepted: np.ndarray
    change: np.ndarray  # the larger of those in the log-likelihood and in the penalised one


@dataclass
class Safeguard(PerStart):
    """Each start's last accepted state, with its figures."""

    state: State
    roughness: Tensor | None
    log_likelihood: np.ndarray
    objective: np.ndarray
    sizes: np.ndarray  # [S, K]
    exempt: np.ndarray  # the next candidate may be worse: it is the first, or lost a component

    @classmethod
    def at(cls, problem: Problem) -> Safeguard:
        penalties = problem.density.penalties()
        nothing = np.full(problem.density.starts, -np.inf)
        return cls(
            state=problem.state(),
            roughness=None if penalties is None else penalties.roughness,
            log_likelihood=nothing,
            objective=nothing,
            sizes=np.zeros((len(nothing), problem.density.n_components)),
            exempt=np.ones(len(nothing), dtype=bool),
        )

    def judge(
        self, reading: Reading, slack: np.ndarray | float, trusted: np.ndarray | bool
    ) -> Verdict:
        """`slack` is the fall that rounding explains. A `trusted` step need only be finite."""
        with np.errstate(invalid="ignore"):
            objective = reading.log_likelihood - reading.penalty
            gain = objective - (self.log_likelihood - reading.earlier_penalty)
            change = np.maximum(np.abs(gain), np.abs(reading.log_likelihood - self.log_likelihood))
        no_worse = self.exempt | trusted | (gain >= -slack)
        return Verdict(np.isfinite(reading.log_likelihood) & no_worse, change)

    def accept_or_retreat(
        self, problem: Problem, step: Step, reading: Reading, accepted: np.ndarray
    ) -> None:
        """Leave each start at its M-step's result if it is `accepted`, and else part of the way."""
        state = step.candidate
        roughness = None if step.penalties is None else step.penalties.roughness
        if not accepted.all():
            problem.restore(choose(accepted, problem.state(), self._retreat(problem, state)))
            state = choose(accepted, state, self.state)
            if roughness is not None and self.roughness is not None:
                (roughness,) = choose(accepted, [roughness], [self.roughness])
        objective = reading.log_likelihood - reading.penalty
        self.state = state
        self.roughness = roughness
        self.log_likelihood = np.where(accepted, reading.log_likelihood, self.log_likelihood)
        self.objective = np.where(accepted, objective, self.objective)
        self.sizes = np.where(accepted[:, None], reading.sizes, self.sizes)
        self.exempt = np.zeros_like(accepted)

    def check(self, problem: Problem, step: Step, relative_slack: float = 0.0) -> None:
        """The whole rule, for a caller that neither extrapolates nor drops components."""
        reading = read_step(problem, step, self.roughness)
        slack = relative_slack * np.abs(reading.log_likelihood)
        verdict = self.judge(reading, slack, trusted=problem.monotone)
        self.accept_or_retreat(problem, step, reading, verdict.accepted)

    def _retreat(self, problem: Problem, rejected: State) -> State:
        """What is not a parameter, such as λ, stays as it is."""
        retreated = []
        for slot, old, new in zip(problem.slots, self.state, rejected, strict=True):
            new = new.where(new.isfinite(), old)
            retreated.append(torch.lerp(old, new, _RETREAT) if slot.trainable else new)
        return retreated
