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
from ..mixture._singular import Singularities
from ..mixture._sweep import Sweep
from . import _unbounded

State = list[Tensor]

_REFRESH_EVERY = 8
_MOST_SETBACKS = 16
# Single precision keeps about four digits of a variance while its terms are this much larger.
_MOST_CANCELLED = 1e3
# A large component may pass through a singular state while the gain for each value is above this.
_RACING = 1e-3


@dataclass(frozen=True)
class Rules:
    tol: float
    max_iter: int
    min_weight: float
    accelerate: bool
    # Extrapolation waits until the gain for each value is below this, to stay in EM's own basin.
    slow: float = 1e-4


def default_min_weight(n_units: int) -> float:
    """Grün et al.'s 0.005 alone would erase a real cluster of 2,000 units in a million."""
    return min(0.005, 5 / n_units)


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
    trail: np.ndarray  # what `_unbounded` has seen
    forgone: np.ndarray  # the best log-likelihood with a component that was then too small


class _Measured(NamedTuple):
    sizes: np.ndarray  # [S, K]
    floored: np.ndarray  # [S, K], after the M-step
    log_likelihood: np.ndarray  # of the candidate
    objective: np.ndarray
    earlier_penalty: np.ndarray | float  # of the last accepted state, at the candidate's λ
    cancelled: np.ndarray  # the size of the terms that cancelled in the log-likelihood
    smallest: np.ndarray | None  # [S, K] variances, at every few iterations


@dataclass
class Ending:
    state: State  # of one start
    log_likelihood: float
    reason: str
    iterations: int
    forgone: float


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
            trail=_unbounded.no_trail(count),
            forgone=zeros - np.inf,
        )
        self.regular = ~np.repeat([group.noise for group in parts.members], parts.sizes)
        self.singularities = Singularities(parts, self.sweep.n_units)

    def _tolerances(self, cancelled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fall that rounding can explain, and the change that counts as none."""
        sweep = self.sweep
        blur = np.maximum(sweep.rounding, np.nan_to_num(cancelled, posinf=0) * 1e-15)
        slack = blur + 1e-13 * sweep.n_values
        if sweep.dtype == torch.float32:
            blur = np.maximum(blur, 3e-8 * np.fmax(cancelled, sweep.n_values))
            slack = np.maximum(2e-6 * sweep.n_values, 4 * blur)
        return slack, np.maximum(self.rules.tol * sweep.n_values, blur) * (self.rules.tol > 0)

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
        if (
            sweep.dtype == torch.float32
            and (seen.cancelled > _MOST_CANCELLED * sweep.n_values).any()
        ):
            sweep.use_double()
            sweep.restore(tried)
            seen = self._measure(Phase(refresh=refresh), terms)
            at.exempt = np.ones_like(at.exempt)

        with np.errstate(invalid="ignore"):
            gain = seen.objective - (at.log_likelihood - seen.earlier_penalty)
            change = np.maximum(np.abs(gain), np.abs(seen.log_likelihood - at.log_likelihood))
        slack, threshold = self._tolerances(seen.cancelled)
        trusted = at.exempt | (sweep.monotone & ~at.leap)
        good = np.isfinite(seen.log_likelihood) & (trusted | (gain >= -slack))
        reasons = self._drop(seen, good, change < _RACING * sweep.n_values)
        dropping = np.asarray(reasons.any(1))
        # The likelihood of a spike is no sign of a class.
        forgoing = (reasons == SMALL).any(1) & ~seen.floored.any(1)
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
            trail=at.trail,
            forgone=np.fmax(at.forgone, np.where(forgoing, seen.log_likelihood, -np.inf)),
        )
        if seen.smallest is not None:
            smallest = np.where(at.status == ACTIVE, seen.smallest, 1.0).min(1)
            at.trail = _unbounded.extend(at.trail, at.log_likelihood, smallest)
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
        columns = {
            "sizes": count,
            "floored": sweep.parts.floored(),
            "reached": sums.log_likelihood[:, None],
            "cancelled": sweep.cancellation(count),
        }
        if terms is not None and self.roughness is not None:
            columns["penalty"] = (terms[0] * terms[1]).sum(1, True)
            columns["earlier"] = (terms[0] * self.roughness).sum(1, True)
        if self.iteration % _unbounded.EVERY == _unbounded.EVERY - 1:
            columns["smallest"] = sweep.parts.smallest_variances()
        read = _to_host(columns)
        reached = read["reached"][:, 0]
        penalty, earlier = (
            read[name][:, 0] / 2 if name in read else 0.0 for name in ("penalty", "earlier")
        )
        return _Measured(
            sizes=read["sizes"],
            floored=read["floored"],
            log_likelihood=reached,
            objective=reached - penalty,
            earlier_penalty=earlier,
            cancelled=read["cancelled"][:, 0],
            smallest=read.get("smallest"),
        )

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
        unbounded = np.zeros_like(failed)
        if self.iteration % _unbounded.EVERY == 0 and self.rules.tol > 0:
            unbounded = _unbounded.unbounded(at.trail, self.singularities.directions.max())
        if last or (settled | stalled | failed | unbounded).any():
            endings = [failed, settled, unbounded, stalled]
            reasons = ["failed", "converged", "unbounded", "stalled"]
            self._end(np.select(endings, reasons, "max_iter" if last else ""))

    def _flags(self, flags: np.ndarray) -> Tensor:
        return torch.tensor(flags, device=self.sweep.parts.like.device)

    def _drop(self, seen: _Measured, good: np.ndarray, slow: np.ndarray) -> np.ndarray:
        """Mask components that are too small or singular. Returns their reasons, [S, K]."""
        status, count, floored = self.at.status, seen.sizes, seen.floored
        candidates = (status == ACTIVE) & self.regular & good[:, None]
        small = candidates & (count < self.rules.min_weight * count.sum(1, keepdims=True))
        reasons = np.where(small, SMALL, ACTIVE)
        if floored.any():
            judge = self.singularities
            chance = ~judge.large(floored, count) | (~judge.explained(floored) & slow[:, None])
            reasons[(judge.excess(floored, candidates & ~small) > 0) & chance] = SINGULAR
        if not reasons.any():
            return reasons
        for start in np.flatnonzero(~(candidates & (reasons == ACTIVE)).any(1)):
            reasons[start, np.argmax(count[start] * candidates[start])] = ACTIVE
        status += reasons
        mixing = self.sweep.parts.mixing
        mixing.put("status", mixing.status.new_tensor(status[:, None]))
        return reasons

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
            result[i] = slot.bounded(part.reshape(third[i].shape))
        return result

    def _end(self, reasons: np.ndarray) -> None:
        at = self.at
        for row in np.flatnonzero(reasons != ""):
            state = [value[row : row + 1] for value in self.accepted]
            self.endings[int(at.start[row])] = Ending(
                state=state,
                log_likelihood=float(at.log_likelihood[row]),
                reason=str(reasons[row]),
                iterations=self.iteration - 1,
                forgone=float(at.forgone[row]),
            )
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


def _to_host(columns: dict[str, Tensor]) -> dict[str, np.ndarray]:
    """Tensors [S, ·] as arrays, in one read from the device."""
    table, found, first = torch.cat(list(columns.values()), 1).cpu().numpy(), {}, 0
    for name, column in columns.items():
        found[name] = table[:, first : first + column.shape[1]]
        first += column.shape[1]
    return found


def handicaps(sweep: Sweep, endings: list[Ending]) -> np.ndarray:
    """[S]: what ranks a spike below every regular optimum. Leaves the sweep at the endings."""
    sweep.restore(stack([ending.state for ending in endings]))
    spikes = sweep.spikes().max(1) + [ending.reason == "unbounded" for ending in endings]
    return 100.0 * sweep.n_values * spikes


def stack(states: list[State]) -> State:
    return [torch.cat(values) for values in zip(*states, strict=True)]
