"""EM for units with their own designs: generalised least squares, and a Newton step for V."""

from __future__ import annotations

from torch import Tensor

from .._core.linalg import times
from .._core.newton import Statistics
from ..components._normal import Distances
from ..design._blocks import Block
from ._base import Carried, Phase, Regression, T, Terms
from ._least_squares import LinearRegression, NormalEquations
from ._normal import NormalSolver


class GeneralizedLeastSquares(NormalSolver[T, Carried]):
    """The M-step, from the statistics "size", "n_values" and "gram"."""

    def prepare(self) -> None:
        group = self.group
        # A lone variance has a closed form: the mean squared residual.
        self.prepare_covariance(group.independent and group.covariance.spherical)
        self.monotone = self.closed_form
        self.warm_passes = (2 if group.predictor.smoothing else 1) if self.closed_form else 3

    def cancellation(self, terms: T) -> Tensor | None:
        variances = self.group.covariance.residual_variances()
        if variances is None:
            return None
        # The inner values have a mean square of one.
        layout = self.dataset.layout
        return layout.n_values / layout.n_units / variances.amin(-1)

    def regression(self, statistics: Statistics, terms: T) -> Regression:
        gram = statistics["gram"]
        equations = NormalEquations(gram[..., :-1, :-1], gram[..., :-1, -1])
        return LinearRegression(self.group.predictor, equations, statistics["n_values"], self.tied)

    def maximize(self, statistics: Statistics, terms: T) -> None:
        sizes = statistics["size"]
        if self.closed_form or terms.phase.first:
            contrast = self.group.predictor.residual_contrast()
            squares = (times(statistics["gram"], contrast) * contrast).sum(-1)
            self.rescale(squares, statistics["n_values"], sizes)
        else:
            self.step(statistics, terms)
            self.group.covariance.constrain(sizes)

    def step(self, statistics: Statistics, terms: T) -> None:
        """Of the covariance's parameters."""
        if self.newton is not None:
            self.newton.step(statistics, statistics["size"])


class RaggedSolver(GeneralizedLeastSquares[Terms, None]):
    """For any covariance, with derivatives by autograd."""

    def terms(self, phase: Phase) -> Terms:
        return Terms(phase)

    def distances(self, block: Block, terms: Terms) -> tuple[Distances, None]:
        return self.group.normal_distances(block), None

    def statistics(
        self,
        block: Block,
        responsibilities: Tensor,
        terms: Terms,
        carried: None,
        scaled: Tensor | None = None,
    ) -> Statistics:
        responsibilities = responsibilities.double()
        scaled = responsibilities if scaled is None else scaled
        woodbury = self.group.woodbury(block)
        statistics = {
            "size": responsibilities.sum(-1),
            "n_values": responsibilities @ block.counts,
            "gram": woodbury.gram(scaled),  # of the columns [X, y]
        }
        if self.newton is None or terms.phase.first:
            return statistics

        def objective() -> Tensor:
            log_determinant, squared = woodbury.distances()
            return -0.5 * (responsibilities * log_determinant + scaled * squared).sum(-1)

        return statistics | self.newton.statistics(objective, terms.phase.refresh)
