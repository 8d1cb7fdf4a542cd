"""The parameters on their natural scale, with standard errors, intervals and Wald tests."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy import special
from torch import Tensor

from .._core.errors import TorchmixError, listing, number
from .._core.layer import Estimate
from ..components._group import Group
from ..mixture._density import MixtureDensity
from ._indexing import Indexing
from ._uncertainty import Uncertainty

BOUNDARY = "on the boundary of its range"
UNDETERMINED = "information not positive definite: not identified here, or not at a maximum"

Array = np.ndarray
# For each link: the function, its derivative and its inverse.
_LINKS: dict[str, tuple[Callable[[Array], Array], ...]] = {
    "identity": (lambda x: x, np.ones_like, lambda x: x),
    "log": (np.log, np.reciprocal, np.exp),
    "logit": (special.logit, lambda x: 1 / (x * (1 - x)), special.expit),
    "atanh": (np.arctanh, lambda x: 1 / (1 - x**2), np.tanh),
    "loglog": (
        lambda x: -np.log(-np.log(x)),
        lambda x: -1 / (x * np.log(x)),
        lambda x: np.exp(-np.exp(-x)),
    ),
}


def normal_quantile(level: float) -> float:
    return float(special.ndtri((1 + number("level", level, 0, 1)) / 2))


def interval(link: str, estimate: Array, reach: Array) -> tuple[Array, Array]:
    """Limits that are symmetric on the link's scale, and so stay within the estimate's range."""
    forward, slope, inverse = _LINKS[link]
    with np.errstate(all="ignore"):
        center = forward(estimate)
        reach = np.where(reach == 0, 0.0, reach * slope(estimate))
        return inverse(center - reach), inverse(center + reach)


def _joined(group: Group) -> Tensor:
    values = [e.value.expand(-1, group.n_components, -1) for e in group.estimates()]
    return torch.cat(values, -1)


class Natural:
    """Rows are ordered by component, with a group's common parameters after its components."""

    def __init__(self, density: MixtureDensity) -> None:
        self.density = density
        rows: list[dict[str, Any]] = []
        shifts: list[float] = []
        self._sources: list[tuple[int, int, int]] = []  # part (-1: membership), component, output

        def add(
            estimate: Estimate, component: Any, k: int, source: tuple[int, int, int], order: float
        ) -> None:
            shape = (1, max(k + 1, estimate.value.shape[1]), len(estimate.names))
            values = estimate.value.expand(shape)[0, k].tolist()
            edge = estimate.boundary
            flags = [False] * len(values)
            if edge is not None:
                flags = edge[0, min(k, edge.shape[1] - 1)].expand(len(values)).tolist()
            entries = zip(estimate.names, values, flags, strict=True)
            shifts.extend(estimate.shifts or [0.0] * len(values))
            for j, (name, value, flag) in enumerate(entries):
                row = {"component": component, "name": name, "estimate": value}
                rows.append({**row, "link": estimate.link, "boundary": flag, "order": order})
                self._sources.append((source[0], source[1], source[2] + j))

        with torch.no_grad():
            output = 0
            for component, estimate in density.mixing.estimates():
                add(estimate, component, 0, (-1, 0, output), component)
                output += len(estimate.names)
            one_group = len(density.groups) - density.mixing.n_noise == 1
            prefixes = itertools.cycle([f"{name}:" for name in density.outcomes] or [""])
            for g, (own, group) in enumerate(density.parts()):
                first, last = own.start, own.stop - 1
                common = "shared" if one_group else f"shared {first}-{last}"
                prefix = next(prefixes)
                output = 0
                for plain in group.estimates():
                    estimate = replace(plain, names=[prefix + name for name in plain.names])
                    if estimate.tied:
                        add(estimate, common, 0, (g, 0, output), last + 0.5)
                    else:
                        for k in range(group.n_components):
                            add(estimate, first + k, k, (g, k, output), first + k)
                    output += len(estimate.names)
        columns = ["component", "name", "estimate", "link", "boundary", "order"]
        table = pd.DataFrame(rows, columns=columns)
        self._shifts = np.array(shifts)
        table["estimate"] = self._anchored(table["estimate"].to_numpy(float))
        self._order = np.argsort(table["order"].to_numpy(), kind="stable")
        self.rows = table.iloc[self._order].drop(columns="order").reset_index(drop=True)

    def _anchored(self, rows: np.ndarray) -> np.ndarray:
        """Estimates or their derivatives, less the part that `Estimate.shifts` fixes at zero."""
        group = np.array([source[0] for source in self._sources])
        for g in np.unique(group[self._shifts != 0]):
            shifts = self._shifts * (group == g)
            anchor = int((np.abs(shifts) > 1e-9).argmax())
            rows = rows - np.multiply.outer(shifts / shifts[anchor], rows[anchor])
        return rows

    @cached_property
    def jacobian(self) -> np.ndarray:
        """[rows, inner parameters]"""
        density = self.density
        indexing = Indexing(density)

        def weights() -> Tensor:
            values = [each.value.reshape(1, 1, -1) for _, each in density.mixing.estimates()]
            return torch.cat(values, -1)

        found = {}
        for g in {source[0] for source in self._sources}:
            if g < 0:
                found[g] = indexing.jacobian(density.mixing, 1, weights)
            else:
                group = density.parts()[g][1]
                found[g] = indexing.jacobian(group, group.n_components, partial(_joined, group))
        rows = [found[g][k, j] for g, k, j in self._sources]
        return self._anchored(np.array(rows).reshape(len(rows), indexing.size))[self._order]

    def table(self, uncertainty: Uncertainty | str, level: float) -> pd.DataFrame:
        """`uncertainty` may be the reason why there is none."""
        rows = self.rows
        quantile = normal_quantile(level)
        estimate = rows["estimate"].to_numpy()
        boundary = rows["boundary"].to_numpy(bool)
        if isinstance(uncertainty, str):
            errors = np.full(len(rows), np.nan)
            note = uncertainty
        else:
            errors = np.where(boundary, np.nan, uncertainty.errors(self.jacobian))
            note = UNDETERMINED
        lower, upper = np.full((2, len(rows)), np.nan)
        for link in _LINKS:
            own = (rows["link"] == link).to_numpy()
            lower[own], upper[own] = interval(link, estimate[own], quantile * errors[own])
        notes = np.where(boundary, BOUNDARY, np.where(np.isnan(errors), note, ""))
        return rows[["component", "name", "estimate"]].assign(
            std_error=errors, lower=lower, upper=upper, note=notes
        )

    def covariance(self, uncertainty: Uncertainty) -> pd.DataFrame:
        matrix = self.jacobian @ uncertainty.covariance @ self.jacobian.T
        invalid = self.rows["boundary"].to_numpy(bool) | uncertainty.undetermined(self.jacobian)
        matrix[invalid] = matrix[:, invalid] = np.nan
        index = pd.MultiIndex.from_frame(self.rows[["component", "name"]])
        return pd.DataFrame(matrix, index, index)

    def contrast(
        self, uncertainty: Uncertainty, first: int, second: int, names: Sequence[str] | None
    ) -> pd.DataFrame:
        """Differences first - second with their Wald tests; the last row tests them jointly."""
        rows = self.rows.reset_index()
        sides = [rows[rows["component"] == k].set_index("name") for k in (first, second)]
        if first == second or any(side.empty for side in sides):
            raise TorchmixError(
                f"Give two different components from 0 to {self.density.n_components - 1}."
            )
        common = [name for name in sides[0].index if name in sides[1].index]
        if names is None:
            chosen = [n for n in common if n != "weight" and not n.startswith("membership:")]
        else:
            chosen = [names] if isinstance(names, str) else list(names)
        if not chosen or not set(chosen) <= set(common):
            raise TorchmixError(
                f"Both components must have each parameter. They share: {listing(common, 12)}."
            )
        left, right = (side.loc[chosen] for side in sides)
        jacobian = self.jacobian[left["index"]] - self.jacobian[right["index"]]
        difference = (left["estimate"] - right["estimate"]).to_numpy()
        boundary = left["boundary"] | right["boundary"]
        errors = np.where(boundary, np.nan, uncertainty.errors(jacobian))
        valid = errors > 0
        scaled = jacobian[valid] / errors[valid, None]
        values, vectors = np.linalg.eigh(scaled @ uncertainty.covariance @ scaled.T)
        kept = values > 1e-10
        rotated = vectors[:, kept].T @ (difference[valid] / errors[valid])
        joint = (rotated**2 / values[kept]).sum()
        with np.errstate(all="ignore"):
            statistic = np.append((difference / errors) ** 2, joint if kept.any() else np.nan)
        df = np.append(np.ones(len(chosen), dtype=int), kept.sum())
        return pd.DataFrame(
            {
                "name": [*chosen, "all"],
                "difference": np.append(difference, np.nan),
                "std_error": np.append(errors, np.nan),
                "statistic": statistic,
                "df": df,
                "p_value": special.chdtrc(df, statistic),
            }
        )
