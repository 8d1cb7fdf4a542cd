"""Run by test_distributed.py, under torchrun or as a plain script."""

import json
import os
import sys
from pathlib import Path

import torchmix as tm
from tests import cohorts
from tests.zoo import CASES, dataset

NAMES = [
    "thin plate",
    "ragged car1 penalised",
    "common correlation holes",
    "additive shared membership",
    "uniform noise",
]


def results(trainer, name, own=slice(None), blind=False):
    data, labels = dataset(CASES[name][0])
    fit = trainer.fit(CASES[name][1](), data[own], None if blind else labels[own])
    return [fit.log_likelihood, *fit.parameters()["std_error"].fillna(0)]


def all_results(own=slice(None), **options):
    trainer = tm.EMTrainer(seed=0, starts=4, **options)
    found = {name: results(trainer, name, own) for name in NAMES}
    data = cohorts.cohort().weighted("times")[own]
    fit = trainer.fit(cohorts.MODELS["piecewise entry membership"], data, data.units["label"])
    found["joint"] = [fit.log_likelihood, *fit.parameters()["std_error"]]
    return {**found, "blind": results(trainer, NAMES[2], own, blind=True)}


def die_on_second_rank(event):
    if os.environ["LOCAL_RANK"] == "1" and event.number == 2:
        os._exit(1)


if __name__ == "__main__":
    from tests import lightning_runs

    rank = int(os.environ["RANK"])
    found = all_results(slice(None, 23) if rank == 0 else slice(23, None), sharded=True)
    found["whole"] = results(tm.EMTrainer(devices=2), NAMES[0])
    runs = [lightning_runs.results(*run, sys.argv[1], devices=2) for run in lightning_runs.RUNS]
    Path(sys.argv[1], f"{rank}.json").write_text(json.dumps({"em": found, "lightning": runs}))
