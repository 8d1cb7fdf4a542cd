"""Count components: Poisson, negative binomial and binomial regressions.

All three log-densities have the form  y · a(η) - exposure · c(η) + a term without η.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._core.errors import TorchmixError, whole_number
from .._core.layer import Estimate, Layer, Link
from ..data._blocks import Block, Dataset, Encoded
from ..data._layout import Layout
from ..data._survey import Survey
from ..means._base import Mean
from ._count_solver import CountSolver, DispersionSolver
from ._group import GradientSolver, Group, Solver
from ._offsets import Offsets
from ._predictor import Predictor

# Stands in for a total of zero, whose log is not finite.
_NO_COUNTS = 1e-12
_LOG_SIZE_RANGE = (math.log(1e-3), math.log(1e6))


class Counts(Group):
    """Independent counts with linear predictor η = mean + shared + offset + level."""

    discrete = True
    link: Link = "log"
    predictor: Predictor
    proportional = False  # a unit's level only multiplies its exposure
    matches_totals = True  # the level makes a unit's expected total equal its observed one

    def __init__(
        self,
        n_components: int,
        mean: Mean | None = None,
        *,
        shared: str | None = None,
        offset: str | None = None,
        size_factors: str | Sequence[float] | None = None,
        level: bool = False,
        covariance: None = None,
        random: None = None,
    ) -> None:
        super().__init__(n_components)
        if random is not None or covariance is not None:
            raise TorchmixError(
                "Random effects and covariance layers are not supported for counts. Use "
                "level=True for each unit's abundance, NegativeBinomial for extra variance, or "
                "Gaussian on log counts."
            )
        self.covariance = self.random = None
        self.predictor, self.offsets = Predictor(mean, shared), Offsets(offset, size_factors)
        self.shared, self.offset, self.size_factors = shared, offset, self.offsets.size_factors
        self.level = bool(level)

    @property
    def mean(self) -> Mean:
        return self.predictor.mean

    def columns(self) -> list[str]:
        return self.predictor.columns() + self.offsets.columns()

    def check(self, layout: Layout) -> None:
        table = layout.table
        for where, chunk in table.chunks():
            if (bad := (chunk < 0) | (chunk.frac() > 0)).any():
                place, value = table.first(where, bad)
                raise TorchmixError(
                    f"{type(self).__name__} needs counts, and {place} holds the "
                    f"{'negative' if value < 0 else 'fractional'} value {value:g}. Give raw "
                    "whole-number counts, neither normalised nor standardised."
                )

    def freeze(self, survey: Survey, scaling: tuple[float, float]) -> None:
        self.predictor.freeze(survey, scaling, constant_first=self.level)
        self.offsets.freeze(survey)

    def encode(self, frame: pd.DataFrame) -> dict[Layer, Encoded]:
        return {
            self.predictor: self.predictor.encode(frame),
            self: {"offset": self.offsets.values(frame)},
        }

    def reset(self, starts: int, like: Tensor) -> None:
        self.predictor.reset((starts, self.n_components), like)

    def redundant(self) -> int | None:
        """The inner coefficient that the units' levels replace: the intercept."""
        frozen = self.predictor.frozen
        replaced = self.level and self.matches_totals and frozen["constant"] is not None
        return frozen["n_penalized"] if replaced else None

    def exposure(self, block: Block) -> Tensor:
        return block.mask

    def totals(self, block: Block) -> Tensor:
        return block.memo("totals", lambda: block.values.sum(-1).clamp_min(_NO_COUNTS))

    def log_level(self, block: Block, eta: Tensor) -> Tensor:
        """[S, K, n]: what makes a unit's expected total equal to its observed total."""
        top = eta.amax(-1, keepdim=True).detach()
        rates = (eta - top).exp()
        expected = rates.sum(-1) if block.dataset.complete else contract(block.mask, rates)
        return self.totals(block).log() - expected.clamp_min(1e-300).log() - top[..., 0]

    def shape(self, block: Block) -> Tensor:
        """η without the level, [S, K, n or 1, m]."""
        return self.predictor(block) + block.input(self, "offset")

    def eta(self, block: Block) -> Tensor:
        eta = self.shape(block)
        return eta + self.log_level(block, eta).unsqueeze(-1) if self.level else eta

    def terms(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        """a(η) and c(η)."""
        raise NotImplementedError

    def derivatives(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        """The score and the information of η. Both are linear in values and exposure."""
        raise NotImplementedError

    def guess(self, values: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        """η from the values alone, and its weight, to start from."""
        smoothed = values + 0.3 * exposure.clamp_max(1)
        return ((smoothed + 1e-100) / (exposure + 1e-100)).log(), smoothed

    def base_measure(self, block: Block) -> Tensor:
        return block.memo("log factorials", lambda: -(block.values + 1).lgamma().sum(-1))

    def kernel(self, block: Block, eta: Tensor) -> Tensor:
        gain, cost = self.terms(eta)
        return contract(block.values, gain) - contract(self.exposure(block), cost)

    def log_prob(self, block: Block) -> Tensor:
        return self.kernel(block, self.eta(block)) + self.base_measure(block)

    def width(self, block_length: int, dataset: Dataset) -> int:
        by_cell = dataset.layout.grid and (self.proportional or not self.level)
        columns = 2 if dataset.layout.grid else 2 + self.predictor.size // 2
        return 3 if by_cell else columns * block_length

    def solver(self, dataset: Dataset, dtype: torch.dtype) -> Solver:
        fast = dataset.layout.grid or self.predictor.linear
        return CountSolver(self, dataset) if fast else GradientSolver(self, dataset)

    def curve(self, block: Block) -> Tensor:
        return self.predictor(block).exp()

    def displayed(self, block: Block) -> Tensor:
        return block.values * (self.predictor(block) - self.eta(block)).exp()

    def sketch(self, block: Block) -> Tensor:
        exposure, offset = self.exposure(block), block.input(self, "offset")
        values = (self.guess(block.values, exposure)[0] - offset) * block.mask
        if not self.level:
            return values
        values = (values - values.sum(-1, keepdim=True) / block.counts.unsqueeze(-1)) * block.mask
        # Shrink shapes that rest on few counts, so that they do not become seeds.
        average = (self.totals(block) / block.counts).unsqueeze(-1)
        return values * average / (average + 2)

    def estimates(self) -> list[Estimate]:
        return self.predictor.estimates()

    def n_data_parameters(self, n_units: int) -> int:
        return n_units * self.level + self.offsets.n_parameters()


def contract(data: Tensor, terms: Tensor) -> Tensor:
    """Σ_m data[n, m] · terms[S, K, n or 1, m]; a matrix product if the units share the terms."""
    return terms[:, :, 0] @ data.T if terms.shape[2] == 1 else (terms * data).sum(-1)


class Poisson(Counts):
    """Poisson counts with a log link.

    Args:
        n_components: How many components have this form.
        mean: A layer of `torchmix.means`, for the log of the expected count.
        shared: A formula whose coefficients are common to the group.
        offset: A column that is added to the log of the expected count.
        size_factors: Library sizes: "total", "median-ratio", a column, or one for each sample.
        level: Scale each unit's curve to its own total, so that units cluster by shape.
    """

    proportional = True

    def terms(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        return eta, eta.clamp_max(300).exp()

    def log_prob(self, block: Block) -> Tensor:
        if not self.level:
            return super().log_prob(block)
        eta, totals = self.shape(block), self.totals(block)
        constant = self.base_measure(block) - totals
        return torch.addcmul(
            contract(block.values, eta) + constant, totals, self.log_level(block, eta)
        )

    def derivatives(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        expected = exposure * eta.clamp_max(300).exp()
        return values - expected, expected

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        mean = self.eta(block).exp()
        return mean, mean

    def sample(self, block: Block, generator: np.random.Generator) -> Tensor:
        mean = self.eta(block)[0].exp().expand(-1, len(block), -1)
        return block.mask.new_tensor(generator.poisson(mean.cpu().numpy()))


class NegativeBinomial(Counts):
    """Counts with variance μ + dispersion · μ², and a dispersion for each component.

    The arguments are those of `Poisson`.
    """

    def reset(self, starts: int, like: Tensor) -> None:
        super().reset(starts, like)
        (lower, upper), shape = _LOG_SIZE_RANGE, (starts, self.n_components)
        self.stack("log_size", like.new_full((1,), math.log(5)), shape, lower=lower, upper=upper)

    def terms(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        log_size = self.log_size.unsqueeze(-1)
        odds = eta - log_size
        return logsigmoid(odds), -log_size.exp() * logsigmoid(-odds)

    def derivatives(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        log_size = self.log_size.unsqueeze(-1)
        expected = (values + exposure * log_size.exp()) * (eta - log_size).sigmoid()
        return values - expected, expected * (log_size - eta).sigmoid()

    def log_prob(self, block: Block) -> Tensor:
        distinct, which = self.distinct(block)
        size = self.log_size.exp()
        return super().log_prob(block) + ((distinct + size).lgamma() - size.lgamma())[
            ..., which
        ].sum(-1)

    def distinct(self, block: Block) -> tuple[Tensor, Tensor]:
        """The distinct counts, and each value's position among them. lgamma is slow."""
        return block.memo("distinct", lambda: block.values.detach().unique(return_inverse=True))

    def width(self, block_length: int, dataset: Dataset) -> int:
        return max(super().width(block_length, dataset), block_length)

    def guess(self, values: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        eta, weight = super().guess(values, exposure)
        return eta, weight / (1 + eta.exp() / 5)

    def solver(self, dataset: Dataset, dtype: torch.dtype) -> Solver:
        general = super().solver(dataset, dtype)
        return DispersionSolver(self, dataset) if isinstance(general, CountSolver) else general

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        mean = self.eta(block).exp()
        return mean, mean + mean**2 / self.log_size.exp().unsqueeze(-1)

    def sample(self, block: Block, generator: np.random.Generator) -> Tensor:
        mean = self.eta(block)[0].exp().expand(-1, len(block), -1).cpu().numpy()
        size = self.log_size[0].exp().unsqueeze(-1).cpu().numpy()
        return block.mask.new_tensor(generator.poisson(generator.gamma(size, mean / size)))

    def estimates(self) -> list[Estimate]:
        edge = (self.log_size <= _LOG_SIZE_RANGE[0]) | (self.log_size >= _LOG_SIZE_RANGE[1] - 2)
        return [
            *super().estimates(),
            Estimate(["dispersion"], (-self.log_size).exp(), "log", False, edge),
        ]


class Binomial(Counts):
    """Successes out of `trials` (a number, or the name of a column), with a logit link.

    `level` adds the logit of each unit's overall proportion as an offset. The other arguments are
    those of `Poisson`.
    """

    matches_totals = False
    link: Link = "logit"

    def __init__(
        self,
        n_components: int,
        mean: Mean | None = None,
        *,
        trials: int | str = 1,
        shared: str | None = None,
        offset: str | None = None,
        level: bool = False,
        covariance: None = None,
        random: None = None,
    ) -> None:
        super().__init__(
            n_components,
            mean,
            shared=shared,
            offset=offset,
            level=level,
            covariance=covariance,
            random=random,
        )
        self.trials = trials if isinstance(trials, str) else whole_number("trials", trials)

    def columns(self) -> list[str]:
        return super().columns() + ([self.trials] if isinstance(self.trials, str) else [])

    def _trials(self, frame: pd.DataFrame) -> np.ndarray:
        if not isinstance(self.trials, str):
            return np.full(len(frame), float(self.trials))
        trials = frame[self.trials].to_numpy()
        if trials.dtype.kind != "f" or ((trials < 0) | (trials % 1 > 0)).any():
            raise TorchmixError(f"The trials in column {self.trials!r} must be whole numbers.")
        return trials

    def check(self, layout: Layout) -> None:
        super().check(layout)
        trials, values = self._trials(layout.frame), layout.values.detach().cpu().numpy()
        if layout.columns is not None:
            trials = np.where(np.isin(np.arange(values.shape[1]), layout.columns), 0.0, np.inf)
            trials[layout.columns] = self._trials(layout.frame)
        if (excess := values > (trials if layout.grid else trials[layout.index])).any():
            first = int(excess.argmax())
            place = layout.table.where(
                first if layout.source is None else int(layout.source.flat[first])
            )
            raise TorchmixError(
                f"{place} holds {values.flat[first]:g} successes, more than its trials. Give the "
                "number of trials, or their column, with trials=."
            )

    def encode(self, frame: pd.DataFrame) -> dict[Layer, Encoded]:
        encoded = super().encode(frame)
        encoded[self]["trials"] = self._trials(frame)
        return encoded

    def exposure(self, block: Block) -> Tensor:
        return block.memo((self.key, "exposure"), lambda: block.input(self, "trials") * block.mask)

    def log_level(self, block: Block, eta: Tensor) -> Tensor:
        return ((block.values.sum(-1) + 0.5) / (self.exposure(block).sum(-1) + 1)).logit()

    def terms(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        return eta, -logsigmoid(-eta)

    def derivatives(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        expected = exposure * eta.sigmoid()
        return values - expected, expected * (-eta).sigmoid()

    def guess(self, values: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        prior = 0.5 * exposure.clamp_max(1) + 1e-100
        share = (values + prior) / (exposure + 2 * prior)
        return share.logit(), exposure * share * (1 - share)

    def base_measure(self, block: Block) -> Tensor:
        def choices() -> Tensor:
            trials, values = self.exposure(block), block.values
            return (
                (trials + 1).lgamma() - (values + 1).lgamma() - (trials - values + 1).lgamma()
            ).sum(-1)

        return block.memo((self.key, "log choices"), choices)

    def curve(self, block: Block) -> Tensor:
        return self.predictor(block).sigmoid()

    def displayed(self, block: Block) -> Tensor:
        share = block.values / self.exposure(block)
        return (share.logit() + self.predictor(block) - self.eta(block)).sigmoid()

    def conditional(self, block: Block) -> tuple[Tensor, Tensor]:
        share = self.eta(block).sigmoid()
        mean = block.input(self, "trials") * share
        return mean, mean * (1 - share)

    def sample(self, block: Block, generator: np.random.Generator) -> Tensor:
        share = self.eta(block)[0].sigmoid().expand(-1, len(block), -1).cpu().numpy()
        return block.mask.new_tensor(
            generator.binomial(block.input(self, "trials").long().cpu().numpy(), share)
        )
