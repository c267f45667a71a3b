"""What a column of case weights means: how many people a row stands for, or how unlikely it was to be sampled."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ltrc_pp.arrays import Array


@dataclass(frozen=True)
class Frequencies:
    """A row stands for so many independent people, and every result is that of the rows written out."""

    name: ClassVar[str] = "frequency"
    counts_people: ClassVar[bool] = True  # and so the weighted likelihood is a likelihood

    def described(self, total: float) -> str:
        """What a report says of weights with this sum."""
        return f"their weights are taken as frequencies, and add up to {total:,.6g}"

    def scaled(self, weights: Array) -> Array:
        """The weights as a fit uses them."""
        return weights

    def people(self, weights: Array) -> Array:
        """How many people each row counts for among tied events."""
        return weights

    def copies(self, weights: Array) -> Array:
        """How many independent units each row counts for in the sandwich."""
        return np.where(weights > 0, weights, 1.0)


@dataclass(frozen=True)
class WholeNumbers(Frequencies):
    """Frequencies that the user has not called so. A sandwich that is asked for is that of sampling weights."""

    name: ClassVar[str] = "whole numbers"

    def copies(self, weights: Array) -> Array:
        return np.ones(len(weights))


@dataclass(frozen=True)
class SamplingWeights:
    """A row is one person, weighted by the inverse of their chance of being sampled or treated."""

    name: ClassVar[str] = "sampling"
    counts_people: ClassVar[bool] = False

    def described(self, total: float) -> str:
        """What a report says of them."""
        return "their weights are taken as sampling weights"

    def scaled(self, weights: Array) -> Array:
        """The weights with a mean of 1 among those who have any, so that their scale changes nothing."""
        total = weights.sum() or 1.0  # all may be zero
        return weights * np.count_nonzero(weights) / total

    def people(self, weights: Array) -> Array:
        """One for each row that has any weight."""
        return np.sign(weights)

    def copies(self, weights: Array) -> Array:
        """One for each row."""
        return np.ones(len(weights))


WeightType = Frequencies | SamplingWeights
WEIGHT_TYPES: dict[str, WeightType] = {
    weight_type.name: weight_type for weight_type in (Frequencies(), WholeNumbers(), SamplingWeights())
}


def read_weight_type(name: str | None, weights: Array) -> WeightType:
    """The type that the user has named, or else the one that R's coxph would take."""
    if name is not None:
        return WEIGHT_TYPES[name]
    return WholeNumbers() if are_whole(weights) else SamplingWeights()


def are_whole(weights: Array) -> bool:
    """Whether all weights are whole numbers."""
    return bool((weights == np.round(weights)).all())
