"""A marker with an estimated link, and the coefficients of that link as a block of θ."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import Basis
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.families.monotone import Monotone
from ltrc_pp.models.marker import Arguments, MarkerModel
from ltrc_pp.models.parameters.base import Block, FirstFit, FirstLook, Owner
from ltrc_pp.models.parameters.blocks import FamilyBlock
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import Parameter, Transform, ops_for


@dataclass(frozen=True)
class Rising(Transform):
    """Values that do not fall, between two bounds. θ holds an angle for each.

    Each rise takes the share sin² of its angle from what is left, the inner rises first. So a rise of zero, which is
    common, is an ordinary point and no limit at infinity.
    """

    low: float = 0.0
    high: float = 1.0
    count: int = 0

    name = "rising"

    def values(self, entries: Any) -> Any:
        ops, left, rises = ops_for(entries), np.float64(self.high - self.low), []
        for place in range(self.count):
            rises.append(left * ops.sin(entries[place]) ** 2)
            left = left * ops.cos(entries[place]) ** 2
        return np.float64(self.low) + ops.cumsum(ops.stack([rises[-1], *rises[:-1]]), axis=0)

    def entries(self, values: Any) -> Any:
        ops, left, angles = ops_for(values), np.float64(self.high - self.low), []
        for rise in [*(values[place] - values[place - 1] for place in range(1, self.count)), values[0] - self.low]:
            angles.append(ops.arcsin(ops.sqrt(ops.clip(rise / ops.maximum(left, 1e-300), 0, 1))))
            left = left - rise
        return ops.stack(angles)

    def log_jacobian(self, entries: Tensor) -> Tensor:
        powers = 2 * np.arange(self.count, 0, -1) - 1.0
        return (pt.log(pt.abs(pt.sin(entries))) + powers * pt.log(pt.abs(pt.cos(entries)))).sum()

    def allows(self, values: Array) -> Array:
        return (np.diff(values, prepend=self.low) >= -1e-9 * (self.high - self.low)) & (values <= self.high)

    def limits(self, estimate: Array, reach: Array) -> Array:
        return np.clip(estimate + reach, self.low, self.high)


class LinkedMarker(MarkerModel):
    """Its family is a `Monotone` that knows its knots."""

    family: Monotone

    @property
    def has_sums(self) -> bool:
        return False

    @property
    def readable(self) -> tuple[str, ...]:
        return ("sigma",)

    def _estimated(self) -> tuple[Parameter, ...]:
        knots = self.family.knots
        link = Parameter("link", Rising(knots[0], knots[-1], len(knots)), len(knots))
        return (*super()._estimated(), link)

    def block(self, index: int, owner: Owner, formula: MarkerFormula) -> Block:
        return LinkBlock(index, owner, self.parameters)

    def normalized(self, y: Tensor, arguments: Arguments) -> tuple[Tensor, Tensor]:
        return self.family.normalized(y, arguments["link"])

    def first_fit(self, basis: Basis, spread: float, response: Array) -> tuple[Basis, FirstFit]:
        *scale, link = self.parameters
        extras = np.append([np.log(spread / 2)] * len(scale), link.transform.entries(self.family.straight))
        return basis, FirstFit(spread, extras)


class LinkBlock(FamilyBlock):
    """Any σ, and then the link's inner coefficients."""

    def __init__(self, index: int, owner: Owner, parameters: tuple[Parameter, ...]) -> None:
        *scale, link = parameters
        super().__init__(index, owner, scale)
        labels, entries = map(str, range(1, link.length + 1)), len(scale) + np.arange(link.length)
        advice = "The link may have more knots than the values determine. Give it fewer."
        own = owner.variable(
            "link", "link", "coefficient", [*labels], transform=link.transform, entries=entries, advice=advice
        )
        self.variables = [*self.variables, own]

    def root(self, look: FirstLook) -> Array:
        return np.diag(np.append(np.ones(len(self.parameters)), np.full(self.size - len(self.parameters), 4.0)))

    def priors(self, look: FirstLook) -> list[Prior]:
        """All links are equally likely."""
        return [*super().priors(look), Prior("Dirichlet", {"a": 1.0})]
