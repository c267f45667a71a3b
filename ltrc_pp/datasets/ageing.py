"""A simulated cohort of the elderly, whose frailty is seen only at examinations."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.datasets.simulation import Simulation
from ltrc_pp.errors import require_count
from ltrc_pp.formulas.panel import States

_STATES = ("robust", "frail", "dead")
_ROBUST, _FRAIL, _DEAD = range(len(_STATES))

_FIRST_AGE = 65  # at which everyone is robust
_OLDEST_ENTRY = 100
_OLDEST = 120  # at which lives are no longer followed, as all studies have ended
_YEARS = f"I(age - {_FIRST_AGE})"

# Grip strength in kg is a straight line, with a level and a slope of each person's own.
_GRIP_AT_FIRST_AGE = 27.0
_GRIP_SLOPE = -0.4
_GRIP_OF_MEN = 12.0
_LEVEL_SD = 5.0
_EFFECT_CORRELATION = -0.2
_ERROR_SD = 2.5

_FOLLOW_UP = (8.0, 12.0)  # the least and the most years from entry to the end of the study
_GAPS = (1.7, 2.3)  # and between examinations
_MISSED = 0.15  # the share of the examinations after the first


class _Move(NamedTuple):
    """A move whose log hazard is intercept + growth·(age − 65) + grip·(the true grip) + male·(1 for men)."""

    source: int
    target: int
    intercept: float
    growth: float
    grip: float
    male: float


_MOVES = {
    "onset": _Move(_ROBUST, _FRAIL, intercept=-0.8, growth=0.04, grip=-0.08, male=0.6),
    "recovery": _Move(_FRAIL, _ROBUST, intercept=-2.4, growth=-0.03, grip=0.04, male=-0.4),
    "robust_death": _Move(_ROBUST, _DEAD, intercept=-3.9, growth=0.07, grip=-0.03, male=0.7),
    "frail_death": _Move(_FRAIL, _DEAD, intercept=-2.5, growth=0.06, grip=-0.03, male=0.7),
}


def simulate_ageing(
    subjects: int = 1000,
    *,
    entry: tuple[float, float] = (65, 85),
    misread: float = 0.0,
    slope_sd: float = 0.2,
    random_seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate a cohort of the elderly who become frail, recover and die, at rates that depend on their grip strength.

    Everyone is "robust" at 65. Those who are alive at their age of entry are enrolled, whether robust or "frail", and
    are followed for 8 to 12 years. They are examined about every two years, but miss 15% of the examinations. A death
    has its exact age, and all others are recorded as "alive" at the end. The hazards are Gompertz's. All is invented.

    Parameters
    ----------
    subjects : int
        How many to enrol.
    entry : pair of float
        The youngest and the oldest age at which people are invited, between 65 and 100.
    misread : float
        The chance that an examination after the first takes the robust for frail, or the frail for robust. With
        examinations so far apart, a fit can hardly tell that from onset and recovery unless the cohort is large.
    slope_sd : float
        How much people differ in the yearly change of their grip, in kg. With 0 the true model has one random effect.
    random_seed : int or Generator, optional

    Returns
    -------
    Simulation
        `visits` has `id`, `age`, `state` and `grip`, and `subjects` has `id`, `entry`, `exit` and `male`. `latent` has
        the random effects and the `age_at_death`, which is infinite if over 120. The `truth` of grip's parameters is
        that of the population at 65, of whom the later entrants are the stronger.

    Examples
    --------
    >>> cohort = simulate_ageing(100, random_seed=1)
    >>> sorted(cohort.visits["state"].unique())
    ['alive', 'dead', 'frail', 'robust']
    """
    require_count("subjects", subjects, 1)
    if np.shape(entry) != (2,) or not _FIRST_AGE <= entry[0] <= entry[1] <= _OLDEST_ENTRY:
        raise ValueError(f"`entry` is a first and a last age from {_FIRST_AGE} to {_OLDEST_ENTRY}, not {entry!r}.")
    if not 0 <= misread < 0.5:
        raise ValueError(f"`misread` is a chance from 0 to under 0.5, not {misread!r}.")
    if not 0 <= slope_sd <= 1:
        raise ValueError(f"`slope_sd` is from 0 to 1 kg a year, not {slope_sd!r}.")
    rng = np.random.default_rng(random_seed)
    people, stays, truncated = _enrol(rng, subjects, entry, slope_sd)
    end_of_study = people["entry"] + rng.uniform(*_FOLLOW_UP, subjects)
    people["exit"] = np.minimum(people["age_at_death"], end_of_study)

    last_state = np.where(people["age_at_death"] <= end_of_study, "dead", "alive")
    last_records = pd.DataFrame({"id": people.index, "age": people["exit"], "state": last_state})
    visits = pd.concat([_examinations(rng, people, stays, misread), last_records])
    visits = visits.sort_values(["id", "age"], ignore_index=True)
    table = people[["entry", "exit", "male"]].reset_index()
    return Simulation(
        visits=visits,
        subjects=table,
        latent=people[["b0", "b1", "age_at_death"]],
        truncated=truncated,
        truth=_truth(misread, slope_sd),
        model=_true_model(visits, table, misread, slope_sd),
    )


def _enrol(
    rng: np.random.Generator, subjects: int, entry: tuple[float, float], slope_sd: float
) -> tuple[pd.DataFrame, pd.DataFrame, float]:
    """The first who are alive at their entry, their stays, and the share of all the invited who had died before."""
    people_batches = []
    stay_batches = []
    invited = 0
    entered = 0
    while entered < subjects:
        people = _people(rng, pd.RangeIndex(invited, invited + subjects), entry, slope_sd)
        stays = _stays(rng, people)
        deaths = stays[stays["state"] == _DEAD].set_index("id")["age"]
        people["age_at_death"] = deaths.reindex(people.index, fill_value=np.inf)
        people_batches.append(people[people["age_at_death"] > people["entry"]])
        stay_batches.append(stays)
        invited += subjects
        entered += len(people_batches[-1])

    people = pd.concat(people_batches).head(subjects)
    stays = pd.concat(stay_batches)
    stays["id"] = people.index.get_indexer(pd.Index(stays["id"]))
    return people.reset_index(drop=True).rename_axis("id"), stays[stays["id"] >= 0], 1 - entered / invited


def _people(rng: np.random.Generator, ids: pd.Index, entry: tuple[float, float], slope_sd: float) -> pd.DataFrame:
    """People of 65, with the age at which each will be invited, and the `level` and the `slope` of their grip."""
    correlations = np.array([[1, _EFFECT_CORRELATION], [_EFFECT_CORRELATION, 1]])
    sds = np.array([_LEVEL_SD, slope_sd])
    effects = sds * rng.multivariate_normal(np.zeros(2), correlations, len(ids), method="cholesky")
    people = pd.DataFrame(effects, index=ids, columns=["b0", "b1"])
    people["male"] = rng.integers(2, size=len(ids))
    people["entry"] = rng.uniform(*entry, len(ids))
    people["level"] = _GRIP_AT_FIRST_AGE + _GRIP_OF_MEN * people["male"] + people["b0"]
    people["slope"] = _GRIP_SLOPE + people["b1"]
    return people


def _stays(rng: np.random.Generator, people: pd.DataFrame) -> pd.DataFrame:
    """Follow people from 65 until they die. Each row has an `id`, a `state`, and the `age` at which it was entered."""
    targets = np.array([move.target for move in _MOVES.values()])
    latest = pd.DataFrame({"id": people.index, "age": float(_FIRST_AGE), "state": _ROBUST})
    stays = [latest]
    while len(latest):
        living = people.loc[latest["id"]]
        age = latest["age"].to_numpy()
        waits = np.array(
            [
                np.where(latest["state"] == move.source, _wait(rng, move, living, age), np.inf)
                for move in _MOVES.values()
            ]
        )
        moved = latest.assign(age=age + waits.min(axis=0), state=targets[waits.argmin(axis=0)])
        moved = moved[moved["age"] < _OLDEST]
        stays.append(moved)
        latest = moved[moved["state"] != _DEAD]
    return pd.concat(stays)


def _wait(rng: np.random.Generator, move: _Move, people: pd.DataFrame, age: Array) -> Array:
    """The years from an age until a move, were there no other.

    Each person's hazard is h·exp(g·w) after w years, so the wait solves h·(exp(g·w) − 1) / g = E for a unit
    exponential E. A hazard that falls may never get there.
    """
    growth = move.growth + move.grip * people["slope"].to_numpy()
    at_first_age = (move.intercept + move.grip * people["level"] + move.male * people["male"]).to_numpy()
    hazard = np.exp(at_first_age + growth * (age - _FIRST_AGE))
    rise = growth * rng.exponential(size=len(age)) / hazard
    is_reached = rise > -1
    waits = np.full(len(age), np.inf)
    waits[is_reached] = np.log1p(rise[is_reached]) / growth[is_reached]
    return waits


def _examinations(rng: np.random.Generator, people: pd.DataFrame, stays: pd.DataFrame, misread: float) -> pd.DataFrame:
    """The state and the grip that are recorded at each examination."""
    most = int(_FOLLOW_UP[1] / _GAPS[0]) + 1
    gaps = rng.uniform(*_GAPS, (len(people), most))
    gaps[:, 0] = people["entry"]
    ages = gaps.cumsum(axis=1)
    attends = rng.random(ages.shape) >= _MISSED
    attends[:, 0] = True
    who, number = np.nonzero(attends & (ages < people[["exit"]].to_numpy()))
    rows = pd.DataFrame({"id": who, "age": ages[who, number], "is_first": number == 0})
    rows = pd.merge_asof(rows.sort_values("age"), stays.sort_values("age"), on="age", by="id")

    is_frail = rows["state"] == _FRAIL
    is_misread = ~rows["is_first"] & (rng.random(len(rows)) < misread)
    examined = people.loc[rows["id"]].reset_index()
    true_grip = examined["level"] + examined["slope"] * (rows["age"] - _FIRST_AGE)
    return rows[["id", "age"]].assign(
        state=np.where(is_frail != is_misread, "frail", "robust"), grip=rng.normal(true_grip, _ERROR_SD)
    )


def _true_model(visits: pd.DataFrame, subjects: pd.DataFrame, misread: float, slope_sd: float) -> dict[str, Any]:
    """The arguments of `JointModel`."""
    mistakes: dict[Any, list[str]] = {"robust": ["frail"], "frail": ["robust"]} if misread else {}
    random_terms = f"1 + {_YEARS}" if slope_sd else "1"
    return {
        "longitudinal": f"grip ~ {_YEARS} + male + ({random_terms} | id)",
        "survival": {
            name: f"Move({_STATES[move.source]!r}, {_STATES[move.target]!r}) ~ value(grip) + male"
            for name, move in _MOVES.items()
        },
        "visits": visits,
        "subjects": subjects,
        "time": "age",
        "origin": _FIRST_AGE,
        "baseline": "gompertz",
        "states": States("state", exact=["dead"], one_of={"alive": ["robust", "frail"]}, misread=mistakes),
    }


def _truth(misread: float, slope_sd: float) -> pd.Series:
    """The parameters, with the labels of a fit's."""
    truth = {}
    for name, move in _MOVES.items():
        truth[f"{name}_coef[value(grip)]"] = move.grip
        truth[f"{name}_coef[male]"] = move.male
    truth["grip_coef[Intercept]"] = _GRIP_AT_FIRST_AGE
    truth[f"grip_coef[{_YEARS}]"] = _GRIP_SLOPE
    truth["grip_coef[male]"] = _GRIP_OF_MEN
    truth["grip_sigma"] = _ERROR_SD
    if misread:
        truth["misread[frail as robust]"] = misread
        truth["misread[robust as frail]"] = misread
    truth["random_sd[grip: Intercept]"] = _LEVEL_SD
    if slope_sd:
        truth[f"random_sd[grip: {_YEARS}]"] = slope_sd
        truth[f"random_corr[grip: Intercept, grip: {_YEARS}]"] = _EFFECT_CORRELATION
    for name, move in _MOVES.items():
        truth[f"{name}_baseline[Intercept]"] = move.intercept
        truth[f"{name}_baseline[time]"] = move.growth
    return pd.Series(truth, name="truth")
