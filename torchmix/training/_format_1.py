"""Resuming from a checkpoint of format 1, which does not hold the model's frozen facts."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._core.layer import FLOOR
from ..components._predictor import Phase
from ..design._layout import Needs, arrange
from ..design._summary import DataSummary
from ..mixture._parts import Parts
from ..mixture._sweep import Sweep
from ._checkpoint import Checkpoint


def frozen_facts(checkpoint: Checkpoint, sweep: Sweep) -> dict[str, Any]:
    """The facts as they were frozen then: one scale and one floor, from all values and units.

    The checkpoint is this fit's own if its state has the log-likelihood that it recorded.
    """
    table, collective = sweep.dataset.layout.table, sweep.collective
    parts = Parts([group.fresh() for group in sweep.parts.members], sweep.parts.membership)
    parts.like = sweep.parts.like
    summary, scaling = (
        DataSummary(parts.first_layout(table, collective, screened=False), collective),
        None,
    )
    if not any(group.discrete for group in parts.members):
        everything = arrange(table, Needs([], [], lambda cells, units: True))
        scaling = DataSummary(everything, collective).standardizing(by_point=False)
    dataset = parts.freeze_on(summary, scaling)
    for group in parts.members:
        if (covariance := group.collapsible()) is not None:
            covariance.frozen.update(floors=np.full(covariance.directions, FLOOR), rounded=False)
    parts.reset(1)

    then = Sweep(parts, dataset, collective=collective, classification=sweep.classification)
    accepted = checkpoint.state("accepted", parts.like.device)
    if [value.shape for value in then.prepare().state()] != [value.shape for value in accepted]:
        raise checkpoint.foreign()
    then.restore(accepted)
    progress = checkpoint.saved["progress"]
    reached = float(then(Phase()).log_likelihood)
    slack = (1e-5 if sweep.dtype.itemsize == 4 else 1e-8) * then.n_values
    slack += 1e-5 * then.n_values * bool(parts.floored().any()) + 10 * then.rounding
    if not math.isclose(reached, progress["log_likelihood"][0], abs_tol=slack):
        raise checkpoint.foreign()
    # Units that say nothing are left out from here on, which changes the log-likelihood.
    progress["exempt"] |= then.n_units != sweep.n_units
    return parts.frozen_tree()
