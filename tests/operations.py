"""Print what an iteration of each model asks of a device: `python -m tests.operations`."""

import numpy as np

from .simulated_cuda import SimulatedCuda
from .zoo import CASES, fit_case


def per_iteration(name):
    """Operations, waits and uploaded bytes, over one cycle of the costly steps."""
    seen = []
    with SimulatedCuda() as gpu:

        def watch(_):
            seen.append([gpu.operations.total(), gpu.reads, gpu.uploaded])

        fit_case(name, device="cuda", tol=0, max_iter=10, callbacks=watch)
    return np.diff(seen[-9:], axis=0).mean(0)


if __name__ == "__main__":
    print(f"{'model':40}{'operations':>12}{'waits':>8}{'uploaded':>10}")
    for name in CASES:
        operations, waits, uploaded = per_iteration(name)
        print(f"{name:40}{operations:12.0f}{waits:8.1f}{uploaded:10.0f}", flush=True)
