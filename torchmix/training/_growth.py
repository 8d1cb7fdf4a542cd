"""How much larger than on a CPU the search is on a device.

A GPU takes about as long to launch a small iteration as a large one, so it is given more of both
units and starts. Its total memory decides, and not what is free, so that a seed means one search.
"""

from __future__ import annotations

import torch

_MOST = 8
# Each multiple of the CPU's search asks for this much memory, and may sample this many values.
_BYTES = 2 * 2**30
_VALUES = 2**21


def growth_on(device: torch.device) -> int:
    if device.type != "cuda":
        return 1
    total = torch.cuda.get_device_properties(device).total_memory
    return min(max(round(total / _BYTES), 1), _MOST)


def grown_sample(size: int, growth: int, length: float) -> int:
    """The units of a sample that would have `size` on a CPU. Each has `length` values."""
    return max(size, growth * min(size, int(_VALUES / length)))
