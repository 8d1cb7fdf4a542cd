"""The EM loop, for a batch of starts.

Each iteration is one pass over the data at a candidate, and one M-step. The candidate is accepted
if it does not lower the penalised log-likelihood, with both sides at the candidate's smoothing
parameters. That one check guards gradient M-steps and SQUAREM's extrapolations alike. All decisions
come from one small table that is copied to the host, so a GPU synchronises once an iteration.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..components._predictor import Phase
from ..mixture._membership import ACTIVE, SINGULAR, SMALL
from ..mixture._sweep import Sweep

State = list[Tensor]

_REFRESH_EVERY = 8
_MOST_SETBACKS = 16


@dataclass(frozen=True)
class Rules:
    tol: float
    max_iter: int
    min_weight: float
    accelerate: bool
    # Extrapolation waits until the gain for each value is below this, to stay in EM's own basin.
    slow: float = 1e-4


@dataclass
class Progress:
    """What the loop knows of each running start. With the states, it is all that a resume needs."""

    start: np.ndarray
    status: np.ndarray  # [S, K], as in the membership layer
    log_likelihood: np.ndarray  # of the last accepted candidate
    objective: np.ndarray
    calm: np.ndarray  # consecutive changes under the tolerance
    retreats: np.ndarray  # consecutive rejected steps
    setbacks: np.ndarray  # rejected steps since the last gain that was not small
    exempt: np.ndarray  # the candidate may be worse, because a component was dropped
    leap: np.ndarray  # the candidate is extrapolated
    plain: np.ndarray  # the candidate is the M-step from the last accepted one
    reach: np.ndarray  # the longest extrapolation to try


class _Measured(NamedTuple):
    sizes: np.ndarray  # [S, K]
    floored: np.ndarray  # [S, K], after the M-step
    log_likelihood: np.ndarray  # of the candidate
    objective: np.ndarray
    earlier_penalty: np.ndarray | float  # of the last accepted state, at the candidate's λ


@dataclass
class Ending:
    state: State  # of one start
    log_likelihood: float
    reason: str
    iterations: int


@dataclass
class Loop:
    sweep: Sweep
    rules: Rules
    weights: Tensor | None = None
    iteration: int = 0
    history: list[list[float]] = field(default_factory=list)  # kept if there is one start

    def __post_init__(self) -> None:
        parts, count = self.sweep.parts, self.sweep.parts.starts
        self.single, self.endings = count == 1, dict[int, Ending]()
        self.accepted = self.fallback = self.sweep.state()
        terms = parts.roughness()
        self.roughness = None if terms is None else terms[1]
        zeros, no = np.zeros(count), np.zeros(count, dtype=bool)
        status = parts.mixing.status[:, 0].cpu().numpy().astype(int)
        self.at = Progress(
            start=np.arange(count),
            status=status,
            log_likelihood=zeros - np.inf,
            objective=zeros - np.inf,
            calm=zeros,
            retreats=zeros,
            setbacks=zeros,
            exempt=~no,
            leap=no,
            plain=no,
            reach=zeros + 4,
        )
        self.group_of = np.repeat(np.arange(len(parts.sizes)), parts.sizes)
        self.regular = ~np.repeat([group.noise for group in parts.members], parts.sizes)
        # Rounding in float32 blurs the log-likelihood by up to 1e-6 for each value.
        rough, n_values = self.sweep.dtype == torch.float32, self.sweep.n_values
        self.slack = max(n_values * (2e-6 if rough else 1e-13), self.sweep.rounding)
        self.threshold = max(n_values * max(self.rules.tol, 3e-8 * rough), self.sweep.rounding)

    def run(self, after_each: Callable[[Loop], bool] | None = None) -> list[Ending]:
        """Iterate until every start has ended, or `after_each` returns True."""
        while len(self.at.start):
            self.step()
            if after_each is not None and after_each(self):
                self.stop("callback")
        return [self.endings[start] for start in sorted(self.endings)]

    def stop(self, reason: str) -> None:
        """End every running start at its last accepted state."""
        self._end(np.full(len(self.at.start), reason, dtype=object))

    def step(self) -> None:
        sweep, at, iteration = self.sweep, self.at, self.iteration
        refresh = iteration < 2 or iteration % _REFRESH_EVERY == 0 or bool(at.retreats.any())
        tried, terms = sweep.state(), sweep.parts.roughness()
        seen = self._measure(Phase(refresh=refresh), terms)

        with np.errstate(invalid="ignore"):
            gain = seen.objective - (at.log_likelihood - seen.earlier_penalty)
            change = np.maximum(np.abs(gain), np.abs(seen.log_likelihood - at.log_likelihood))
        # A variance at the floor divides large terms before they cancel, which blurs the sum.
        blur = 2e-6 * sweep.n_values * (seen.floored * (at.status == ACTIVE)).any(1)
        threshold = np.maximum(self.threshold, blur) * (self.rules.tol > 0)
        trusted = at.exempt | (sweep.monotone & ~at.leap)
        good = np.isfinite(seen.log_likelihood) & (trusted | (gain >= -self.slack - blur))
        dropping = self._drop(seen.sizes, seen.floored, good)
        leap = good & at.plain & ~dropping & (change < self.rules.slow * sweep.n_values)
        leap &= self.rules.accelerate and iteration % 3 == 2 and iteration > 2
        reach = np.where(at.leap, np.where(good, at.reach * 3, at.reach / 4), at.reach).clip(2, 1e4)
        self._advance(tried, None if terms is None else terms[1], good, np.where(leap, reach, 1.0))

        # A small change after a retreat only shows that the step was short.
        small, setback = change < threshold, ~good & ~at.leap
        calm = np.where(small, at.calm + (at.retreats == 0), at.calm * ~(good | setback))
        self.at = at = Progress(
            start=at.start,
            status=at.status,
            log_likelihood=np.where(good, seen.log_likelihood, at.log_likelihood),
            objective=np.where(good, seen.objective, at.objective),
            calm=calm * ~dropping,
            retreats=np.where(good, 0, at.retreats + setback),
            setbacks=np.where(good & ~small, 0, at.setbacks + setback),
            exempt=dropping,
            leap=leap,
            plain=good & ~leap & ~dropping,
            reach=reach,
        )
        if self.single and iteration:
            active = int((at.status == ACTIVE).sum())
            self.history.append([float(at.log_likelihood[0]), float(at.objective[0]), active])
        self.iteration += 1
        self._end_finished(change, threshold)

    def _measure(self, phase: Phase, terms: tuple[Tensor, Tensor] | None) -> _Measured:
        """The pass and the M-step, and the iteration's one read from the device."""
        sweep = self.sweep
        sums = sweep(phase, weights=self.weights)
        count = sweep.maximize(sums, phase)
        columns = [count, sweep.parts.floored(), sums.log_likelihood[:, None]]
        if terms is not None and self.roughness is not None:
            columns += [(terms[0] * each).sum(1, True) for each in (terms[1], self.roughness)]
        table, size = torch.cat(columns, 1).cpu().numpy(), count.shape[1]
        reached = table[:, 2 * size]
        penalty, earlier = (0.0, 0.0) if terms is None else table[:, -2:].T / 2
        floored = table[:, size : 2 * size]
        return _Measured(table[:, :size], floored, reached, reached - penalty, earlier)

    def _advance(
        self, tried: State, roughness: Tensor | None, good: np.ndarray, reach: np.ndarray
    ) -> None:
        """Set the next candidate: the M-step's result, an extrapolation of it, or a retreat."""
        sweep, following = self.sweep, self.sweep.state()
        if not good.all():
            keep, halfway = self._flags(good), sweep.halfway(self.accepted, tried)
            retreat = sweep.choose(self._flags(self.at.leap), self.fallback, halfway)
            following = sweep.choose(keep, following, retreat)
            tried = sweep.choose(keep, tried, self.accepted)
            if roughness is not None and self.roughness is not None:
                roughness = roughness.where(keep[:, None], self.roughness)
        self.fallback = following
        if (reach > 1).any():
            following = self._extrapolate(self.accepted, tried, following, reach)
        sweep.restore(following)
        self.accepted, self.roughness = tried, roughness

    def _end_finished(self, change: np.ndarray, threshold: np.ndarray) -> None:
        at, last = self.at, self.iteration > self.rules.max_iter
        stalled = (at.setbacks >= _MOST_SETBACKS) & (threshold > 0)
        # With extrapolation, a whole cycle of three steps must be calm, or one be exact.
        settled = at.calm >= np.where(change < 1e-4 * threshold, 1, 1 + 2 * self.rules.accelerate)
        settled |= stalled & (change < threshold)
        failed = np.isinf(at.log_likelihood)
        if last or (settled | stalled | failed).any():
            reasons = ["failed", "converged", "stalled"]
            self._end(np.select([failed, settled, stalled], reasons, "max_iter" if last else ""))

    def _flags(self, flags: np.ndarray) -> Tensor:
        return torch.tensor(flags, device=self.sweep.parts.like.device)

    def _drop(self, count: np.ndarray, floored: np.ndarray, good: np.ndarray) -> np.ndarray:
        """Mask components that are too small or singular. Returns the starts that lost one."""
        status = self.at.status
        candidates = (status == ACTIVE) & self.regular & good[:, None]
        reasons = np.where(
            candidates & (count < self.rules.min_weight * count.sum(1, keepdims=True)),
            SMALL,
            ACTIVE,
        )
        if floored.any():
            # Directions at the floor in every component, as for a constant column, are no spike.
            for group in np.unique(self.group_of):
                own = candidates & (self.group_of == group) & (reasons == ACTIVE)
                least = np.where(own, floored, np.inf).min(1, keepdims=True)
                reasons[own & (floored > least)] = SINGULAR
        if not reasons.any():
            return np.zeros(len(good), dtype=bool)
        for start in np.flatnonzero(~(candidates & (reasons == ACTIVE)).any(1)):
            reasons[start, np.argmax(count[start] * candidates[start])] = ACTIVE
        status += reasons
        mixing = self.sweep.parts.mixing
        mixing.put("status", mixing.status.new_tensor(status[:, None]))
        return np.asarray(reasons.any(1))

    def _extrapolate(self, first: State, second: State, third: State, reach: np.ndarray) -> State:
        """SQUAREM's step from three successive iterates; a reach of 1 gives the third."""
        moving = [
            i for i, slot in enumerate(self.sweep.slots) if slot.trainable and third[i].numel()
        ]
        a, b, c = (
            torch.cat([state[i].flatten(1) for i in moving], 1) for state in (first, second, third)
        )
        step, bend = b - a, c - 2 * b + a
        length = (step.norm(dim=1) / bend.norm(dim=1)).nan_to_num(1.0).clamp_min(1)
        length = length.minimum(length.new_tensor(reach)).unsqueeze(1)
        leap = torch.where(length > 1, a + 2 * length * step + length**2 * bend, c)
        result = list(third)
        for i, part in zip(
            moving, leap.split([third[i][0].numel() for i in moving], 1), strict=True
        ):
            slot = self.sweep.slots[i]
            result[i] = part.reshape(third[i].shape).clamp(slot.lower, slot.upper)
        return result

    def _end(self, reasons: np.ndarray) -> None:
        at = self.at
        for row in np.flatnonzero(reasons != ""):
            state = [value[row : row + 1] for value in self.accepted]
            ending = Ending(
                state, float(at.log_likelihood[row]), str(reasons[row]), self.iteration - 1
            )
            self.endings[int(at.start[row])] = ending
        rows = np.flatnonzero(reasons == "")
        self.at = Progress(**{name: value[rows] for name, value in vars(at).items()})
        if len(rows):
            kept = self._flags(rows)
            self.sweep.restore(value[kept] for value in self.sweep.state())
            self.accepted, self.fallback = (
                [value[kept] for value in s] for s in (self.accepted, self.fallback)
            )
            self.roughness = None if self.roughness is None else self.roughness[kept]
            self.weights = None if self.weights is None else self.weights[kept]


def stack(states: list[State]) -> State:
    return [torch.cat(values) for values in zip(*states, strict=True)]
