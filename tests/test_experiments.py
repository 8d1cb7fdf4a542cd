"""The Hydra configs, the sweeps, and the quick form of every study."""

import ast
import json
import subprocess
import sys
from pathlib import Path

import hydra
import pandas as pd
import pytest
from omegaconf import OmegaConf

import torchmix as tm
from experiments import gather, run

ROOT = Path(__file__).parent.parent
CONF = ROOT / "conf"


def options(group):
    return sorted(path.stem for path in (CONF / group).glob("*.yaml"))


def compose(*overrides):
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        return hydra.compose("config", list(overrides), return_hydra_config=True)


@pytest.mark.parametrize(
    ("group", "name"),
    [
        (group, name)
        for group in ("model", "mean", "covariance", "trainer")
        for name in options(group)
    ],
)
def test_every_model_and_trainer_config_instantiates(group, name):
    config = compose(f"{group}={name}")
    assert isinstance(hydra.utils.instantiate(config.model), tm.Mixture)
    assert isinstance(hydra.utils.instantiate(config.trainer), tm.EMTrainer)


@pytest.mark.parametrize("name", options("data"))
def test_every_data_config_instantiates(name, shared):
    assert len(hydra.utils.instantiate(compose(f"data={name}").data)) > 200


def test_the_slurm_launcher_composes():
    launcher = compose("launcher=slurm", "threads=4").hydra.launcher
    assert (launcher._target_.rsplit(".")[-1], launcher.cpus_per_task) == ("SlurmLauncher", 4)


@pytest.mark.parametrize("name", options("experiment"))
def test_the_quick_form_of_every_study(name, shared, tmp_path):
    overrides = [f"experiment={name}", "form=quick", f"output={tmp_path}"]
    swept = compose(*overrides).hydra.sweeper.params
    overrides += [
        f"{key}={str(values).split(',')[-1]}"
        for key, values in (OmegaConf.to_container(swept, resolve=True) if swept else {}).items()
    ]
    run.execute(compose(*overrides), overrides)
    summary = gather.gather(tmp_path / name / "quick")
    assert summary.notna().any().all()
    assert (tmp_path / name / "quick" / "summary.png").exists()
    if name == "slides_heat_shock":
        assert (summary["rmse"] < summary[["rmse_knn", "rmse_row_means"]].min(axis=1)).all()


def sweep(tmp_path, *overrides):
    command = [
        sys.executable,
        "-m",
        "experiments.run",
        "-m",
        f"output={tmp_path}",
        "trainer=short_runs",
        "data.n_units=100",
        *overrides,
    ]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


def test_a_sweep_survives_a_failed_run_and_skips_finished_ones(tmp_path):
    folder = tmp_path / "select" / "full"
    assert sweep(tmp_path, "mean.df=99,4,5").returncode != 0
    first = {path: path.stat().st_mtime_ns for path in folder.glob("*.json")}
    assert (len(first), len(list(folder.glob("*.failed")))) == (2, 1)
    assert sweep(tmp_path, "mean.df=5,6", "launcher=submitit_local").returncode == 0
    assert all(path.stat().st_mtime_ns == time for path, time in first.items())
    seeds = {
        record["varied"]["mean.df"]: record["seed"]
        for record in (json.loads(path.read_text()) for path in folder.glob("*.json"))
    }
    assert (
        seeds["6"]
        == run.identify(compose("trainer=short_runs", "data.n_units=100", "mean.df=6"))[1]
        != seeds["5"]
    )
    gather.gather(folder)
    assert sorted(pd.read_csv(folder / "results.csv")["mean.df"]) == [4, 5, 6]


def test_experiments_use_the_public_api_alone():
    for path in (ROOT / "experiments").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("torchmix"):
                assert "._" not in node.module, path
            if isinstance(node, ast.Attribute) and not node.attr.startswith("__"):
                assert not node.attr.startswith("_"), (path, node.attr)
