"""From the end of a run to a `Fit`: components are numbered, and what happened is put in words."""

from __future__ import annotations

import platform
from dataclasses import replace

import numpy as np
import torch

from .._core.version import __version__
from ..data._table import Table
from ..em._evaluation import at_floors
from ..em._posterior import weighted
from ..em._problem import Problem
from ..inference._eventless import eventless_classes
from ..inference._infinite import infinite_estimates
from ..mixture._copies import keep_components, settle
from ..mixture._membership import ACTIVE, SMALL
from ..results._fit import Fit
from ..results._record import Record
from ..results._scores import score
from . import _notes


def conclude(
    problem: Problem,
    sizes: np.ndarray,
    table: Table,
    record: Record,
    min_weight: float,
    by_weight: bool,
) -> Fit:
    """`problem` holds the final state of one start; `record` has its history on the inner scale."""
    density = problem.density
    collective = problem.collective
    status = density.mixing.status[0, 0].cpu().numpy()
    reasons = {
        int(k): f"weight below {min_weight:.2g}" if status[k] == SMALL else _notes.SINGULAR_REASON
        for k in np.flatnonzero(status != ACTIVE)
    }
    order = np.flatnonzero(status == ACTIVE)
    group_of = np.repeat(np.arange(len(density.sizes)), density.sizes)
    if by_weight:
        order = order[np.lexsort([-_weights(problem)[order], group_of[order]])]
    settle(density)
    keep_components(density, order)
    settle(density)
    scores = score(
        density, problem.dataset, sparing=True, dtype=problem.dtype, collective=collective
    )
    final = Problem(density, problem.dataset, problem.dtype, collective)
    (spikes,), (surplus,) = at_floors(final, sizes[None, order])
    shift = problem.log_jacobian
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
        surplus=float(surplus),
    )
    notes = [*table.notes, *problem.dataset.layout.notes, *record.warnings]
    notes += _notes.of_run(record) + _notes.of_estimates(density, spikes, surplus)
    notes += _notes.of_labels(density, scores.sizes[1])
    notes += infinite_estimates(final) + eventless_classes(final) + _precision(problem, record)
    record = replace(record, warnings=notes)
    return Fit(density, table, table.units.index, scores, record, collective)


def _weights(problem: Problem) -> np.ndarray:
    mixing = problem.mixing
    if mixing.constant_weights:
        return mixing.log_weights()[0, :, 0].cpu().numpy()
    by_block = (weighted(mixing.log_weights(b)[0].exp(), b.weights) for b in problem.blocks())
    total = torch.stack([own.sum(-1) for own in by_block]).sum(0)
    return problem.collective.sum([total])[0].cpu().numpy()


def _precision(problem: Problem, record: Record) -> list[str]:
    if record.settings["dtype"] != "float32":
        return []
    if not all(solver.single_precision or solver.group.noise for solver in problem.solvers):
        return ["float32 applies to normal and t components on a grid; this model ran in float64."]
    if problem.dtype != torch.float32:
        return ["The clusters are too tight for the digits of float32; this model ran in float64."]
    return []


def _versions() -> dict[str, str]:
    found = {"torchmix": __version__, "python": platform.python_version()}
    return {**found, "torch": str(torch.__version__), "numpy": np.__version__}
