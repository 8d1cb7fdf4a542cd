"""The one place that picks a solver."""

from __future__ import annotations

from typing import Any

import torch

from ..components._counts import Counts
from ..components._exponential import ExponentialCounts
from ..components._gaussian import Gaussian
from ..components._generalized import Generalized
from ..components._group import Group
from ..components._joint import Joint
from ..components._student import StudentT
from ..components._survival import Survival
from ..design._dataset import Dataset
from ..design._joint import JointDataset
from ..families._negative_binomial import NegativeBinomial
from ._base import Solver
from ._cells import CellSolver
from ._dense import DenseSolver
from ._dispersion import DispersionSolver
from ._gradient import GradientSolver
from ._independent import IndependentSolver
from ._joint import JointSolver
from ._marginal import MarginalSolver
from ._mixed import MixedSolver, has_closed_form
from ._normal import NormalSolver
from ._ragged import RaggedSolver
from ._scoring import ScoringSolver
from ._student import StudentSolver
from ._survival import SurvivalSolver
from ._transform import TransformSolver
from ._trend import TrendSolver


def solver_for(
    group: Group, dataset: Dataset, dtype: torch.dtype = torch.float64
) -> Solver[Any, Any]:
    """The fastest that applies. Any group can be fitted from its `log_prob` alone."""
    if isinstance(group, Joint):
        return _for_joint(group, dataset, dtype)
    if isinstance(group, Survival):
        return SurvivalSolver(group, dataset)
    grid = dataset.layout.grid
    if group.predictor is None or not (grid or group.predictor.linear):
        return GradientSolver(group, dataset)
    if isinstance(group, Gaussian):
        if group.transform is None:
            normal = _for_normal(group, dataset, dtype)
        elif group.predictor.linear:
            normal = TransformSolver(_for_normal(group, dataset, torch.float64))
        else:
            return GradientSolver(group, dataset)
        return StudentSolver(group, normal) if isinstance(group, StudentT) else normal
    if isinstance(group, Counts) and group.plain:
        return _for_counts(group, dataset)
    if isinstance(group, Generalized) and group.predictor.linear:
        return MarginalSolver(group, dataset)
    return GradientSolver(group, dataset)


def _for_joint(group: Joint, dataset: Dataset, dtype: torch.dtype) -> Solver[Any, Any]:
    assert isinstance(dataset, JointDataset)
    parts = {name: own for name, own in dataset.parts.items() if own.layout.n_units}
    members = {name: solver_for(group.outcomes[name], own, dtype) for name, own in parts.items()}
    solver = JointSolver(group, dataset, members)
    if not solver.single_precision:
        solver.use_double()
    return solver


def _for_normal(group: Gaussian, dataset: Dataset, dtype: torch.dtype) -> NormalSolver[Any, Any]:
    if dataset.layout.grid:
        return (IndependentSolver if group.independent else DenseSolver)(group, dataset, dtype)
    return (MixedSolver if has_closed_form(group) else RaggedSolver)(group, dataset)


def _for_counts(group: Counts, dataset: Dataset) -> Solver[Any, Any]:
    if isinstance(group, NegativeBinomial) and group.trended:
        return TrendSolver(group, dataset) if dataset.layout.grid else ScoringSolver(group, dataset)
    if isinstance(group, NegativeBinomial):
        return DispersionSolver(group, dataset)
    if isinstance(group, ExponentialCounts) and not group.own_slots():
        return CellSolver(group, dataset)
    return ScoringSolver(group, dataset)
