"""The distributions that importance sampling proposes parameters from, as steps from the mode."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.integration import sobol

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
        """Normal quantiles of Sobol points with a random shift of their digits, then any independent draws."""
        size = len(self.mean)
        resolution = 2**sobol.BITS
        digits = rng.integers(resolution, size=(size, count))
        if size:
            even = sobol.scrambled_points(min(size, sobol.MOST_DIRECTIONS), count)
            digits[: len(even)] = even ^ rng.integers(resolution, size=(len(even), 1))
        return sobol.normal_quantiles(digits.T)

    def _standard_log_density(self, z: Array) -> Array:
        return -np.sum(z**2 + np.log(2 * np.pi), axis=1) / 2


class StudentProposal(NormalProposal):
    """The same with z from a multivariate t distribution. The later proposals come from this."""

    def _standard_draws(self, count: int, rng: np.random.Generator) -> Array:
        normal = super()._standard_draws(count, rng)
        return normal / np.sqrt(rng.chisquare(TAIL_DF, (count, 1)) / TAIL_DF)

    def _standard_log_density(self, z: Array) -> Array:
        size = len(self.mean)
        power = (TAIL_DF + size) / 2
        constant = special.gammaln(power) - special.gammaln(TAIL_DF / 2) - size * np.log(TAIL_DF * np.pi) / 2
        return constant - power * np.log1p(np.sum(z**2, axis=1) / TAIL_DF)
