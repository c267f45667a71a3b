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
class _Terms:
    """The markers of some subjects at some times."""

    markers: Mapping[str, Marker]
    time: Array
    effects: Array
    columns: Columns
    onsets: Columns = field(default_factory=dict)

    def value(self, name: str, time: Array | None = None, *, lag: float = 0.0) -> Array:
        time = (self.time if time is None else time) - lag
        return np.broadcast_to(self.markers[name].trajectory(time, self.effects, self.columns), time.shape)

    def slope(self, name: str, *, lag: float = 0.0, window: float | None = None) -> Array:
        if window is not None:
            return (self.value(name, lag=lag) - self.value(name, lag=lag + window)) / window
        step = 1e-4 * self.time + 1e-9
        return (self.value(name, self.time + step, lag=lag) - self.value(name, self.time - step, lag=lag)) / (2 * step)

    def area(self, name: str, *, lag: float = 0.0, window: float | None = None) -> Array:
        (nodes, weights), stop = legendre.leggauss(16), self.time - lag
        start = 0.0 if window is None else stop - window
        values = [self.value(name, start + (stop - start) * (node + 1) / 2) for node in nodes]
        return np.average(values, axis=0, weights=weights)

    def deviation(self, name: str, *, lag: float = 0.0) -> Array:
        return self.value(name, lag=lag) - replace(self, effects=0 * self.effects).value(name, lag=lag)

    def effect(self, index: int) -> Array:
        return np.broadcast_to(self.effects[index], self.time.shape)

    def after(self, name: str) -> Array:
        return 1.0 * (self.time > self.onsets[name])


@dataclass(frozen=True)
class Population:
    """People with their covariates and random effects."""

    markers: Mapping[str, Marker]
    columns: Columns
    effects: Array  # (n, q)
    breaks: Array  # (n, ·) the times at which a hazard may jump

    def value(self, marker: str, who: Array, time: Array) -> tuple[Array, dict[str, Any]]:
        """A marker's trajectory and its family's parameters, at one time for each of some of them."""
        inputs = time, self.effects[who].T, self.select(who).columns
        parameters = {
            key: own(*inputs) if callable(own) else own for key, own in self.markers[marker].parameters.items()
        }
        return _Terms(self.markers, *inputs).value(marker), parameters

    def select(self, who: Array) -> "Population":
        """Some of them."""
        columns = {name: values[who] for name, values in self.columns.items()}
        return Population(self.markers, columns, self.effects[who], self.breaks[who])

    def hazard(self, cause: Cause, zero: Array, onsets: Columns, who: Array, time: Array) -> Array:
        """A cause's rates for some of them at times (·, k), given when each one's clock and illnesses began."""
        x, ill = ({name: values[who, None] for name, values in own.items()} for own in (self.columns, onsets))
        baseline = cause.baseline(time - zero[who, None], x) if callable(cause.baseline) else cause.baseline
        terms = _Terms(self.markers, time, self.effects[who].T[:, :, None], x, ill)
        return np.broadcast_to(baseline * np.exp(cause.predictor(time, terms, x)), time.shape)


def schedule(rng: np.random.Generator, visits: Schedule, entry: Array, exit: Array) -> pd.DataFrame:
    """The `id` and the `time` of each visit."""
    if callable(visits):
        who, time = map(np.asarray, visits(rng, entry, exit))
    else:
        who, place = expand(np.floor((exit - entry) / visits).astype(int) + 1)
        time = entry[who] + visits * place
    return pd.DataFrame({"id": who, "time": time})[time <= exit[who]]
