"""A whole count family, as docs/architecture.md describes one."""

from scipy import stats

from torchmix._core.layer import Estimate
from torchmix.components._counts import Counts


class QuasiPoisson(Counts, saved_as="tests.QuasiPoisson"):
    """The negative binomial whose variance is (1 + excess) μ, with an excess for each component."""

    def reset(self, starts, like):
        super().reset(starts, like)
        self.stack("log_excess", like.new_zeros(1), (starts, self.n_components), lower=-12.0)

    def _excess(self):
        return self.log_excess.exp().unsqueeze(-1)

    def log_density(self, block, eta):
        counts, excess = block.values, self._excess()
        size = eta.exp() / excess
        choices = (counts + size).lgamma() - size.lgamma() - (counts + 1).lgamma()
        return choices + counts * excess.log() - (counts + size) * excess.log1p()

    def moments(self, block, eta):
        return eta.exp(), eta.exp() * (1 + self._excess())

    def draw(self, block, eta, generator):
        excess = self._excess()[0].cpu().numpy()
        return generator.negative_binomial(eta.exp().cpu().numpy() / excess, 1 / (1 + excess))

    def estimates(self):
        return [*super().estimates(), Estimate(["excess"], self.log_excess.exp(), "log")]

    @staticmethod
    def reference(mean, estimates):
        """The same distribution in SciPy, for the oracle."""
        return stats.nbinom(mean / estimates["excess"], 1 / (1 + estimates["excess"]))
