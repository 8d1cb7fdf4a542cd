"""Models as YAML files, in the form that Hydra instantiates."""

from __future__ import annotations

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from .._core.errors import TorchmixError
from .._core.layer import Layer
from .._model import Mixture
from ..components._group import Group
from ..data._outcomes import each_outcome
from ..data._preprocess import repeat_steps
from ..data._table import Table
from ..results._fit import Fit
from ..results._writing import describe

_HEADER = """\
# torchmix fit FILE --model model.yaml repeats this fit, given the same input flags.
# `preprocessing` needs no flags. Without `init`, or with -k or --starts, the search starts anew.
"""


class ModelFile(NamedTuple):
    model: Mixture
    steps: dict[str | None, list[dict[str, Any]]]  # of the preprocessing, by outcome or for all
    init: Path | None  # a saved fit to start from

    def preprocessed(self, table: Table) -> Table:
        for name, steps in self.steps.items():
            names = None if name is None else [name]
            table = each_outcome(table, partial(repeat_steps, steps=steps), names)
        return table


def read_model(path: Path) -> ModelFile:
    from hydra.utils import instantiate
    from omegaconf import OmegaConf

    try:
        config = OmegaConf.to_container(OmegaConf.load(path), resolve=True)
        extras = config if isinstance(config, dict) else {}
        given = extras.pop("preprocessing", None)
        by_outcome = given if isinstance(given, dict) else {} if given is None else {None: given}
        steps = {name: [_step(**step) for step in own] for name, own in by_outcome.items()}
        init = None if "init" not in extras else path.parent / extras.pop("init")
        model = instantiate(config, _convert_="all")
    except OSError:
        raise
    except Exception as error:  # YAML's, OmegaConf's and Hydra's errors have no common base
        cause = error.__cause__ if isinstance(error.__cause__, TorchmixError) else error
        raise TorchmixError(
            f"Cannot build the model in {path}: {' '.join(str(cause).split())}"
        ) from None
    model = Mixture(model) if isinstance(model, Group) else model
    if not isinstance(model, Mixture):
        raise TorchmixError(
            f"{path} must describe a model: start it with '_target_: torchmix.Mixture'."
        )
    return ModelFile(model, steps, init)


def _step(step: str, **options: Any) -> dict[str, Any]:
    if step == "log" and set(options) <= {"base", "pseudocount"}:
        return {"step": step, "base": 2.0, "pseudocount": 1.0} | options
    if step == "standardize" and not options:
        return {"step": step}
    if step == "omit" and set(options) == {"points"}:
        return {"step": step, "points": list(options["points"])}
    raise TorchmixError("A step is log (base, pseudocount), standardize or omit (points).")


def write_model(fit: Fit, path: Path, init: str) -> None:
    from omegaconf import OmegaConf

    frozen = fit._density.frozen
    by_outcome = {name: own.steps for name, own in (frozen.outcomes or {}).items()}
    config = {
        "_target_": "torchmix.Mixture",
        "_args_": [_config(group) for group in fit._density.groups],
        "preprocessing": by_outcome or frozen.steps,
        "init": init,
    }
    path.write_text(_HEADER + OmegaConf.to_yaml(config), encoding="utf-8")


def _config(value: Any) -> Any:
    """With the arguments that differ from their defaults."""
    if isinstance(value, list):
        return [_config(item) for item in value]
    if isinstance(value, dict):
        return {key: _config(item) for key, item in value.items()}
    if not isinstance(value, Layer):
        return value.replace("${", r"\${") if isinstance(value, str) else value
    name = describe(value)["layer"].replace("covariances.RandomEffects", "RandomEffects")
    given = {key: _config(item) for key, item in value.given_arguments().items()}
    return {"_target_": f"torchmix.{name}", **given}
