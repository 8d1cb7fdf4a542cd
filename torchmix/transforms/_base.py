"""What a transform provides: `place`, `reset`, `features`, `raw`, `raw_slopes` and `estimates`.

Its parameters are tied. A transform g may have any location and scale, since h = (g - mean) / sd is
standardised on a frozen sample of the values. Shapes: d parameters, N values.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._core.errors import warn
from .._core.facts import Facts
from .._core.layer import Estimate
from ..design._blocks import Block
from ..design._reader import Reader
from ..design._summary import DataSummary

_REFERENCE = 128
_PILED = 0.02  # an end of the data with this share of the values is a bound of the scale
_TIES = 5  # and with this many
_CENSORED = 0.25
_REACH = 10  # otherwise results stay within so many of the data's ranges
_TABLE = 2000


class TransformFacts(Facts):
    reference: np.ndarray  # quantiles of the values
    low: float  # of the data
    high: float
    lower: float  # which no curve, sample or imputation passes
    upper: float
    scale: float  # of the model's inner values


class Transformed(NamedTuple):
    values: Tensor  # h, [S, K, n, m]; 0 where missing
    log_slopes: Tensor  # [S, K, n], the sum of log h' by the inner values


class Slopes(NamedTuple):
    """The derivatives of `Transformed` by the parameters, [S, 1, d, n, m] each."""

    values: Tensor
    log_slopes: Tensor


class Transform(Reader):
    frozen: TransformFacts
    reference: Tensor  # its features
    in_logs = False  # g is linear in the exponentials of the parameters

    def __init__(self) -> None:
        super().__init__()

    def place(self, facts: TransformFacts, sample: np.ndarray) -> TransformFacts:
        """Add what the transform needs of a sample of the values."""
        raise NotImplementedError

    def features(self, values: Tensor) -> Tensor:
        """[..., features, N], from values [..., N] in the user's units."""
        raise NotImplementedError

    def raw(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """g and log g', [S, K, N]."""
        raise NotImplementedError

    def raw_slopes(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Their derivatives by the parameters, [S, K, d, N]."""
        raise NotImplementedError

    def estimates(self) -> list[Estimate]:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return sum(slot.size for slot in self.trainable())

    def freeze(self, summary: DataSummary) -> None:
        sample = summary.spreads.sample
        low, high = summary.value_range
        reach = _REACH * (high - low)
        piled = [
            end for end in (low, high) if (sample == end).sum() >= max(_TIES, _PILED * len(sample))
        ]
        for end in (end for end in piled if np.mean(sample == end) >= _CENSORED):
            warn(
                f"{np.mean(sample == end):.0%} of the values are exactly {end:g}. No transform can "
                "spread them out, so they may form a class of their own. Use Censored or Ordinal."
            )
        lower = low if low in piled else low - reach
        facts = TransformFacts(
            reference=np.quantile(sample, (np.arange(_REFERENCE) + 0.5) / _REFERENCE),
            low=low,
            high=high,
            lower=max(lower, 0.0 if low >= 0 else -math.inf),
            upper=high if high in piled else high + reach,
            scale=summary.scaling.scale,
        )
        if not np.ptp(facts.reference):
            facts.reference[[0, -1]] = low, high
        self.frozen = self.place(facts, sample)

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        """A subclass registers what `features` needs before it calls this."""
        self.constant("reference", self.features(like.new_tensor(self.frozen.reference)), like)

    def _standard(self) -> tuple[Tensor, Tensor]:
        """The mean and standard deviation of g, [S, K, 1]."""
        raw = self.raw(self.reference)[0]
        center = raw.mean(-1, keepdim=True)
        return center, (raw - center).square().mean(-1, keepdim=True).sqrt()

    def at(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """h and the log of its derivative by the user's values, [S, K, N]."""
        center, deviation = self._standard()
        raw, log_slope = self.raw(features)
        return (raw - center) / deviation, log_slope - deviation.log()

    def _features_of(self, block: Block) -> Tensor:
        def compute() -> Tensor:
            typical = float(self.frozen.reference[_REFERENCE // 2])
            return self.features(block.raw.to(block.mask).nan_to_num(typical).flatten())

        return block.memo((self.key, "features"), compute)

    def forward(self, block: Block) -> Transformed:
        values, log_slopes = (_masked(each, block) for each in self.at(self._features_of(block)))
        shift = math.log(self.frozen.scale) * block.counts
        return Transformed(values, log_slopes.sum(-1) + shift)

    def slopes(self, block: Block, transformed: Transformed) -> Slopes:
        center, deviation = (each.unsqueeze(2) for each in self._standard())
        moved = self.raw_slopes(self.reference)[0] / deviation
        standard = (self.raw(self.reference)[0].unsqueeze(2) - center) / deviation
        stretch = (standard * moved).mean(-1, keepdim=True)  # of log sd
        raw, log_slopes = self.raw_slopes(self._features_of(block))
        values = torch.addcdiv(-moved.mean(-1, keepdim=True), raw, deviation)
        values = values.addcmul_(transformed.values.flatten(-2).unsqueeze(2), stretch, value=-1)
        return Slopes(_masked(values, block), _masked(log_slopes - stretch, block))

    def inverse(self, inner: Tensor) -> Tensor:
        """From h [1, K, ...] to the user's units, within the bounds. Differentiable once."""
        target = inner.flatten(2)
        with torch.no_grad():
            table = inner.new_tensor(self._table())
            heights = self.at(self.features(table))[0][0, 0].nan_to_num().cummax(0).values
            above = torch.searchsorted(heights, target.contiguous()).clamp(1, len(table) - 1)
            left = table[above - 1]
            right = table[above]
            values = (left + right) / 2
            for _ in range(4):
                values = self._newton(values, target).clamp(left, right)
        inside = (target > heights[0]) & (target < heights[-1])
        refined = self._newton(values, target.where(inside, heights[len(table) // 2]))
        ends = torch.where(target <= heights[0], self.frozen.lower, table[-1])
        return refined.where(inside, ends).clamp(*self.bounds()).view(inner.shape)

    def _newton(self, values: Tensor, target: Tensor) -> Tensor:
        reached, log_slope = self.at(self.features(values))
        return values + (target - reached) * (-log_slope.detach().clamp_min(-300)).exp()

    def bounds(self) -> tuple[float, float]:
        return self.frozen.lower, self.frozen.upper

    def _table(self) -> np.ndarray:
        """Values between the bounds that lie close together on any scale."""
        frozen = self.frozen
        lower, upper = self.bounds()
        steps = np.geomspace(1e-13, 1, _TABLE)
        middle = frozen.reference[_REFERENCE // 2]
        fine = np.interp(
            np.linspace(0, _REFERENCE - 1, _TABLE), range(_REFERENCE), frozen.reference
        )
        pieces = [lower + (middle - lower) * steps, middle + (upper - middle) * steps]
        below = middle - (middle - lower) * steps[:-1]
        table = np.unique(np.concatenate([*pieces, below, fine]))
        return table[table > lower]


def _masked(flat: Tensor, block: Block) -> Tensor:
    values = flat.unflatten(-1, block.mask.shape)
    return values if block.dataset.complete else values * block.mask
