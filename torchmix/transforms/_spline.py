"""A monotone spline transform."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import scipy
import torch
from torch import Tensor

from .._core.errors import TorchmixError, listing, number
from .._core.layer import Estimate
from ._base import Transform, TransformFacts

_LIMIT = 20.0  # of the log of a rise, relative to the pivot's
_FLAT = 1e-5  # as a share of all rises
_MOST_KNOTS = 30


class SplineFacts(TransformFacts):
    breaks: np.ndarray  # the knots, with both ends
    pivot: int  # the rise that is no parameter: the one with most data
    initial: np.ndarray  # the logs of the others


class Spline(Transform, saved_as="transforms.Spline"):
    """h is a cubic B-spline whose coefficients do not decrease, and straight beyond the data.

    `knots` are the inner knots, by default the quartiles. The outer ones are the data's range.
    It is lcmm's `link="splines"`, and has two parameters more than inner knots.

    Example:
        >>> import torchmix as tm
        >>> data = tm.simulate.patients(100, 1)
        >>> group = tm.Gaussian(1, tm.means.Constant(), transform=tm.transforms.Spline())
        >>> tm.EMTrainer().fit(tm.Mixture(group), data).n_parameters  # with a mean and a variance
        7
    """

    frozen: SplineFacts
    in_logs = True
    log_rises: Tensor
    starts: Tensor  # of the pieces, the two straight ones included
    polynomials: Tensor  # [powers, pieces, 2 × rises]: each rise's basis function and its slope

    def __init__(self, knots: Sequence[float] | None = None) -> None:
        super().__init__()
        if knots is not None:
            if isinstance(knots, str) or not np.iterable(knots) or len(knots) > _MOST_KNOTS:
                raise TorchmixError(
                    f"knots must be a list of up to {_MOST_KNOTS} values of the outcome, such as "
                    f"[2, 6, 12], not {knots!r:.60}."
                )
            knots = sorted({number("A knot", knot, -math.inf) for knot in knots})
        self.knots = knots

    def place(self, facts: TransformFacts, sample: np.ndarray) -> TransformFacts:
        low = facts.low
        high = facts.high
        if outside := [knot for knot in self.knots or () if not low < knot < high]:
            raise TorchmixError(
                f"The knot {listing(f'{knot:g}' for knot in outside)} is not inside the range of "
                f"the values, {low:g} to {high:g}. Give inner knots only."
            )
        knots = np.unique(
            np.quantile(sample, [0.25, 0.5, 0.75]) if self.knots is None else self.knots
        )
        breaks = np.array([low, *knots[(knots > low) & (knots < high)], high])
        if (distinct := len(np.unique(sample))) < len(breaks) + 2:
            raise TorchmixError(
                f"{self!r} has {len(breaks) + 2} coefficients, and the outcome only {distinct} "
                "distinct values. Use fewer knots, or Ordinal."
            )
        padded = np.pad(breaks, 3, "edge")
        centers = np.convolve(padded[1:-1], np.ones(3) / 3, "valid")
        ranks = np.interp(centers, np.sort(sample), (np.arange(len(sample)) + 0.5) / len(sample))
        scores = scipy.special.ndtri(ranks)
        rises = 0.9 * np.diff(scores) / (np.ptp(scores) or 1) + 0.1 * np.diff(centers) / (
            high - low
        )
        pivot = int(np.diff(ranks).argmax())
        initial = np.delete(np.log(rises / rises[pivot]), pivot).clip(-_LIMIT, _LIMIT)
        return SplineFacts(**vars(facts), breaks=breaks, pivot=pivot, initial=initial)

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        breaks = self.frozen.breaks
        count = len(breaks) + 1
        summed = np.tril(np.ones((count + 1, count)), -1)
        basis = scipy.interpolate.BSpline(np.pad(breaks, 3, "edge"), summed, 3)
        starts = np.array([breaks[0], *breaks])
        taylor = np.array([basis(starts, power) / math.factorial(power) for power in range(4)])
        taylor[2:, [0, -1]] = 0
        slopes = np.roll(taylor * np.arange(4)[:, None, None], -1, 0)
        self.constant("starts", starts, like)
        self.constant("polynomials", np.concatenate([taylor, slopes], -1), like)
        initial = like.new_tensor(self.frozen.initial)
        self.stack("log_rises", initial, shape, tied=True, lower=-_LIMIT, upper=_LIMIT)
        super().reset(shape, like)

    def features(self, values: Tensor) -> Tensor:
        piece = torch.bucketize(values.detach().contiguous(), self.starts[1:], right=True)
        beyond = (values - self.starts[piece]).unsqueeze(-1)
        total = self.polynomials[3][piece]
        for power in (2, 1, 0):
            total = torch.addcmul(self.polynomials[power][piece], total, beyond)
        return total.mT.contiguous()

    def _rises(self) -> Tensor:
        """[S, K, rises]"""
        pivot = self.frozen.pivot
        rises = self.log_rises.exp()
        return torch.cat(
            [rises[..., :pivot], torch.ones_like(rises[..., :1]), rises[..., pivot:]], -1
        )

    def raw(self, features: Tensor) -> tuple[Tensor, Tensor]:
        rises = self._rises().unsqueeze(-2)
        height, slope = ((rises @ each).squeeze(-2) for each in features.chunk(2, -2))
        return height, slope.log()

    def raw_slopes(self, features: Tensor) -> tuple[Tensor, Tensor]:
        pivot = self.frozen.pivot
        slope = self._rises().unsqueeze(-2) @ features.chunk(2)[1]
        heights, slopes = (torch.cat([own[:pivot], own[pivot + 1 :]]) for own in features.chunk(2))
        rises = self.log_rises.exp().unsqueeze(-1)
        return rises * heights, rises * slopes / slope

    def estimates(self) -> list[Estimate]:
        rises = self._rises()
        shares = rises / rises.sum(-1, keepdim=True)
        names = [f"transform_rise[{j + 1}]" for j in range(shares.shape[-1])]
        return [Estimate(names, shares, "logit", tied=True, boundary=shares < _FLAT)]
