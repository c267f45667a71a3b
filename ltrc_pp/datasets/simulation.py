"""A simulator of left-truncated joint data. It shares no formulas or sums with the estimator, and so can test it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ltrc_pp.arrays import Array
from ltrc_pp.datasets.lives import first_events, follow
from ltrc_pp.datasets.parts import Cause, Columns, Marker, Population, Sampler, Schedule, schedule
from ltrc_pp.errors import require_count
from ltrc_pp.models.families import as_family


@dataclass(frozen=True)
class Simulation:
    """A simulated cohort.

    Attributes
    ----------
    visits : DataFrame
        `id`, `time` and a column per marker, which is missing at the other markers' own visits.
    subjects : DataFrame
        `id`, `entry`, `exit`, `event`, `outcome` (the cause's name or "censored"), the covariates, and `weight` if
        the cohort is a sample. A `Recurrent` or a `Transition` makes these start-stop rows, with `start`, `stop`, any
        `state` and `to`, a 0/1 column for each other cause and `<name>_at_risk` for any pauses, in place of `event` and
        `outcome`. An `Interval` adds `<name>_last_free` and `<name>_first_seen`.
    latent : DataFrame
        By id, what a study never sees: the random effects `b0`, `b1`, …, the first `event_time` and its `cause`,
        and each illness's `<name>_onset`.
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

    With event histories, those are enrolled who have had no event but recurrent ones.

    Parameters
    ----------
    subjects : int
        How many to enrol.
    markers, causes : dict
        The `Marker` and `Cause` objects, by name. A cause may also be a `Recurrent`, a `Transition` or an `Interval`.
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
        first = first_events(rng, _population(markers, people, effects, breaks), causes, end)
        batches.append((people, pd.DataFrame(effects).add_prefix("b").assign(**first)))
        tried, enrolled = tried + count, enrolled + int(_enters(*batches[-1], end).sum())
    table, latent = (pd.concat(frames, ignore_index=True) for frames in zip(*batches))
    truncated = float(np.mean(latent["event_time"] <= table["entry"]))
    kept = np.flatnonzero(_enters(table, latent, end))[:subjects]
    table, latent = (frame.iloc[kept].reset_index(drop=True).rename_axis("id") for frame in (table, latent))
    population = _population(markers, table, latent.iloc[:, : len(cov)].to_numpy(), breaks)
    censoring = np.minimum(table["entry"].to_numpy() + (dropout(rng, subjects) if dropout else np.inf), end)
    outcome, rows, onsets = follow(rng, population, causes, latent, censoring)
    table = pd.DataFrame({"entry": table["entry"], **outcome}).join(table.drop(columns="entry")).reset_index()
    visits, latent = _visits(rng, population, table["exit"].to_numpy()), latent.assign(**onsets)
    if sampling is not None:
        chance = np.broadcast_to(np.asarray(sampling(table), dtype=float), subjects)
        chosen = rng.random(subjects) < chance
        table, latent, visits = (
            table[chosen].assign(weight=1 / chance[chosen]),
            latent[chosen],
            visits[chosen[visits["id"]]],
        )
    if rows is not None:
        table = rows.merge(table.drop(columns=["event", "outcome"]), on="id")
    truth = {f"{name}_{key}": value for name, marker in markers.items() for key, value in marker.parameters.items()}
    truth = {label: value for label, value in truth.items() if not callable(value) and not np.ndim(value)}
    return Simulation(
        visits.reset_index(drop=True), table.reset_index(drop=True), latent, truncated, pd.Series(truth, dtype=float)
    )


def _enters(people: pd.DataFrame, latent: pd.DataFrame, end: float) -> Array:
    return ((latent["event_time"] > people["entry"]) & (people["entry"] < end)).to_numpy()


def _population(
    markers: Mapping[str, Marker], people: pd.DataFrame, effects: Array, breaks: Sequence[str | float]
) -> Population:
    columns = {name: values.to_numpy() for name, values in people.items()}
    jumps = [columns[each] if isinstance(each, str) else np.full(len(people), each) for each in breaks]
    return Population(markers, columns, effects, np.reshape(jumps, (len(breaks), len(people))).T)


def _visits(rng: np.random.Generator, population: Population, exit: Array) -> pd.DataFrame:
    tables: dict[Schedule, pd.DataFrame] = {}
    for name, marker in population.markers.items():
        if marker.visits not in tables:
            tables[marker.visits] = schedule(rng, marker.visits, population.columns["entry"], exit)
        table = tables[marker.visits]
        m, parameters = population.value(name, table["id"].to_numpy(), table["time"].to_numpy())
        table[name] = as_family(marker.family).random(rng, m, **parameters)
    joined = pd.concat(tables.values(), ignore_index=True)
    return joined if len(tables) == 1 else joined.sort_values(["id", "time"])
