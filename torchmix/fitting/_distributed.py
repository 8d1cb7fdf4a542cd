"""EM on several processes, through Lightning Fabric. Only statistics are summed between them."""

from __future__ import annotations

import itertools
import os
import pickle
import tempfile
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .._core.collective import Collective
from .._core.errors import TorchmixError
from ..data._build import as_tensor
from ..data._profiles import Profiles
from ..data._table import Table
from ..mixture._copies import clone
from ..mixture._density import MixtureDensity
from ..mixture._encoding import dataset_for
from ..results._fit import Fit
from ..results._record import Record
from ..results._scores import score
from ..training._settings import Settings, resolve_device
from ._given import aligned

T = TypeVar("T")
Job = Callable[[Settings, Table, Any, Collective], list[Fit]]

# A dead process closes its sockets and ends the job at once. This covers one that only hangs.
_PATIENCE = timedelta(minutes=30)


class ProcessGroup(Collective):
    def __init__(self) -> None:
        self.rank = torch.distributed.get_rank()
        self.size = torch.distributed.get_world_size()

    def sum(self, tensors: Sequence[Tensor]) -> Sequence[Tensor]:
        flat = torch.cat([tensor.flatten().double() for tensor in tensors])
        # NCCL sums only on the GPU that this process joined with, wherever the fit runs.
        joined = flat.to("cuda") if torch.distributed.get_backend() == "nccl" else flat
        torch.distributed.all_reduce(joined)
        flat = joined.to(flat.device)
        pieces = flat.split([tensor.numel() for tensor in tensors])
        return [piece.view(tensor.shape) for piece, tensor in zip(pieces, tensors, strict=True)]

    def gather(self, item: T) -> list[T]:
        items: list[Any] = [None] * self.size
        torch.distributed.all_gather_object(items, item)
        return items


def _fabric(settings: Settings, devices: int, start_method: str, nodes: int = 1) -> Any:
    # Lightning takes seconds to import, so only fits on several processes pay for it.
    from lightning.fabric import Fabric
    from lightning.fabric.strategies import DDPStrategy

    accelerator = resolve_device(settings.device).type
    if accelerator == "cuda" and devices > torch.cuda.device_count():
        raise TorchmixError(
            f"devices={devices}, and PyTorch finds {torch.cuda.device_count()} CUDA devices."
        )
    strategy = DDPStrategy(start_method=start_method, timeout=_PATIENCE)  # type: ignore[arg-type]
    chosen = _gpus(settings, devices) if accelerator == "cuda" else devices
    return Fabric(accelerator=accelerator, devices=chosen, num_nodes=nodes, strategy=strategy)


def _gpus(settings: Settings, count: int) -> list[int]:
    """For each local rank. Spawned processes share one `device`, and count on from its number."""
    first = 0 if "LOCAL_WORLD_SIZE" in os.environ else resolve_device(settings.device).index or 0
    return [(first + rank) % torch.cuda.device_count() for rank in range(count)]


def run_on_processes(settings: Settings, job: Job, table: Table, init: Any) -> list[Fit]:
    if isinstance(init, Fit):
        init = init.predict(Profiles(table), preprocess=False).probabilities.to_numpy()
    init = None if init is None else aligned(init, table.units.index)
    if not torch.distributed.is_initialized() and "LOCAL_WORLD_SIZE" not in os.environ:
        if settings.sharded:
            raise TorchmixError("sharded=True needs processes that torchrun or Fabric has started.")
        return _assemble(settings, table, _spawn(settings, job, table, init))
    if not torch.distributed.is_initialized():
        local = int(os.environ["LOCAL_WORLD_SIZE"])
        _fabric(settings, local, "popen", int(os.environ["WORLD_SIZE"]) // local).launch()
    group = ProcessGroup()
    if settings.devices not in (1, group.size):
        raise TorchmixError(f"devices={settings.devices}, and {group.size} processes were started.")
    if resolve_device(settings.device).index is None:
        settings = _on_own_device(settings)
    if settings.sharded:
        return job(settings, table, init, group)
    own = _shards(table, group.size)[group.rank]
    fits = job(settings, table.take(own), None if init is None else init[own], group)
    return _assemble(settings, table, [(fit._density, fit._record) for fit in fits])


def _on_own_device(settings: Settings) -> Settings:
    if resolve_device(settings.device).type == "cpu":
        return settings
    return replace(settings, device=f"cuda:{torch.cuda.current_device()}")


def _shards(table: Table, count: int) -> list[slice]:
    """Runs of units with about equally many values."""
    if len(table) < count:
        raise TorchmixError(f"There are {count} processes and only {len(table)} units.")
    ends = np.arange(len(table) + 1) if table.offsets is None else table.offsets
    cuts = np.searchsorted(ends, np.linspace(0, ends[-1], count + 1))
    for rank in range(1, count):
        cuts[rank] = np.clip(cuts[rank], cuts[rank - 1] + 1, len(table) - count + rank)
    return [slice(int(a), int(b)) for a, b in itertools.pairwise(cuts)]


def _spawn(
    settings: Settings, job: Job, table: Table, init: np.ndarray | None
) -> list[tuple[MixtureDensity, Record]]:
    """Shards go through files in a private folder, so that each process reads only its own."""
    with tempfile.TemporaryDirectory(prefix="torchmix-") as name:
        folder = Path(name)
        for rank, own in enumerate(_shards(table, settings.devices)):
            shard = table.take(own)
            np.save(folder / f"{rank}.npy", shard.values.detach().cpu().numpy())
            without_values = replace(shard, values=shard.values.new_zeros(0))
            task = (settings, job, without_values, None if init is None else init[own])
            try:
                (folder / f"{rank}.task").write_bytes(pickle.dumps(task))
            except (pickle.PicklingError, AttributeError) as error:
                raise TorchmixError(
                    "Callbacks and modules must be defined at the top of a file to reach other "
                    f"processes: {error}"
                ) from None
        threads = max(1, torch.get_num_threads() // settings.devices)
        environment = dict(os.environ)
        try:
            _fabric(settings, settings.devices, "spawn").launch(_work, folder, threads)
        except (
            torch.multiprocessing.ProcessExitedException,
            torch.multiprocessing.ProcessRaisedException,
        ) as error:
            if (folder / "refusal").exists():
                raise TorchmixError((folder / "refusal").read_text("utf-8")) from None
            raise RuntimeError(f"One of the fit's processes died: {error}") from None
        finally:
            for key in ("MASTER_PORT", "MASTER_ADDR", "LT_CLI_USED"):
                if key not in environment:
                    os.environ.pop(key, None)
        return pickle.loads((folder / "result").read_bytes())


def _work(fabric: Any, folder: Path, threads: int) -> None:
    torch.set_num_threads(threads)
    group = ProcessGroup()
    settings, job, table, init = pickle.loads((folder / f"{group.rank}.task").read_bytes())
    values = np.load(folder / f"{group.rank}.npy", mmap_mode="r" if table.mapped else None)
    table = replace(table, values=as_tensor(values) if table.wide else torch.from_numpy(values))
    try:
        with torch.no_grad():
            fits = job(_on_own_device(settings), table, init, group)
    except TorchmixError as error:
        (folder / "refusal").write_text(str(error), "utf-8")
        raise
    if group.rank == 0:
        results = [(fit._density.cpu(), fit._record) for fit in fits]
        (folder / "result").write_bytes(pickle.dumps(results))
    torch.distributed.barrier()


def _assemble(
    settings: Settings, table: Table, results: list[tuple[MixtureDensity, Record]]
) -> list[Fit]:
    """Fits that label every unit, from the parameters that the processes found."""
    fits = []
    for found, record in results:
        density = clone(found, found.like.to(resolve_device(settings.device)))
        dataset = dataset_for(density, table)
        notes = [note for note in record.warnings if not note.startswith("Left out")]
        record = replace(record, warnings=[*notes, *dataset.layout.notes])
        scores = score(density, dataset, sparing=True)
        fits.append(Fit(density, table, table.units.index, scores, record))
    return fits
