"""Successes out of a number of trials."""

from __future__ import annotations

import numpy as np
import pandas as pd
from torch import Tensor
from torch.nn.functional import logsigmoid

from .._core.errors import TorchmixError, whole_number
from .._core.layer import Link
from ..components._exponential import ExponentialCounts
from ..components._generalized import Random
from ..components._group import Uninformative
from ..design._blocks import Block, Encoded
from ..design._layout import Layout
from ..means._base import Mean


class Binomial(ExponentialCounts, saved_as="Binomial"):
    """y | k ~ Binomial(trials, p), with logit p = mean_k + W γ + offset + level + Z b.

    `trials` is a number, or the name of a column. `level` adds the logit of each unit's overall
    proportion as an offset. The other arguments are those of `Poisson`.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[1, 6], [3, 8]])
        >>> fit = tm.EMTrainer().fit(tm.Mixture(tm.Binomial(1, trials=10)), data)
        >>> fit.curves()[0].round(3).tolist()
        [0.2, 0.7]
    """

    matches_totals = False
    curve_link: Link = "logit"
    infinite_cause = "its successes and failures are separated, or it has only one of them"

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
        random: Random = None,
        nodes: int | str = "auto",
    ) -> None:
        super().__init__(
            n_components,
            mean,
            shared=shared,
            offset=offset,
            level=level,
            covariance=covariance,
            random=random,
            nodes=nodes,
        )
        self.trials = trials if isinstance(trials, str) else whole_number("trials", trials)

    def columns(self) -> list[str]:
        return [self.trials] if isinstance(self.trials, str) else []

    def _trials(self, frame: pd.DataFrame) -> np.ndarray:
        if not isinstance(self.trials, str):
            return np.full(len(frame), float(self.trials))
        trials = frame[self.trials].to_numpy()
        if trials.dtype.kind != "f" or ((trials < 0) | (trials % 1 > 0)).any():
            raise TorchmixError(f"The trials in column {self.trials!r} must be whole numbers.")
        return trials

    def check(self, layout: Layout) -> None:
        super().check(layout)
        trials = self._trials(layout.frame)
        values = layout.values.detach().cpu().numpy()
        if layout.columns is not None:
            trials = np.where(np.isin(np.arange(values.shape[1]), layout.columns), 0.0, np.inf)
            trials[layout.columns] = self._trials(layout.frame)
        if (excess := values > (trials if layout.grid else trials[layout.index])).any():
            first = int(excess.argmax())
            position = first if layout.source is None else int(layout.source.flat[first])
            place = layout.table.where(position)
            raise TorchmixError(
                f"{place} holds {values.flat[first]:g} successes, more than its trials. Give the "
                "number of trials, or their column, with trials=."
            )

    def uninformative(self, layout: Layout) -> Uninformative:
        no_success = layout.extremes()[1] == 0
        no_failure = layout.extremes(less=self._trials(layout.frame))[0] == 0
        if not self.level:
            return Uninformative(no_success & no_failure, "with no trials")
        return Uninformative(
            no_success | no_failure | (layout.counts == 1),
            "with only successes, only failures or a single value, and so a level but no shape",
        )

    def encode(self, frame: pd.DataFrame) -> Encoded:
        return {"trials": self._trials(frame)}

    def exposure(self, block: Block) -> Tensor:
        return block.memo((self.key, "exposure"), lambda: block.input(self, "trials") * block.mask)

    def log_level(self, block: Block, eta: Tensor) -> Tensor:
        return ((block.values.sum(-1) + 0.5) / (self.exposure(block).sum(-1) + 1)).logit()

    def canonical(self, eta: Tensor) -> tuple[Tensor, Tensor]:
        return eta, -logsigmoid(-eta)

    def scoring(self, values: Tensor, exposure: Tensor, eta: Tensor) -> tuple[Tensor, Tensor]:
        expected = exposure * eta.sigmoid()
        return values - expected, expected * (-eta).sigmoid()

    def guess(self, values: Tensor, exposure: Tensor) -> tuple[Tensor, Tensor]:
        prior = 0.5 * exposure.clamp_max(1) + 1e-100
        share = (values + prior) / (exposure + 2 * prior)
        return share.logit(), exposure * share * (1 - share)

    def log_base(self, block: Block) -> Tensor:
        trials = self.exposure(block)
        failures = trials - block.values
        return (trials + 1).lgamma() - (block.values + 1).lgamma() - (failures + 1).lgamma()

    def inverse_link(self, eta: Tensor) -> Tensor:
        return eta.sigmoid()

    def normalized(self, block: Block) -> Tensor:
        share = block.values / self.exposure(block)
        return (share.logit() + self.predictor(block) - self.eta(block)).sigmoid()

    def moments(self, block: Block, eta: Tensor) -> tuple[Tensor, Tensor]:
        share = eta.sigmoid()
        mean = block.input(self, "trials") * share
        return mean, mean * (1 - share)

    def draw(self, block: Block, eta: Tensor, generator: np.random.Generator) -> np.ndarray:
        trials = block.input(self, "trials").long().cpu().numpy()
        return generator.binomial(trials, eta.sigmoid().cpu().numpy())
