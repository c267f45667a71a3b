"""A family as one marker uses it: which arguments are estimated, read from columns or modelled, and any censoring."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, islice, pairwise
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ltrc_pp.arrays import Array
from ltrc_pp.data.levels import scores_of
from ltrc_pp.design.design import Design
from ltrc_pp.design.measurements import Measurements
from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.models.evaluator import stable_form
from ltrc_pp.models.families import Family, Tensor, is_built_in
from ltrc_pp.models.families.base import arguments_of
from ltrc_pp.models.families.bounded import Ordinal
from ltrc_pp.models.families.continuous import Gaussian

LIMITS = ("lower", "upper")
Arguments = Mapping[str, Any]  # a family's parameters and columns, and any limits
_DRAWS = 1000  # of a censored measurement, for its moments


class Parameter(NamedTuple):
    """One of a family's parameters, and the scale on which θ holds it. Methods take arrays or tensors."""

    name: str
    role: str  # "positive", "probability", "unbounded", or "ordered" for a rising vector
    size: int = 1

    def from_link(self, entries: Sequence[Any]) -> list[Any]:
        """Its values, from its entries in θ."""
        is_tensor = isinstance(entries[0], pt.TensorVariable)
        exp, expit = (pt.exp, pt.sigmoid) if is_tensor else (np.exp, special.expit)
        if self.role == "ordered":
            return list(accumulate([entries[0], *map(exp, entries[1:])]))
        return [{"positive": exp, "probability": expit}.get(self.role, lambda x: x)(entries[0])]

    def to_link(self, values: Sequence[Any]) -> list[Any]:
        """Its entries in θ, from its values."""
        log = pt.log if isinstance(values[0], pt.TensorVariable) else np.log
        if self.role == "ordered":
            return [values[0], *(log(high - low) for low, high in pairwise(values))]
        if self.role == "probability":
            return [log(values[0]) - log(1 - values[0])]
        return [log(values[0]) if self.role == "positive" else values[0]]

    def log_slope(self, entries: Sequence[Tensor]) -> Tensor:
        """The log-Jacobian of `from_link`."""
        if self.role == "probability":
            return -pt.softplus(entries[0]) - pt.softplus(-entries[0])
        return sum(entries[self.role != "positive" :], pt.zeros(()))

    def allows(self, values: Array) -> Array:
        """Which values it can have, each taken alone."""
        with np.errstate(all="ignore"):
            return np.isfinite(self.to_link([values])[0])


FREEDOM = Parameter("nu", "positive")  # of multivariate t random effects


@dataclass(frozen=True)
class Marker:
    """A trajectory's numbers of fixed and random effects, and how it is measured.

    The trajectory of a family's parameter has an `owner`, whose family and visits it shares.
    """

    family: Family
    fixed: int
    random: int
    given: tuple[str, ...] = ()  # what the formula gives as columns
    modelled: tuple[tuple[str, int], ...] = ()  # the parameters that have a trajectory, with its marker
    owner: int | None = None

    @property
    def is_gaussian(self) -> bool:
        """Whether its random effects can be integrated out in closed form."""
        return type(self.family) is Gaussian and not self.given and not self.modelled and self.owner is None

    @property
    def locations(self) -> int:
        """How many parameters move its measurements as b does: γ, and an ordinal marker's first threshold."""
        return self.fixed + isinstance(self.family, Ordinal)

    @cached_property
    def limits(self) -> tuple[str, ...]:
        """The limits at which it is censored, unless the family reads them itself."""
        return tuple(name for name in self.given if name in LIMITS and name not in self._names)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The parameters that have one value for all visits."""
        names = self.family.parameters if self.owner is None else ()
        return tuple(self.parameter(name) for name in names if name not in (*self.given, *dict(self.modelled)))

    @property
    def size(self) -> int:
        """The number of their entries in θ."""
        return sum(parameter.size for parameter in self.parameters)

    def parameter(self, name: str) -> Parameter:
        """Any parameter of the family."""
        if isinstance(self.family, Ordinal):
            return Parameter(name, "ordered", len(self.family.scores) - 1)
        roles = dict.fromkeys(self.family.probabilities, "probability") | dict.fromkeys(
            self.family.unbounded, "unbounded"
        )
        return Parameter(name, roles.get(name, "positive"))

    def arguments(self, extras: Sequence[Any], given: Sequence[Any], trajectory: Callable[[int], Any]) -> Arguments:
        """All that a measurement depends on besides m, from the marker's entries in θ and its `given` columns."""
        values = dict(zip(self.given, given))
        for parameter, entries in split(self.parameters, extras):
            own = parameter.from_link(entries)
            values[parameter.name] = own if parameter.role == "ordered" else own[0]
        for name, index in self.modelled:
            values[name] = self.parameter(name).from_link([trajectory(index)])[0]
        return values

    def log_density(self, y: Tensor, m: Tensor, arguments: Arguments) -> Tensor:
        """The log-density of measurements, or the log of the chance beyond a limit for those that reach it."""
        seen = self.clipped(y, arguments, pt)
        density = self._expression(self.family.log_density, seen, m, arguments)
        for limit in self.limits:
            reached = pt.eq(seen, arguments[limit])
            tail = partial(self.tail(limit), where=reached) if is_built_in(self.family) else self.tail(limit)
            density = pt.switch(reached, self._expression(tail, seen, m, arguments), density)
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
        return _with_what_it_names(self.family.mean, m, arguments)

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
        return _with_what_it_names(self.family.link, self.clipped(y, given), given)

    def allows(self, y: Array, given: Arguments) -> Array:
        """Which responses have some chance."""
        return _with_what_it_names(self.family.allows, self.clipped(y, given), given)

    def own(self, arguments: Arguments) -> dict[str, Any]:
        """The arguments that the family's methods take, in their order."""
        return {name: arguments[name] for name in self._names}

    @cached_property
    def _names(self) -> tuple[str, ...]:
        return arguments_of(self.family)

    def _expression(self, method: Callable[..., Tensor], y: Tensor, m: Tensor, arguments: Arguments) -> Tensor:
        """A user's expression is first given the numerically stable form that PyTensor would give it."""
        own = self.own(arguments)
        if is_built_in(self.family):
            return method(y, m, **own)
        return stable_form(partial(_by_name, method, tuple(own)), y, m, *map(pt.as_tensor, own.values()))


def marker_of(design: Design, index: int, family_of: Callable[[str], Family]) -> Marker:
    """One marker of a design, if its formula gives what its family needs and nothing else."""
    formulas, own = design.formulas.markers, design.markers[index]
    formula = own.formula
    measured = formula if formula.owner is None else formulas[formula.owner]
    family = family_of(measured.name)
    if measured.ordinal:
        family = Ordinal(scores_of(measured.response.memory.levels or ()))
    modelled = tuple((each.parameter, place) for place, each in enumerate(formulas) if each.owner == index)
    marker = Marker(family, len(own.fixed.names), len(own.random_names), tuple(formula.given), modelled, formula.owner)
    if formula.owner is None:
        _check_given(marker, formula.text)
    return marker


def _check_given(marker: Marker, text: str) -> None:
    family = marker.family
    known = () if isinstance(family, Ordinal) else arguments_of(family)
    if lacking := [name for name in family.columns if name not in marker.given]:
        form = "p(successes, trials)" if lacking[0] == "trials" else f"given(y, {lacking[0]}=…)"
        raise FormulaError(f"The {family.name} family needs '{lacking[0]}', so '{text}' must start with {form}.")
    if extra := [name for name in marker.given if name not in (*known, *LIMITS)]:
        advice = "Use family='binomial' or 'beta_binomial'." if extra[0] == "trials" else closest(extra[0], known)
        raise FormulaError(f"'{text}' gives '{extra[0]}', which the {family.name} family does not read. {advice}")
    if marker.limits and type(family).log_cdf is Family.log_cdf:
        raise FormulaError(
            f"'{text}': censored() needs a continuous family with a distribution function, which {family.name} is "
            "not. Use gaussian, student_t, gamma or beta, or give a family of your own a `log_cdf`."
        )


def split(parameters: Sequence[Parameter], entries: Any) -> list[tuple[Parameter, list[Any]]]:
    """Each parameter with its share of some entries, which may be a tensor."""
    each = (entries[index] for index in range(sum(parameter.size for parameter in parameters)))
    return [(parameter, list(islice(each, parameter.size))) for parameter in parameters]


def _by_name(method: Callable[..., Tensor], names: tuple[str, ...], y: Tensor, m: Tensor, *values: Tensor) -> Tensor:
    return method(y, m, **dict(zip(names, values)))


def _with_what_it_names(method: Callable[..., Array], first: Array, arguments: Arguments) -> Array:
    names = list(inspect.signature(method).parameters)[1:]
    return method(first, **{name: arguments[name] for name in names if name in arguments})
