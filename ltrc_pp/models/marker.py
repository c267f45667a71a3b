"""A family as one marker uses it: which arguments are estimated, read from columns or modelled, and any censoring."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.design.design import MarkerDesign
from ltrc_pp.design.inputs import Basis, Path
from ltrc_pp.design.measurements import Measurements
from ltrc_pp.formulas.markers import LIMITS, MarkerFormula
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.families import Family
from ltrc_pp.models.families.base import arguments_of, with_what_it_names
from ltrc_pp.models.families.continuous import Gaussian
from ltrc_pp.models.families.monotone import Monotone
from ltrc_pp.models.parameters.base import Block, FirstFit, Owner
from ltrc_pp.models.parameters.blocks import FamilyBlock, MarkerBlock
from ltrc_pp.models.parameters.transforms import Parameter, parameter_of, split
from ltrc_pp.models.shape import Shape

Arguments = Mapping[str, Any]  # a family's parameters and columns, and any limits
_DRAWS = 1000  # of a censored measurement, for its moments


@dataclass(frozen=True)
class MarkerModel:
    """A trajectory's numbers of fixed and random effects, and how it is measured.

    The trajectory of a family's parameter has an `owner`, whose family and visits it shares.
    """

    family: Family
    fixed: int
    random: int
    given: tuple[str, ...] = ()  # what the formula gives as columns
    modelled: tuple[tuple[str, int], ...] = ()  # the parameters that have a trajectory, with its marker
    owner: int | None = None
    shape: Shape = field(default_factory=Shape)
    varies: bool = True  # whether its trajectory depends on b
    is_linear: bool = True  # and whether only linearly
    shared: tuple[tuple[int, int], ...] = ()  # (random effect, fixed effect) for each term that is both
    group_effects: tuple[int, ...] = ()  # its own, among all that groups share

    @property
    def is_measured(self) -> bool:
        """Whether it has measurements of its own."""
        return self.owner is None

    @property
    def is_gaussian(self) -> bool:
        """Whether b can be integrated out of its measurements in closed form. Without b there is nothing to do."""
        is_normal = type(self.family) in (Gaussian, Monotone) and not self.given and not self.modelled
        return is_normal and self.varies and self.is_linear and self.is_measured

    @property
    def has_sums(self) -> bool:
        """Whether sums of squares that no parameter enters can stand for those measurements."""
        return self.is_gaussian and self.shape.is_plain and not self.group_effects

    @property
    def is_its_mean(self) -> bool:
        """Whether the trajectory is the expected measurement."""
        return type(self.family) is Gaussian and self.is_measured

    @property
    def locations(self) -> int:
        """How many parameters move its measurements as b does: γ."""
        return self.fixed

    @cached_property
    def limits(self) -> tuple[str, ...]:
        """The limits at which it is censored, unless the family reads them itself."""
        return tuple(name for name in self.given if name in LIMITS and name not in self._names)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters that have one value for all visits."""
        return self._estimated()

    def _estimated(self) -> tuple[Parameter, ...]:
        names = self.family.parameters if self.is_measured else ()
        return tuple(self.parameter(name) for name in names if name not in (*self.given, *dict(self.modelled)))

    @property
    def readable(self) -> tuple[str, ...]:
        """The family's arguments that a formula may give as columns."""
        return self._names

    def parameter(self, name: str) -> Parameter:
        """Any parameter of the family."""
        return parameter_of(self.family, name)

    def block(self, index: int, owner: Owner, formula: MarkerFormula) -> Block:
        """Its family's block of θ."""
        return FamilyBlock(index, owner, self.parameters)

    def coefs(self, index: int, owner: Owner, design: MarkerDesign) -> Block:
        """Its trajectory's block of θ."""
        return MarkerBlock(index, owner, design)

    def normalized(self, y: Tensor, arguments: Arguments) -> tuple[Tensor, Tensor]:
        """What is normal about m, for a Gaussian marker, and the log-Jacobian of that."""
        return y, 0.0

    def regressors(self, path: Path) -> Path:
        """The design of a first fit by least squares."""
        return path

    def first_fit(self, basis: Basis, spread: float, response: Array) -> tuple[Basis, FirstFit]:
        """Its coordinates and starting values, from that fit."""
        start = self.family.start(spread)
        return basis, FirstFit(spread, np.array([each.transform.entries(start[each.name]) for each in self.parameters]))

    def arguments(
        self,
        extras: Any,
        given: Sequence[Any],
        trajectory: Callable[[int], Any],
        shaped: Callable[[Any], Any] = lambda own: own,
    ) -> Arguments:
        """All that a measurement depends on besides m, from the marker's entries in θ and its `given` columns."""
        values = dict(zip(self.given, given))
        for (name, transform, size), entries in split(self.parameters, extras):
            own = transform.values(entries)
            values[name] = shaped(own) if size is None else [shaped(own[place]) for place in range(size)]
        for name, index in self.modelled:
            values[name] = self.parameter(name).transform.values(trajectory(index))
        return values

    def log_density(self, y: Tensor, m: Tensor, arguments: Arguments) -> Tensor:
        """The log-density of measurements, or the log of the chance beyond a limit for those that reach it."""
        seen = self.clipped(y, arguments, pt)
        density = self.family.log_density(seen, m, **self.own(arguments))
        for limit in self.limits:
            reached = pt.eq(seen, arguments[limit])
            density = pt.switch(reached, self.tail(limit)(seen, m, **self.own(arguments), where=reached), density)
        return density

    def tail(self, limit: str) -> Callable[..., Tensor]:
        """The family's method for the chance beyond a limit."""
        return self.family.log_cdf if limit == "lower" else self.family.log_survival

    def clipped(self, y: Any, arguments: Arguments, module: Any = np) -> Any:
        """Measurements as they are recorded: at a limit, if they are past it."""
        y = module.maximum(y, arguments["lower"]) if "lower" in self.limits else y
        return module.minimum(y, arguments["upper"]) if "upper" in self.limits else y

    def is_censored(self, visits: Measurements) -> Array:
        """Which measurements are at or past a limit."""
        seen = self.clipped(visits.response, given := self.columns(visits))
        return np.any([np.zeros(len(seen), bool), *(seen == given[name] for name in self.limits)], axis=0)

    def columns(self, visits: Measurements) -> Arguments:
        """What the formula gives at some visits, by name."""
        return dict(zip(self.given, visits.given))

    def draw(self, rng: np.random.Generator, m: Array, arguments: Arguments) -> Array:
        """One measurement for each value of m."""
        return self.clipped(self.family.random(rng, m, *self.own(arguments).values()), arguments)

    def mean(self, m: Array, arguments: Arguments) -> Array:
        """The expected value of a measurement, were it not censored."""
        return with_what_it_names(self.family.mean, m, arguments)

    def moments(self, m: Array, arguments: Arguments) -> tuple[Array, Array]:
        """The mean and variance of measurements as they are recorded. What limits do to them is simulated."""
        mean, variance = self.mean(m, arguments), self.family.variance(m, **self.own(arguments))
        if not self.limits:
            return mean, variance
        rng, sums = np.random.default_rng(0), np.zeros((4, *m.shape))
        for _ in range(_DRAWS):
            drawn = self.family.random(rng, m, *self.own(arguments).values())
            free, cut = drawn - mean, self.clipped(drawn, arguments) - mean
            sums += [free, free**2, cut, cut**2]
        free, free_square, cut, cut_square = sums / _DRAWS
        # The draws' own error is taken out as far as the limits leave them unchanged, so none is left far from those.
        kept = np.maximum(cut_square - cut**2, 0) / np.maximum(free_square - free**2, 1e-300)
        return mean + cut - kept * free, variance * kept

    def link(self, y: Array, given: Arguments) -> Array:
        """Responses roughly on the scale of m."""
        return with_what_it_names(self.family.link, self.clipped(y, given), given)

    def allows(self, y: Array, given: Arguments) -> Array:
        """Which responses have some chance."""
        return with_what_it_names(self.family.allows, self.clipped(y, given), given)

    def own(self, arguments: Arguments) -> dict[str, Any]:
        """The arguments that the family's methods take, in their order."""
        return {name: arguments[name] for name in self._names}

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return arguments_of(self.family)
