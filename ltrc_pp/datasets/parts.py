"""The markers and the causes that a simulation is made of."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array, expand
from ltrc_pp.models.families import Family

Columns = Mapping[str, Array]
Sampler = Callable[[np.random.Generator, int], Any]
Schedule = float | Callable[[np.random.Generator, Array, Array], tuple[Array, Array]]

_RELATIVE_STEP = 1e-4  # of the central difference that gives a slope, as a share of the time
_LEAST_STEP = 1e-9  # is added to that, so that there is a step at time 0
_AREA_NODES = 16  # of the Gauss-Legendre rule that gives an area


@dataclass(frozen=True)
class Marker:
    """A marker to simulate.

    Attributes
    ----------
    trajectory : function of (t, b, x)
        The trajectory on the link scale. `b[j]` is the j-th of all random effects, and `x[name]` a covariate or
        `"entry"`; they broadcast against the times `t`.
    visits : float, or function of (rng, entry, exit)
        The time between visits, the first of which is at entry; or a function that returns each visit's subject, as a
        place in `entry`, and its time.
    family : str or Family
    parameters : dict
        The family's parameters, such as `{"sigma": 0.3}`, and any `trials`. One that varies is a function of
        (t, b, x), as the trajectory is. An ordinal marker takes a list as its `threshold`.
    """

    trajectory: Callable[[Array, Array, Columns], Any]
    visits: Schedule
    family: str | Family = "gaussian"
    parameters: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Cause:
    """A cause of the event, with hazard baseline(t, x)·exp(predictor(t, m, x)).

    Attributes
    ----------
    predictor : function of (t, m, x)
        `m.value(name)`, `m.slope(name)` and `m.area(name)` give a marker's terms at the times `t`, and take `lag`
        and `window` as the formulas do. `m.effect(j)` is the j-th of all random effects, and `m.deviation(name)` the
        trajectory less that at b = 0.
    baseline : float, or function of (t, x)
        One that reads a covariate gives strata.
    """

    predictor: Callable[[Array, Any, Columns], Any]
    baseline: float | Callable[[Array, Columns], Any] = 1.0


@dataclass(frozen=True, kw_only=True)
class Recurrent(Cause):
    """An event that may happen again and again, and that is only recorded from entry on.

    Attributes
    ----------
    predictor, baseline
        As in `Cause`. A frailty is one of the random effects, `m.effect(j)`.
    clock : {"forward", "reset"}
        With "reset" the baseline is a function of the time since the last such event, or since entry.
    pause : function of (rng, n), optional
        Draws the time after each event during which the next cannot come, such as a stay in hospital.
    """

    clock: Literal["forward", "reset"] = "forward"
    pause: Sampler | None = None


@dataclass(frozen=True, kw_only=True)
class Transition(Cause):
    """A move between two states. Everyone starts in the source of the first transition.

    Attributes
    ----------
    predictor, baseline
        As in `Cause`.
    source, target : str
        The states.
    clock : {"forward", "reset"}
        With "reset" the baseline is a function of the time since the source was entered.
    """

    source: str
    target: str
    clock: Literal["forward", "reset"] = "forward"


@dataclass(frozen=True, kw_only=True)
class Interval(Cause):
    """An illness that does not end follow-up, and is only seen at visits. Other hazards read it as `m.after(name)`.

    Attributes
    ----------
    predictor, baseline
        As in `Cause`.
    visits : float, or function of (rng, entry, exit)
        When it is looked for, as in `Marker`.
    """

    visits: Schedule


@dataclass(frozen=True)
class _TrueTerms:
    """The `m` that a cause's predictor is given: the true marker terms of some subjects at some times."""

    markers: Mapping[str, Marker]
    time: Array
    effects: Array
    columns: Columns
    onsets: Columns = field(default_factory=dict)

    def value(self, name: str, time: Array | None = None, *, lag: float = 0.0) -> Array:
        """A marker's trajectory, at these times or at others."""
        if time is None:
            time = self.time
        lagged = time - lag
        return np.broadcast_to(self.markers[name].trajectory(lagged, self.effects, self.columns), lagged.shape)

    def slope(self, name: str, *, lag: float = 0.0, window: float | None = None) -> Array:
        """The trajectory's derivative in time, or its mean slope over a window."""
        if window is not None:
            return (self.value(name, lag=lag) - self.value(name, lag=lag + window)) / window
        step = _RELATIVE_STEP * self.time + _LEAST_STEP
        ahead = self.value(name, self.time + step, lag=lag)
        behind = self.value(name, self.time - step, lag=lag)
        return (ahead - behind) / (2 * step)

    def area(self, name: str, *, lag: float = 0.0, window: float | None = None) -> Array:
        """The trajectory's mean since time 0, or over a window."""
        nodes, weights = legendre.leggauss(_AREA_NODES)
        stop = self.time - lag
        start = 0.0 if window is None else stop - window
        values = [self.value(name, start + (stop - start) * (node + 1) / 2) for node in nodes]
        return np.average(values, axis=0, weights=weights)

    def deviation(self, name: str, *, lag: float = 0.0) -> Array:
        """The trajectory less that at b = 0."""
        without_effects = replace(self, effects=np.zeros_like(self.effects))
        return self.value(name, lag=lag) - without_effects.value(name, lag=lag)

    def effect(self, index: int) -> Array:
        """One of the random effects."""
        return np.broadcast_to(self.effects[index], self.time.shape)

    def after(self, name: str) -> Array:
        """1 once an illness has begun, and 0 until then."""
        return np.where(self.time > self.onsets[name], 1.0, 0.0)


@dataclass(frozen=True)
class Population:
    """People with their covariates and random effects."""

    markers: Mapping[str, Marker]
    columns: Columns
    effects: Array  # (n, q)
    breaks: Array  # (n, ·) the times at which a hazard may jump

    def value(self, marker: str, who: Array, time: Array) -> tuple[Array, dict[str, Any]]:
        """A marker's trajectory and its family's parameters, for the people `who`, each at one time."""
        b = self.effects[who].T
        x = {name: values[who] for name, values in self.columns.items()}
        parameters = {}
        for name, parameter in self.markers[marker].parameters.items():
            parameters[name] = parameter(time, b, x) if callable(parameter) else parameter
        return _TrueTerms(self.markers, time, effects=b, columns=x).value(marker), parameters

    def hazard(self, cause: Cause, clock_start: Array, onsets: Columns, who: Array, time: Array) -> Array:
        """A cause's rates for the people `who` at times (·, k), given when everyone's clock and illnesses began."""
        x = {name: values[who, None] for name, values in self.columns.items()}
        baseline = cause.baseline
        if callable(baseline):
            baseline = baseline(time - clock_start[who, None], x)
        terms = _TrueTerms(
            self.markers,
            time,
            effects=self.effects[who].T[:, :, None],
            columns=x,
            onsets={name: onset[who, None] for name, onset in onsets.items()},
        )
        return np.broadcast_to(baseline * np.exp(cause.predictor(time, terms, x)), time.shape)


def schedule(rng: np.random.Generator, visits: Schedule, entry: Array, exit: Array) -> pd.DataFrame:
    """The `id` and the `time` of each visit up to exit."""
    if callable(visits):
        who, time = map(np.asarray, visits(rng, entry, exit))
    else:
        counts = np.floor((exit - entry) / visits).astype(int) + 1
        who, place = expand(counts)
        time = entry[who] + visits * place
    return pd.DataFrame({"id": who, "time": time})[time <= exit[who]]
