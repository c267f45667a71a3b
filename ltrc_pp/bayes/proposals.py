"""The distributions that importance sampling proposes parameters from, as steps from the mode.

scipy.stats is slow to import, so it is imported on first use.
"""

from dataclasses import dataclass

import numpy as np

from ltrc_pp.arrays import Array

# The t proposals' degrees of freedom: so few that the tails are heavier than a posterior's, and no weight is huge.
TAIL_DF = 4


@dataclass(frozen=True)
class NormalProposal:
    """mean + root·z, where z is standard normal. The first proposals come from this."""

    mean: Array
    root: Array  # of the covariance

    def standardized(self, steps: Array) -> Array:
        """The z of some steps (·, p)."""
        return np.linalg.solve(self.root, (steps - self.mean).T).T

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Sobol draws: (count, p)."""
        return self.mean + self._standard_draws(count, rng) @ self.root.T

    def log_density(self, steps: Array) -> Array:
        """The log-density of each of some steps."""
        _, log_determinant = np.linalg.slogdet(self.root)
        return self._standard_log_density(self.standardized(steps)) - log_determinant

    def adapted(self, steps: Array, weights: Array) -> "StudentProposal":
        """A t proposal with the mean of some weighted steps, and with their spread wherever that is the wider.

        The mean and the spread move by less if the weights are worth few draws for each parameter.
        """
        trust = 1 / (1 + len(self.mean) * np.sum(weights**2))
        standard = self.standardized(steps)
        shift = weights @ standard
        deviations = standard - shift
        variances, axes = np.linalg.eigh((deviations.T * weights) @ deviations)
        widening = np.sqrt(1 + trust * np.maximum(variances - 1, 0))
        return StudentProposal(mean=self.mean + trust * self.root @ shift, root=self.root @ (axes * widening) @ axes.T)

    def _standard_draws(self, count: int, rng: np.random.Generator) -> Array:
        from scipy.stats import qmc

        return qmc.MultivariateNormalQMC(np.zeros(len(self.mean)), rng=rng).random(count)

    def _standard_log_density(self, z: Array) -> Array:
        from scipy import stats

        return stats.norm.logpdf(z).sum(axis=1)


class StudentProposal(NormalProposal):
    """The same with z from a multivariate t distribution. The later proposals come from this."""

    def _standard_draws(self, count: int, rng: np.random.Generator) -> Array:
        normal = super()._standard_draws(count, rng)
        return normal / np.sqrt(rng.chisquare(TAIL_DF, (count, 1)) / TAIL_DF)

    def _standard_log_density(self, z: Array) -> Array:
        from scipy import stats

        if not len(self.mean):  # SciPy has no distribution without dimensions
            return np.zeros(len(z))
        return stats.multivariate_t(np.zeros(len(self.mean)), df=TAIL_DF).logpdf(z)
