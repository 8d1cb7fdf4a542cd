"""How much of a device's memory the blocks of one data set may take."""

from __future__ import annotations

import torch

from .._core.errors import TorchmixError

# Scratch elements for one block. On a CPU a block should stay in cache; a GPU needs it large.
_CPU_ELEMENTS = 2**20
_DEVICE_ELEMENTS = 2**26
# Widths count a pass's main tensors. With its temporaries, it holds up to so many bytes for each.
_BYTES_PER_ELEMENT = 96
# Where the free memory is not known, blocks are kept if the data hold fewer values than this.
_KEPT_VALUES = 2**26


class DeviceMemoryError(TorchmixError, torch.cuda.OutOfMemoryError):
    """No smaller block can help."""

    @classmethod
    def on(cls, device: torch.device, what: str) -> DeviceMemoryError:
        return cls(
            f"The device {device} has too little free memory for {what}. Free some, use fewer "
            "components or starts or a simpler covariance, or use device='cpu'."
        )


def free_bytes(device: torch.device) -> int:
    """With what PyTorch has cached for reuse, which the driver counts as taken."""
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


class Allowance:
    """On CUDA, half of the free memory is for the blocks that are kept, and half for a pass."""

    def __init__(self, device: torch.device, n_values: int) -> None:
        self.device = device
        self.measured = device.type == "cuda"
        self.keeps = self.measured or n_values < _KEPT_VALUES
        self.elements = _CPU_ELEMENTS if device.type == "cpu" else _DEVICE_ELEMENTS
        self._for_pass = free_bytes(device) // 2 if self.measured else 0
        if self.measured:
            self.elements = min(self.elements, self._for_pass // _BYTES_PER_ELEMENT)

    def has_room(self) -> bool:
        """To keep one more block. What solvers have stored on the others is counted as it is."""
        return not self.measured or free_bytes(self.device) > self._for_pass

    def halve(self, failed: int) -> None:
        """After a block of `failed` elements has run out of memory."""
        self.elements = min(self.elements, failed) // 2
        self.keeps = False
