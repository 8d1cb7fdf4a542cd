"""Baseline hazards. Each is log-linear in its parameters, whose derivatives are in closed form.

A time enters as a few features, [n, f]. Shapes are otherwise [S, K, parameters, n].
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.errors import TorchmixError
from .._core.facts import Facts
from .._core.layer import Estimate, Layer
from ..io._cells import label

# The log of the lowest hazard, over that of all units. A class without events ends there.
NO_EVENTS = -15.0
_LEAST_SHAPE = 0.02
_STEEPEST = 50.0  # in log hazard for each standard deviation of the log times
_INTERVALS = 4
_EVENTS_EACH = 10


class FollowUp(NamedTuple):
    """Of the units that have one."""

    entry: np.ndarray
    exit: np.ndarray
    event: np.ndarray


class Baseline(Layer):
    """Its defaults are near the hazard of all units together."""

    level: Tensor

    def freeze(self, follow_up: FollowUp) -> None:
        raise NotImplementedError

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        raise NotImplementedError

    def features(self, times: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def log_hazard(self, features: Tensor) -> Tensor:
        raise NotImplementedError

    def cumulative(self, features: Tensor) -> Tensor:
        raise NotImplementedError

    def slopes(self, features: Tensor) -> Tensor:
        """Of the cumulative hazard."""
        raise NotImplementedError

    def curvature(self, features: Tensor, weighted_slopes: Tensor) -> Tensor:
        """The weighted sum of the cumulative hazards' Hessians."""
        raise NotImplementedError

    def of_events(self, features: Tensor, events: Tensor) -> tuple[Tensor, Tensor]:
        """The gradient of Σ events · log hazard, and minus the diagonal of its Hessian."""
        raise NotImplementedError

    def periods(self, features: Tensor) -> Tensor:
        """[n, levels] indicators of the level that holds at each time."""
        raise NotImplementedError

    def period_names(self) -> list[str]:
        raise NotImplementedError

    def estimates(self, log_risk: Tensor) -> list[Estimate]:
        """For a unit whose covariates multiply the hazard by exp(log_risk), [S, K or 1, 1]."""
        raise NotImplementedError

    def _empty(self) -> Tensor:
        return self.level <= NO_EVENTS + 1e-6


class WeibullFacts(Facts):
    center: float  # of the log times
    spread: float
    pooled: float  # the log cumulative hazard of all units at the centre


class Weibull(Baseline):
    """log H = pooled + level + power · u, where u is the standardised log time."""

    frozen: WeibullFacts
    power: Tensor

    def freeze(self, follow_up: FollowUp) -> None:
        logs = np.log(follow_up.exit[follow_up.event > 0])
        everyone = np.log(follow_up.exit[follow_up.exit > 0])
        center = float(logs.mean())
        spread = float(max(logs.std(), everyone.std() / 2) or 1.0)
        exit, entry = ((t / np.exp(center)) ** (1 / spread) for t in follow_up[1::-1])
        pooled = np.log(len(logs) / max((exit - entry).sum(), 1e-12))
        self.frozen = WeibullFacts(center=center, spread=spread, pooled=float(pooled))

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        self.stack("level", like.new_zeros(1), shape, lower=NO_EVENTS)
        least = _LEAST_SHAPE * self.frozen.spread
        self.stack("power", like.new_ones(1), shape, lower=min(least, 0.5), upper=_STEEPEST)

    def features(self, times: np.ndarray) -> np.ndarray:
        """1 and u; both 0 at time 0."""
        begun = times > 0
        logs = np.log(np.where(begun, times, 1.0))
        return np.column_stack([begun, begun * (logs - self.frozen.center) / self.frozen.spread])

    def _exponent(self, features: Tensor) -> Tensor:
        return self.frozen.pooled + self.level + self.power * features[:, 1]

    def log_hazard(self, features: Tensor) -> Tensor:
        frozen = self.frozen
        log_time = frozen.center + frozen.spread * features[:, 1]
        return self._exponent(features) + ((self.power / frozen.spread).log() - log_time)

    def cumulative(self, features: Tensor) -> Tensor:
        return self._exponent(features).clamp_max(200).exp() * features[:, 0]

    def slopes(self, features: Tensor) -> Tensor:
        return self.cumulative(features).unsqueeze(2) * features.T

    def curvature(self, features: Tensor, weighted_slopes: Tensor) -> Tensor:
        return weighted_slopes @ features

    def of_events(self, features: Tensor, events: Tensor) -> tuple[Tensor, Tensor]:
        sums = events @ features
        of_power = torch.cat([torch.zeros_like(self.power), sums[..., :1] / self.power], -1)
        return sums + of_power, of_power / self.power

    def periods(self, features: Tensor) -> Tensor:
        return features[:, :1]

    def period_names(self) -> list[str]:
        return [""]

    def estimates(self, log_risk: Tensor) -> list[Estimate]:
        frozen = self.frozen
        shape = self.power / frozen.spread
        log_scale = frozen.center - (frozen.pooled + self.level + log_risk) / shape
        scale = log_scale.clamp(-300, 300).exp()
        lower, upper = self._slots["power"].bounds()
        flat = self.power <= lower + 1e-9
        edge = flat | (self.power >= upper - 1e-9)
        return [
            Estimate(["shape"], shape, "log", boundary=self._empty() | edge),
            Estimate(["scale"], scale, "log", boundary=self._empty() | flat),
        ]


class PiecewiseFacts(Facts):
    edges: np.ndarray  # where the intervals begin; the first is the earliest entry
    pooled: np.ndarray  # the hazard of all units in each


class Piecewise(Baseline):
    """λ = pooled · exp(level) within each interval, whose upper end belongs to it."""

    frozen: PiecewiseFacts
    pooled: Tensor

    def __init__(self, knots: Sequence[float] | None) -> None:
        super().__init__()
        self.knots = knots

    def freeze(self, follow_up: FollowUp) -> None:
        times = follow_up.exit[follow_up.event > 0]
        origin = follow_up.entry.min()
        if self.knots is None:
            count = int(np.clip(len(times) // _EVENTS_EACH, 1, _INTERVALS))
            knots = np.unique(np.quantile(times, np.arange(1, count) / count))
            knots = knots[(knots > origin) & (knots < times.max())]
        else:
            knots = np.array(self.knots, dtype=float)
        edges = np.append(origin, knots)
        exit, entry = (_exposures(edges, own).sum(0) for own in follow_up[1::-1])
        if (unseen := (exit <= entry) | (np.diff(edges, append=np.inf) <= 0)).any():
            raise TorchmixError(
                f"Nobody is at risk in the interval {_intervals(edges)[int(unseen.argmax())]}. "
                f"Give knots= between {origin:g} and {follow_up.exit.max():g}."
            )
        events = np.bincount(np.searchsorted(knots, times), minlength=len(edges))
        self.frozen = PiecewiseFacts(edges=edges, pooled=events.clip(0.5) / (exit - entry))

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        self.size = len(self.frozen.edges)
        self.constant("pooled", self.frozen.pooled, like)
        self.stack("level", like.new_zeros(self.size), shape, lower=NO_EVENTS)

    def features(self, times: np.ndarray) -> np.ndarray:
        """The pooled cumulative hazard in each interval, then indicators of the time's own."""
        edges = self.frozen.edges
        own = np.searchsorted(edges[1:], times)[:, None] == np.arange(len(edges))
        return np.hstack([_exposures(edges, times) * self.frozen.pooled, own])

    def log_hazard(self, features: Tensor) -> Tensor:
        return (self.level + self.pooled.log()) @ self.periods(features).T

    def cumulative(self, features: Tensor) -> Tensor:
        return self.level.exp() @ features[:, : self.size].T

    def slopes(self, features: Tensor) -> Tensor:
        return self.level.exp().unsqueeze(-1) * features[:, : self.size].T

    def curvature(self, features: Tensor, weighted_slopes: Tensor) -> Tensor:
        return torch.diag_embed(weighted_slopes.sum(-1))

    def of_events(self, features: Tensor, events: Tensor) -> tuple[Tensor, Tensor]:
        return events @ self.periods(features), torch.zeros_like(self.level)

    def periods(self, features: Tensor) -> Tensor:
        return features[:, self.size :]

    def period_names(self) -> list[str]:
        return _intervals(self.frozen.edges)

    def estimates(self, log_risk: Tensor) -> list[Estimate]:
        names = [f"hazard{interval}" for interval in self.period_names()]
        hazards = self.pooled * (self.level + log_risk).exp()
        return [Estimate(names, hazards, "log", boundary=self._empty())]


def _exposures(edges: np.ndarray, times: np.ndarray) -> np.ndarray:
    """[n, intervals]: how much of each lies before each time."""
    return (times[:, None] - edges).clip(0, np.diff(edges, append=np.inf).clip(0))


def _intervals(edges: np.ndarray) -> list[str]:
    ends = [label(float(f"{edge:.6g}")) for edge in (*edges, np.inf)]
    return [f"({low}, {high}]" for low, high in itertools.pairwise(ends)]
