"""Mixing weights: constant, or a multinomial logit of unit covariates."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._core.collective import Collective
from .._core.errors import TorchmixError
from .._core.facts import Facts
from .._core.layer import Estimate, Layer
from .._core.linalg import TINY, cholesky, diagonal, identity, outer
from .._core.newton import Statistics
from ..components._group import Group
from ..design._basis import condense, orthonormalizer
from ..design._blocks import Block, Encoded
from ..design._formula import Formula, FormulaFacts
from ..design._layout import Layout
from ..design._summary import unit_covariates
from ..means._base import INTERCEPT

# A component's status. Padding only fills a batch in which other starts have more components.
ACTIVE, SMALL, SINGULAR, PADDING = range(4)
_EXCLUDED = -1e30
_LEAST_WEIGHT = 1e-12


class MembershipFacts(Facts):
    transform: np.ndarray  # from inner coefficients to those of the design
    formula: FormulaFacts | None = None


class Membership(Layer):
    """Noise components have constant weights; the covariates divide the rest among the others.

    Its tensors are [starts, 1, components, ...]: to the other layers they are common parameters.
    """

    frozen: MembershipFacts
    logits: Tensor
    status: Tensor
    noise: Tensor
    caps: Tensor

    def __init__(self, formula: str | None) -> None:
        super().__init__()
        self.formula = formula
        self._formula = None if formula is None else Formula(formula)

    @property
    def constant_weights(self) -> bool:
        return self._formula is None

    def columns(self) -> list[str]:
        return self._formula.columns if self._formula else []

    def freeze(self, layout: Layout, collective: Collective) -> None:
        if self._formula is None:
            self.frozen = MembershipFacts(transform=np.ones((1, 1)))
            return
        frame = unit_covariates(layout, collective)
        facts = self._formula.freeze(frame)
        title = f"membership={self.formula!r}"
        if facts.names[:1] != [INTERCEPT]:
            raise TorchmixError(f"{title} must keep its intercept.")
        columns = condense(partial(self._formula.design, frozen=facts), frame, np.ones(len(frame)))
        transform = orthonormalizer(columns, facts.names, title)
        self.frozen = MembershipFacts(transform=transform, formula=facts)

    def names(self) -> list[str]:
        """Of the design's columns."""
        return self.frozen.formula.names if self.frozen.formula else [INTERCEPT]

    def encode(self, unit_frame: pd.DataFrame) -> Encoded:
        if self._formula is None or self.frozen.formula is None:
            return {}
        known = unit_frame.notna().all(axis=1).to_numpy()
        design = np.zeros((len(unit_frame), len(self.frozen.transform)))
        if known.any():
            design[known] = self._formula.design(unit_frame[known], self.frozen.formula)
        return {"design": design @ self.frozen.transform}

    def reset(self, groups: Sequence[Group], starts: int, like: Tensor) -> None:
        noise = [group.noise for group in groups for _ in range(group.n_components)]
        caps = [group.max_weight or 1.0 for group in groups for _ in range(group.n_components)]
        self.n_noise = sum(noise)
        self.reference = max(k for k, flag in enumerate(noise) if not flag)
        self._noise_flags = noise
        self.register_buffer("noise", torch.tensor(noise, device=like.device), persistent=False)
        self.constant("caps", caps, like)
        shape = (starts, 1)
        terms = len(self.frozen.transform)
        self.stack("logits", like.new_zeros(len(noise), terms), shape, tied=True)
        self.stack("status", like.new_zeros(len(noise)), shape, tied=True, trainable=False)

    @property
    def active(self) -> Tensor:
        """[S, K]"""
        return self.status[:, 0] == ACTIVE

    def _within(self, block: Block | None) -> Tensor:
        """[S, K, n or 1] log-probabilities among the components that are not noise."""
        logits = self.logits[:, 0]
        if self._formula is not None:
            logits = logits[..., :1] if block is None else logits @ block.input(self, "design").T
        excluded = self.status.mT > ACTIVE
        excluded = excluded | self.noise[:, None] if self.n_noise else excluded
        return logits.masked_fill(excluded, _EXCLUDED).log_softmax(1)

    def typical_weights(self) -> Tensor:
        """[K] weights of a unit whose covariates are at their means."""
        return self.log_weights()[0, :, 0].exp()

    def noise_weights(self) -> Tensor:
        """[S, K], zero for the other components."""
        odds = self.logits[:, 0, :, 0].masked_fill(~self.noise, _EXCLUDED).exp()
        return (odds / (1 + odds.sum(-1, keepdim=True))).clamp_max(self.caps * (1 + 1e-12))

    def log_weights(self, block: Block | None = None) -> Tensor:
        """[S, K, n or 1]; without `block`, for covariates at their means."""
        within = self._within(block)
        if not self.n_noise:
            return within
        noise = self.noise_weights().unsqueeze(-1)
        own = noise.masked_fill(~self.noise[:, None], 1).log()
        return torch.where(self.noise[:, None], own, within + (-noise.sum(1, keepdim=True)).log1p())

    def entry_statistics(
        self, block: Block, responsibilities: Tensor, log_entered: Tensor
    ) -> Statistics:
        """As `statistics`, with delayed entry: the logit model has log S_k(entry) as an offset.

        Noise weights are no logits. With them, EM counts in the units that never entered.
        """
        if not self.n_noise:
            return self.statistics(block, responsibilities, log_entered.softmax(1))
        total = log_entered.logsumexp(1, keepdim=True)
        per_entrant = (self.log_weights(block) - total).clamp_max(30).exp() - log_entered.softmax(1)
        absent = per_entrant.clamp_min(0) * responsibilities.sum(1, keepdim=True)
        found = {} if self.constant_weights else self.statistics(block, responsibilities + absent)
        return found | {"absent": absent.sum(-1)}

    def statistics(
        self, block: Block, responsibilities: Tensor, prior: Tensor | None = None
    ) -> Statistics:
        """Gradient and information of the logit model."""
        ones = self.logits.new_ones(len(block), 1)
        design = ones if self.constant_weights else block.input(self, "design")
        prior = self._within(block).exp() if prior is None else prior
        responsibilities = responsibilities.double() * ~self.noise[:, None]
        expected = prior * responsibilities.sum(1, keepdim=True)
        own = (expected @ outer(design, design).flatten(1)).unflatten(-1, (design.shape[1], -1))
        left, right = ((p.unsqueeze(2) * design.T).flatten(1, 2) for p in (expected, prior))
        blocks = torch.einsum("skab,kl->skalb", own, identity(own.shape[1], own))
        information = blocks.flatten(1, 2).flatten(2) - left @ right.mT
        return {
            "gradient": ((responsibilities - expected) @ design).flatten(1),
            "information": information,
        }

    def maximize(self, count: Tensor, statistics: Statistics, first: bool) -> None:
        count = count + statistics["absent"] if "absent" in statistics and not first else count
        logits = (count + TINY).log().unsqueeze(-1)
        if "gradient" in statistics:
            logits = torch.nn.functional.pad(logits, (0, self.logits.shape[-1] - 1))
            if not first:
                logits = self.logits[:, 0] + self._newton_step(statistics).view_as(logits)
        if self.n_noise:
            noise = self._capped(count / count.sum(-1, keepdim=True))
            odds = (noise / (1 - noise.sum(-1, keepdim=True))).log().unsqueeze(-1)
            own = torch.nn.functional.pad(odds, (0, logits.shape[-1] - 1))
            logits = torch.where(self.noise[:, None], own, logits)
        self.put("logits", logits.unsqueeze(1))

    @staticmethod
    def _newton_step(statistics: Statistics) -> Tensor:
        # The ridge fixes the direction in which all logits move together.
        information = statistics["information"]
        ridge = 1e-10 * diagonal(information).sum(-1)[:, None, None] + 1e-9
        steadied = information + ridge * identity(information.shape[-1], information)
        step = torch.cholesky_solve(statistics["gradient"].unsqueeze(-1), cholesky(steadied))[
            ..., 0
        ]
        return step / (step.abs().amax(-1, keepdim=True) / 2).clamp_min(1)

    def _capped(self, share: Tensor) -> Tensor:
        """The noise weights that maximise Σ share · log weight under the caps."""
        weights = share
        capped = torch.zeros_like(self.noise)
        for _ in range(self.n_noise):
            capped = capped | (weights > self.caps)
            rest = (1 - (self.caps * capped).sum(-1, True)) / (share * ~capped).sum(-1, True)
            weights = torch.where(capped, self.caps, share * rest)
        return weights.clamp_min(_LEAST_WEIGHT) * self.noise

    def held(self) -> tuple[np.ndarray, np.ndarray]:
        """[K, terms] flags: logits that are no parameters, and those on a boundary."""
        redundant = np.zeros(self.logits.shape[2:], dtype=bool)
        redundant[self.reference] = True
        redundant[self._noise_flags, 1:] = True
        boundary = np.zeros_like(redundant)
        boundary[:, 0] = self._on_boundary()[0].cpu().numpy()
        return redundant, boundary

    def _on_boundary(self) -> Tensor:
        weights = self.noise_weights()
        return self.noise & ((weights >= self.caps * (1 - 1e-9)) | (weights < 1e-7))

    def estimates(self) -> list[tuple[int, Estimate]]:
        """Each with the number of its component."""
        count = len(self._noise_flags)
        edge = self._on_boundary()
        weights = self.log_weights()[..., :1].exp()
        found = [
            (k, Estimate(["weight"], weights[:, k, None], "logit", boundary=edge[:, k, None, None]))
            for k in range(count if count > 1 else 0)
            if self._formula is None or self._noise_flags[k]
        ]
        if self._formula is not None:
            names = [f"membership:{name}" for name in self.names()]
            logits = self.logits - self.logits[:, :, self.reference, None]
            values = logits @ logits.new_tensor(self.frozen.transform).T
            found += [
                (k, Estimate(names, values[:, :, k]))
                for k in range(self.reference)
                if not self._noise_flags[k]
            ]
        return found

    def n_parameters(self) -> int:
        return int((~self.held()[0]).sum())
