"""The EM loop, for a batch of starts.

Each iteration is one pass over the data at a candidate, and one M-step. The candidate is accepted
if it does not lower the penalised log-likelihood, with both sides at the candidate's smoothing
parameters. That one check guards gradient M-steps and SQUAREM's extrapolations alike. All decisions
come from one small table that is copied to the host, so a GPU synchronises once an iteration.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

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
        sweep, at, last = self.sweep, self.at, self.iteration >= self.rules.max_iter
        refresh = (
            self.iteration < 2 or self.iteration % _REFRESH_EVERY == 0 or bool(at.retreats.any())
        )
        phase = Phase(refresh=refresh)
        tried, terms = sweep.state(), sweep.parts.roughness()
        sums = sweep(phase, weights=self.weights)
        count = sweep.maximize(sums, phase)
        columns = [count, sweep.parts.floored(), sums.log_likelihood[:, None]]
        if terms is not None and self.roughness is not None:
            columns += [
                (terms[0] * each).sum(1, keepdim=True) for each in (terms[1], self.roughness)
            ]
        table, size = torch.cat(columns, 1).cpu().numpy(), count.shape[1]
        floored, reached = table[:, size : 2 * size], table[:, 2 * size]
        penalty, before = (table[:, -2] / 2, table[:, -1] / 2) if terms is not None else (0.0, 0.0)

        with np.errstate(invalid="ignore"):
            gain = (reached - penalty) - (at.log_likelihood - before)
            change = np.maximum(np.abs(gain), np.abs(reached - at.log_likelihood))
        # So does a variance at the floor, by which large terms are divided before they cancel.
        blur = 2e-6 * sweep.n_values * (floored * (at.status == ACTIVE)).any(1)
        threshold = np.maximum(self.threshold, blur) * (self.rules.tol > 0)
        trusted = at.exempt | (sweep.monotone & ~at.leap)
        good = np.isfinite(reached) & (trusted | (gain >= -self.slack - blur))
        dropping = self._drop(table[:, :size], floored, good)
        small, failed_step = change < threshold, ~good & ~at.leap
        calm = (
            np.where(small, at.calm + (at.retreats == 0), np.where(good | failed_step, 0, at.calm))
            * ~dropping
        )
        leap = good & at.plain & ~dropping & (change < self.rules.slow * sweep.n_values)
        leap &= self.rules.accelerate and self.iteration % 3 == 2 and self.iteration > 2

        following = sweep.state()
        if not good.all():
            keep = self._flags(good)
            retreat = sweep.choose(
                self._flags(at.leap), self.fallback, sweep.halfway(self.accepted, tried)
            )
            following = sweep.choose(keep, following, retreat)
            tried = sweep.choose(keep, tried, self.accepted)
            if terms is not None and self.roughness is not None:
                terms = (terms[0], terms[1].where(keep[:, None], self.roughness))
        self.fallback = following
        reach = np.where(at.leap, np.where(good, at.reach * 3, at.reach / 4), at.reach).clip(2, 1e4)
        if leap.any():
            following = self._extrapolate(
                self.accepted, tried, following, np.where(leap, reach, 1.0)
            )
        sweep.restore(following)
        self.accepted, self.roughness = tried, None if terms is None else terms[1]
        self.at = at = Progress(
            at.start,
            at.status,
            np.where(good, reached, at.log_likelihood),
            np.where(good, reached - penalty, at.objective),
            calm,
            np.where(good, 0, at.retreats + failed_step),
            np.where(good & ~small, 0, at.setbacks + failed_step),
            dropping,
            leap,
            good & ~leap & ~dropping,
            reach,
        )
        if self.single and self.iteration:
            self.history.append(
                [
                    float(at.log_likelihood[0]),
                    float(at.objective[0]),
                    int((at.status == ACTIVE).sum()),
                ]
            )
        self.iteration += 1

        settled = (calm >= (3 if self.rules.accelerate else 1)) | (
            (calm > 0) & (change < 1e-4 * threshold)
        )
        stalled = (at.setbacks >= _MOST_SETBACKS) & (threshold > 0)
        failed = np.isinf(at.log_likelihood)
        if last or (settled | stalled | failed).any():
            ends = np.where(
                stalled, np.where(small, "converged", "stalled"), "max_iter" if last else ""
            )
            self._end(np.where(failed, "failed", np.where(settled, "converged", ends)))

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
