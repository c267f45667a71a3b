"""What a fit says of each group's effects, and how they follow the parameters."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.differences import axes, forward_difference, forward_jacobian
from ltrc_pp.inference.estimates import Variances
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import WIDEST
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.uncertainty import Quantity

_STEP = 1e-6  # along a move of x, for differences of u


class Following:
    """How u follows the parameters, and the level of each stretch of a step baseline's jumps."""

    def __init__(self, fitted: FittedModel) -> None:
        self.at = fitted.laplace.at
        self.size = fitted.scaling.size
        moves = list(axes(len(fitted.x), count=self.size))
        for stretch in range(self.at.stretch.max(initial=-1) + 1):
            of_jumps = np.where(self.at.stretch == stretch, 1.0, 0.0)
            moves.append(np.pad(of_jumps, (self.size, 0)))
        self.slopes = forward_jacobian(fitted.group_effects, fitted.x, step=_STEP, directions=moves).T

    def gradient(self, by_effect: Array) -> Array:
        """The derivatives in x that a function has through u, from its derivatives in u."""
        by_parameter, by_stretch = np.split(self.slopes @ by_effect, [self.size])
        return np.append(by_parameter, self.at.share * by_stretch[self.at.stretch])


@dataclass(frozen=True)
class GroupEffects(Quantity):
    """u. Its variance is that given the parameters and the jumps, plus that of its mode as they vary."""

    fitted: FittedModel

    @property
    def value(self) -> Array:
        return self.fitted.group_effects(self.fitted.x)

    def at(self, xs: Sequence[Array]) -> Array:
        return np.array([self.fitted.group_effects(x) for x in xs])

    def variances(self, results: Results, kind: str) -> Variances:
        fitted = self.fitted
        effects = self.value
        variances = fitted.laplace.variances(fitted.scaling, fitted.theta)
        for move in self._moves(results, kind):
            slope = forward_difference(fitted.group_effects, fitted.x, move, step=_STEP, value=effects)
            variances = variances + slope**2
        return Variances.known(variances)

    def _moves(self, results: Results, kind: str) -> Iterator[Array]:
        """Independent moves of x that make up its covariance, as far as u follows it."""
        information = results.information
        at = self.fitted.laplace.at
        size = self.fitted.scaling.size

        # The parameters, with the jumps following them.
        spectrum, vectors = np.linalg.eigh(results.scaled_covariance(kind))
        root = vectors * np.sqrt(np.clip(spectrum, 0, WIDEST))
        for move in root.T:
            yield information.with_jumps(move)

        # The level of each stretch of jumps, given the parameters.
        for stretch in np.unique(at.stretch):
            in_stretch = at.stretch == stretch
            level_sd = np.linalg.norm(np.where(in_stretch, at.share * information.spread, 0.0))
            yield np.pad(np.where(in_stretch, level_sd, 0.0), (size, 0))

        # What not seeing b adds to the jumps' covariance.
        for shape, excess in zip(information.basis.T, information.excess):
            yield np.pad(information.spread * shape * np.sqrt(max(excess, 0)), (size, 0))
