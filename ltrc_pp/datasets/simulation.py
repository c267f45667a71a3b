"""A simulator of left-truncated joint data. It shares no formulas or sums with the estimator, and so can test it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from ltrc_pp.arrays import Array, expand
from ltrc_pp.datasets.event_times import draw_event_times
from ltrc_pp.errors import require_count
from ltrc_pp.models.families import Family, as_family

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


@dataclass(frozen=True)
class Simulation:
    """A simulated cohort.

    Attributes
    ----------
    visits : DataFrame
        `id`, `time` and a column per marker, which is missing at the other markers' own visits.
    subjects : DataFrame
        `id`, `entry`, `exit`, `event`, `outcome` (the cause's name or "censored"), the covariates, and `weight` if
        the cohort is a sample.
    latent : DataFrame
        By id, what a study never sees: the random effects `b0`, `b1`, …, the `event_time` and its `cause`.
    truncated : float
        The share of the population who had the event before they could enter.
    truth : Series
        The source population's parameters. The presets give all, with the labels of `JointFit.params`.
    model : dict
        From a preset, the arguments of the true model: `JointModel(**simulation.model)`.
    """

    visits: pd.DataFrame = field(repr=False)
    subjects: pd.DataFrame = field(repr=False)
    latent: pd.DataFrame = field(repr=False)
    truncated: float
    truth: pd.Series
    model: dict[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class _Terms:
    """The markers of some subjects at some times."""

    markers: Mapping[str, Marker]
    time: Array
    effects: Array
    columns: Columns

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


def simulate(
    subjects: int,
    *,
    markers: Mapping[str, Marker],
    causes: Mapping[str, Cause],
    random_cov: ArrayLike,
    end: float,
    entry: Sampler | None = None,
    dropout: Sampler | None = None,
    covariates: Callable[[np.random.Generator, int], Columns] | None = None,
    breaks: Sequence[str | float] = (),
    sampling: Callable[[pd.DataFrame], ArrayLike] | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Follow a population from time 0, and enrol those who are still free of the event at their entry time.

    Parameters
    ----------
    subjects : int
        How many to enrol.
    markers, causes : dict
        The `Marker` and `Cause` objects, by name.
    random_cov : array of shape (q, q)
        Σ in the population, over all markers' random effects.
    end : float
        The time at which the study ends, and everyone left is censored.
    entry, dropout : function of (rng, n), optional
        Draw entry times, and times from entry to drop-out. By default nobody enters late or drops out.
    covariates : function of (rng, n), optional
        Draws a dict of columns.
    breaks : list of str or float
        Times, or covariates that hold times, at which a hazard jumps.
    sampling : function of the subjects' table, optional
        Gives each enrolled subject's chance of being kept. The kept get its inverse as their `weight`.
    random_seed : int or Generator, optional

    Returns
    -------
    Simulation

    Examples
    --------
    >>> cohort = simulate(
    ...     100,
    ...     markers={"y": Marker(lambda t, b, x: 1 + b[0] + 0.5 * t, visits=0.25, parameters={"sigma": 0.3})},
    ...     causes={"death": Cause(lambda t, m, x: 0.8 * m.value("y"), baseline=0.1)},
    ...     random_cov=[[0.5]],
    ...     entry=lambda rng, n: rng.uniform(0, 2, n),
    ...     end=5,
    ... )
    >>> len(cohort.subjects)
    100
    """
    rng, cov = np.random.default_rng(random_seed), np.atleast_2d(np.asarray(random_cov, dtype=float))
    batches, enrolled, tried = [], 0, 0
    while enrolled < require_count("subjects", subjects, 1):
        if tried > 1000 * (enrolled + 100):
            raise ValueError(
                "Hardly anyone is free of the event at entry, before `end`. Lower the hazard or the entry times."
            )
        count = int(min(1.1 * (subjects - enrolled) * (tried + 1) / (enrolled + 1) + 20, 100_000))
        people = pd.DataFrame(
            {"entry": entry(rng, count) if entry else np.zeros(count), **(covariates(rng, count) if covariates else {})}
        )
        effects = rng.multivariate_normal(np.zeros(len(cov)), cov, count, check_valid="raise")
        batches.append((people, _lives(rng, markers, causes, people, effects, breaks, end)))
        tried, enrolled = tried + count, enrolled + int(_enters(*batches[-1], end).sum())
    table, latent = (pd.concat(frames, ignore_index=True) for frames in zip(*batches))
    truncated = float(np.mean(latent["event_time"] <= table["entry"]))
    kept = np.flatnonzero(_enters(table, latent, end))[:subjects]
    table, latent = (frame.iloc[kept].reset_index(drop=True).rename_axis("id") for frame in (table, latent))
    columns = {name: values.to_numpy() for name, values in table.items()}
    exit = np.minimum(
        latent["event_time"], np.minimum(table["entry"] + (dropout(rng, subjects) if dropout else np.inf), end)
    )
    event = exit == latent["event_time"]
    outcome = {"exit": exit, "event": event.astype(int), "outcome": latent["cause"].where(event, "censored")}
    table = pd.DataFrame({"entry": table["entry"], **outcome}).join(table.drop(columns="entry")).reset_index()
    visits = _visits(rng, markers, columns, exit.to_numpy(), latent.iloc[:, : len(cov)].to_numpy())
    if sampling is not None:
        chance = np.broadcast_to(np.asarray(sampling(table), dtype=float), subjects)
        chosen = rng.random(subjects) < chance
        table, latent, visits = (
            table[chosen].assign(weight=1 / chance[chosen]),
            latent[chosen],
            visits[chosen[visits["id"]]],
        )
    truth = {f"{name}_{key}": value for name, marker in markers.items() for key, value in marker.parameters.items()}
    truth = {label: value for label, value in truth.items() if not callable(value) and not np.ndim(value)}
    return Simulation(
        visits.reset_index(drop=True), table.reset_index(drop=True), latent, truncated, pd.Series(truth, dtype=float)
    )


def _enters(people: pd.DataFrame, latent: pd.DataFrame, end: float) -> Array:
    return ((latent["event_time"] > people["entry"]) & (people["entry"] < end)).to_numpy()


def _lives(
    rng: np.random.Generator,
    markers: Mapping[str, Marker],
    causes: Mapping[str, Cause],
    people: pd.DataFrame,
    effects: Array,
    breaks: Sequence[str | float],
    end: float,
) -> pd.DataFrame:
    """Everyone's random effects, first event time and its cause."""
    columns = {name: values.to_numpy() for name, values in people.items()}

    def hazard(cause: Cause, who: Array, time: Array) -> Array:
        x = {name: values[who, None] for name, values in columns.items()}
        baseline = cause.baseline(time, x) if callable(cause.baseline) else cause.baseline
        terms = _Terms(markers, time, effects[who].T[:, :, None], x)
        return np.broadcast_to(baseline * np.exp(cause.predictor(time, terms, x)), time.shape)

    jumps = [columns[each] if isinstance(each, str) else np.full(len(people), each) for each in breaks]
    jumps_by_subject = np.reshape(jumps, (len(breaks), len(people))).T
    times = np.array(
        [draw_event_times(rng, partial(hazard, c), jumps_by_subject, end, columns["entry"]) for c in causes.values()]
    )
    cause = np.where(np.isfinite(times.min(axis=0)), np.array(list(causes))[times.argmin(axis=0)], "none")
    return pd.DataFrame(effects).add_prefix("b").assign(event_time=times.min(axis=0), cause=cause)


def _visits(
    rng: np.random.Generator, markers: Mapping[str, Marker], columns: Columns, exit: Array, effects: Array
) -> pd.DataFrame:
    tables: dict[Schedule, pd.DataFrame] = {}
    for name, marker in markers.items():
        if marker.visits not in tables:
            tables[marker.visits] = _schedule(rng, marker.visits, columns["entry"], exit)
        table = tables[marker.visits]
        who, time = table["id"].to_numpy(), table["time"].to_numpy()
        inputs = time, effects[who].T, {key: values[who] for key, values in columns.items()}
        parameters = {key: own(*inputs) if callable(own) else own for key, own in marker.parameters.items()}
        table[name] = as_family(marker.family).random(rng, _Terms(markers, *inputs).value(name), **parameters)
    joined = pd.concat(tables.values(), ignore_index=True)
    return joined if len(tables) == 1 else joined.sort_values(["id", "time"])


def _schedule(rng: np.random.Generator, visits: Schedule, entry: Array, exit: Array) -> pd.DataFrame:
    if callable(visits):
        who, time = map(np.asarray, visits(rng, entry, exit))
    else:
        who, place = expand(np.floor((exit - entry) / visits).astype(int) + 1)
        time = entry[who] + visits * place
    return pd.DataFrame({"id": who, "time": time})[time <= exit[who]]
