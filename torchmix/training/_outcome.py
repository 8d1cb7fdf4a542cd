"""From the end of a run to a `Fit`: components are numbered, and what happened is put in words."""

from __future__ import annotations

import math
import platform
from dataclasses import replace

import numpy as np
import torch

from .._core.errors import listing, plural
from .._core.version import __version__
from ..data._table import Table
from ..inference._natural import Natural
from ..mixture._membership import ACTIVE, SMALL
from ..mixture._parts import Parts
from ..mixture._sweep import Sweep
from ..results._fit import Fit
from ..results._record import Record
from ..results._scores import score


def conclude(sweep: Sweep, table: Table, record: Record, min_weight: float, by_weight: bool) -> Fit:
    """`sweep` holds the final state of one start; `record` has its history on the inner scale."""
    parts, collective = sweep.parts, sweep.collective
    status = parts.mixing.status[0, 0].cpu().numpy()
    reasons = {
        int(k): f"weight below {min_weight:.2g}" if status[k] == SMALL else "singular covariance"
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
    shift = sweep.n_values * math.log(parts.scale)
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
    )
    notes = [*table.notes, *sweep.dataset.layout.notes, *record.warnings, *_notes(parts, record)]
    if sweep.dtype == torch.float32 and not all(
        s.single_precision or s.group.noise for s in sweep.solvers
    ):
        notes.append(
            "float32 applies to normal and t components on a grid; this model ran in float64."
        )
    return Fit(parts, table, table.units.index, scores, replace(record, warnings=notes), collective)


def _weights(sweep: Sweep) -> np.ndarray:
    mixing = sweep.mixing
    if mixing.constant_weights:
        return mixing.log_weights()[0, :, 0].cpu().numpy()
    total = torch.stack(
        [mixing.log_weights(block)[0].exp().sum(-1) for block in sweep.blocks()]
    ).sum(0)
    return sweep.collective.sum([total])[0].cpu().numpy()


def _notes(parts: Parts, record: Record) -> list[str]:
    notes = []
    if record.stop_reason == "max_iter" and record.settings["tol"]:
        notes.append(
            f"The fit did not converge within max_iter={record.settings['max_iter']}. Raise it."
        )
    elif record.stop_reason == "stalled":
        notes.append("The fit stalled: no step raised the likelihood. It may not be at a maximum.")
    elif record.stop_reason == "interrupted":
        notes.append("The fit was interrupted. This is the best state that it had reached.")
    if record.dropped:
        causes = ", ".join(dict.fromkeys(each["reason"] for each in record.dropped))
        notes.append(
            f"Dropped {plural(len(record.dropped), 'component')} of {record.requested} ({causes}). "
            "The rest were renumbered."
        )
    if len(floored := np.flatnonzero(parts.floored()[0].cpu().numpy())):
        notes.append(
            f"Component {', '.join(map(str, floored))} has a singular covariance, and its variance "
            "was floored. Causes: duplicate rows, a constant column, too few units, or a full "
            "covariance on standardised rows. Its likelihood is not comparable with others."
        )
    elif _touches_boundary(parts):
        rows = Natural(parts).rows
        if len(edge := rows[rows["boundary"]]):
            names = listing(edge["name"] + " of component " + edge["component"].astype(str))
            notes.append(f"On the boundary of their range (such as a variance of zero): {names}.")
    return notes


def _touches_boundary(parts: Parts) -> bool:
    estimates = [estimate for group in parts.members for estimate in group.estimates()]
    estimates += (
        [estimate for _, estimate in parts.mixing.estimates()] if parts.mixing.n_noise else []
    )
    return any(e.boundary is not None and bool(e.boundary.any()) for e in estimates)


def _versions() -> dict[str, str]:
    found = {"torchmix": __version__, "python": platform.python_version()}
    return {**found, "torch": str(torch.__version__), "numpy": np.__version__}
