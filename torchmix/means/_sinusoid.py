"""A trend plus a wave whose amplitude changes."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError, number
from .._core.layer import Estimate
from .._core.linalg import TINY, diagonal, identity, outer, solve_arrow
from ..data._table import TIME
from ..design._summary import DataSummary
from ._base import NonlinearMean, Standardization

_PERIODS = 40
_SHIFTS = 12


class SinusoidFacts(Standardization):
    origin: float  # with `length`, maps the variable to [-1/2, 1/2]
    length: float
    cycles: np.ndarray  # over that range, of the periods to start from
    variable: str


class Sinusoid(NonlinearMean, saved_as="means.Sinusoid"):
    """μ(t) = (b1 + b2 t) + (b3 + b4 t) sin(2π (t - shift) / period).

    Each component has its own shift, and the period is common to the group. Both start from the
    best point of a grid and are then refined with the rest. Give `period` to fix it.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[4, 6, 4, 2] * 2, [6, 8, 6, 4] * 2])  # times 0 to 7
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Gaussian(1, tm.means.Sinusoid(period=4))), data)
        >>> fit.curves([8, 9, 10, 11])[0].round(1).tolist()
        [5.0, 7.0, 5.0, 3.0]
    """

    frozen: SinusoidFacts
    coefficients: Tensor
    phase: Tensor
    frequency: Tensor
    frequencies: Tensor

    def __init__(self, period: float | None = None, *, on: str | None = None) -> None:
        super().__init__()
        self.period = None if period is None else number("period", period)
        self.on = on

    def columns(self) -> list[str]:
        return [self.on or TIME]

    def freeze(self, summary: DataSummary) -> None:
        times, _ = summary.distinct(self.on or TIME)
        if len(times) < (needed := 5 + (self.period is None)):
            raise TorchmixError(f"Sinusoid needs {needed} distinct times; there are {len(times)}.")
        length = float(times[-1] - times[0])
        # From half a cycle over the range to just under one cycle in two steps.
        cycles = np.linspace(0.5, min((len(times) - 1) / 2.2, 10), _PERIODS)
        self.frozen = SinusoidFacts(
            center=summary.scaling.center,
            scale=summary.scaling.scale,
            origin=float(times[0] + times[-1]) / 2,
            length=length,
            cycles=cycles if self.period is None else np.array([length / self.period]),
            variable=summary.title(self.on or TIME),
        )

    def design(self, frame: pd.DataFrame) -> np.ndarray:
        times = frame[[self.on or TIME]].to_numpy(float)
        return (times - self.frozen.origin) / self.frozen.length

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        self.constant("frequencies", 2 * math.pi * self.frozen.cycles, like)
        self.stack("coefficients", like.new_zeros(4), shape)
        self.stack("phase", like.new_zeros(1), shape)
        estimated = self.period is None
        self.stack("frequency", self.frequencies[:1], shape, tied=True, trainable=estimated)

    def forward(self, inputs: Tensor) -> Tensor:
        t = inputs[:, 0]
        level, slope, amplitude, growth = self.coefficients.unsqueeze(-1).unbind(-2)
        wave = (self.frequency * t - self.phase).sin()
        return level + slope * t + (amplitude + growth * t) * wave

    def start_statistics(
        self, inputs: Tensor, responsibilities: Tensor, totals: Tensor
    ) -> dict[str, Tensor]:
        # For a given period, every shift is a linear model within these six columns.
        t = inputs[:, 0].expand(len(self.frequencies), -1)
        angles = self.frequencies[:, None] * t
        sin, cos = angles.sin(), angles.cos()
        columns = torch.stack([torch.ones_like(t), t, sin, t * sin, cos, t * cos], -1)
        products = [responsibilities @ outer(c, c).flatten(-2) for c in columns]
        return {
            "wave.gram": torch.stack(products, 2).unflatten(-1, (6, 6)),
            "wave.target": torch.einsum("skr,prc->skpc", totals, columns),
        }

    def start(self, statistics: dict[str, Tensor]) -> None:
        gram = statistics["wave.gram"]
        target = statistics["wave.target"]
        phases = torch.arange(_SHIFTS, dtype=gram.dtype, device=gram.device) * math.pi / _SHIFTS
        eye = identity(6, gram)
        waves = phases.cos()[:, None, None] * eye[2:4] - phases.sin()[:, None, None] * eye[4:]
        rows = torch.cat([eye[:2].expand(_SHIFTS, 2, 6), waves], 1)
        gram = rows @ gram.unsqueeze(3) @ rows.mT  # [S, K, periods, shifts, 4, 4]
        target = (rows @ target[:, :, :, None, :, None]).squeeze(-1)
        ridge = 1e-9 * diagonal(gram).sum(-1)[..., None, None] + TINY
        solution = solve_arrow(gram + ridge * eye[:4, :4], target.unsqueeze(-1), 4)[..., 0]
        explained, shift = (solution * target).sum(-1).max(-1)
        period = explained.sum(1).argmax(-1)
        starts = torch.arange(len(period), device=period.device)
        shift = shift[starts, :, period]
        chosen = shift[..., None, None].expand(-1, -1, 1, 4)
        self.put("coefficients", solution[starts, :, period].gather(2, chosen).squeeze(2))
        self.put("phase", phases[shift].unsqueeze(-1))
        self.put("frequency", self.frequencies[period][:, None, None])

    def estimates(self) -> list[Estimate]:
        frozen = self.frozen
        origin = frozen.origin
        length = frozen.length
        t = frozen.variable
        level, slope, amplitude, growth = (self.coefficients * frozen.scale).split(1, -1)
        sign = (amplitude * self.frequency).detach().sign()
        period = 2 * math.pi * length / self.frequency.abs()
        # Half a period's shift only flips the sign, so report the one with a positive amplitude.
        shift = origin + self.phase * length / self.frequency + (sign < 0) * period / 2
        shift = shift - (shift / period).detach().floor() * period
        sign = amplitude.detach().sign()
        values = [
            level + frozen.center - slope * origin / length,
            slope / length,
            sign * (amplitude - growth * origin / length),
            sign * growth / length,
            shift,
        ]
        names = ["Intercept", t, "amplitude", f"amplitude:{t}", "shift"]
        found = [Estimate(names, torch.cat(values, -1))]
        return found if self.period else [*found, Estimate(["period"], period, "log", tied=True)]
