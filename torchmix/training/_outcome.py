"""From the end of a run to a `Fit`: components are numbered, and what happened is put in words."""

from __future__ import annotations

import platform
from dataclasses import replace

import numpy as np
import torch

from .._core.version import __version__
from ..data._table import Table
from ..inference._infinite import infinite_estimates
from ..mixture._membership import ACTIVE, SMALL
from ..mixture._sweep import Sweep
from ..results._fit import Fit
from ..results._record import Record
from ..results._scores import score
from . import _notes


def conclude(sweep: Sweep, table: Table, record: Record, min_weight: float, by_weight: bool) -> Fit:
    """`sweep` holds the final state of one start; `record` has its history on the inner scale."""
    parts, collective = sweep.parts, sweep.collective
    status = parts.mixing.status[0, 0].cpu().numpy()
    reasons = {
        int(k): f"weight below {min_weight:.2g}" if status[k] == SMALL else _notes.SINGULAR_REASON
        for k in np.flatnonzero(status != ACTIVE)
    }
    order = np.flatnonzero(status == ACTIVE)
    group_of = np.repeat(np.arange(len(parts.sizes)), parts.sizes)
    if by_weight:
        order = order[np.lexsort([-_weights(sweep)[order], group_of[order]])]
    parts.settle()
    parts.keep(order)
    parts.settle()
    scores = score(parts, sweep.dataset, sparing=True, dtype=sweep.dtype, collective=collective)
    final = Sweep(parts, sweep.dataset, sweep.dtype, collective)
    spikes, shift = final.spikes()[0], sweep.log_jacobian
    record = replace(
        record,
        history=[
            [reached - shift, objective - shift, count]
            for reached, objective, count in record.history
        ],
        dropped=[
            {"component": k, "group": int(group_of[k]), "reason": reason}
            for k, reason in reasons.items()
        ],
        versions=_versions(),
        singular=int(max(spikes.max(), record.stop_reason == "unbounded")),
    )
    notes = [*table.notes, *sweep.dataset.layout.notes, *record.warnings]
    notes += _notes.of_run(record) + _notes.of_estimates(parts, spikes)
    notes += infinite_estimates(final) + _precision(sweep, record)
    return Fit(parts, table, table.units.index, scores, replace(record, warnings=notes), collective)


def _weights(sweep: Sweep) -> np.ndarray:
    mixing = sweep.mixing
    if mixing.constant_weights:
        return mixing.log_weights()[0, :, 0].cpu().numpy()
    total = torch.stack(
        [mixing.log_weights(block)[0].exp().sum(-1) for block in sweep.blocks()]
    ).sum(0)
    return sweep.collective.sum([total])[0].cpu().numpy()


def _precision(sweep: Sweep, record: Record) -> list[str]:
    if record.settings["dtype"] != "float32":
        return []
    if not all(solver.single_precision or solver.group.noise for solver in sweep.solvers):
        return ["float32 applies to normal and t components on a grid; this model ran in float64."]
    if sweep.dtype != torch.float32:
        return ["The clusters are too tight for the digits of float32; this model ran in float64."]
    return []


def _versions() -> dict[str, str]:
    found = {"torchmix": __version__, "python": platform.python_version()}
    return {**found, "torch": str(torch.__version__), "numpy": np.__version__}
