"""Units whose values cannot tell the components apart. They join no cluster and bend no curve."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.errors import plural
from ..components._group import Group, Uninformative
from ..design._layout import Layout, Needs, arrange


def uninformative(
    layout: Layout, groups: Sequence[Group], steps: Sequence[dict[str, Any]]
) -> Uninformative | None:
    """`steps` is the preprocessing. A unit stays if any group but noise can use it."""
    names = [step["step"] for step in steps]
    if "standardize" in names:
        low, high = layout.extremes()
        # Standardising sets a constant unit to zero, which a later log moves.
        constant = (low == high) & ((high == 0) | (names[-1] != "standardize"))
        found = Uninformative(constant, "with constant values, and so no shape to standardise")
    else:
        each = [group.uninformative(layout) for group in groups if not group.noise]
        given = [own for own in each if own is not None]
        if len(given) < len(each):
            return None
        found = given[0]._replace(units=np.all([own.units for own in given], 0))
    units = found.units & (layout.counts > 0)
    return found._replace(units=units) if units.any() else None


def without(layout: Layout, needs: Needs, found: Uninformative, *, unobserved: bool) -> Layout:
    """With `unobserved` the units stay, to be predicted, but their values count for nothing."""
    if unobserved:
        return replace(layout, counts=layout.counts * ~found.units)
    note = f"Left out {plural(int(found.units.sum()), 'unit')} {found.reason} (label -1)."
    layout = arrange(layout.table, needs, excluded=found.units)
    return replace(layout, notes=(*layout.notes, note), uninformative=found.units)
