"""Racing starts: all run a little, and the worse ones are abandoned."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ..data._table import index_like
from ..em._evaluation import at_floors
from ..em._loop import Ending, Loop, Rules
from ..em._problem import Problem
from ..em._state import stack
from ..mixture._complexity import curve_edf
from ..mixture._membership import PADDING

Score = Callable[[Problem, list[Ending]], np.ndarray]  # higher is better
_CYCLES = 15  # for which a start is trusted to keep its pace


class Stage(NamedTuple):
    rules: Rules
    kept: int  # of each heat


class Finalists(NamedTuple):
    """Of one heat, the best first."""

    endings: list[Ending]
    scores: np.ndarray  # -inf for a start that failed
    forgone: float  # as in `Dropped`, the best of all its starts


class _Pace:
    """Looks once in each cycle of the extrapolation."""

    def __init__(self, to_beat: np.ndarray) -> None:
        self.to_beat = to_beat
        self.earlier = np.full(len(to_beat), -np.inf)

    def __call__(self, loop: Loop) -> bool:
        if len(loop.running) and loop.iteration % 3 == 1:
            reached = loop.safeguard.log_likelihood
            gain = np.abs(reached - self.earlier[loop.running])
            self.earlier[loop.running] = reached
            hopeless = reached + _CYCLES * gain < self.to_beat[loop.running]
            if hopeless.any():
                loop.stop("abandoned", hopeless)
        return False


def race(
    problem: Problem,
    stages: Sequence[Stage],
    score: Score,
    sizes: Sequence[int],
    frequencies: Tensor | None = None,
    to_beat: Sequence[float] | None = None,
) -> list[Finalists]:
    """Run the problem's starts, and leave it at the finalists.

    The starts fall into heats of these `sizes`, one after another, and compete within their own.
    With `frequencies` [heats, units], each heat has data of its own. With `to_beat`, a start is
    abandoned once it climbs too slowly to reach its heat's log-likelihood.
    """
    heat = np.repeat(np.arange(len(sizes)), sizes)
    forgone = np.full(len(sizes), -np.inf)
    for rules, kept in stages:
        own = None if frequencies is None else frequencies[index_like(heat, frequencies)]
        pace = None if to_beat is None or rules.holding else _Pace(np.array(to_beat)[heat])
        endings = Loop(problem, rules, own).run(pace)
        np.maximum.at(forgone, heat, [ending.forgone for ending in endings])
        problem.restore(stack([ending.state for ending in endings]))
        scores = score(problem, endings)
        scores = np.where(np.isfinite(scores), scores, -np.inf)
        rank = np.arange(len(heat)) - np.searchsorted(heat, heat)
        order = np.lexsort([-scores, heat])[rank < kept]
        endings = [endings[i] for i in order]
        scores = scores[order]
        heat = heat[order]
        problem.restore(stack([ending.state for ending in endings]))
    return [
        Finalists([endings[i] for i in np.flatnonzero(heat == h)], scores[heat == h], forgone[h])
        for h in range(len(sizes))
    ]


def by_likelihood(problem: Problem, endings: list[Ending]) -> np.ndarray:
    """Less the floors' surplus, with spikes and unbounded likelihoods below all regular optima."""
    spikes, surplus = at_floors(problem, np.stack([ending.sizes for ending in endings]))
    irregular = spikes.max(1) + [ending.reason == "unbounded" for ending in endings]
    log_likelihoods = np.array([ending.log_likelihood for ending in endings])
    return log_likelihoods - surplus - 100.0 * problem.n_values * irregular


def by_criterion(problem: Problem, endings: list[Ending], charge: float) -> np.ndarray:
    """As `by_likelihood`, less `charge` for each of the curves' effective degrees of freedom.

    A dropped component is charged in full.
    """
    density = problem.density
    sizes = [sum(p.predictor.size for p in g.parts() if p.predictor) for g in density.groups]
    full = density.like.new_tensor(np.repeat(sizes, density.sizes))
    charged = full * (density.mixing.status[:, 0] != PADDING)
    edf = curve_edf(density).where(density.mixing.active, charged).sum(1).cpu().numpy()
    return by_likelihood(problem, endings) - charge * edf
