"""Simulated cohorts from Su and Wang (2012)."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.datasets.parts import Cause, Marker
from ltrc_pp.datasets.simulation import Simulation, simulate
from ltrc_pp.errors import require_choice

_CASES = {1: (0.01, 0.1), 2: (0.01, 0.4), 3: (0.01, 0.025), 4: (0.0025, 0.1), 5: (0.04, 0.1)}  # Σ22 and σ²


def simulate_paper(
    case: int = 1,
    subjects: int = 200,
    *,
    design: Literal["matched", "printed"] = "matched",
    spacing: float = 0.005,
    error_variance: float | None = None,
    random_seed: int | np.random.Generator | None = None,
) -> Simulation:
    """Simulate one of the paper's five cases: a straight-line marker with α = 1 and a baseline hazard of 1.

    Parameters
    ----------
    case : {1, 2, 3, 4, 5}
        Sets the slope's variance and the error's: (0.01, 0.1), (0.01, 0.4), (0.01, 0.025), (0.0025, 0.1), (0.04, 0.1).
    subjects : int
        How many to enrol.
    design : {"matched", "printed"}
        Entry times are exponential: with rate 5, which reproduces the paper's tables, or with rate 1, as it states.
        Drop-out follows entry at rate 3 in both.
    spacing : float
        The time between visits, which the paper does not give.
    error_variance : float, optional
        σ², in place of the case's own.
    random_seed : int or Generator, optional

    Returns
    -------
    Simulation
    """
    require_choice("design", design, ("matched", "printed"))
    if case not in _CASES:
        raise ValueError(f"`case` must be 1, 2, 3, 4 or 5, not {case!r}.")
    cov = np.array([[0.5, -0.001], [-0.001, _CASES[case][0]]])
    sigma = np.sqrt(_CASES[case][1] if error_variance is None else error_variance)
    cohort = simulate(
        subjects,
        markers={"y": Marker(lambda t, b, x: 2 + b[0] + (0.5 + b[1]) * t, spacing, parameters={"sigma": sigma})},
        causes={"hazard": Cause(lambda t, m, x: m.value("y"))},
        random_cov=cov,
        entry=lambda rng, n: rng.exponential(0.2 if design == "matched" else 1.0, n),
        dropout=lambda rng, n: rng.exponential(1 / 3, n),
        end=10,
        random_seed=random_seed,
    )
    return _described(cohort, {"value(y)": 1.0}, {"Intercept": 2.0, "time": 0.5}, cov)


def simulate_hiv(subjects: int = 448, *, random_seed: int | np.random.Generator | None = None) -> Simulation:
    """Simulate a cohort in the shape of the paper's HIV study, whose data are not public.

    Time is in years since infection, and `y` is like a log CD4 count. Its level and slope change at `start_of_therapy`,
    which is infinite for the untreated. The hazard's coefficients are the paper's estimates; all else is invented.

    Parameters
    ----------
    subjects : int
        How many to enrol.
    random_seed : int or Generator, optional

    Returns
    -------
    Simulation
    """
    coefs, cov = [6.5, -0.2, 0.2, 0.1], np.diag([0.25, 0.03, 0.16, 0.01])

    def trajectory(t: Array, b: Array, x: Any) -> Array:
        level, slope, rise, turn = (coef + own for coef, own in zip(coefs, b))
        return level + slope * t + (t > x["start_of_therapy"]) * (rise + turn * t)

    cohort = simulate(
        subjects,
        markers={"y": Marker(trajectory, 0.5, parameters={"sigma": 0.36})},
        causes={"hazard": Cause(lambda t, m, x: -0.5762 * m.value("y") - 1.2189 * (t > x["start_of_therapy"]), 2.1)},
        random_cov=cov,
        entry=lambda rng, n: rng.uniform(0, 2.5, n),
        dropout=lambda rng, n: rng.uniform(1, 11, n),
        covariates=lambda rng, n: {"start_of_therapy": np.where(rng.random(n) < 0.55, rng.uniform(2, 8, n), np.inf)},
        breaks=["start_of_therapy"],
        end=12,
        random_seed=random_seed,
    )
    treated = "I(time > start_of_therapy)"
    terms = ["Intercept", "time", treated, "I(time * (time > start_of_therapy))"]
    return _described(cohort, {"value(y)": -0.5762, treated: -1.2189}, dict(zip(terms, coefs)), cov)


def _described(cohort: Simulation, hazard: dict[str, float], coefs: dict[str, float], cov: Array) -> Simulation:
    """Add the true parameters and the true model to a cohort whose every term is both fixed and random."""
    effects, sd = [f"y: {term}" for term in coefs], np.sqrt(np.diag(cov))
    truth = {f"hazard_coef[{term}]": value for term, value in hazard.items()}
    truth |= {f"y_coef[{term}]": value for term, value in coefs.items()} | cohort.truth.to_dict()
    truth |= {f"random_sd[{effect}]": value for effect, value in zip(effects, sd)}
    for row, column in zip(*np.triu_indices(len(sd), 1)):
        truth[f"random_corr[{effects[row]}, {effects[column]}]"] = cov[row, column] / (sd[row] * sd[column])
    terms = " + ".join(list(coefs)[1:])
    model = {
        "longitudinal": f"y ~ {terms} + (1 + {terms} | id)",
        "survival": f"Surv(entry, exit, event) ~ {' + '.join(hazard)}",
        "visits": cohort.visits,
        "subjects": cohort.subjects,
        "time": "time",
    }
    return replace(cohort, truth=pd.Series(truth, name="truth"), model=model)
