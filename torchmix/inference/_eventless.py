"""Classes without an event, whose hazard is estimated as zero."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._core.errors import listing
from ..components._survival import Survival
from ..design._joint import parts_of
from ..em._evaluation import Evaluation
from ..em._posterior import normalize
from ..em._problem import Problem

_NONE = 0.01  # expected events


@torch.no_grad()
def eventless_classes(problem: Problem) -> list[str]:
    """Notes on a fitted model."""
    density = problem.density
    parts = zip(density.outcomes * len(density.groups), density.parts(), strict=False)
    hazards = [(name, own, part) for name, (own, part) in parts if isinstance(part, Survival)]
    if not hazards:
        return []

    def one_pass() -> list[Tensor]:
        sums = [torch.zeros_like(survival.rate.baseline.level[0]) for *_, survival in hazards]
        for block, joint in Evaluation(problem).log_joints():
            responsibilities = normalize(joint.double(), block.weights)[0][0]
            for total, (name, own, survival) in zip(sums, hazards, strict=True):
                part = parts_of(block)[name]
                events = part.pick(responsibilities[own]) * part.block.values[:, 0]
                total += events @ survival.rate.baseline.periods(survival.exits(part.block))
        return sums

    notes = []
    sums = problem.collective.sum(problem.dataset.retrying(one_pass))
    for total, (name, own, survival) in zip(sums, hazards, strict=True):
        periods = np.array(survival.rate.baseline.period_names())
        for k, empty in enumerate(total.cpu().numpy() < _NONE, own.start):
            if empty.any():
                notes.append(_note(name, k, None if empty.all() else periods[empty]))
    return notes


def _note(event: str, component: int, periods: np.ndarray | None) -> str:
    when = "" if periods is None else f" in {listing(periods)}"
    remedy = "components" if periods is None else "knots=, or hazard='weibull'"
    return (
        f"No unit of component {component} has the event {event!r}{when}, so that hazard is "
        f"estimated as zero, and has no standard error. If that is implausible, use fewer {remedy}."
    )
