"""Simulated cohorts from Su and Wang (2012)."""

from dataclasses import replace
from itertools import combinations
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.datasets.parts import Cause, Marker
from ltrc_pp.datasets.simulation import Simulation, simulate
from ltrc_pp.errors import require_choice


class _PaperCase(NamedTuple):
    slope_variance: float  # Σ22
    error_variance: float  # σ²


_CASES = {
    1: _PaperCase(slope_variance=0.01, error_variance=0.1),
    2: _PaperCase(slope_variance=0.01, error_variance=0.4),
    3: _PaperCase(slope_variance=0.01, error_variance=0.025),
    4: _PaperCase(slope_variance=0.0025, error_variance=0.1),
    5: _PaperCase(slope_variance=0.04, error_variance=0.1),
}

# The paper's estimates in the HIV study: log hazard ratios for one unit of the marker, and for being on therapy.
_HIV_ASSOCIATION = -0.5762
_HIV_THERAPY_EFFECT = -1.2189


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
    if error_variance is None:
        error_variance = _CASES[case].error_variance
    random_cov = np.array([[0.5, -0.001], [-0.001, _CASES[case].slope_variance]])
    intercept = 2.0
    slope = 0.5
    mean_entry = 1 / 5 if design == "matched" else 1.0

    def trajectory(t: Array, b: Array, x: Any) -> Array:
        return intercept + b[0] + (slope + b[1]) * t

    cohort = simulate(
        subjects,
        markers={"y": Marker(trajectory, visits=spacing, parameters={"sigma": np.sqrt(error_variance)})},
        causes={"hazard": Cause(lambda t, m, x: m.value("y"))},
        random_cov=random_cov,
        entry=lambda rng, n: rng.exponential(mean_entry, n),
        dropout=lambda rng, n: rng.exponential(1 / 3, n),
        end=10,
        random_seed=random_seed,
    )
    return _with_true_model(
        cohort,
        hazard_coefs={"value(y)": 1.0},
        marker_coefs={"Intercept": intercept, "time": slope},
        random_cov=random_cov,
    )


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
    treated = "I(time > start_of_therapy)"
    marker_coefs = {"Intercept": 6.5, "time": -0.2, treated: 0.2, "I(time * (time > start_of_therapy))": 0.1}
    random_cov = np.diag([0.25, 0.03, 0.16, 0.01])

    def trajectory(t: Array, b: Array, x: Any) -> Array:
        level, slope, level_change, slope_change = (coef + effect for coef, effect in zip(marker_coefs.values(), b))
        change = np.where(t > x["start_of_therapy"], level_change + slope_change * t, 0.0)
        return level + slope * t + change

    def predictor(t: Array, m: Any, x: Any) -> Array:
        therapy = np.where(t > x["start_of_therapy"], _HIV_THERAPY_EFFECT, 0.0)
        return _HIV_ASSOCIATION * m.value("y") + therapy

    def covariates(rng: np.random.Generator, n: int) -> dict[str, Array]:
        is_ever_treated = rng.random(n) < 0.55
        return {"start_of_therapy": np.where(is_ever_treated, rng.uniform(2, 8, n), np.inf)}

    cohort = simulate(
        subjects,
        markers={"y": Marker(trajectory, visits=0.5, parameters={"sigma": 0.36})},
        causes={"hazard": Cause(predictor, baseline=2.1)},
        random_cov=random_cov,
        entry=lambda rng, n: rng.uniform(0, 2.5, n),
        dropout=lambda rng, n: rng.uniform(1, 11, n),
        covariates=covariates,
        breaks=["start_of_therapy"],
        end=12,
        random_seed=random_seed,
    )
    return _with_true_model(
        cohort,
        hazard_coefs={"value(y)": _HIV_ASSOCIATION, treated: _HIV_THERAPY_EFFECT},
        marker_coefs=marker_coefs,
        random_cov=random_cov,
    )


def _with_true_model(
    cohort: Simulation, hazard_coefs: dict[str, float], marker_coefs: dict[str, float], random_cov: Array
) -> Simulation:
    """Add the true parameters and the true model to a cohort whose marker's every term is both fixed and random."""
    truth = {f"hazard_coef[{term}]": value for term, value in hazard_coefs.items()}
    truth |= {f"y_coef[{term}]": value for term, value in marker_coefs.items()}
    truth |= cohort.truth.to_dict()
    effects = [f"y: {term}" for term in marker_coefs]
    sd = np.sqrt(np.diag(random_cov))
    truth |= {f"random_sd[{effect}]": value for effect, value in zip(effects, sd)}
    for row, column in combinations(range(len(effects)), 2):
        correlation = random_cov[row, column] / (sd[row] * sd[column])
        truth[f"random_corr[{effects[row]}, {effects[column]}]"] = correlation

    terms = " + ".join(term for term in marker_coefs if term != "Intercept")
    model = {
        "longitudinal": f"y ~ {terms} + (1 + {terms} | id)",
        "survival": f"Surv(entry, exit, event) ~ {' + '.join(hazard_coefs)}",
        "visits": cohort.visits,
        "subjects": cohort.subjects,
        "time": "time",
    }
    return replace(cohort, truth=pd.Series(truth, name="truth"), model=model)
