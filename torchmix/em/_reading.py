"""The numbers that decide an iteration, in one copy to the host: a GPU waits only there."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..mixture._singular import floored_directions, smallest_variances
from ._hem import Step
from ._problem import Problem


class Reading(NamedTuple):
    """[S] unless stated."""

    log_likelihood: np.ndarray  # of the candidate
    penalty: np.ndarray | float
    earlier_penalty: np.ndarray | float  # of the last accepted state, at the candidate's λ
    cancelled: np.ndarray  # the size of the numbers that cancelled in the log-likelihood
    tightest: np.ndarray  # the same for one unit, of the component in which it is largest
    sizes: np.ndarray  # [S, K]
    floored: np.ndarray  # [S, K] directions, after the M-step
    smallest: np.ndarray | None  # [S, K] variances likewise, if they were asked for


def read_step(
    problem: Problem, step: Step, earlier_roughness: Tensor | None, smallest: bool = False
) -> Reading:
    columns = {
        "log_likelihood": step.expectations.log_likelihood[:, None],
        "cancelled": _cancelled(problem, step),
        "sizes": step.sizes,
        "floored": floored_directions(problem.density),
    }
    if step.penalties is not None and earlier_roughness is not None:
        columns["penalty"] = step.penalties.total()
        columns["earlier"] = step.penalties._replace(roughness=earlier_roughness).total()
    if smallest:
        columns["smallest"] = smallest_variances(problem.density)
    read = _to_host(columns)
    sizes = read["sizes"]
    cancelled = read["cancelled"]
    return Reading(
        log_likelihood=read["log_likelihood"][:, 0],
        penalty=read["penalty"][:, 0] if "penalty" in read else 0.0,
        earlier_penalty=read["earlier"][:, 0] if "earlier" in read else 0.0,
        cancelled=(sizes * cancelled).sum(1),
        tightest=cancelled.max(1),
        sizes=sizes,
        floored=read["floored"],
        smallest=read.get("smallest"),
    )


def _cancelled(problem: Problem, step: Step) -> Tensor:
    """[S, K], for one unit; 0 for a dropped component."""
    found = []
    each = zip(problem.solvers, step.expectations.terms, problem.by_group(step.sizes), strict=True)
    for solver, terms, sizes in each:
        own = solver.cancellation(terms)
        found.append(torch.zeros_like(sizes) if own is None else own.expand_as(sizes))
    return torch.cat(found, 1) * problem.mixing.active


def _to_host(columns: dict[str, Tensor]) -> dict[str, np.ndarray]:
    table = torch.cat(list(columns.values()), 1).cpu().numpy()
    found = {}
    first = 0
    for name, column in columns.items():
        found[name] = table[:, first : first + column.shape[1]]
        first += column.shape[1]
    return found
