"""What to try when a check fails, as code and as flags."""

from __future__ import annotations

import shlex
from typing import NamedTuple

from ..components._gaussian import Gaussian
from ..components._group import Group
from ..data._table import Table
from ..families._binomial import Binomial
from ..families._negative_binomial import NegativeBinomial
from ._samples import is_standardized


class Remedy(NamedTuple):
    code: str
    flags: str


_NOISE = Remedy("add the group tm.UniformNoise()", "--noise uniform")
FOR_OUTCOMES = Remedy(
    "a model of each outcome by itself: a joint one can describe that only by more classes",
    "one --value at a time",
)


def _random(design: str) -> Remedy:
    return Remedy(f"random=tm.RandomEffects({design!r})", f"--random {shlex.quote(design)}")


def _time(table: Table) -> str:
    name = table.names.time or "time"
    return name if name.isidentifier() else f"`{name}`"


def for_correlation(group: Group, table: Table) -> Remedy:
    slope = group.effects and table.names.time is not None
    return _random(f"1 + {_time(table)}" if slope else "1")


def for_serial(group: Group, table: Table) -> Remedy:
    if group.level:
        return Remedy("more components, or a more flexible mean", "a larger -k, or --mean free")
    if not isinstance(group, Gaussian):
        return _random(f"1 + {_time(table)}")
    if group.covariance.independent and group.effects and group.effects[0].size == 1:
        code, flags = _random(f"1 + {_time(table)}")
        return Remedy(
            f"{code}, or covariance=tm.covariances.CAR1()", f"{flags}, or --covariance car1"
        )
    if group.covariance.independent:
        return Remedy("covariance=tm.covariances.CAR1()", "--covariance car1")
    if table.gridded() and not group.covariance.saturated and not is_standardized(table):
        return Remedy("covariance=tm.covariances.Full(tied=True)", "--covariance full --tied")
    return _random(f"1 + {_time(table)}")


def for_skew(group: Group, positive: bool) -> Remedy:
    if not isinstance(group, Gaussian):
        flags = "--transform spline in place of --family and its bounds"
        return Remedy("tm.Gaussian(..., transform=tm.transforms.Spline())", flags)
    if group.transform is not None:
        return Remedy("transform=tm.transforms.Spline()", "--transform spline")
    if positive:
        return Remedy("transform=tm.transforms.BoxCox()", "--transform box-cox")
    return Remedy("transform=tm.transforms.YeoJohnson()", "--transform yeo-johnson")


def for_tails(group: Group) -> Remedy:
    if group.atoms():
        return for_skew(group, False)
    if group.heavy_tailed or not isinstance(group, Gaussian):
        return _NOISE
    return Remedy("tm.StudentT in place of tm.Gaussian", "--family student-t")


def for_bounds(group: Group, bounds: dict[str, float]) -> Remedy:
    arguments = ", ".join(f"{side}={end:.12g}" for side, end in bounds.items())
    flags = " ".join(f"--{side} {end:.12g}" for side, end in bounds.items())
    flags += " in place of --transform" * (group.transform is not None)
    return Remedy(f"tm.Censored(..., {arguments})", f"--family censored {flags}")


def for_dispersion(group: Group) -> Remedy:
    if isinstance(group, NegativeBinomial):
        return _NOISE
    if isinstance(group, Binomial):
        return Remedy("tm.Ordinal in place of tm.Binomial", "--family ordinal")
    return Remedy("tm.NegativeBinomial in place of tm.Poisson", "--family negative-binomial")


def for_zeros(group: Group, table: Table) -> Remedy:
    inflated = getattr(group, "zero_inflation", None) and table.names.time is not None
    formula = _time(table) if inflated else "1"
    flags = f"--zero-inflation {shlex.quote(formula)}" + " --level" * group.level
    return Remedy(f"zero_inflation={formula!r}", flags)


def for_level(group: Group) -> Remedy:
    if group.level:
        return Remedy("dispersion='abundance'", "--dispersion abundance")
    code, flags = _random("1")
    if isinstance(group, Gaussian):
        return Remedy(f"{code}, or data.standardize()", f"{flags}, or --standardize")
    return Remedy(code, flags)


def for_search(search: dict[str, int]) -> Remedy:
    starts = max(4 * search["starts"], 100)
    return Remedy(f"tm.EMTrainer(starts={starts}, moves=40)", "another --seed, and compare")
