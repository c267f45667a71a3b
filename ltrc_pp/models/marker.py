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
from ltrc_pp.formulas.markers import CENSORING_SIDES, MarkerFormula
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.censored_moments import Drawn, Sampler, effect_of_limits
from ltrc_pp.models.families import Family
from ltrc_pp.models.families.base import arguments_of, with_what_it_names
from ltrc_pp.models.families.continuous import Gaussian
from ltrc_pp.models.families.monotone import Monotone
from ltrc_pp.models.parameters.base import Block, FirstFit, Owner
from ltrc_pp.models.parameters.blocks import FamilyBlock, MarkerBlock
from ltrc_pp.models.parameters.transforms import Parameter, parameter_of, split
from ltrc_pp.models.shape import Shape

Arguments = Mapping[str, Any]  # a family's parameters and columns, and any limits


@dataclass(frozen=True)
class MarkerModel:
    """A trajectory's numbers of fixed and random effects, and how it is measured.

    The trajectory of a family's parameter has an `owner`, whose family and visits it shares.
    """

    family: Family
    fixed: int  # the number of fixed effects
    random: int  # and of random ones
    given: tuple[str, ...] = ()  # what the formula gives as columns
    modelled: tuple[tuple[str, int], ...] = ()  # the parameters that have a trajectory, with its marker
    owner: int | None = None  # the marker whose family's parameter this is
    shape: Shape = field(default_factory=Shape)
    varies: bool = True  # whether its trajectory depends on b
    is_linear: bool = True  # and whether only linearly
    shared: tuple[tuple[int, int], ...] = ()  # (random effect, fixed effect) for each term that is both
    group_effects: tuple[int, ...] = ()  # its own, among all that groups share
    processes: tuple[int, ...] = ()  # its own, among the `WithinTerm`s
    part_effects: tuple[int, ...] = ()  # likewise one, if a subject's parts have effects in it
    within_read: tuple[int, ...] = ()  # all of those terms that its value depends on
    has_correlated_errors: bool = False

    @property
    def is_measured(self) -> bool:
        """Whether it has measurements of its own."""
        return self.owner is None

    @property
    def is_gaussian(self) -> bool:
        """Whether b can be integrated out of its measurements in closed form. Without b there is nothing to do."""
        return self.has_normal_errors and (self.varies or self.has_correlated_errors)

    @property
    def has_normal_errors(self) -> bool:
        """Whether its measurements, after any estimated link, are linear in b with normal errors of one variance."""
        is_normal = type(self.family) in (Gaussian, Monotone) and not self.given and not self.modelled
        return is_normal and self.is_linear and self.is_measured

    @property
    def is_in_series(self) -> bool:
        """Whether it is Gaussian, with measurements that are correlated even given the random effects."""
        return self.is_gaussian and (bool(self.within_read) or self.has_correlated_errors)

    @property
    def has_sums(self) -> bool:
        """Whether sums of squares that no parameter enters can stand for those measurements."""
        return self.is_gaussian and self.shape.is_plain and not self.group_effects and not self.is_in_series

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
        return tuple(name for name in self.given if name in CENSORING_SIDES and name not in self._argument_names)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters that have one value for all visits."""
        return self._estimated()

    def _estimated(self) -> tuple[Parameter, ...]:
        if not self.is_measured:
            return ()
        with_other_source = (*self.given, *dict(self.modelled))
        return tuple(self.parameter(name) for name in self.family.parameters if name not in with_other_source)

    @property
    def readable(self) -> tuple[str, ...]:
        """The family's arguments that a formula may give as columns."""
        return self._argument_names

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
        extras = [parameter.transform.entries(start[parameter.name]) for parameter in self.parameters]
        return basis, FirstFit(spread, np.array(extras))

    def arguments(
        self,
        extras: Any,
        given: Sequence[Any],
        trajectory: Callable[[int], Any],
        shaped: Callable[[Any], Any] = lambda value: value,
    ) -> Arguments:
        """All that a measurement depends on besides m, by name.

        Parameters
        ----------
        extras
            The family's entries in θ.
        given
            The values of the columns that the formula gives.
        trajectory
            Gives the values of the trajectory with some index, for the parameters that are modelled.
        shaped
            Makes the value of an estimated parameter broadcast against m.
        """
        arguments = dict(zip(self.given, given))
        for parameter, entries in split(self.parameters, extras):
            value = parameter.transform.values(entries)
            if parameter.size is None:
                arguments[parameter.name] = shaped(value)
            else:
                arguments[parameter.name] = [shaped(value[place]) for place in range(parameter.size)]
        for name, index in self.modelled:
            arguments[name] = self.parameter(name).transform.values(trajectory(index))
        return arguments

    def log_density(self, y: Tensor, m: Tensor, arguments: Arguments) -> Tensor:
        """The log-density of measurements, or the log of the chance beyond a limit for those that reach it."""
        recorded = self.clipped(y, arguments, module=pt)
        family_arguments = self.family_arguments(arguments)
        density = self.family.log_density(recorded, m, **family_arguments)
        for limit in self.limits:
            is_at_limit = pt.eq(recorded, arguments[limit])
            log_chance = self.tail(limit)(recorded, m, **family_arguments, where=is_at_limit)
            density = pt.switch(is_at_limit, log_chance, density)
        return density

    def tail(self, limit: str) -> Callable[..., Tensor]:
        """The family's method for the chance beyond a limit."""
        return self.family.log_cdf if limit == "lower" else self.family.log_survival

    def clipped(self, y: Any, arguments: Arguments, module: Any = np) -> Any:
        """Measurements as they are recorded: at a limit, if they are past it."""
        if "lower" in self.limits:
            y = module.maximum(y, arguments["lower"])
        if "upper" in self.limits:
            y = module.minimum(y, arguments["upper"])
        return y

    def is_censored(self, visits: Measurements) -> Array:
        """Which measurements are at or past a limit."""
        columns = self.columns(visits)
        recorded = self.clipped(visits.response, columns)
        is_at_limit = np.zeros(len(recorded), bool)
        for limit in self.limits:
            is_at_limit |= recorded == columns[limit]
        return is_at_limit

    def columns(self, visits: Measurements) -> Arguments:
        """What the formula gives at some visits, by name."""
        return dict(zip(self.given, visits.given))

    def draw(self, rng: np.random.Generator, m: Array, arguments: Arguments) -> Array:
        """One measurement for each value of m."""
        return self.clipped(self._draw_uncensored(rng, m, arguments), arguments)

    def _draw_uncensored(self, rng: np.random.Generator, m: Array, arguments: Arguments) -> Array:
        return self.family.random(rng, m, *self.family_arguments(arguments).values())

    def mean(self, m: Array, arguments: Arguments) -> Array:
        """The expected value of a measurement, were it not censored."""
        return with_what_it_names(self.family.mean, m, arguments)

    def moments(self, m: Array, arguments: Arguments) -> tuple[Array, Array]:
        """The mean and variance of measurements as they are recorded. What limits do to them is simulated."""
        mean = self.mean(m, arguments)
        variance = self.family.variance(m, **self.family_arguments(arguments))
        if not self.limits:
            return mean, variance

        def sampler_of(places: Array) -> Sampler:
            chosen = {name: value[places] if _is_by_visit(value) else value for name, value in arguments.items()}
            chosen_m = m[places]
            chosen_mean = mean[places]

            def draw(rng: np.random.Generator) -> Drawn:
                drawn = self._draw_uncensored(rng, chosen_m, chosen)
                return Drawn(uncensored=drawn - chosen_mean, censored=self.clipped(drawn, chosen) - chosen_mean)

            return draw

        shift, variance_ratio = effect_of_limits(sampler_of, len(m))
        return mean + shift, variance * variance_ratio

    def link(self, y: Array, given: Arguments) -> Array:
        """Responses roughly on the scale of m."""
        return with_what_it_names(self.family.link, self.clipped(y, given), given)

    def allows(self, y: Array, given: Arguments) -> Array:
        """Which responses have some chance."""
        return with_what_it_names(self.family.allows, self.clipped(y, given), given)

    def family_arguments(self, arguments: Arguments) -> dict[str, Any]:
        """The arguments that the family's methods take, in their order."""
        return {name: arguments[name] for name in self._argument_names}

    @cached_property
    def _argument_names(self) -> tuple[str, ...]:
        return arguments_of(self.family)


def _is_by_visit(argument: Any) -> bool:
    """Whether a family's argument has a value for each visit, and is not one for all."""
    return isinstance(argument, np.ndarray) and argument.size > 1
