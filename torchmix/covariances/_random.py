"""Random effects."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.errors import TorchmixError, flag, one_of, warn
from .._core.facts import Facts
from .._core.layer import Estimate
from .._core.linalg import diagonal, identity, lower_entries, lower_triangle
from ..data._table import SERIES
from ..design._basis import condense, orthonormalizer
from ..design._blocks import Block, Encoded
from ..design._reader import Reader
from ..design._summary import DataSummary
from ..means._base import LinearMean
from ..means._parametric import Linear
from ..means._penalized import Smooth
from ._base import matrix_estimates, same_series, series_codes

# A variance under this share of the residual variance is reported as zero.
_NEGLIGIBLE = 1e-5


class EffectsFacts(Facts):
    transform: np.ndarray  # from the design's columns to well-conditioned ones


class RandomEffects(Reader, saved_as="covariances.RandomEffects"):
    """Coefficients b ~ N(0, Ψ) of a design, drawn anew for each unit or each replicate.

    With the design Z, they add Z Ψ Z' to the covariance of the unit's or replicate's values.

    Args:
        design: A formula such as "1 + age", or a linear mean layer.
        structure: Ψ is "full", "diagonal", or a multiple of the "identity".
        level: "unit", or "replicate" for independent effects in each of a unit's replicates.
        tied: All components of the group share Ψ.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1], [1, 0], [2, 3], [3, 2]])  # covariance 0.75
        >>> group = tm.Gaussian(1, random=tm.RandomEffects("1"))
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters().set_index("name")
        >>> table.loc[["random_variance[Intercept]", "variance"], "estimate"].round(2).tolist()
        [0.75, 0.5]
    """

    frozen: EffectsFacts
    root: Tensor
    to_user: Tensor

    def __init__(
        self,
        design: str | LinearMean = "1",
        structure: str = "full",
        level: str = "unit",
        tied: bool = False,
    ) -> None:
        super().__init__()
        if not isinstance(design, (str, LinearMean)):
            raise TorchmixError("design must be a formula or a linear mean layer.")
        self.basis = Linear(design) if isinstance(design, str) else design.fresh()
        self._text = design if isinstance(design, str) else None
        self.structure = one_of("structure", structure, ["full", "diagonal", "identity"])
        self.level = one_of("level", level, ["unit", "replicate"])
        self.tied = flag("tied", tied)

    @property
    def design(self) -> str | LinearMean:
        return self._text or self.basis

    @property
    def size(self) -> int:
        return len(self.frozen.transform) if self.frozen else len(self.basis.names())

    def columns(self) -> list[str]:
        return self.basis.columns() + ([SERIES] if self.level == "replicate" else [])

    def freeze(self, summary: DataSummary) -> None:
        if self.level == "replicate" and len(summary.levels(SERIES)) < 2:
            raise TorchmixError(
                "Random effects at the replicate level need replicates, and the data have none. "
                "Name their column with replicate=, or use level='unit'."
            )
        self.basis.freeze(summary)
        if not self.size:
            raise TorchmixError(f"The design of {self!r} has no column.")
        smooths = [layer for layer in self.basis.layers() if isinstance(layer, Smooth)]
        if any(layer.smoothing or layer.criterion != "ML" for layer in smooths):
            warn(
                f"smoothing= and criterion= have no effect in {self!r}: the effects' covariance "
                "takes the place of a penalty. Set their flexibility with df."
            )
        columns = condense(self.basis.design, summary.frame, summary.frequencies)
        transform = orthonormalizer(columns, self.basis.names(), f"The design of {self!r}")
        if self.structure != "full":
            # These structures hold for the coefficients that the user sees: only rescale them.
            reported = np.linalg.inv(self.basis.reporting())
            squares = ((columns @ reported) ** 2).sum(0)
            if self.structure == "identity":
                squares = squares.mean()
            transform = reported / np.sqrt(squares)
        self.frozen = EffectsFacts(transform=transform)

    def encode(self, frame: pd.DataFrame) -> Encoded:
        encoded = {"design": self.basis.design(frame) @ self.frozen.transform}
        return {**encoded, "series": series_codes(frame)} if self.level == "replicate" else encoded

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        # Ψ = L L' with L unconstrained, so that a variance of zero is an ordinary point.
        factor = identity(self.size, like) * math.sqrt(0.5 / self.size)
        entries = {
            "full": lower_entries(factor),
            "diagonal": diagonal(factor),
            "identity": factor[0, :1],
        }
        self.stack("root", entries[self.structure], shape, tied=self.tied)
        self.constant("to_user", self.basis.reporting() @ self.frozen.transform, like)

    def factor(self, root: Tensor | None = None) -> Tensor:
        """L, [S, K, q, q]. It is linear in `root`."""
        root = self.root if root is None else root
        if self.structure == "full":
            return lower_triangle(root, self.size)
        return torch.diag_embed(root.expand(*root.shape[:-1], self.size))

    def matrix(self, block: Block) -> Tensor:
        """Z Ψ Z', [S, K, n, m, m]"""
        spread = block.input(self, "design") @ self.factor().unsqueeze(2)
        matrix = spread @ spread.mT
        return matrix if self.level == "unit" else matrix * same_series(block.input(self, "series"))

    def replicate_of(self, block: Block) -> tuple[Tensor, int]:
        """Each value's replicate within its unit, from 0, and the most that a unit has."""

        def number() -> tuple[Tensor, int]:
            series = block.input(self, "series")
            ordered, order = series.sort(stable=True)
            rank = (ordered.diff(prepend=ordered[:, :1]) != 0).cumsum(-1)
            return torch.empty_like(rank).scatter(-1, order, rank), int(rank.max()) + 1

        return block.memo((self.key, "replicates"), number)

    def expanded(self, block: Block) -> tuple[Tensor, int]:
        """Z with columns of its own for each replicate, [n, m, copies × q], and the copies."""
        design = block.input(self, "design")
        if self.level == "unit":
            return design, 1
        replicate, copies = self.replicate_of(block)
        member = replicate.unsqueeze(-1) == torch.arange(copies, device=design.device)
        return (member.unsqueeze(-1) * design.unsqueeze(-2)).flatten(-2), copies

    def rescale(self, factor: Tensor) -> None:
        self.put("root", self.root * factor.sqrt()[..., None])

    def estimates(self, scale: float, residual: Tensor) -> list[Estimate]:
        """`residual` [S, K, 1] is the size of the residual variance."""
        prefix = "random_" if self.level == "unit" else "replicate_"
        residual = residual.amin(1, keepdim=True) if self.tied else residual
        # A full Ψ is on the boundary when it is singular, whichever direction has no variance.
        vanished = diagonal(self.factor()) ** 2 < _NEGLIGIBLE * residual
        if self.structure == "full":
            vanished = vanished.any(-1, keepdim=True)
        root = self.to_user @ self.factor() * scale
        found = matrix_estimates(root @ root.mT, self.basis.names(), prefix, self.tied, vanished)
        if self.structure == "identity":
            variance = found[0].value[..., :1]
            return [Estimate([f"{prefix}variance"], variance, "log", self.tied, vanished[..., :1])]
        return found if self.structure == "full" else found[:1]


def as_effects(random: RandomEffects | Sequence[RandomEffects] | None) -> list[RandomEffects]:
    """Unfitted copies of a group's `random=`."""
    if random is None:
        return []
    effects = list(random) if isinstance(random, Sequence) else [random]
    if not all(isinstance(each, RandomEffects) for each in effects):
        raise TorchmixError(f"random must be tm.RandomEffects(...) or a list, not {random!r}.")
    return [each.fresh() for each in effects]
