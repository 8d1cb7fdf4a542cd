"""The EM loop, for a batch of starts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..data._table import index_like
from ..solvers._base import Phase
from . import _unbounded
from ._dropping import Dropped, DropRule
from ._hem import Step, hem_step
from ._problem import Problem
from ._reading import Reading, read_step
from ._safeguard import Safeguard
from ._squarem import Squarem
from ._state import PerStart, State
from ._stopping import Convergence, needs_double, tolerances

_REFRESH_EVERY = 8
_RACING = 1e-3  # a gain for each value above which EM is far from its end


@dataclass(frozen=True)
class Rules:
    tol: float
    max_iter: int
    min_weight: float
    accelerate: bool
    # Extrapolation waits until the gain for each value is below this, to stay in EM's own basin.
    slow: float = 1e-4
    holding: bool = False  # as in `Phase`


@dataclass
class Ending:
    state: State  # of one start
    log_likelihood: float
    sizes: np.ndarray  # [K]
    reason: str
    forgone: float  # as in `Dropped`


class Loop:
    """With the problem's state, `pieces` and `iteration` are all that a resume needs."""

    def __init__(self, problem: Problem, rules: Rules, frequencies: Tensor | None = None) -> None:
        self.problem = problem
        self.rules = rules
        self.frequencies = frequencies
        self.iteration = 0
        self.running = np.arange(problem.density.starts)
        self.endings: dict[int, Ending] = {}
        self.history: list[list[float]] = []  # kept if there is one start
        self._single = len(self.running) == 1
        self._drop_rule = DropRule(problem, rules.min_weight)
        self.safeguard = Safeguard.at(problem)
        self.squarem = Squarem.at(problem)
        self.dropped = Dropped.at(problem)
        self.convergence = Convergence.at(problem)

    def pieces(self) -> dict[str, PerStart]:
        names = ("safeguard", "squarem", "dropped", "convergence")
        return {name: getattr(self, name) for name in names}

    def run(self, after_each: Callable[[Loop], bool] | None = None) -> list[Ending]:
        """Iterate until every start has ended, or `after_each` returns True."""
        while len(self.running):
            self.iterate()
            if after_each is not None and after_each(self):
                self.stop("callback")
        return [self.endings[start] for start in sorted(self.endings)]

    def iterate(self) -> None:
        problem = self.problem
        rules = self.rules
        safeguard = self.safeguard
        squarem = self.squarem
        step, reading = self._step()

        slack, threshold = tolerances(problem, reading, rules.tol)
        trusted = problem.monotone & ~squarem.extrapolated
        accepted, change = safeguard.judge(reading, slack, trusted)
        retreated = ~accepted & ~squarem.extrapolated

        slow = change < _RACING * problem.n_values
        reasons = self._drop_rule.reasons(reading, self.dropped.active & accepted[:, None], slow)
        dropped = self.dropped.drop(problem, reading, reasons)

        earlier = safeguard.state
        safeguard.accept_or_retreat(problem, step, reading, accepted)
        safeguard.exempt = dropped

        squarem.learn(problem, accepted)
        due = rules.accelerate and self.iteration % 3 == 2 and self.iteration > 2
        due_now = due & (change < rules.slow * problem.n_values)
        squarem.propose(problem, earlier, safeguard.state, accepted & ~dropped, due_now)

        self.convergence.record(accepted, retreated, change < threshold, dropped)
        self.convergence.note_curvature(step.expectations.phase.refresh or not problem.may_be_stale)
        self._log()
        self._end_finished(reading, change, threshold)

    def stop(self, reason: str, which: np.ndarray | bool = True) -> None:
        """End the running starts that `which` flags, at their last accepted states."""
        self._end(np.where(np.broadcast_to(which, len(self.running)), reason, ""))

    def _step(self) -> tuple[Step, Reading]:
        problem = self.problem
        iteration = self.iteration
        scheduled = iteration < 2 or iteration % _REFRESH_EVERY == 0
        in_doubt = self.convergence.in_doubt(problem.may_be_stale)
        slow = self._single and iteration >= 2 * _REFRESH_EVERY
        phase = Phase(
            refresh=scheduled or in_doubt,
            thorough=slow and (in_doubt or iteration.bit_count() == 1),
            holding=self.rules.holding,
        )
        step = hem_step(problem, phase, self.frequencies)
        look = (iteration + 1) % _unbounded.EVERY == 0
        reading = read_step(problem, step, self.safeguard.roughness, smallest=look)
        if not needs_double(problem, reading):
            return step, reading
        problem.use_double()
        problem.restore(step.candidate)
        self.safeguard.exempt = np.ones(len(self.running), dtype=bool)
        return self._step()

    def _log(self) -> None:
        if self._single and self.iteration:
            figures = self.safeguard.log_likelihood[0], self.safeguard.objective[0]
            self.history.append([*map(float, figures), int(self.dropped.active.sum())])
        self.iteration += 1

    def _end_finished(self, reading: Reading, change: np.ndarray, threshold: np.ndarray) -> None:
        converged, stalled = self.convergence.endings(change, threshold, self.rules.accelerate)
        failed = np.isinf(self.safeguard.log_likelihood)
        unbounded = self._unbounded(reading) & (threshold > 0)
        last = self.iteration > self.rules.max_iter
        if last or (failed | converged | unbounded | stalled).any():
            flags = [failed, converged, unbounded, stalled]
            reasons = ["failed", "converged", "unbounded", "stalled"]
            self._end(np.select(flags, reasons, "max_iter" if last else ""))

    def _unbounded(self, reading: Reading) -> np.ndarray | bool:
        if reading.smallest is None:
            return False
        smallest = np.where(self.dropped.active, reading.smallest, 1.0).min(1)
        trail = _unbounded.extend(self.convergence.trail, self.safeguard.log_likelihood, smallest)
        self.convergence.trail = trail
        return _unbounded.unbounded(trail, self.problem.singularities.directions.max())

    def _end(self, reasons: np.ndarray) -> None:
        """The starts whose reason is "" go on."""
        for row in np.flatnonzero(reasons != ""):
            self.endings[int(self.running[row])] = Ending(
                state=[value[row : row + 1] for value in self.safeguard.state],
                log_likelihood=float(self.safeguard.log_likelihood[row]),
                sizes=self.safeguard.sizes[row],
                reason=str(reasons[row]),
                forgone=float(self.dropped.forgone[row]),
            )
        rows = np.flatnonzero(reasons == "")
        self.running = self.running[rows]
        if not len(rows):
            return
        on_device = index_like(rows, self.problem.density.like)
        self.problem.restore(value[on_device] for value in self.problem.state())
        self.frequencies = None if self.frequencies is None else self.frequencies[on_device]
        for piece in self.pieces().values():
            piece.keep(rows, on_device)
