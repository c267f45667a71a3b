"""A marker with an estimated link, and the coefficients of that link as a block of θ."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.design.inputs import Basis
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.families.monotone import Monotone
from ltrc_pp.models.marker import Arguments, MarkerModel
from ltrc_pp.models.parameters.base import Block, FirstFit, FirstLook, Owner
from ltrc_pp.models.parameters.blocks import FamilyBlock
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import Parameter, Transform, ops_for

# The fall, as a share of the range, that rounding may leave between two values that are meant to be equal.
_ROUNDING = 1e-9
# The change in one of the link's angles that would matter, in radians.
_ANGLE_UNIT = 0.25
# For when one of the link's coefficients is not determined.
_ADVICE = "The link may have more knots than the values determine. Give it fewer."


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
        ops = ops_for(entries)
        remaining = np.float64(self.high - self.low)
        rises = []
        for place in range(self.count):
            rises.append(remaining * ops.sin(entries[place]) ** 2)
            remaining = remaining * ops.cos(entries[place]) ** 2
        *inner_rises, first_rise = rises
        return np.float64(self.low) + ops.cumsum(ops.stack([first_rise, *inner_rises]), axis=0)

    def entries(self, values: Any) -> Any:
        ops = ops_for(values)
        inner_rises = [values[place] - values[place - 1] for place in range(1, self.count)]
        first_rise = values[0] - self.low
        remaining = np.float64(self.high - self.low)
        angles = []
        for rise in [*inner_rises, first_rise]:
            share = ops.clip(rise / ops.maximum(remaining, TINY), 0, 1)
            angles.append(ops.arcsin(ops.sqrt(share)))
            remaining = remaining - rise
        return ops.stack(angles)

    def log_jacobian(self, entries: Tensor) -> Tensor:
        """Up to a constant. Each angle has sin·cos from its own rise, and cos² from each later one."""
        powers = 2 * np.arange(self.count, 0, -1) - 1.0
        return (pt.log(pt.abs(pt.sin(entries))) + powers * pt.log(pt.abs(pt.cos(entries)))).sum()

    def allows(self, values: Array) -> Array:
        rises = np.diff(values, prepend=self.low)
        return (rises >= -_ROUNDING * (self.high - self.low)) & (values <= self.high)

    def limits(self, estimate: Array, reach: Array) -> Array:
        return np.clip(estimate + reach, self.low, self.high)


class LinkedMarker(MarkerModel):
    """A marker with an estimated link. Its family is a `Monotone` that knows its knots."""

    family: Monotone

    @property
    def has_sums(self) -> bool:
        return False

    @property
    def readable(self) -> tuple[str, ...]:
        return ("sigma",)

    def _estimated(self) -> tuple[Parameter, ...]:
        knots = self.family.knots
        rising = Rising(low=knots[0], high=knots[-1], count=len(knots))
        link = Parameter("link", rising, size=len(knots))
        return (*super()._estimated(), link)

    def block(self, index: int, owner: Owner, formula: MarkerFormula) -> Block:
        return LinkBlock(index, owner, self.parameters)

    def normalized(self, y: Tensor, arguments: Arguments) -> tuple[Tensor, Tensor]:
        return self.family.normalized(y, arguments["link"])

    def first_fit(self, basis: Basis, spread: float, response: Array) -> tuple[Basis, FirstFit]:
        """The link starts straight. There is no σ among the parameters if the formula gives or models it."""
        *sigmas, link = self.parameters
        log_sigmas = np.full(len(sigmas), np.log(spread / 2))
        angles = link.transform.entries(self.family.straight)
        return basis, FirstFit(spread, np.append(log_sigmas, angles))


class LinkBlock(FamilyBlock):
    """Any σ, and then the link's inner coefficients."""

    def __init__(self, index: int, owner: Owner, parameters: tuple[Parameter, ...]) -> None:
        *sigmas, link = parameters
        super().__init__(index, owner, sigmas)
        coefficients = owner.variable(
            "link",
            role="link",
            dim="coefficient",
            terms=[str(number) for number in range(1, link.length + 1)],
            transform=link.transform,
            entries=len(sigmas) + np.arange(link.length),
            advice=_ADVICE,
        )
        self.variables = [*self.variables, coefficients]

    def root(self, look: FirstLook) -> Array:
        units = np.full(self.size, _ANGLE_UNIT)
        units[: len(self.parameters)] = 1.0  # of log σ
        return np.diag(1 / units)

    def priors(self, look: FirstLook) -> list[Prior]:
        """All links are equally likely."""
        return [*super().priors(look), Prior("Dirichlet", {"a": 1.0})]
