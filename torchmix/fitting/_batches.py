"""Batches without the units that a `DistributedSampler` repeats.

The sampler gives every process equally many units by repeating a few. Each repeat is the last unit
that its process is served, and would count twice in a sum over the processes.
"""

from __future__ import annotations

from typing import Any, NamedTuple

from torch.utils.data import DistributedSampler


class Share(NamedTuple):
    own: int  # the first so many units of this process's batch are not repeats
    average: float  # of that number, over the processes


def share_of(loader: Any, index: int, size: int) -> Share:
    """Of the loader's batch number `index`, which has `size` units."""
    batches = getattr(loader, "batch_sampler", None)
    sampler: Any = getattr(batches, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or not _ends_epoch(batches, index):
        return Share(size, size)
    processes = sampler.num_replicas
    repeats = max(sampler.total_size - len(sampler.dataset), 0)  # type: ignore[arg-type]
    repeated = sampler.rank >= processes - repeats
    return Share(size - repeated, size - repeats / processes)


def _ends_epoch(batches: Any, index: int) -> bool:
    """Whether that batch holds the sampler's last unit, which `drop_last` may cut off."""
    if index < len(batches) - 1:
        return False
    return (
        not getattr(batches, "drop_last", False) or len(batches.sampler) % batches.batch_size == 0
    )
