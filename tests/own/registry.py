"""A simulated life table, and patients who die at its rates or of an excess, with no code of the package."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import optimize

import ltrc_pp as lp

BACKGROUND = "background(mortality(age + time, sex, year + time))"
OLDEST = 104
LAST_YEAR = 2024


def population_rate(age, sex, year):
    """Deaths per person-year in the cell of the table that some ages and years are in."""
    age = np.minimum(np.floor(age), OLDEST)
    year = np.minimum(np.floor(year), LAST_YEAR)
    return np.exp(-10 + 0.095 * age + 0.4 * (np.asarray(sex) == "m") - 0.03 * (year - 2000))


def table_rows():
    cells = [range(40, OLDEST + 1), ["f", "m"], range(1995, LAST_YEAR + 1)]
    rows = pd.MultiIndex.from_product(cells, names=["age", "sex", "year"]).to_frame(index=False)
    return rows.assign(mx=population_rate(rows["age"], rows["sex"], rows["year"]))


@cache
def context():
    return {"mortality": lp.LifeTable(table_rows(), rate="mx", by="sex")}


def cell_edges(person, start, stop):
    """The times from `start` to `stop` at which someone has a birthday or sees a new year."""
    changes = np.concatenate([np.arange(130) - person.age, np.arange(1990, 2060) - person.year])
    return np.unique([start, *changes[(changes > start) & (changes < stop)], stop])


def expected_deaths(person, start, stop):
    edges = cell_edges(person, start, stop)
    middles = (edges[1:] + edges[:-1]) / 2
    return np.diff(edges) @ population_rate(person.age + middles, person.sex, person.year + middles)


def patients(count, seed, cured_share=0.0):
    """Half enter late. The excess is Weibull's, with a shape of 1.3 and a coefficient of 0.5 for x."""
    rng = np.random.default_rng(seed)
    subjects = pd.DataFrame(
        {
            "id": np.arange(count),
            "age": rng.uniform(55, 88, count),
            "sex": rng.choice(["f", "m"], count),
            "year": rng.uniform(2000, 2010, count),
            "x": rng.integers(2, size=count),
            "entry": rng.uniform(0, 1, count) * rng.integers(2, size=count),
        }
    )
    of_disease = (rng.exponential(size=count) / (0.2 * np.exp(0.5 * subjects["x"]))) ** (1 / 1.3)
    of_disease[rng.random(count) < cured_share] = np.inf
    of_others = []
    for person in subjects.itertuples():
        edges = cell_edges(person, 0, 20)
        middles = (edges[1:] + edges[:-1]) / 2
        by_cell = np.diff(edges) * population_rate(person.age + middles, person.sex, person.year + middles)
        of_others.append(np.interp(rng.exponential(), np.append(0, np.cumsum(by_cell)), edges))
    life = np.minimum(of_disease, of_others)
    end = rng.uniform(6, 12, count)
    subjects = subjects.assign(exit=np.minimum(life, end), event=life < end)
    return subjects[subjects["exit"] > subjects["entry"]].reset_index(drop=True)


def weibull(time, intercept, slope):
    """The hazard exp(intercept)·t^slope, and its integral from 0."""
    with np.errstate(divide="ignore"):
        return np.exp(intercept) * time**slope, np.exp(intercept) * time ** (1 + slope) / (1 + slope)


def maximized(log_likelihood, start):
    """The maximum by SciPy, with standard errors from second differences."""
    best = optimize.minimize(lambda theta: -log_likelihood(theta), start, method="BFGS", jac="3-point").x
    steps = 1e-3 * np.eye(len(best))

    def second_difference(first, second):
        corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        return sum(a * b * log_likelihood(best + a * first + b * second) for a, b in corners) / 4e-6

    hessian = np.array([[second_difference(first, second) for first in steps] for second in steps])
    return best, np.sqrt(np.diag(np.linalg.inv(-hessian))), log_likelihood(best)


def assert_same_maximum(fit, labels, log_likelihood, start):
    """A fit has the estimates, the errors and the value of a likelihood that is written by hand."""
    best, errors, value = maximized(log_likelihood, start)
    assert fit.converged
    assert sorted(labels) == sorted(fit.params.index)
    np.testing.assert_allclose((fit.params[labels] - best) / errors, 0, atol=0.03)
    np.testing.assert_allclose(fit.standard_errors[labels], errors, rtol=0.01)
    np.testing.assert_allclose(fit.log_likelihood, value, atol=0.02)
