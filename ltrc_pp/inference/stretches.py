"""The sandwich of a step baseline for a file without its subjects, from the baseline's level on a few stretches.

The jumps follow the parameters, and vary besides. What all jumps of a stretch vary by together has its sandwich
covariance. What is left averages out in any sum over a stretch, and is taken from the information.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.design.cells import stretches_of
from ltrc_pp.inference.estimates import Variances
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import Information
from ltrc_pp.inference.sandwich import Influences, Sandwich, root_of


def stretch_covariance(fitted: FittedModel, influences: Influences) -> Array:
    """The sandwich of the p scaled parameters and the S stretches' levels given those: (p + S, p + S)."""
    information = influences.information
    stretch, shares = _shares(fitted, information)
    in_stretch = stretch == np.arange(stretch.max() + 1)[:, None]
    levels = np.where(in_stretch, shares, 0.0)
    of_levels = np.hstack([-levels @ information.response, levels])
    gradients = np.vstack([np.eye(fitted.scaling.size, len(fitted.x)), of_levels])
    terms = influences.of(gradients)
    return terms.T @ terms + np.diag(influences.of_confined_jumps(gradients))


def _shares(fitted: FittedModel, information: Information) -> tuple[Array, Array]:
    """Each jump's stretch, and its share of that stretch's events."""
    stretch = stretches_of(fitted.jumps)
    events = np.where(information.spread > 0, information.spread, np.inf) ** -2.0
    return stretch, events / np.maximum(np.bincount(stretch, events), TINY)[stretch]


@dataclass(frozen=True)
class SandwichOfStretches:
    """That covariance as the uncertainty of the parameters and the jumps together."""

    fitted: FittedModel
    sandwich: Sandwich
    information: Information
    covariance: Array

    def variances(self, gradients: Iterable[Array]) -> Variances:
        """The variances of the functions with these derivatives in x."""
        stretch, shares = _shares(self.fitted, self.information)
        values = []
        profiled = []  # the derivatives in the parameters, with the jumps following them
        for gradient in gradients:
            by_parameter, by_jump = np.split(gradient, [self.fitted.scaling.size])
            by_level = np.bincount(stretch, by_jump)
            profiled.append(by_parameter + by_jump @ self.information.response)
            together = np.append(profiled[-1], by_level)
            within_stretches = (by_jump - shares * by_level[stretch]) * self.information.spread
            values.append(together @ self.covariance @ together + within_stretches @ within_stretches)
        variances = np.array(values)
        return Variances(variances, self.sandwich.df_of(self.fitted, np.array(profiled), variances))

    def draws(self, rng: np.random.Generator, x: Array, count: int) -> list[Array]:
        """Draws of x from the estimate's sampling distribution."""
        return [x + self._move(rng) for _ in range(count)]

    def _move(self, rng: np.random.Generator) -> Array:
        """A draw of the parameters and the levels, with noise on the jumps that leaves each level as it is."""
        stretch, shares = _shares(self.fitted, self.information)
        size = self.fitted.scaling.size
        together = self.sandwich.widening(rng) * self._root @ rng.standard_normal(self._root.shape[1])
        independent_jumps = replace(self.information, excess=0 * self.information.excess)
        noise = independent_jumps.jump_noise(rng)
        stretch_factors = np.maximum(np.bincount(stretch, shares * np.exp(noise)), TINY)
        noise -= np.log(stretch_factors)[stretch]
        # Each level keeps its mean, as Λ does under a bootstrap.
        levels = together[size:] - np.diag(self.covariance)[size:] / 2
        return self.information.with_jumps(together[:size]) + np.pad(noise + levels[stretch], (size, 0))

    @cached_property
    def _root(self) -> Array:
        return root_of(self.covariance)
