"""The models that an analysis may try."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Protocol

import numpy as np

from .. import covariances, means, transforms
from .._model import Mixture
from ..components._gaussian import Gaussian
from ..components._group import Group
from ..components._joint import Joint
from ..components._offsets import default_size_factors
from ..components._student import StudentT
from ..covariances._base import Covariance
from ..covariances._random import RandomEffects
from ..data._outcomes import with_outcome
from ..data._table import CELL, TIME, Table
from ..families import Binomial, Censored, NegativeBinomial, Ordinal, Poisson
from ..means._base import Mean
from ._samples import is_standardized

FAMILIES: dict[str, tuple[Any, str]] = {
    "gaussian": (Gaussian, "normal"),
    "student-t": (StudentT, "t"),
    "poisson": (Poisson, "Poisson"),
    "negative-binomial": (NegativeBinomial, "negative binomial"),
    "binomial": (Binomial, "binomial"),
    "censored": (Censored, "censored normal"),
    "ordinal": (Ordinal, "ordinal"),
}
NORMAL = ("gaussian", "student-t")
COUNTS = ("poisson", "negative-binomial")
TRANSFORMS: dict[str, tuple[Any, str]] = {
    "none": (lambda: None, ""),
    "box-cox": (transforms.BoxCox, "a Box-Cox transform"),
    "yeo-johnson": (transforms.YeoJohnson, "a Yeo-Johnson transform"),
    "spline": (transforms.Spline, "a spline transform"),
}
DEPENDENCE = {
    "independent": "independent values",
    "intercept": "a random intercept",
    "slope": "a random intercept and slope",
    "serial": "serial correlation",
    "intercept-serial": "a random intercept and serial correlation",
    "full": "a full covariance",
}
_FREE_TIMES = 4  # up to so many times have a mean each
_COHORT_DF = 5
_MOST_CELLS = 60  # of a full covariance


@dataclass(frozen=True)
class Candidate:
    family: str
    dependence: str = "independent"
    transform: str = "none"
    tied: bool = True
    inflated: bool = False

    @property
    def name(self) -> str:
        words = [FAMILIES[self.family][1], self.dependence.replace("-", " + ")]
        words += [self.transform] * (self.transform != "none")
        return ", ".join(words + ["zero-inflated"] * self.inflated + ["untied"] * (not self.tied))

    @property
    def dear(self) -> bool:
        """Its random effects need a quadrature, which costs some thirty times a normal model."""
        return self.family not in NORMAL and self.dependence != "independent"

    def in_words(self) -> str:
        family = "zero-inflated " * self.inflated + FAMILIES[self.family][1]
        parts = [DEPENDENCE[self.dependence], TRANSFORMS[self.transform][1]]
        parts += ["variances that differ between clusters"] * (not self.tied)
        *first, last = filter(None, parts)
        return (
            f"{family}, with {''.join(f'{part}, ' for part in first)}{'and ' * bool(first)}{last}"
        )


@dataclass(frozen=True)
class JointCandidate(Candidate):
    """A candidate for each outcome."""

    members: tuple[tuple[str, Candidate], ...] = ()

    @classmethod
    def of(cls, members: dict[str, Candidate]) -> JointCandidate:
        tied = all(each.tied for each in members.values())
        return cls("joint", tied=tied, members=tuple(members.items()))

    @property
    def name(self) -> str:
        return "; ".join(f"{outcome}: {each.name}" for outcome, each in self.members)

    @property
    def dear(self) -> bool:
        return any(each.dear for _, each in self.members)


class Models(Protocol):
    """Turns candidates into models for one table."""

    table: Table

    def model(self, candidate: Candidate, count: int) -> Mixture: ...


class JointBuilder:
    """Its table has each outcome as that outcome's builder prepared it."""

    def __init__(self, table: Table, builders: dict[str, Builder]) -> None:
        self.table = reduce(with_outcome, (own.table for own in builders.values()), table)
        self.builders = builders

    def model(self, candidate: Candidate, count: int) -> Mixture:
        assert isinstance(candidate, JointCandidate)
        members = {name: self.builders[name].group(own, count) for name, own in candidate.members}
        return Mixture(Joint(members))


class Builder:
    """The `Models` of one outcome."""

    def __init__(self, table: Table, level: bool, bounds: dict[str, float]) -> None:
        self.table = table
        self.level = level
        self.bounds = bounds
        self.gridded = table.gridded()
        self.times = np.zeros(0) if table.names.time is None else np.unique(table.column(TIME))
        self.times = self.times[~np.isnan(self.times)]

    def mean(self) -> Mean:
        table = self.table
        if len(self.times) > _FREE_TIMES:
            df = None if self.gridded else _COHORT_DF
            return means.ThinPlate(df, by=table.names.condition)
        return means.Free() if table.wide or len(self.times) else means.Constant()

    def _effects(self, candidate: Candidate) -> RandomEffects | None:
        if candidate.dependence == "slope":
            name = self.table.names.time or ""
            design = f"1 + {name if name.isidentifier() else f'`{name}`'}"
            return RandomEffects(design, tied=candidate.tied)
        return (
            RandomEffects("1", tied=candidate.tied) if "intercept" in candidate.dependence else None
        )

    def _covariance(self, candidate: Candidate) -> Covariance:
        if candidate.dependence == "full":
            return covariances.Full(tied=True)
        layer = covariances.CAR1 if "serial" in candidate.dependence else covariances.Spherical
        return layer(tied=candidate.tied)

    def model(self, candidate: Candidate, count: int) -> Mixture:
        return Mixture(self.group(candidate, count))

    def group(self, candidate: Candidate, count: int) -> Group:
        family = candidate.family
        options: dict[str, Any] = {"random": self._effects(candidate)}
        if family in (*NORMAL, "censored"):
            options["covariance"] = self._covariance(candidate)
        if family in NORMAL:
            options["transform"] = TRANSFORMS[candidate.transform][0]()
        if family == "censored":
            options |= self.bounds
        if self.level:
            options["level"] = True
        if family in COUNTS:
            options["zero_inflation"] = "1" if candidate.inflated else None
            if self.level and self.gridded:
                options["size_factors"] = self._size_factors()
        if family == "negative-binomial" and self.level:
            options["dispersion"] = "abundance"
        return FAMILIES[family][0](count, self.mean(), **options)

    def _size_factors(self) -> str:
        return default_size_factors(self.table) if self.table.wide else "total"

    def dependences(self, family: str, lengths: np.ndarray) -> Iterator[str]:
        """Those that these data could tell apart. `lengths` counts each unit's values."""
        yield "independent"
        longest = np.quantile(lengths, 0.9)
        if self.level or longest < 2:
            return
        shapes = is_standardized(self.table)
        courses = longest >= 3 and len(self.times) >= 3
        if not shapes:
            yield "intercept"
        if courses:
            yield "slope"
        if family in NORMAL and courses:
            yield from ["serial"] if shapes else ["serial", "intercept-serial"]
        if family in NORMAL and self.gridded and not shapes:
            cells = len(np.unique(self.table.column(CELL)))
            if cells <= min(_MOST_CELLS, len(lengths) / 5):
                yield "full"


def variations(
    candidate: Candidate, fixed: Collection[str], power: str | None, level: bool
) -> Iterator[Candidate]:
    """Those that differ in one choice which is not `fixed`. `power` is the transform to try."""
    family = candidate.family
    if "family" not in fixed and family == "gaussian":
        yield replace(candidate, family="student-t")
    if "family" not in fixed and family == "negative-binomial" and not level:
        yield replace(candidate, family="poisson")
    if family in COUNTS and not (level or candidate.inflated):
        yield replace(candidate, inflated=True)
    if "transform" not in fixed and family in NORMAL and power is not None:
        others = [power] if candidate.transform == "none" else ["none", power, "spline"]
        yield from (replace(candidate, transform=t) for t in others if t != candidate.transform)
    has_variance = family in (*NORMAL, "censored") or candidate.dependence != "independent"
    # With full covariances of their own, clusters sort the units by amplitude and not by course.
    if candidate.tied and has_variance and candidate.dependence != "full":
        yield replace(candidate, tied=False)
