"""Runs a study: python -m experiments.run experiment=NAME [form=quick] [-m key=a,b]"""

from __future__ import annotations

import hashlib
import json
import logging
import time
import traceback
import warnings
from pathlib import Path
from typing import Any

import hydra
import torch
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf

import torchmix as tm

log = logging.getLogger("experiments")
# Overrides that say where and how a run happens, and not what it computes.
_PRACTICAL = ("experiment", "form", "output", "threads", "launcher", "name")


def identify(config: DictConfig) -> tuple[str, int]:
    """The run's name and seed, which follow from its settings alone."""
    settings = [OmegaConf.to_container(config.study, resolve=True), config.repeat]
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()
    return digest[:16], int(digest[:8], 16)


def _write(path: Path, text: str) -> None:
    partial = path.with_suffix(".part")
    partial.write_text(text)
    partial.replace(path)


def execute(config: DictConfig, overrides: list[str]) -> None:
    name, seed = identify(config)
    result = Path(config.output, config.name, config.form, f"{name}.json")
    if result.exists():
        log.info("Skipping the finished run %s", name)
        return
    result.parent.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(config.threads)
    pairs = (override.lstrip("+~").partition("=") for override in overrides)
    varied: dict[str, Any] = {key: value for key, _, value in pairs if key not in _PRACTICAL}
    begin = time.perf_counter()
    try:
        with warnings.catch_warnings(action="ignore", category=tm.TorchmixWarning):
            rows = hydra.utils.instantiate(config.study, seed=seed, _convert_="all")
    except Exception:
        _write(result.with_suffix(".failed"), f"{varied}\n{traceback.format_exc()}")
        raise
    record = {
        "varied": varied,
        "seed": seed,
        "seconds": time.perf_counter() - begin,
        "study": OmegaConf.to_container(config.study, resolve=True),
        "summary": OmegaConf.to_container(config.summary, resolve=True),
        "rows": json.loads(rows.to_json(orient="records")),
    }
    _write(result, json.dumps(record))
    result.with_suffix(".failed").unlink(missing_ok=True)
    log.info("Wrote %s. To gather: python -m experiments.gather %s", result, result.parent)


@hydra.main(config_path="../conf", config_name="config", version_base="1.3")
def main(config: DictConfig) -> None:
    execute(config, list(HydraConfig.get().overrides.task))


if __name__ == "__main__":
    main()
