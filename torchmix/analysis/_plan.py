"""What an analysis settles before it fits anything: the kind of values, and shape or level."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

from .._core.errors import TorchmixError, listing, one_of
from ..data._preprocess import omit
from ..data._table import Table
from ..io._cells import label
from ._candidates import (
    COUNTS,
    DEPENDENCE,
    FAMILIES,
    NORMAL,
    TRANSFORMS,
    Builder,
    Candidate,
    variations,
)
from ._kind import Kind, Values, as_shapes, kind_of, power
from ._samples import is_standardized

_SHAPES = "so the clusters are of shapes (shape=False would let the levels count)."
_UNSCALED = ("ordinal", "censored")  # families whose values cannot be standardised
_CORRELATED = ("serial", "intercept-serial", "full")


@dataclass(frozen=True)
class Plan:
    builder: Builder  # with the table as it is fitted
    entrants: list[Candidate]
    fixed: frozenset[str]  # the user's choices
    power: str | None  # the transform to try
    reasons: list[str]

    def variations(self, candidate: Candidate) -> list[Candidate]:
        return list(variations(candidate, self.fixed, self.power, self.builder.level))


def make_plan(
    table: Table,
    shape: bool | None,
    family: str | None,
    transform: str | None,
    dependence: str | None,
) -> Plan:
    choices = {"family": family, "transform": transform, "dependence": dependence}
    options: dict[str, Collection[str]] = {
        "family": FAMILIES,
        "transform": TRANSFORMS,
        "dependence": DEPENDENCE,
    }
    fixed = {n: one_of(n, given, options[n]) for n, given in choices.items() if given is not None}
    values = Values(table)
    kind = _as_asked(kind_of(values), values, fixed, bool(shape))
    by_shape = kind.by_shape if shape is None else shape
    notes = []
    if (
        not by_shape
        and kind.family in (*NORMAL, "censored")
        and (points := values.constant_points())
    ):
        table = omit(table, points)
        values = Values(table)
        kind = _as_asked(kind_of(values), values, fixed, False)
        notes.append(
            f"All units have the same value at {listing(map(label, points))}, which says nothing "
            "of their clusters and was left out."
        )
    if shape is False and is_standardized(table):
        raise TorchmixError(
            "shape=False keeps the units' levels, and standardising has removed them."
        )
    level = by_shape and kind.family in (*COUNTS, "binomial")
    standardized = by_shape and not level
    if standardized and kind.family not in NORMAL:
        raise TorchmixError(
            f"shape=True standardises each unit, which the {kind.family} family cannot describe."
        )
    builder = Builder(
        as_shapes(values, kind.intensities) if standardized else table, level, kind.bounds
    )

    possible = list(builder.dependences(kind.family, values.lengths))
    if dependence is not None and dependence not in possible:
        raise TorchmixError(
            f"dependence={dependence!r} does not suit these data and the {kind.family} family. "
            f"Choose from: {', '.join(possible)}."
        )
    first = fixed.get("transform", "none" if standardized else kind.transform)
    entrants = [
        Candidate(kind.family, own, first) for own in ([dependence] if dependence else possible)
    ]
    reasons = [*notes, kind.reason, _shape_reason(level, builder.table, table)]
    return Plan(
        builder, entrants, frozenset(fixed), None if standardized else power(values), reasons
    )


def _as_asked(kind: Kind, values: Values, fixed: dict[str, str], shape: bool) -> Kind:
    family = fixed.get("family")
    transformed = fixed.get("transform", "none") != "none"
    if family is None:
        needs_normal = transformed or fixed.get("dependence") in _CORRELATED
        if kind.family in NORMAL or not (needs_normal or (shape and kind.family in _UNSCALED)):
            return kind
        family = "gaussian"
        reason = "The values are taken as continuous, as your other choices require."
    else:
        reason = f"The family is {FAMILIES[family][1]}, as you asked."
    if transformed and family not in NORMAL:
        raise TorchmixError(f"A transform needs the gaussian or student-t family, not {family}.")
    sequencing = kind.by_shape and kind.family in COUNTS
    ends = {"lower": values.low, "upper": values.high}
    piled = {side: ends[side] for side, end in (("lower", 0), ("upper", -1)) if values.piled(end)}
    return replace(
        kind,
        family=family,
        reason=reason,
        by_shape=kind.by_shape and family in (*NORMAL, *COUNTS),
        intensities=kind.intensities or sequencing,
        transform=kind.transform if family in NORMAL else "none",
        bounds=kind.bounds or piled or ends,
    )


def _shape_reason(level: bool, fitted: Table, given: Table) -> str:
    if level:
        return f"Each unit keeps its own level, {_SHAPES}"
    if not is_standardized(fitted):
        return "The units' levels and amplitudes count (shape=True would cluster by shape alone)."
    if is_standardized(given):
        return "The clusters are therefore of shapes."
    logged = "put on the log scale and " * (len(fitted.steps) - len(given.steps) > 1)
    return f"Each unit was {logged}standardised, {_SHAPES}"
