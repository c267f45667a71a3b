"""Bias and coverage of the association for a marker that wanders, and for one that is measured in two eyes.

    python examples/within_coverage.py [--samples N] [--jobs N] [NAME ...]

It prints the table in docs/simulations.md. The cohorts are drawn here, with no code of the package.
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd

import ltrc_pp as lp

SUBJECTS = 400
POPULATION = 2 * SUBJECTS  # of whom far more than half live to enter
ASSOCIATION = 0.8
ERROR_SD = 0.3
STEP = 0.01  # of the grid on which paths are drawn, in years
GRID = np.arange(0, 11 + STEP, STEP)


def ornstein_uhlenbeck(rng: np.random.Generator, sd: float, range_: float) -> np.ndarray:
    """Stationary paths (people, times), which are exact at the grid's times."""
    correlation = np.exp(-STEP / range_)
    paths = sd * rng.standard_normal((POPULATION, len(GRID)))
    for step in range(1, len(GRID)):
        paths[:, step] = correlation * paths[:, step - 1] + np.sqrt(1 - correlation**2) * paths[:, step]
    return paths


def subject_lines(rng: np.random.Generator) -> np.ndarray:
    """A common slope, from a level of each person's own: (people, times)."""
    return rng.normal(0, 0.6, (POPULATION, 1)) + 0.1 * GRID


def enrol(rng: np.random.Generator, marker: np.ndarray) -> pd.DataFrame:
    """Follow everyone from time 0 under a hazard that reads `marker`, and keep the first who are alive at entry."""
    male = rng.integers(2, size=POPULATION)
    hazard = 0.04 * np.exp(ASSOCIATION * marker + 0.3 * male[:, None])
    by_step = STEP * (hazard[:, 1:] + hazard[:, :-1]) / 2
    cumulative = np.column_stack([np.zeros(POPULATION), by_step.cumsum(axis=1)])
    amounts = rng.exponential(size=POPULATION)
    death = np.array([np.interp(amount, spent, GRID, right=np.inf) for amount, spent in zip(amounts, cumulative)])
    entry = rng.choice(GRID[GRID <= 2], POPULATION)
    censoring = entry + rng.uniform(5, 9, POPULATION)
    people = pd.DataFrame(
        {
            "id": np.arange(POPULATION),
            "entry": entry,
            "exit": np.minimum(death, censoring),
            "event": death <= censoring,
            "male": male,
        }
    )
    return people[death > entry].head(SUBJECTS)


def visit_schedule(rng: np.random.Generator, subjects: pd.DataFrame) -> pd.DataFrame:
    """A visit at entry and then every 0.3 to 1.3 years, each with its `step` on the grid."""
    gaps = rng.uniform(0.3, 1.3, (len(subjects), 30))
    gaps[:, 0] = subjects["entry"]
    steps = np.round(gaps.cumsum(axis=1) / STEP).astype(int)
    row, visit = np.nonzero(STEP * steps < subjects[["exit"]].to_numpy())
    return pd.DataFrame({"id": subjects["id"].to_numpy()[row], "step": steps[row, visit]})


def measure(rng: np.random.Generator, schedule: pd.DataFrame, marker: np.ndarray) -> pd.DataFrame:
    """The marker at those visits, with error."""
    values = rng.normal(marker[schedule["id"], schedule["step"]], ERROR_SD)
    return pd.DataFrame({"id": schedule["id"], "time": GRID[schedule["step"]], "y": values})


def wandering(rng: np.random.Generator) -> dict[str, Any]:
    """The hazard reads a marker that wanders about each subject's line."""
    marker = subject_lines(rng) + ornstein_uhlenbeck(rng, sd=0.7, range_=2.0)
    subjects = enrol(rng, marker)
    return {
        "longitudinal": "y ~ time + (1 | id) + ou(time)",
        "survival": "Surv(entry, exit, event) ~ value(y) + male",
        "visits": measure(rng, visit_schedule(rng, subjects), marker),
        "subjects": subjects,
    }


def two_eyes(rng: np.random.Generator) -> dict[str, Any]:
    """Each eye has a level of its own about the subject's line, and the hazard reads their mean."""
    line = subject_lines(rng)
    eyes = {eye: line + rng.normal(0, 0.7, (POPULATION, 1)) for eye in ("left", "right")}
    subjects = enrol(rng, (eyes["left"] + eyes["right"]) / 2)
    schedule = visit_schedule(rng, subjects)
    return {
        "longitudinal": "y ~ time + (1 | id/eye)",
        "survival": "Surv(entry, exit, event) ~ value(y, across='mean') + male",
        "visits": pd.concat([measure(rng, schedule, marker).assign(eye=eye) for eye, marker in eyes.items()]),
        "subjects": subjects,
    }


DESIGNS: dict[str, Callable[[np.random.Generator], dict[str, Any]]] = {"Wandering": wandering, "Two eyes": two_eyes}


class Result(NamedTuple):
    """What one sample's fit says of the association."""

    estimate: float
    std_error: float
    covers: bool
    adjusted: bool
    converged: bool
    events: int


def one_sample(name: str, seed: int) -> Result:
    """Draw a cohort, and fit it with the defaults."""
    model = DESIGNS[name](np.random.default_rng(seed))
    with warnings.catch_warnings(action="ignore", category=lp.ConvergenceWarning):  # the table counts those
        fit = lp.JointModel(**model, time="time").fit(progressbar=False, threads=1)
    association = fit.summary().filter(like="hazard_coef[value(y", axis=0).squeeze()
    return Result(
        estimate=association["estimate"],
        std_error=association["std_error"],
        covers=association["lower"] <= ASSOCIATION <= association["upper"],
        adjusted=fit.likelihood == "adjusted",
        converged=fit.converged,
        events=model["subjects"]["event"].sum(),
    )


def main() -> None:
    """Print each design's row as soon as it is ready."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(DESIGNS))
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    print("| Design | Mean events | Bias (its error) | SD | Mean SE | Coverage | Adjusted | Converged |")
    print("|---" * 8 + "|")
    with joblib.Parallel(options.jobs) as run:
        for name in options.names:
            samples = pd.DataFrame(run(joblib.delayed(one_sample)(name, seed) for seed in range(options.samples)))
            mean = samples.mean()
            errors = samples["estimate"] - ASSOCIATION
            print(
                f"| {name} | {mean['events']:.0f} | {errors.mean():.3f} ({errors.sem():.3f}) | {errors.std():.3f} "
                f"| {mean['std_error']:.3f} | {mean['covers']:.1%} | {mean['adjusted']:.0%} "
                f"| {samples['converged'].sum()} of {len(samples)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
