"""Autoregressive moving-average errors."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._core.errors import TorchmixError, whole_number
from .._core.layer import Estimate
from .._core.linalg import identity, outer
from ..design._blocks import Block
from ._correlated import ATANH_LIMIT, Stepped, atanh_limits


class ARMA(Stepped, saved_as="covariances.ARMA"):
    """e_t = Σ phi_i e_(t-i) + a_t + Σ theta_j a_(t-j), in steps of the time grid.

    The parameters are partial autocorrelations, so the process is always stationary and invertible.

    Example:
        >>> import torchmix as tm
        >>> data = tm.Profiles.from_matrix([[0, 1], [1, 2], [2, 0], [3, 3]])  # correlation 0.4
        >>> group = tm.Gaussian(1, covariance=tm.covariances.ARMA(0, 1))
        >>> table = tm.EMTrainer().fit(tm.Mixture(group), data).parameters().set_index("name")
        >>> table.loc["theta1", "estimate"].round(2).item()  # theta / (1 + theta²) = 0.4
        0.5
    """

    raw_partial: Tensor
    raw = "raw_partial"

    def __init__(
        self, p: int = 1, q: int = 0, *, tied: bool = False, by: str | None = None
    ) -> None:
        super().__init__(tied=tied, by=by)
        self.p = whole_number("p", p, 0, 12)
        self.q = whole_number("q", q, 0, 12)
        if p + q == 0:
            raise TorchmixError("ARMA(0, 0) has no correlation. Use Spherical().")

    def reset(self, shape: tuple[int, int], like: Tensor) -> None:
        super().reset(shape, like)
        initial = like.new_zeros(self.p + self.q)
        initial[0] = 0.3 if self.p else -0.3
        limit = ATANH_LIMIT
        self.stack("raw_partial", initial, shape, tied=self.tied, lower=-limit, upper=limit)

    def limits(self, share: Tensor) -> tuple[Tensor, Tensor]:
        # A moving average cannot make a value predictable.
        autoregressive = torch.arange(self.p + self.q, device=share.device) < self.p
        upper = atanh_limits(share)[1].where(autoregressive, torch.inf)
        return -upper, upper

    def unexplained(self) -> Tensor:
        partial = self.raw_partial[..., : self.p].tanh()
        return self.variance * (1 - partial**2).prod(-1, keepdim=True)

    def coefficients(self) -> tuple[Tensor, Tensor]:
        partial = self.raw_partial.tanh()
        return _from_partial(partial[..., : self.p]), -_from_partial(partial[..., self.p :])

    def autocorrelations(self, longest: int) -> Tensor:
        """[S, K, more than `longest`], from the stationary covariance of the state-space form."""
        phi, theta = self.coefficients()
        size = max(self.p, self.q + 1)
        eye = identity(size, phi)
        transition = outer(pad(phi, (0, size - self.p)), eye[0]) + pad(eye[1:], (0, 0, 0, 1))
        shock = pad(pad(theta, (1, 0), value=1.0), (0, size - self.q - 1))
        kronecker = torch.einsum("...ab,...cd->...acbd", transition, transition)
        system = identity(size**2, phi) - kronecker.reshape(*phi.shape[:2], size**2, size**2)
        state = torch.linalg.solve_ex(system, outer(shock, shock).flatten(-2).unsqueeze(-1)).result
        columns = state.reshape(*phi.shape[:2], size, size)[..., :1]
        while columns.shape[-1] <= longest:
            columns = torch.cat([columns, transition @ columns], -1)
            transition = transition @ transition
        return columns[..., 0, :] / columns[..., 0, :1]

    def correlation(self, block: Block) -> Tensor:
        def lags() -> tuple[Tensor, int]:
            clock = block.input(self, "clock").long()
            lag = (clock.unsqueeze(-1) - clock.unsqueeze(-2)).abs()
            return lag, int(lag.max())

        lag, longest = block.memo((self.key, "lags"), lags)
        return self.autocorrelations(longest)[..., lag]

    def estimates(self, scale: float) -> list[Estimate]:
        names = [f"phi{i + 1}" for i in range(self.p)] + [f"theta{j + 1}" for j in range(self.q)]
        edge = self.raw_partial.abs() > 3.5
        value = torch.cat(self.coefficients(), -1)
        return [*super().estimates(scale), Estimate(names, value, "identity", self.tied, edge)]


def _from_partial(partial: Tensor) -> Tensor:
    """Autoregressive coefficients by the Durbin-Levinson recursion."""
    coefficients = partial[..., :0]
    for last in partial.unsqueeze(-1).unbind(-2):
        coefficients = torch.cat([coefficients - last * coefficients.flip(-1), last], -1)
    return coefficients
