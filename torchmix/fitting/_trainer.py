"""The trainer that users call."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch

from .._core.collective import ALONE, Collective
from .._core.errors import warn
from .._model import Mixture
from ..data._profiles import Profiles, table_of
from ..data._table import Table
from ..design._memory import DeviceMemoryError
from ..results._fit import Fit
from ..training._settings import Settings, resolve_device
from ._bar import Bar
from ._distributed import Job, run_on_processes
from ._estimation import Estimation


@dataclass(kw_only=True)
class EMTrainer(Settings):
    """Fits a `Mixture` by EM. docs/fitting.md explains the search and the stopping rule.

    It maximises Σ_i log Σ_k π_ik f_k(y_i), less the roughness penalties of any smooths.

    Args:
        starts: How many starts to race. "auto" takes 8 to 64, by the cost of the model.
        tol: Stop when the log-likelihood changes by less than this for each observed value.
            0 runs exactly `max_iter` iterations.
        max_iter: The most iterations of the final run.
        min_weight: Drop lighter components. The default is 0.005 or five units, whichever is less.
        seed: Makes the fit repeatable. Left out, one is drawn and recorded with the fit.
        device: "cpu", "cuda", "cuda:N" or "auto".
        dtype: float32 runs the passes over a grid in single precision.
        progress: Show a progress bar; "auto" does so on a terminal.
        start_method: "kmeans++", "random", or "auto" for a mix.
        short_tol: Run every start to this tolerance and finish only the best, as Grün et al. do.
        moves: The most rounds of split, merge and re-seed moves. "auto" is 0 if `starts` is given.
        accelerate: Use SQUAREM. "auto" does unless `tol` is 0.
        classification: Classification EM: assign each unit wholly to its likeliest component.
        callbacks: Functions of an `Iteration`, called in the final run. Returning True stops it.
        checkpoint: A file that the fit is saved to, and resumed from if it exists.
        checkpoint_every: Iterations between checkpoints.
        batch_size: Run stepwise EM on mini-batches of this size before the final run.
        epochs: Passes of stepwise EM.
        devices: The number of processes, each with a shard of the units.
        sharded: Under torchrun, each process passes only its own units.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1], [1, 0], [1, 2], [8, 9], [9, 8], [9, 10]])
        >>> trainer = tm.EMTrainer(seed=0)
        >>> fit = trainer.fit(tm.Mixture(tm.Gaussian(2)), data, init=[0, 0, 0, 1, 1, 1])
        >>> fit.stop_reason
        'converged'
        >>> fit.labels.value_counts().tolist()
        [3, 3]
    """

    def fit(self, model: Mixture, data: Profiles, init: Any = None) -> Fit:
        """Fit a copy of `model`; it is left as it is.

        `init` is labels (in the order of `data.ids`, or a Series by id), probabilities, or an
        earlier `Fit`. Given one, the trainer runs from it alone.
        """
        fit = run_job(self, partial(_fit_one, model), table_of(data), init)[0]
        announce(fit)
        return fit


def _fit_one(
    model: Mixture, settings: Settings, table: Table, init: Any, collective: Collective
) -> list[Fit]:
    with Bar(collective.rank == 0 and settings.progress) as bar:
        return [Estimation(settings, model, table, bar, collective).fit(init)]


@torch.no_grad()
def run_job(settings: Settings, job: Job, table: Table, init: Any = None) -> list[Fit]:
    """Run `job` here, or on the processes that the settings ask for."""
    job = partial(_explaining_memory, job)
    if settings.devices > 1 or settings.sharded:
        return run_on_processes(settings, job, table, init)
    return job(settings, table, init, ALONE)


def _explaining_memory(
    job: Job, settings: Settings, table: Table, init: Any, collective: Collective
) -> list[Fit]:
    try:
        return job(settings, table, init, collective)
    except DeviceMemoryError:
        raise
    except torch.cuda.OutOfMemoryError as error:
        what = "this model's parameters and starts"
        raise DeviceMemoryError.on(resolve_device(settings.device), what) from error


def announce(fit: Fit) -> None:
    for note in fit.warnings:
        if fit._table is None or note not in fit._table.notes or not fit._table.source.get("file"):
            warn(note)
