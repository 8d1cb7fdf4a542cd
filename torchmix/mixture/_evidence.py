"""One outcome of a joint model given the others.

What the other outcomes say of each unit's class takes the place of the mixing weights. The table
carries it, so that whatever works on a plain model and its table works on the outcome.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..data._table import Table
from ..design._blocks import Block, Encoded
from ..design._joint import JointBlock
from ._density import MixtureDensity
from ._encoding import blocks_for
from ._margins import Margin, margin_tables
from ._membership import Membership
from ._new_data import possible_dataset

_LEAST = -1e4  # of a log-probability


class Evidence(Membership):
    def __init__(self, whole: MixtureDensity) -> None:
        super().__init__(None)
        self.frozen = whole.mixing.frozen
        self.key = "evidence"
        self.reset(whole.groups, 1, whole.like)

    def columns(self) -> list[str]:
        return [f"<evidence {k}>" for k in range(len(self.noise))]

    def encode(self, unit_frame: pd.DataFrame) -> Encoded:
        return {"log_prior": unit_frame.to_numpy(float)}

    def log_weights(self, block: Block | None = None) -> Tensor:
        return super().log_weights() if block is None else block.input(self, "log_prior").T[None]


def given_the_others(whole: MixtureDensity, name: str) -> MixtureDensity:
    return Margin(whole, name, Evidence(whole))


@torch.no_grad()
def with_evidence(whole: MixtureDensity, name: str, table: Table) -> Table:
    """The outcome's table, for the model that `given_the_others` gives."""
    evidence = np.tile(whole.mixing.log_weights()[0, :, 0].cpu().numpy(), (len(table), 1))
    for block in blocks_for(whole, possible_dataset(whole, table)):
        assert isinstance(block, JointBlock)
        others = replace(block, parts={n: own for n, own in block.parts.items() if n != name})
        joint = whole.log_joint(others) if others.parts else whole.mixing.log_weights(block)
        evidence[block.units] = joint[0].log_softmax(0).T.cpu().numpy()
    own = margin_tables(whole, table)[name]
    columns = dict(zip(Evidence(whole).columns(), evidence.T.clip(_LEAST), strict=True))
    return replace(own, units=own.units.assign(**columns))
