"""The time to an event, as one outcome of a `Joint`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError, one_of
from .._core.facts import Facts
from .._core.layer import Estimate
from ..data._follow_up import ENTRY, LAST_VISIT, follow_up_table
from ..data._table import TIME, Table
from ..design._basis import condense, orthonormalizer
from ..design._blocks import Block, Encoded
from ..design._reader import Reader
from ..design._summary import DataSummary
from ..means import Linear
from ..means._base import INTERCEPT
from ._group import Group
from ._hazards import Baseline, FollowUp, Piecewise, Weibull


class ProportionalFacts(Facts):
    names: list[str]
    center: np.ndarray
    transform: np.ndarray  # from inner coefficients to those of the design


class Hazard(Reader):
    """λ_k(t) exp(x'γ), on which the survival curves depend."""

    frozen: ProportionalFacts
    coefficients: Tensor

    def __init__(self, baseline: Baseline, shared: str | None) -> None:
        super().__init__()
        self.baseline = baseline
        self.shared = shared
        self.common = None if shared is None else Linear(shared)

    def covariates(self) -> list[str]:
        return self.common.columns() if self.common else []

    def columns(self) -> list[str]:
        return [TIME, *self.covariates()]

    def freeze(self, summary: DataSummary) -> None:
        names = [INTERCEPT]
        if self.common is not None:
            self.common.freeze(summary)
            names = self.common.names()
            if names[:1] != [INTERCEPT] or len(names) == 1:
                raise TorchmixError(f"shared={self.shared!r} needs a term, and its intercept.")
        columns = condense(self._design, summary.frame, summary.frequencies)
        transform = orthonormalizer(columns, names, f"shared={self.shared!r}")[1:, 1:]
        center = columns[:, 0] @ columns[:, 1:]
        self.frozen = ProportionalFacts(names=names[1:], center=center, transform=transform)

    def _design(self, frame: pd.DataFrame) -> np.ndarray:
        return self.common.design(frame) if self.common else np.ones((len(frame), 1))

    def encode(self, frame: pd.DataFrame) -> Encoded:
        frozen = self.frozen
        return {
            "time": self.baseline.features(frame[TIME].to_numpy(float)),
            "design": (self._design(frame)[:, 1:] - frozen.center) @ frozen.transform,
        }

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        self.baseline.reset(shape, like)
        self.stack("coefficients", like.new_zeros(len(self.frozen.names)), shape, tied=True)

    def log_risk(self, block: Block) -> Tensor:
        """[S, K or 1, rows]"""
        return self.coefficients @ block.input(self, "design").flatten(0, 1).T

    def estimates(self) -> list[Estimate]:
        """The baseline is that of covariates that are all zero."""
        frozen = self.frozen
        effects = self.coefficients @ self.coefficients.new_tensor(frozen.transform).T
        at_zero = -(effects * effects.new_tensor(frozen.center)).sum(-1, keepdim=True)
        return [*self.baseline.estimates(at_zero), Estimate(frozen.names, effects, tied=True)]


class SurvivalFacts(Facts):
    on_visit_scale: bool  # the exits seem to count time as the visits do
    earliest_entry: float


class Survival(Group, saved_as="Survival"):
    """A time to an event, with the hazard λ_k(t) exp(x'γ). It is an outcome of a `Joint`.

    Its key there names the column that is 1 for an event and 0 for censoring. Competing risks are
    several such outcomes, with the same `time`.

    Args:
        n_components: How many components have this form. Each has its own baseline λ_k.
        time: The column with each unit's time of event or censoring.
        entry: The column with the time at which it came under observation, if that was not 0.
        hazard: "weibull", or "piecewise" for a hazard that is constant between knots.
        shared: A formula for x, whose log hazard ratios γ are common to the group.
        knots: Of a piecewise hazard. The default is the quartiles of the event times.

    Example:
        >>> import torchmix as tm
        >>> data = tm.simulate.dropout(200)
        >>> score = tm.Gaussian(2, tm.means.Polynomial(1))
        >>> model = tm.Mixture(tm.Joint({"score": score, "died": tm.Survival(2, time="exit")}))
        >>> fit = tm.EMTrainer(seed=0).fit(model, data)
        >>> fit.survival([5]).columns.tolist()
        ['outcome', 'component', 'time', 'survival', 'std_error', 'lower', 'upper']
    """

    frozen: SurvivalFacts
    predictor = covariance = None
    discrete = True
    curve_link = "loglog"

    def __init__(
        self,
        n_components: int,
        time: str,
        entry: str | None = None,
        hazard: str = "weibull",
        shared: str | None = None,
        *,
        knots: Sequence[float] | None = None,
    ) -> None:
        super().__init__(n_components)
        if not isinstance(time, str) or not isinstance(entry, str | None):
            raise TorchmixError("time= and entry= of a Survival are the names of columns.")
        self.time = time
        self.entry = entry
        self.hazard = one_of("hazard", hazard, ["weibull", "piecewise"])
        self.shared = shared
        self.knots = None if knots is None else _rising(knots)
        if hazard == "weibull" and knots is not None:
            raise TorchmixError("knots= belongs to hazard='piecewise'.")
        self.rate = Hazard(Weibull() if hazard == "weibull" else Piecewise(self.knots), shared)
        self.delayed = entry is not None

    def follow_up(self, table: Table, event: str, last_visits: np.ndarray) -> Table:
        covariates = self.rate.covariates()
        scale = None if self.frozen is None else self.frozen.on_visit_scale
        return follow_up_table(table, event, self.time, self.entry, covariates, last_visits, scale)

    def columns(self) -> list[str]:
        return [ENTRY]

    def curve_readers(self) -> list[Reader]:
        return [self.rate]

    def bounds(self) -> tuple[float, float]:
        return 0.0, 1.0

    def freeze(self, summary: DataSummary) -> None:
        table = summary.table
        own = table.rows.assign(**{"<event>": table.values.cpu().numpy()})
        rows = pd.concat(summary.collective.gather(own[summary.layout.counts > 0]))
        follow_up = FollowUp(*rows[[ENTRY, self.time, "<event>"]].to_numpy().T)
        if not follow_up.event.any():
            raise TorchmixError(
                f"No unit has the event {table.names.value!r}, so it has no hazard to estimate. "
                "Code an event as 1, or leave this outcome out."
            )
        self.rate.baseline.freeze(follow_up)
        self.rate.freeze(summary)
        self.frozen = SurvivalFacts(
            on_visit_scale=_on_one_scale(follow_up, rows[LAST_VISIT].to_numpy()),
            earliest_entry=float(follow_up.entry.min()),
        )

    def encode(self, frame: pd.DataFrame) -> Encoded:
        return {"entry": self.rate.baseline.features(frame[ENTRY].to_numpy(float))}

    def reset(self, starts: int, like: Tensor) -> None:
        self.rate.reset((starts, self.n_components), like)

    def exits(self, block: Block) -> Tensor:
        """[rows, features]"""
        return block.input(self.rate, "time").flatten(0, 1)

    def entries(self, block: Block) -> Tensor:
        return block.input(self, "entry").flatten(0, 1)

    def cumulative(self, block: Block, features: Tensor) -> Tensor:
        """[S, K, rows], the cumulative hazard."""
        return self.rate.baseline.cumulative(features) * self.rate.log_risk(block).exp()

    def cumulative_at(self, block: Block, times: np.ndarray) -> Tensor:
        """As `cumulative`, at a time for each row."""
        features = self.rate.coefficients.new_tensor(self.rate.baseline.features(times))
        return self.cumulative(block, features)

    def log_prob(self, block: Block) -> Tensor:
        exits = self.exits(block)
        baseline = self.rate.baseline
        log_risk = self.rate.log_risk(block)
        at_event = (baseline.log_hazard(exits) + log_risk) * block.values[:, 0]
        return at_event - baseline.cumulative(exits) * log_risk.exp()

    def log_entry(self, block: Block) -> Tensor:
        return -self.cumulative(block, self.entries(block))

    def curve(self, block: Block) -> Tensor:
        """The probability of no event up to each time."""
        shape = block.input(self.rate, "time").shape[:2]
        return torch.exp(-self.cumulative(block, self.exits(block))).unflatten(-1, shape)

    def linearized(self, block: Block) -> Tensor:
        """Martingale residuals, with those of long survivors kept from standing out."""
        at_risk = self.cumulative(block, self.exits(block)) + self.log_entry(block)
        return block.values - at_risk[0, 0, :, None].clamp_max(2)

    def estimates(self) -> list[Estimate]:
        return self.rate.estimates()


def _rising(knots: Any) -> list[float]:
    try:
        values = np.array(list(knots), dtype=float)
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not np.isfinite(values).all() or (np.diff(values) <= 0).any():
        raise TorchmixError(f"knots= must be a list of rising times, not {knots!r}.")
    return values.tolist()


def _on_one_scale(follow_up: FollowUp, last_visits: np.ndarray) -> bool:
    """Whether the last visits fall within the follow-up, and reach well into it for some."""
    seen = ~np.isnan(last_visits) & (follow_up.exit > follow_up.entry)
    if not seen.any():
        return False
    shares = (last_visits - follow_up.entry)[seen] / (follow_up.exit - follow_up.entry)[seen]
    return bool(np.quantile(shares, 0.9) > 0.3 and np.median(shares) < 1.01)
