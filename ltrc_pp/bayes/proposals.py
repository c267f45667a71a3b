"""The distributions that importance sampling proposes parameters from, as steps from the mode."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array

TAIL_DF = 4  # so few that the tails are heavier than a posterior's, and no weight out there is huge


@dataclass(frozen=True)
class NormalProposal:
    """The distribution of the first proposals."""

    mean: Array
    root: Array  # of the covariance

    def standardized(self, steps: Array) -> Array:
        """Steps (·, p) in the coordinates in which it is standard."""
        return np.linalg.solve(self.root, (steps - self.mean).T).T

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Sobol draws: (count, p)."""
        return self.mean + self._standard_draws(count, rng) @ self.root.T

    def log_density(self, steps: Array) -> Array:
        """That of each of some steps."""
        squares = np.sum(self.standardized(steps) ** 2, axis=1)
        return self._standard_log_density(squares) - np.linalg.slogdet(self.root)[1]

    def adapted(self, steps: Array, weights: Array) -> "StudentProposal":
        """With heavy tails, the mean of some weighted steps, and their spread wherever that is the wider.

        The mean and the spread move by less if the weights are worth few draws for each parameter.
        """
        trust = 1 / (1 + len(self.mean) * np.sum(weights**2))
        standard = self.standardized(steps)
        mean = weights @ standard
        variances, axes = np.linalg.eigh((standard - mean).T * weights @ (standard - mean))
        widening = np.sqrt(1 + trust * np.maximum(variances - 1, 0))
        return StudentProposal(self.mean + trust * self.root @ mean, self.root @ (axes * widening) @ axes.T)

    def _standard_draws(self, count: int, rng: np.random.Generator) -> Array:
        from scipy.stats import qmc  # scipy.stats is slow to import

        return qmc.MultivariateNormalQMC(np.zeros(len(self.mean)), rng=rng).random(count)

    def _standard_log_density(self, squares: Array) -> Array:
        return -(squares + len(self.mean) * np.log(2 * np.pi)) / 2


class StudentProposal(NormalProposal):
    """That of the later ones: a normal whose scale varies from draw to draw."""

    def _standard_draws(self, count: int, rng: np.random.Generator) -> Array:
        normal = super()._standard_draws(count, rng)
        return normal / np.sqrt(rng.chisquare(TAIL_DF, (count, 1)) / TAIL_DF)

    def _standard_log_density(self, squares: Array) -> Array:
        size = len(self.mean)
        power = (TAIL_DF + size) / 2
        constant = special.gammaln(power) - special.gammaln(TAIL_DF / 2) - size * np.log(TAIL_DF * np.pi) / 2
        return constant - power * np.log1p(squares / TAIL_DF)
