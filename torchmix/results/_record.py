"""How a fit came about."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any


@dataclass(frozen=True)
class Record:
    stop_reason: str  # "converged", "max_iter", "stalled", "unbounded", "callback", "interrupted"
    history: list[list[float]]  # log-likelihood, objective and components after each iteration
    requested: int  # components, before any was dropped
    settings: dict[str, Any]  # of the trainer, with the seed that was used
    search: dict[str, int] = field(default_factory=dict)
    dropped: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=dict)
    singular: int = 0  # the most floored directions of a component that no class accounts for
    surplus: float = 0.0  # the log-likelihood that narrow densities owe to the values' rounding
    forgone: float = 0.0  # the log-likelihood that a component under min_weight would have added
