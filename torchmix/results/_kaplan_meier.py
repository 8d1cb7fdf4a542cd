"""Each class's Kaplan–Meier curve, with the curve that the model expects of it.

Units count by their probability of the class, times their weight. The model's hazard is averaged
over those at risk, so that covariates, entry and competing risks act on both curves alike.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import torch

from ..components._survival import Survival
from ..data._follow_up import ENTRY
from ..data._table import TIME
from ..mixture._encoding import blocks_for, dataset_for, unit_weights
from ..mixture._margins import Margin, margin_tables
from ._fit import Fit

_POINTS = 300
_ENTERED = 0.05  # curves begin once this share has entered: before that, too few are at risk
_LEAST_AT_RISK = 2.0


class ClassSurvival(NamedTuple):
    """Probabilities by time, given no event by the first."""

    observed: pd.Series
    expected: pd.Series


@torch.no_grad()
def kaplan_meier(fit: Fit, event: str) -> list[ClassSurvival]:
    density = Margin(fit._density, event)
    table = margin_tables(fit._density, fit._data(None))[event]
    dataset = dataset_for(density, table)
    known = dataset.layout.counts > 0
    survivals = [cast(Survival, group) for group in density.groups]
    risks = np.zeros((fit.n_components, len(table)))
    for block in blocks_for(density, dataset):
        own = [each.rate.log_risk(block)[0].expand(each.n_components, -1) for each in survivals]
        risks[:, block.units] = torch.cat(own).exp().cpu().numpy()
    weights = unit_weights(fit._density, table)
    masses = (fit._probabilities().T * (1 if weights is None else weights))[:, known]
    entries, exits = (table.column(name)[known] for name in (ENTRY, TIME))
    struck = table.values.cpu().numpy()[known] == 1
    times = np.linspace(np.quantile(entries, _ENTERED), exits.max(), _POINTS)
    features = (density.like.new_tensor(s.rate.baseline.features(times)) for s in survivals)
    pairs = zip(survivals, features, strict=True)
    baselines = torch.cat([s.rate.baseline.cumulative(own)[0] for s, own in pairs]).cpu().numpy()
    follow_up = _FollowUp(entries, exits, struck)
    return [
        follow_up.curves(mass, risk[known], pd.Series(baseline, times))
        for mass, risk, baseline in zip(masses, risks, baselines, strict=True)
    ]


class _FollowUp(NamedTuple):
    entries: np.ndarray
    exits: np.ndarray
    struck: np.ndarray

    def at_risk(self, masses: np.ndarray, times: np.ndarray) -> np.ndarray:
        def before(ends: np.ndarray) -> np.ndarray:
            order = np.argsort(ends)
            return np.append(0, masses[order].cumsum())[np.searchsorted(ends[order], times)]

        return (before(self.entries) - before(self.exits)).clip(1e-300)

    def curves(self, masses: np.ndarray, risks: np.ndarray, baseline: pd.Series) -> ClassSurvival:
        times = baseline.index.to_numpy()
        middles = (times[:-1] + times[1:]) / 2
        present = self.at_risk(masses, middles)
        steps = np.diff(baseline) * self.at_risk(masses * risks, middles) / present
        expected = pd.Series(np.exp(-np.append(0, steps.cumsum())), times)
        counted = self.struck & (self.exits > times[0])
        events = pd.Series(masses[counted]).groupby(self.exits[counted]).sum()
        lost = (events / self.at_risk(masses, events.index.to_numpy())).clip(0, 1)
        observed = pd.concat([pd.Series([1.0], times[:1]), (1 - lost).cumprod()])
        end = times[1:][present >= min(_LEAST_AT_RISK, present.max())].max()
        observed = observed[observed.index < end]
        observed[end] = observed.iloc[-1]
        return ClassSurvival(observed, expected[times <= end])
