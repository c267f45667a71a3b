"""A baseline hazard of the user's own."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pytensor.tensor as pt
import scipy

from ltrc_pp.arrays import Array
from ltrc_pp.design.baselines import BaselineForm, Knots, singular_power
from ltrc_pp.design.evidence import Evidence
from ltrc_pp.errors import FormulaError, some
from ltrc_pp.graph.evaluator import Function, interpret
from ltrc_pp.graph.operations import BUILDING, Tensor
from ltrc_pp.graph.traced import Traced, traced_by_name
from ltrc_pp.graph.users_functions import users_function
from ltrc_pp.models.parameters.transforms import (
    UNBOUNDED,
    Parameter,
    arguments_after,
    first_entries,
    parameter_of,
    parameter_state,
)
from ltrc_pp.models.trajectory import combine

# The fields that a file holds.
_SAVED_FIELDS = ("knots", "first", "earliest", "is_singular")
# A time at the origin, which stays above zero when a user's function divides it by a vast scale.
_TINY_TIME = 1e-150
# What is added to each entry before asking whether the hazard is finite at the origin. That avoids a value, such as a
# Weibull's shape of 1, at which it happens to be.
_NUDGE = 0.01
# The number of evenly spaced edges at which the cumulative hazard's integral is cut.
_EVEN_EDGES = 33
# The number of further edges towards a singular origin, each at a quarter of the last one's distance from it.
_SINGULAR_EDGES = 200

# The number of bins of time, to whose rates of events the starting values are fitted.
_BINS = 40
# The weight of each starting value's distance from its guess, which keeps one that the events do not determine near.
_PULL = 0.1
# The cap on log λ in that fit, so that it does not overflow.
_LARGEST_LOG_HAZARD = 200
# The number of random combinations of the entries' guesses that are evaluated.
_GUESSES = 200
# The number of the best of those that least squares starts from.
_BEST_GUESSES = 6
# From each start, least squares stops after so many evaluations.
_MOST_EVALUATIONS = 60


class Baseline:
    """The baseline hazard λ at a time `t` on its clock, which counts from the origin.

    To add one, subclass this and write `log_hazard`. Its arguments after `t` become parameters, named after the cause
    (`hazard_baseline_rate`), with values of their own in each stratum. They start from a fit to the event times alone,
    for which an argument's default, if it has one, is the first guess.

    Attributes
    ----------
    unbounded : tuple of str
        The parameters that may be negative.
    probabilities : tuple of str
        The parameters that lie between 0 and 1. All others are positive.
    knots : tuple of float
        Any times at which the hazard jumps or has a corner, so that integrals can be cut there.

    Examples
    --------
    >>> class Gompertz(Baseline):
    ...     unbounded = ("growth",)
    ...
    ...     def log_hazard(self, t, rate, growth):
    ...         return pt.log(rate) + growth * t
    """

    unbounded: ClassVar[tuple[str, ...]] = ()
    probabilities: ClassVar[tuple[str, ...]] = ()
    knots: tuple[float, ...] = ()

    def log_hazard(self, t: Tensor, *parameters: Any, **named: Any) -> Tensor:
        """Return log λ(t) as an elementwise PyTensor expression."""
        raise NotImplementedError("A baseline must define log_hazard(self, t, ...).")


@dataclass(frozen=True)
class Parametric(BaselineForm):
    """A `Baseline` in one stratum. Its two columns are the time since the origin and 1."""

    class_name: str = field(kw_only=True)
    traced: Traced = field(kw_only=True)  # log λ, of the time since the origin and the parameters
    estimated: tuple[Parameter, ...] = field(kw_only=True)
    default_entries: Mapping[str, float] = field(kw_only=True)  # of the parameters that have defaults
    corners: tuple[float, ...] = field(kw_only=True)  # the user's knots, which count from the origin
    columns_listed: tuple[str, ...] = field(kw_only=True)  # as a family's are; only a saved fit may have any
    first: tuple[float, ...] = ()  # the entries that a fit starts from
    earliest: float = 0.0  # the origin, unless someone is at risk before that
    is_singular: bool = False  # whether the hazard may be infinite at the origin

    @classmethod
    def of(cls, baseline: Baseline) -> Self:
        """A user's baseline, as it is now."""
        names = arguments_after(baseline.log_hazard, skipped=1)
        parameters = tuple(parameter_of(baseline, name) for name in names)
        return cls(
            class_name=type(baseline).__name__,
            traced=traced_by_name(baseline.log_hazard, unnamed=1, axes=dict.fromkeys(names, 1)),
            estimated=parameters,
            default_entries=first_entries(baseline.log_hazard, parameters),
            corners=tuple(float(knot) for knot in baseline.knots),
            columns_listed=tuple(name for name in names if name in getattr(baseline, "columns", ())),
        )

    @property
    def name(self) -> str:
        return self.class_name

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return self.estimated

    @property
    def labels(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    @property
    def vectors(self) -> dict[str, tuple[str, ...]]:
        return {}

    @property
    def start(self) -> float:
        return self.earliest

    @cached_property
    def identity(self) -> Any:
        return self.parameters, self.traced.identity, self.is_singular

    @property
    def has_own_code(self) -> bool:
        return True

    def fitted_to(self, evidence: Evidence, knots: Knots) -> Self:
        evidence.require_events(max(len(self.parameters), 1), self.name)
        first = self._fit_alone(evidence)
        at_origin = self._log_hazard_at(np.full(1, self.origin), first + _NUDGE)
        return replace(
            self,
            knots=tuple(sorted(self.origin + corner for corner in self.corners)),
            first=tuple(first.tolist()),
            earliest=min(evidence.first, self.origin),
            is_singular=evidence.first >= self.origin and not np.isfinite(at_origin).all(),
        )

    def first_entries(self, log_rate: float) -> Array:
        return np.array(self.first)

    def columns(self, time: Array) -> Array:
        return np.column_stack([time - self.origin, np.ones(len(time))])

    def log_hazard(self, columns: Tensor, entries: Tensor) -> Tensor:
        """Each stratum has its two columns, which are zero on the rows of other strata, and its own entries."""
        time = columns[:, :, 0::2].sum(axis=2)
        in_stratum = columns[:, :, 1::2]
        if self.is_singular:
            time = pt.maximum(time, _TINY_TIME)
        count = len(self.parameters)
        entries_by_row = [combine(in_stratum, entries[place::count]) for place in range(count)]
        return self._expression(time, entries_by_row)

    def gradient(self, columns: Array, entries: Array) -> Array:
        _, *derivatives = self._with_derivatives(columns[:, 0], entries)
        in_stratum = columns[:, 1:]
        return np.transpose(derivatives).reshape(len(columns), -1) * in_stratum

    def time_power(self, parts: int) -> float:
        return singular_power(parts) if self.is_singular else 1

    def state(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in _SAVED_FIELDS}
        return fields | {"parameters": parameter_state(self.parameters)}

    def restored(self, state: Mapping[str, Any]) -> Self:
        if list(state["parameters"]) != parameter_state(self.parameters):
            raise FormulaError(
                f"The fit's baseline has the parameters {some(state['parameters'])}, and {self.name} has others."
            )
        return super().restored({name: state[name] for name in _SAVED_FIELDS})

    def is_sound(self) -> bool:
        numbers = np.array([*self.knots, *self.first, self.earliest], float)
        return len(self.first) == len(self.parameters) and bool(np.isfinite(numbers).all())

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_function"}

    def _expression(self, time: Tensor, entries: Sequence[Tensor]) -> Tensor:
        """log λ from the entries of θ, which have the shape of the times."""

        def from_entries(time: Tensor, *entries: Tensor) -> Tensor:
            values = [parameter.transform.values(entry) for parameter, entry in zip(self.parameters, entries)]
            return self.traced.elementwise(time, *values)

        return users_function(from_entries, time, *entries) + pt.zeros_like(time)

    @cached_property
    def _function(self) -> Function:
        """(times, each entry at those times) → log λ and its derivative in each entry."""
        with BUILDING:
            time = pt.dvector()
            entries = [pt.dvector() for _ in self.parameters]
            value = self._expression(time, entries)
            gradients = pt.grad(value.sum(), entries, disconnected_inputs="ignore") if entries else []
            return interpret([time, *entries], [value, *gradients], stabilize=True)

    def _with_derivatives(self, time: Array, entries: Array) -> list[Array]:
        """log λ at some times since the origin, and then its derivative in each entry."""
        if self.is_singular:
            time = np.maximum(time, _TINY_TIME)
        return self._function(time, *(np.full(len(time), entry) for entry in entries))

    def _log_hazard_at(self, time: Array, entries: Array) -> Array:
        return self._with_derivatives(time - self.origin, entries)[0]

    def _edges(self, start: float, last: float) -> Array:
        """Even ones, and ever closer ones towards the origin if the hazard may be infinite there."""
        even = np.linspace(start, last, _EVEN_EDGES)
        if not self.is_singular:
            return even
        closer = self.origin + (last - self.origin) * 0.25 ** np.arange(_SINGULAR_EDGES)
        return np.append(even, closer)

    def _fit_alone(self, evidence: Evidence) -> Array:
        """The entries that fit the rates of events in bins of time best, from any of several guesses."""
        time, events, exposure = evidence.binned(_BINS)

        def residuals(entries: Array, guess: Array) -> Array:
            # Anscombe's √(count + 3/8) of a Poisson count has a variance near 1/4, whatever its mean.
            with np.errstate(all="ignore"):
                log_hazard = np.minimum(self._log_hazard_at(time, entries), _LARGEST_LOG_HAZARD)
                root_expected = np.sqrt(exposure * np.exp(log_hazard) + 3 / 8)
            root_seen = np.sqrt(events + 3 / 8)
            return np.append(2 * (root_expected - root_seen), _PULL * (entries - guess))

        log_rate = np.log(events.sum() / exposure.sum())
        span = np.abs(time - self.origin).max()
        guesses = [guess for guess in self._guesses(log_rate, span) if np.isfinite(residuals(guess, guess)).all()]
        if not guesses:
            raise FormulaError(
                f"{self.name}.log_hazard is not finite at the times at risk of {evidence.where}, from "
                f"{evidence.first:g} to {evidence.last:g}. Give its arguments defaults at which it is."
            )
        if not self.parameters:
            return np.empty(0)
        guesses.sort(key=lambda guess: np.sum(residuals(guess, guess) ** 2))
        fits = [
            scipy.optimize.least_squares(residuals, guess, x_scale="jac", max_nfev=_MOST_EVALUATIONS, args=(guess,))
            for guess in guesses[:_BEST_GUESSES]
        ]
        return min(fits, key=lambda fit: fit.cost).x

    def _guesses(self, log_rate: float, span: float) -> list[Array]:
        """Combinations of the values that each entry would have, were it a rate, a time, a power or a slope."""
        candidates = []
        for parameter in self.parameters:
            if parameter.name in self.default_entries:
                candidates.append([self.default_entries[parameter.name]])
            elif parameter.transform == UNBOUNDED:
                candidates.append([0.0, 1 / span, 6 / span, -1 / span, log_rate, log_rate - 5])
            else:
                candidates.append([0.0, log_rate - 1, log_rate - 5, np.log(span), -np.log(span)])
        rng = np.random.default_rng(0)
        combinations = []
        for _ in range(_GUESSES):
            combinations.append([rng.choice(values) for values in candidates])
        return list(np.unique(combinations, axis=0))
