"""What a fit says of each group's effects, and when to doubt it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.inference.estimates import Variances
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import WIDEST
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.uncertainty import Quantity

_STEP = 1e-6


class Following:
    """How u follows the parameters, and the level of each stretch of a step baseline's jumps."""

    def __init__(self, fitted: FittedModel) -> None:
        self.at = fitted.laplace.at
        self.size = fitted.scaling.size
        stretches = range(self.at.stretch.max(initial=-1) + 1)
        moves = [*np.eye(self.size, len(fitted.x))]
        moves += [np.pad(np.where(self.at.stretch == stretch, 1.0, 0.0), (self.size, 0)) for stretch in stretches]
        effects = fitted.group_effects(fitted.x)
        self.slopes = np.array([fitted.group_effects(fitted.x + _STEP * move) - effects for move in moves]) / _STEP

    def gradient(self, by_effect: Array) -> Array:
        """The derivatives in x that a function has through u, from its derivatives in u."""
        by_parameter, by_stretch = np.split(self.slopes @ by_effect, [self.size])
        return np.append(by_parameter, self.at.share * by_stretch[self.at.stretch])


@dataclass(frozen=True)
class GroupEffects(Quantity):
    """u. Its uncertainty is that given the parameters and the jumps, and that which they lend it."""

    fitted: FittedModel

    @property
    def value(self) -> Array:
        return self.fitted.group_effects(self.fitted.x)

    def at(self, xs: Sequence[Array]) -> Array:
        return np.array([self.fitted.group_effects(x) for x in xs])

    def variances(self, results: Results, kind: str) -> Variances:
        fitted, value = self.fitted, self.value
        slopes = (
            (fitted.group_effects(fitted.x + _STEP * move) - value) / _STEP for move in self._moves(results, kind)
        )
        given_parameters = fitted.laplace.variances(fitted.scaling, fitted.theta)
        return Variances.known(sum((slope**2 for slope in slopes), given_parameters))

    def _moves(self, results: Results, kind: str) -> Iterator[Array]:
        """Independent moves of x that make up its covariance, as far as u follows it."""
        information, at, size = results.information, self.fitted.laplace.at, self.fitted.scaling.size
        spectrum, vectors = np.linalg.eigh(results.scaled_covariance(kind))
        yield from map(information.with_jumps, (vectors * np.sqrt(np.clip(spectrum, 0, WIDEST))).T)
        for stretch in np.unique(at.stretch):
            own = at.stretch == stretch
            yield np.pad(own * np.linalg.norm(own * at.share * information.spread), (size, 0))
        for shape, excess in zip(information.basis.T, information.excess):
            yield np.pad(information.spread * shape * np.sqrt(max(excess, 0)), (size, 0))
