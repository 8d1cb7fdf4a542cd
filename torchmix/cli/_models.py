"""From flags or a YAML file to a model."""

from __future__ import annotations

import re
from collections.abc import Callable
from itertools import cycle
from typing import Any

from .. import covariances, means, transforms
from .._core import limits
from .._core.errors import TorchmixError, listing, one_of, whole_number
from .._model import Mixture
from ..components._gaussian import Gaussian
from ..components._generalized import Generalized
from ..components._group import Group
from ..components._joint import Joint
from ..components._noise import NormalNoise, UniformNoise
from ..components._offsets import default_size_factors
from ..components._student import StudentT
from ..components._survival import Survival
from ..covariances._base import Covariance
from ..covariances._eigen import MODELS
from ..covariances._random import RandomEffects
from ..covariances._scaled import Scaled
from ..data._outcomes import outcome_names, outcome_table
from ..data._profiles import Profiles
from ..families._binomial import Binomial
from ..families._censored import Censored
from ..families._negative_binomial import NegativeBinomial
from ..families._ordinal import Ordinal
from ..families._poisson import Poisson
from ..means._base import Curve, Mean
from ..means._penalized import Smooth
from ..transforms._base import Transform
from ._flags import Flags
from ._input import items
from ._options import COVARIANCES, FAMILIES, MEANS, TRANSFORMS


def parse_components(text: str) -> list[int]:
    match = re.fullmatch(r"\s*(\d{1,18})\s*(?:[:-]\s*(\d{1,18}))?\s*", text)
    if match is None or int(match[1]) > int(match[2] or match[1]):
        raise TorchmixError(
            f"-k must be a number such as 5 or a rising range such as 2:20, not {text!r}."
        )
    low, high = (
        whole_number("-k", int(n), 1, limits.COMPONENTS) for n in (match[1], match[2] or match[1])
    )
    return list(range(low, high + 1))


def default_components(data: Profiles) -> list[int]:
    """Up to 20 for genes on a grid and 8 for irregular visits, with five units for each."""
    return list(range(1, max(1, min(20 if data._table.gridded() else 8, len(data) // 5)) + 1))


def _layer(module: Any, name: str) -> Any:
    return next(
        getattr(module, own) for own in module.__all__ if own.lower() == name.replace("-", "")
    )


def choice(flag: str, given: str, choices: tuple[str, ...]) -> str:
    """A choice, however it is capitalised or hyphenated."""
    spellings = {choice.replace("-", ""): choice for choice in choices}
    return one_of(flag, spellings.get(re.sub("[-_]", "", given.lower()), given), choices)


def _mean(flags: Flags, data: Profiles) -> Mean:
    if "formula" in flags:
        return means.Linear(flags.take("formula"))
    smooth = data.times is not None and len(data.times) >= 3
    default = "polynomial" if "degree" in flags else "thin-plate" if smooth else "free"
    layer = _layer(means, choice("--mean", flags.take("mean", default), MEANS))
    options = flags.take_all(["period"]) if layer in (means.CyclicSpline, means.Sinusoid) else {}
    if layer is means.Free:
        options.update(flags.take_all(["by"]))
    if issubclass(layer, Curve):
        options["by"] = flags.take("by", data._table.names.condition)
        if layer is means.Polynomial:
            options["degree"] = flags.take("degree", 2)
        else:
            options.update(flags.take_all(["df"]))
    if issubclass(layer, Smooth) and "smoothing" in flags:
        given = flags.take("smoothing")
        try:
            options["smoothing"] = float(given)
        except ValueError:
            options["criterion"] = one_of(
                "--smoothing, unless a number,", given.upper(), ["ML", "REML"]
            )
    return layer(**options)


def _covariance(flags: Flags, tied: bool) -> Covariance:
    name = flags.take("covariance", "spherical")
    if name.upper() in MODELS:
        return covariances.Eigen(name.upper(), tied=tied)
    layer: Any
    if arma := re.fullmatch(r"(?i)arma\W?(\d+),\s*(\d+)\)?", name):
        layer = covariances.ARMA
        orders = [int(order) for order in arma.groups()]
    else:
        layer = _layer(covariances, choice("--covariance", name, COVARIANCES))
        orders = []
    takes_by = issubclass(layer, Scaled) and layer is not covariances.Diagonal
    options = {"by": flags.take("variance_by")} if takes_by else {}
    return layer(*orders, tied=tied, **options)


def _random(flags: Flags, tied: bool) -> list[RandomEffects]:
    levels = {"unit": flags.take("random"), "replicate": flags.take("random_replicate")}
    structure = flags.take("random_structure", "full") if any(levels.values()) else "full"
    return [
        RandomEffects(design, structure, level, tied) for level, design in levels.items() if design
    ]


def transform_from(flags: Flags) -> Transform | None:
    if "transform" not in flags:
        return None
    layer = _layer(transforms, choice("--transform", flags.take("transform"), TRANSFORMS))
    if layer is not transforms.Spline or "knots" not in flags:
        return layer()
    text = flags.take("knots")
    try:
        return layer([float(knot) for knot in text.split(",")])
    except ValueError:
        raise TorchmixError(f"--knots must be numbers such as 2,6,12, not {text!r}.") from None


def _continuous(flags: Flags, data: Profiles) -> dict[str, Any]:
    tied = flags.take("tied", False)
    return {
        "random": _random(flags, tied),
        "covariance": _covariance(flags, tied),
        "transform": transform_from(flags),
    }


def _integrated(flags: Flags, tied: bool = False) -> dict[str, Any]:
    """The random effects of a family that is not normal."""
    if "random" not in flags and "random_replicate" not in flags:
        return {}
    nodes = flags.take("nodes", "auto")
    random = _random(flags, flags.take("tied", tied))
    return {"random": random, "nodes": int(nodes) if nodes.isdigit() else nodes}


def _censored(flags: Flags, data: Profiles) -> dict[str, Any]:
    tied = flags.take("tied", False)
    bounds = flags.take_all(["lower", "upper"])
    return {**bounds, **_integrated(flags, tied), "covariance": covariances.Spherical(tied=tied)}


def _ordinal(flags: Flags, data: Profiles) -> dict[str, Any]:
    return {**_integrated(flags), **flags.take_all(["link"])}


def _proportions(flags: Flags, data: Profiles) -> dict[str, Any]:
    trials = flags.take("trials", "1")
    options = {**_integrated(flags), **flags.take_all(["offset", "level"])}
    return {**options, "trials": int(trials) if trials.isdigit() else trials}


def _counts(flags: Flags, data: Profiles) -> dict[str, Any]:
    options = {**_integrated(flags), **flags.take_all(["offset", "zero_inflation"])}
    sequencing = "random" not in options and "zero_inflation" not in options
    level = flags.take("level", sequencing)
    default = "none"
    if (sequencing or level) and data._table.wide and "offset" not in options:
        default = default_size_factors(data._table)
    sizes = flags.take("size_factors", default)
    return {**options, "level": level, "size_factors": None if sizes == "none" else sizes}


def _overdispersed(flags: Flags, data: Profiles) -> dict[str, Any]:
    return {**_counts(flags, data), **flags.take_all(["dispersion"])}


# For each family: its group, and the function that reads that group's options.
_FAMILIES: dict[str, tuple[Any, Callable[[Flags, Profiles], dict[str, Any]]]] = {
    "gaussian": (Gaussian, _continuous),
    "student-t": (StudentT, _continuous),
    "poisson": (Poisson, _counts),
    "negative-binomial": (NegativeBinomial, _overdispersed),
    "binomial": (Binomial, _proportions),
    "censored": (Censored, _censored),
    "ordinal": (Ordinal, _ordinal),
}
_NOISE = {"uniform": UniformNoise, "normal": NormalNoise}


def _groups(flags: Flags, data: Profiles, family: str) -> list[Group]:
    """Of one outcome: the main group, and the flat one if that is asked for."""
    kind, read_options = _FAMILIES[choice("--family", family, FAMILIES)]
    options = read_options(flags, data)
    groups = [kind(1, _mean(flags, data), shared=flags.take("shared"), **options)]
    if flags.take("flat"):
        # Flat units differ in level, unless standardising has removed that.
        centred = any(step["step"] == "standardize" for step in data._table.steps)
        flat = options
        if not issubclass(kind, Generalized):
            random = None if centred else RandomEffects("1")
            flat = {"random": random, "transform": options["transform"]}
        groups.append(kind(1, means.Constant(), **flat))
    return groups


def _survivals(flags: Flags) -> dict[str, Group]:
    if "event" not in flags:
        return {}
    if "event_time" not in flags:
        raise TorchmixError("--event needs --event-time, the column with the time of each exit.")
    hazard = choice("--hazard", flags.take("hazard", "weibull"), ("weibull", "piecewise"))
    options = flags.take("event_time"), flags.take("entry"), hazard, flags.take("event_shared")
    return {name: Survival(1, *options) for name in items(flags.take("event"))}


def from_flags(flags: Flags, data: Profiles) -> Mixture:
    """Of several outcomes, each takes the flags that its family has."""
    survivals = _survivals(flags)
    names = [name for name in outcome_names(data._table) if name not in survivals]
    families = items(flags.take("family", "gaussian"))
    if len(families) not in (1, len(names)):
        raise TorchmixError(f"Give --family one name, or one for each of {listing(names)}.")
    by_outcome = [
        _groups(own, Profiles(outcome_table(data._table, name)), family)
        for own, name, family in zip(flags.each(len(names)), names, cycle(families), strict=False)
    ]
    groups: list[Group] = [own[0] for own in zip(*by_outcome, strict=True)]
    if survivals or len(names) > 1:
        members = [dict(zip(names, own, strict=True)) for own in zip(*by_outcome, strict=True)]
        groups = [Joint(own | survivals) for own in members or [{}]]
    if "noise" in flags:
        noise = _NOISE[choice("--noise", flags.take("noise"), tuple(_NOISE))]
        groups.append(noise(max_weight=flags.take("noise_max_weight")))
    return Mixture(*groups, membership=flags.take("membership"))
