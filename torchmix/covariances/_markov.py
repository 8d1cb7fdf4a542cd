"""First-order autoregressive errors, which whiten in time linear in a unit's length."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._core.layer import Estimate
from ..design._blocks import Block
from ._correlated import ATANH_LIMIT, Serial, Stepped, SteppedFacts, atanh_limits


class Markov(Serial):
    """Given the value before it, a value is independent of all earlier ones."""

    linear_time = True

    def whiten(self, block: Block, columns: Tensor) -> tuple[Tensor, Tensor]:
        previous, lag, linked = self._neighbours(block)
        carried = self.at_lag(lag) * linked
        remaining = (1 - carried**2).clamp_min(1e-14)
        variances = self.variances(block)
        if self.factor is None:
            size = variances * remaining
        else:
            columns = columns * variances.rsqrt().unsqueeze(2)
            size = remaining
        gain = block.mask * size.rsqrt()
        scaled = gain.unsqueeze(2) * columns
        slope = (gain * carried).unsqueeze(2)
        innovations = torch.addcmul(scaled, slope, _preceding(columns, previous), value=-1)
        return innovations, ((variances * remaining).log() * block.mask).sum(-1)

    def slope_at_lag(self, lag: Tensor) -> Tensor:
        """The derivative of `at_lag` by the correlation's parameter."""
        raise NotImplementedError

    def links(self, block: Block) -> tuple[Tensor, Tensor]:
        """[S, K, n, m]: each value's correlation with the one before it, and its derivative."""
        _, lag, linked = self._neighbours(block)
        return self.at_lag(lag) * linked, self.slope_at_lag(lag) * linked

    def _neighbours(self, block: Block) -> tuple[Tensor | None, Tensor, Tensor]:
        previous = block.memo("previous observed", lambda: _previous_observed(block.mask))
        return previous, *block.memo((self.key, "lags"), lambda: self._lags(block, previous))

    def _lags(self, block: Block, previous: Tensor | None) -> tuple[Tensor, Tensor]:
        clock = block.input(self, "clock")
        series = block.input(self, "series")
        follows = block.mask.cumsum(-1) > 1
        linked = (series == _preceding(series, previous)) * follows * block.mask
        return torch.where(linked > 0, clock - _preceding(clock, previous), 1.0), linked


def _previous_observed(mask: Tensor) -> Tensor | None:
    """[n, m] positions of the last observed value before each; None if it is always the neighbour.

    Only blocks that hold values to predict have holes, so fitting never pays for the gather.
    """
    if not (mask[:, 1:] > mask[:, :-1]).any():
        return None
    position = torch.arange(mask.shape[-1], device=mask.device)
    return (position * (mask > 0)).cummax(-1).values.roll(1, -1)


def _preceding(values: Tensor, previous: Tensor | None) -> Tensor:
    if previous is None:
        return values.roll(1, -1)
    return values.gather(-1, previous.expand(values.shape))


class AR1(Markov, Stepped, saved_as="covariances.AR1"):
    """Σ_ij = σ² phi ** lag, with lags counted in steps of the time grid. phi may be negative.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 2], [1, 3], [2, 0], [3, 1]])  # correlation -0.6
        >>> group = tm.Gaussian(1, covariance=tm.covariances.AR1())
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters().set_index("name")
        >>> table.loc["phi", "estimate"].round(2).item()
        -0.6
    """

    frozen: SteppedFacts
    raw_phi: Tensor
    raw = "raw_phi"

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        super().reset(shape, like)
        initial = like.new_full((1,), 0.2)
        self.stack("raw_phi", initial, shape, tied=self.tied, lower=-ATANH_LIMIT, upper=ATANH_LIMIT)

    def limits(self, share: Tensor) -> tuple[Tensor, Tensor]:
        return atanh_limits(share)

    def at_lag(self, lag: Tensor) -> Tensor:
        phi = self.raw_phi.tanh()
        return phi.reshape(*phi.shape[:2], *[1] * lag.ndim) ** lag

    def slope_at_lag(self, lag: Tensor) -> Tensor:
        return lag * self.at_lag(lag - 1) * (1 - self.raw_phi.tanh() ** 2).unsqueeze(-1)

    def estimates(self, scale: float) -> list[Estimate]:
        phi = self.bounded("phi", "raw_phi", self.raw_phi.tanh(), "atanh")
        return [*super().estimates(scale), phi]


class CAR1(Markov, saved_as="covariances.CAR1"):
    """Σ_ij = σ² phi ** |t_i - t_j| in real time.

    0 < phi < 1 is the correlation at a distance of one.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1], [1, 0], [2, 3], [3, 2]], time=[0, 0.5])
        >>> group = tm.Gaussian(1, covariance=tm.covariances.CAR1())
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters().set_index("name")
        >>> table.loc["phi", "estimate"].round(2).item()  # the columns correlate by 0.36 ** 0.5
        0.36
    """

    log_rate: Tensor
    raw = "log_rate"

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        super().reset(shape, like)
        initial = like.new_full((1,), math.log(-math.log(0.3)))
        self.stack("log_rate", initial, shape, tied=self.tied, lower=-14.0, upper=7.0)

    def limits(self, share: Tensor) -> tuple[Tensor, Tensor]:
        return (-(-share).log1p() / 2).log(), torch.full_like(share, math.inf)

    def at_lag(self, lag: Tensor) -> Tensor:
        rate = self.log_rate.exp()
        return (-rate.reshape(*rate.shape[:2], *[1] * lag.ndim) * lag).clamp_min(-80).exp()

    def slope_at_lag(self, lag: Tensor) -> Tensor:
        return -self.log_rate.exp().unsqueeze(-1) * lag * self.at_lag(lag)

    def estimates(self, scale: float) -> list[Estimate]:
        phi = (-self.log_rate.exp() / self.frozen.step).exp()
        # With no correlation left at a typical lag, the likelihood is flat up to phi = 0.
        edge = (self.log_rate > math.log(12)) | (self.log_rate < -13)
        return [*super().estimates(scale), Estimate(["phi"], phi, "logit", self.tied, edge)]
