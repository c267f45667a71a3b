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

# People are drawn in batches. Each has this many times the number that is expected to complete the cohort ...
_BATCH_MARGIN = 1.1
# ... and so many more ...
_BATCH_EXTRA = 20
# ... but no more than this.
_LARGEST_BATCH = 100_000
# The simulator gives up once it has drawn so many people for each who entered ...
_MOST_DRAWN_PER_ENTRANT = 1000
# ... and for each of so many more, so that it does not give up early by chance.
_SPARE_ENTRANTS = 100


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
    rng = np.random.default_rng(random_seed)
    require_count("subjects", subjects, 1)
    source = _SourcePopulation(
        markers=markers,
        causes=causes,
        random_cov=np.atleast_2d(np.asarray(random_cov, dtype=float)),
        end=end,
        entry=entry,
        covariates=covariates,
        breaks=breaks,
    )
    people, latent, truncated = source.enrol(rng, subjects)
    effects = latent.iloc[:, : len(source.random_cov)].to_numpy()
    population = source.as_population(people, effects)

    time_to_dropout = dropout(rng, subjects) if dropout else np.inf
    censoring = np.minimum(people["entry"].to_numpy() + time_to_dropout, end)
    follow_up = follow(rng, population, causes, first=latent, censoring=censoring)
    table = pd.DataFrame({"entry": people["entry"], **follow_up.outcomes})
    table = table.join(people.drop(columns="entry")).reset_index()
    latent = latent.assign(**follow_up.onsets)
    visits = _visits(rng, population, table["exit"].to_numpy())

    if sampling is not None:
        chance = np.broadcast_to(np.asarray(sampling(table), dtype=float), subjects)
        is_kept = rng.random(subjects) < chance
        table = table[is_kept].assign(weight=1 / chance[is_kept])
        latent = latent[is_kept]
        visits = visits[is_kept[visits["id"]]]
    if follow_up.rows is not None:
        table = follow_up.rows.merge(table.drop(columns=["event", "outcome"]), on="id")
    return Simulation(
        visits=visits.reset_index(drop=True),
        subjects=table.reset_index(drop=True),
        latent=latent,
        truncated=truncated,
        truth=_constant_parameters(markers),
    )


@dataclass(frozen=True)
class _SourcePopulation:
    """The population from which a cohort is enrolled. Its fields are arguments of `simulate`."""

    markers: Mapping[str, Marker]
    causes: Mapping[str, Cause]
    random_cov: Array
    end: float
    entry: Sampler | None
    covariates: Callable[[np.random.Generator, int], Columns] | None
    breaks: Sequence[str | float]

    def enrol(self, rng: np.random.Generator, subjects: int) -> tuple[pd.DataFrame, pd.DataFrame, float]:
        """Draw people until enough have entered.

        Give the two tables of `draw` for those, and the share of all who had their first event before entry.
        """
        people_batches = []
        latent_batches = []
        drawn = 0
        entered = 0
        while entered < subjects:
            if drawn > _MOST_DRAWN_PER_ENTRANT * (entered + _SPARE_ENTRANTS):
                raise ValueError(
                    "Hardly anyone is free of the event at entry, before `end`. Lower the hazard or the entry times."
                )
            with_margin = _BATCH_MARGIN * (subjects - entered) * (drawn + 1) / (entered + 1)
            count = int(min(with_margin + _BATCH_EXTRA, _LARGEST_BATCH))
            people, latent = self.draw(rng, count)
            people_batches.append(people)
            latent_batches.append(latent)
            drawn += count
            entered += int(self.enters(people, latent).sum())

        people = pd.concat(people_batches, ignore_index=True)
        latent = pd.concat(latent_batches, ignore_index=True)
        truncated = float(np.mean(latent["event_time"] <= people["entry"]))
        enrolled = np.flatnonzero(self.enters(people, latent))[:subjects]
        people = people.iloc[enrolled].reset_index(drop=True).rename_axis("id")
        latent = latent.iloc[enrolled].reset_index(drop=True).rename_axis("id")
        return people, latent, truncated

    def draw(self, rng: np.random.Generator, count: int) -> tuple[pd.DataFrame, pd.DataFrame]:
        """So many people: their entry times and covariates, and then their random effects and first events."""
        entry = self.entry(rng, count) if self.entry else np.zeros(count)
        covariates = self.covariates(rng, count) if self.covariates else {}
        people = pd.DataFrame({"entry": entry, **covariates})
        effects = rng.multivariate_normal(np.zeros(len(self.random_cov)), self.random_cov, count, check_valid="raise")
        first = first_events(rng, self.as_population(people, effects), self.causes, self.end)
        latent = pd.DataFrame(effects).add_prefix("b").assign(**first)
        return people, latent

    def enters(self, people: pd.DataFrame, latent: pd.DataFrame) -> Array:
        """Whether each person reaches their entry time before their first event and the end of the study."""
        return ((latent["event_time"] > people["entry"]) & (people["entry"] < self.end)).to_numpy()

    def as_population(self, people: pd.DataFrame, effects: Array) -> Population:
        """Some people as the arrays that trajectories and hazards read."""
        columns = {name: values.to_numpy() for name, values in people.items()}
        break_times = []
        for time_or_column in self.breaks:
            if isinstance(time_or_column, str):
                break_times.append(columns[time_or_column])
            else:
                break_times.append(np.full(len(people), time_or_column))
        breaks = np.reshape(break_times, (len(self.breaks), len(people))).T
        return Population(self.markers, columns, effects, breaks)


def _visits(rng: np.random.Generator, population: Population, exit: Array) -> pd.DataFrame:
    """Draw all measurements. Markers with the same schedule share their visits."""
    tables: dict[Schedule, pd.DataFrame] = {}
    for name, marker in population.markers.items():
        if marker.visits not in tables:
            tables[marker.visits] = schedule(rng, marker.visits, population.columns["entry"], exit)
        table = tables[marker.visits]
        m, parameters = population.value(name, table["id"].to_numpy(), table["time"].to_numpy())
        table[name] = as_family(marker.family).random(rng, m, **parameters)
    joined = pd.concat(tables.values(), ignore_index=True)
    return joined if len(tables) == 1 else joined.sort_values(["id", "time"])


def _constant_parameters(markers: Mapping[str, Marker]) -> pd.Series:
    """Those of the families' parameters that are single numbers, with the labels of a fit's."""
    truth = {}
    for name, marker in markers.items():
        for parameter, value in marker.parameters.items():
            if not callable(value) and np.ndim(value) == 0:
                truth[f"{name}_{parameter}"] = value
    return pd.Series(truth, dtype=float)
