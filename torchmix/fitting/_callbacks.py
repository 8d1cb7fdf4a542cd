"""What callbacks are given, and what they may answer."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from .._model import Mixture, wrap
from ..em._loop import Loop
from ..mixture._copies import clone


@dataclass(frozen=True)
class Iteration:
    """What a callback is given after each iteration of the final run."""

    number: int
    log_likelihood: float
    objective: float  # the log-likelihood minus the roughness penalty
    n_components: int
    model: Callable[[], Mixture]  # makes a copy of the present model


def call_back(callbacks: Sequence[Callable[[Iteration], bool | None]], loop: Loop) -> bool:
    """Whether any of them, in any process, stops the fit."""
    problem = loop.problem
    accepted = loop.safeguard.state

    def model() -> Mixture:
        present = problem.state()
        problem.restore(accepted)
        copied = clone(problem.density)
        problem.restore(present)
        return wrap(copied)

    log_likelihood, objective, count = loop.history[-1]
    event = Iteration(
        number=len(loop.history),
        log_likelihood=log_likelihood - problem.log_jacobian,
        objective=objective - problem.log_jacobian,
        n_components=int(count),
        model=model,
    )
    answers = [callback(event) for callback in callbacks]
    return any(problem.collective.gather(any(answer is True for answer in answers)))
