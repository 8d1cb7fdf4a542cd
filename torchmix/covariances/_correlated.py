"""Covariances σ² R, where R correlates the values of one series and no others."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError, warn
from .._core.layer import Estimate, Link
from .._core.linalg import identity, outer
from ..data._table import SERIES, TIME
from ..design._blocks import Block, Encoded
from ..design._layout import Layout
from ..design._summary import DataSummary, consecutive_times
from ._base import same_series, series_codes
from ._scaled import Scaled, ScaledFacts

# tanh of this is 1 - 2e-7: close enough to 1 to be a boundary, and far enough to factorise.
ATANH_LIMIT = 8.0
# A correlation that leaves a value less than this share of its variance is perfect.
_LEAST_SHARE = 2e-6


class SerialFacts(ScaledFacts):
    origin: float
    step: float  # the typical time between two visits


class SteppedFacts(SerialFacts):
    grid: np.ndarray  # all times, in rising order


class KernelFacts(SerialFacts):
    initial: float  # the range to start from, in typical steps


class ExchangeableFacts(ScaledFacts):
    least: float  # the lowest correlation that the longest series allows


class Correlated(Scaled):
    """The floor also holds for what a value's neighbours leave unexplained of its variance."""

    raw: str  # the name of the correlation's parameters

    def columns(self) -> list[str]:
        return [*super().columns(), SERIES]

    def encode(self, frame: pd.DataFrame) -> Encoded:
        return {**super().encode(frame), "series": series_codes(frame)}

    def correlation(self, block: Block) -> Tensor:
        """[S, K, n, m, m], as if all of a unit's values were one series."""
        raise NotImplementedError

    def matrix(self, block: Block) -> Tensor:
        deviation = self.variances(block).sqrt()
        linked = same_series(block.input(self, "series"))
        return self.correlation(block) * linked * outer(deviation, deviation)

    def limits(self, share: Tensor) -> tuple[Tensor, Tensor]:
        """The range of the parameters that leaves a share [S, K, 1] of a variance unexplained."""
        raise NotImplementedError

    def _floored_range(self) -> tuple[Tensor, Tensor]:
        share = (self.log_floors - self.log_variance).amax(-1, keepdim=True).exp()
        return self.limits(share.clamp(_LEAST_SHARE, 1 - 1e-9))

    def constrain(self, count: Tensor) -> None:
        if self.frozen.rounded:
            self.put(self.raw, getattr(self, self.raw).clamp(*self._floored_range()))

    @property
    def directions(self) -> int:
        return super().directions + 1

    def floored(self) -> Tensor:
        raw = getattr(self, self.raw)
        lower, upper = self._floored_range()
        variances = super().floored()
        perfect = ((raw <= lower + 1e-3) | (raw >= upper - 1e-3)).any(-1)
        return variances + (perfect | (variances == len(self.log_floors)))

    def bounded(self, name: str, slot: str, value: Tensor, link: Link) -> Estimate:
        """An estimate that is on the boundary when the parameter `slot` is near a limit."""
        limits = self._slots[slot]
        lower, upper = limits.bounds()
        edge = (limits.get() <= lower + 1) | (limits.get() >= upper - 1)
        return Estimate([name], value, link, self.tied, edge)


def atanh_limits(share: Tensor) -> tuple[Tensor, Tensor]:
    """`limits` for a correlation that is the tanh of its parameter."""
    upper = (1 - share).sqrt().atanh()
    return -upper, upper


class Serial(Correlated):
    """A correlation that falls with the distance between two times."""

    frozen: SerialFacts

    def columns(self) -> list[str]:
        return [*super().columns(), TIME]

    def freeze(self, summary: DataSummary) -> None:
        super().freeze(summary)
        if not len(summary.gaps):
            raise TorchmixError(
                f"{self!r} is not identifiable: no unit has two values in a series."
            )
        step = float(np.median(np.diff(summary.gaps)))
        self.frozen = SerialFacts(**vars(self.frozen), origin=float(summary.gaps.min()), step=step)

    def check(self, layout: Layout) -> None:
        consecutive_times(layout)

    def clock(self, times: np.ndarray) -> np.ndarray:
        """Times in typical steps between visits."""
        return (times - self.frozen.origin) / self.frozen.step

    def encode(self, frame: pd.DataFrame) -> Encoded:
        return {**super().encode(frame), "clock": self.clock(frame[TIME].to_numpy(float))}

    def at_lag(self, lag: Tensor) -> Tensor:
        """[S, K, *lag.shape] correlations."""
        raise NotImplementedError

    def unexplained(self) -> Tensor:
        one_step = self.at_lag(self.log_floors.new_ones(1, 1, 1))[..., 0, 0]
        return self.variance * (1 - one_step**2)

    def correlation(self, block: Block) -> Tensor:
        clock = block.input(self, "clock")
        return self.at_lag((clock.unsqueeze(-1) - clock.unsqueeze(-2)).abs())


class Stepped(Serial):
    """A serial correlation whose lags count steps of the data's time grid."""

    frozen: SteppedFacts

    def freeze(self, summary: DataSummary) -> None:
        super().freeze(summary)
        grid = summary.all_times
        self.frozen = SteppedFacts(**vars(self.frozen), grid=grid)
        if np.median(np.diff(np.searchsorted(grid, summary.gaps))) > 10:
            warn(
                f"{self!r} counts lags in steps between the {len(grid):,} distinct times, which "
                "the units do not share. CAR1() uses real time, and suits irregular visits."
            )

    def clock(self, times: np.ndarray) -> np.ndarray:
        grid = self.frozen.grid
        # Beyond its ends, the grid goes on by its first and last step.
        steps = np.interp(times, grid, np.arange(len(grid)))
        steps += (times - grid[-1]).clip(0) / (grid[-1] - grid[-2])
        steps -= (grid[0] - times).clip(0) / (grid[1] - grid[0])
        if (between := np.abs(steps - steps.round()) > 1e-6).any():
            raise TorchmixError(
                f"Time {times[between][0]:g} is not on the grid whose steps {self!r} counts. "
                "CAR1() allows any time."
            )
        return steps.round()


class SeriesTooLong(TorchmixError):
    """The fitted correlation cannot hold among so many values."""


class Exchangeable(Correlated, saved_as="covariances.Exchangeable"):
    """Σ = σ² ((1 - rho) I + rho 1 1'), or compound symmetry.

    There is one correlation between any two values of a series, of either sign.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 2], [1, 3], [2, 0], [3, 1]])
        >>> group = tm.Gaussian(1, covariance=tm.covariances.Exchangeable())
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters().set_index("name")
        >>> table.loc[["variance", "correlation"], "estimate"].round(2).tolist()
        [1.25, -0.6]
    """

    frozen: ExchangeableFacts
    raw_correlation: Tensor
    raw = "raw_correlation"
    linear_time = True

    def freeze(self, summary: DataSummary) -> None:
        super().freeze(summary)
        longest = max(summary.collective.gather(_longest_series(summary.layout)))
        if longest < 2:
            raise TorchmixError(
                f"{self!r} is not identifiable: no unit has two values in a series."
            )
        self.frozen = ExchangeableFacts(**vars(self.frozen), least=-1 / (longest - 1))

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        super().reset(shape, like)
        initial = like.new_full((1,), math.log((0.2 - self.frozen.least) / 0.8))
        self.stack("raw_correlation", initial, shape, tied=self.tied, lower=-16.0, upper=16.0)

    @property
    def rho(self) -> Tensor:
        least = self.frozen.least
        return least + (1 - least) * self.raw_correlation.sigmoid()

    def limits(self, share: Tensor) -> tuple[Tensor, Tensor]:
        # The eigenvalues of the correlation matrix are 1 + (m - 1) rho and 1 - rho.
        least = self.frozen.least
        longest = 1 - 1 / least
        return (share / longest).logit().clamp_min(-16), -(share / (1 - least)).logit()

    def unexplained(self) -> Tensor:
        return self.variance * (1 - self.rho.clamp_min(0))

    def allows(self, layout: Layout) -> bool:
        """Whether rho > -1 / (m - 1) for every series of m values, as a covariance requires."""
        lowest = float(self.rho.detach().min())
        return lowest >= 0 or 1 + (_longest_series(layout) - 1) * lowest > 0

    def fails_on_grid(self, layout: Layout, unobserved: bool) -> bool:
        return not self.allows(layout)

    def require_possible(self, layout: Layout) -> None:
        if self.allows(layout):
            return
        lowest = float(self.rho.detach().min())
        raise SeriesTooLong(
            f"The fitted correlation of {self!r} is negative ({lowest:.3g}), which is impossible "
            f"in a series longer than {math.ceil(-1 / lowest)} values. These data have a series of "
            f"{_longest_series(layout)}, counting any values to predict. Use fewer times, or fit "
            "another covariance, such as Spherical() with a random intercept."
        )

    def correlation(self, block: Block) -> Tensor:
        rho = self.rho[..., None, None]
        return rho + (1 - rho) * identity(block.length, rho)

    def whiten(self, block: Block, columns: Tensor) -> tuple[Tensor, Tensor]:
        # Given the j values before it, a value's mean and variance follow from their sum alone.
        mask = block.mask
        variances = self.variances(block)
        series = block.input(self, "series")
        first, before = block.memo((self.key, "runs"), lambda: _runs(series, mask))
        rho = self.rho.unsqueeze(-1)
        slope = rho / (1 + (before - 1) * rho)
        remaining = 1 - before * rho * slope
        columns = columns * (mask * variances.rsqrt()).unsqueeze(2)
        earlier = columns.cumsum(-1) - columns
        earlier = earlier - earlier.gather(-1, first.expand(earlier.shape))
        gain = mask * remaining.rsqrt()
        innovations = (columns - slope.unsqueeze(2) * earlier) * gain.unsqueeze(2)
        return innovations, ((variances * remaining).log() * mask).sum(-1)

    def estimates(self, scale: float) -> list[Estimate]:
        correlation = self.bounded("correlation", "raw_correlation", self.rho, "atanh")
        return [*super().estimates(scale), correlation]


def _longest_series(layout: Layout) -> int:
    if not len(layout.frame):
        return 0
    series = series_codes(layout.frame)
    if layout.offsets is not None:
        unit = layout.unit_of_value()
        series = pd.factorize(unit * (series.max() + 1) + series[layout.index])[0]
    return int(np.bincount(series).max())


def _runs(series: Tensor, mask: Tensor) -> tuple[Tensor, Tensor]:
    """For each observed value, where its series begins and how many were observed before it."""
    position = torch.arange(series.shape[-1], device=series.device)
    first = (position * (series != series.roll(1, -1))).cummax(-1).values
    seen = mask.cumsum(-1) - mask
    return first, (seen - seen.gather(-1, first)) * mask


class SquaredExponential(Serial, saved_as="covariances.SquaredExponential"):
    """Σ_ij = σ² exp(-((t_i - t_j) / range)²), nlme's `corGaus`.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1], [1, 0], [2, 3], [3, 2]])  # correlation 0.6
        >>> group = tm.Gaussian(1, covariance=tm.covariances.SquaredExponential())
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters().set_index("name")
        >>> table.loc["range", "estimate"].round(2).item()  # exp(-1 / 1.4²) = 0.6
        1.4
    """

    frozen: KernelFacts
    log_range: Tensor
    raw = "log_range"

    def freeze(self, summary: DataSummary) -> None:
        super().freeze(summary)
        # The likelihood is flat for ranges far below the gaps, and singular far above them.
        shortest = float(np.quantile(np.diff(summary.gaps), 0.05))
        self.frozen = KernelFacts(**vars(self.frozen), initial=shortest / self.frozen.step)

    def fails_on_grid(self, layout: Layout, unobserved: bool) -> bool:
        return unobserved  # times to predict may lie so close that the kernel is singular

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        super().reset(shape, like)
        start = math.log(self.frozen.initial)
        initial = like.new_full((1,), start)
        self.stack("log_range", initial, shape, tied=self.tied, lower=start - 3, upper=12.0)

    def limits(self, share: Tensor) -> tuple[Tensor, Tensor]:
        return torch.full_like(share, -math.inf), -(-(-share).log1p() / 2).log() / 2

    def at_lag(self, lag: Tensor) -> Tensor:
        rate = (-2 * self.log_range)[..., None, None]
        return (-rate.exp() * lag**2).clamp_min(-80).exp()

    def correlation(self, block: Block) -> Tensor:
        correlation = super().correlation(block)
        return correlation + 1e-10 * identity(block.length, correlation)

    def estimates(self, scale: float) -> list[Estimate]:
        value = self.log_range.exp() * self.frozen.step
        return [*super().estimates(scale), self.bounded("range", "log_range", value, "log")]
