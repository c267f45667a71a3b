"""Recover a known truth with everything at once: late entry, three markers, two causes and strata.

    python examples/recovery.py [--samples N] [--jobs N]

It prints the table under "Everything at once" in docs/simulations.md.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Marker

SD = np.array([0.7, 0.25, 0.6, 1.2, 0.5])
CORRELATION = np.eye(5)
CORRELATION[[0, 0, 0, 2, 1], [1, 2, 3, 3, 4]] = 0.2, 0.3, 0.3, 0.2, 0.4
CORRELATION = np.maximum(CORRELATION, CORRELATION.T)
TRUTH = {
    "death_coef[value(a)]": 0.8,
    "death_coef[value(c)]": 0.3,
    "death_coef[treated]": -0.5,
    "relapse_coef[value(b)]": -0.6,
    "relapse_coef[treated]": 0.3,
    "a_coef[Intercept]": 0.0,
    "a_coef[time]": 0.3,
    "b_coef[Intercept]": 1.0,
    "b_coef[time]": -0.2,
    "c_coef[Intercept]": -0.5,
    "c_coef[time]": 0.3,
    "a_sigma": 0.4,
    "b_sigma": 0.5,
    "random_sd[a: Intercept]": SD[0],
    "random_sd[a: time]": SD[1],
    "random_sd[b: Intercept]": SD[2],
    "random_sd[c: Intercept]": SD[3],
    "random_sd[c: time]": SD[4],
}


def simulate(subjects, seed):
    return lp.datasets.simulate(
        subjects,
        markers={
            "a": Marker(lambda t, b, x: b[0] + (0.3 + b[1]) * t, 0.4, parameters={"sigma": 0.4}),
            "b": Marker(lambda t, b, x: 1 + b[2] - 0.2 * t, 0.7, parameters={"sigma": 0.5}),
            "c": Marker(lambda t, b, x: -0.5 + b[3] + (0.3 + b[4]) * t, 0.4, "bernoulli"),
        },
        causes={
            "death": Cause(
                lambda t, m, x: 0.8 * m.value("a") + 0.3 * m.value("c") - 0.5 * x["treated"],
                lambda t, x: np.where(x["site"], 0.2, 0.08 * t),
            ),
            "relapse": Cause(
                lambda t, m, x: -0.6 * m.value("b") + 0.3 * x["treated"], lambda t, x: 0.1 + 0.1 * x["site"]
            ),
        },
        random_cov=CORRELATION * np.outer(SD, SD),
        covariates=lambda rng, n: {"treated": rng.integers(2, size=n), "site": rng.integers(2, size=n)},
        entry=lambda rng, n: np.maximum(rng.uniform(-0.5, 2, n), 0),
        dropout=lambda rng, n: rng.exponential(6, n),
        end=5,
        random_seed=seed,
    )


def analyze(seed, subjects=500):
    cohort = simulate(subjects, seed)
    warnings.filterwarnings("ignore", "Left out", lp.DataWarning)  # a marker may be missing at another's visits
    fit = lp.JointModel(
        ["a ~ time + (1 + time | id)", "b ~ time + (1 | id)", "c ~ time + (1 + time | id)"],
        {
            "death": "Surv(entry, exit, outcome == 'death') ~ value(a) + value(c) + treated + strata(site)",
            "relapse": "Surv(entry, exit, outcome == 'relapse') ~ value(b) + treated + strata(site)",
        },
        cohort.visits,
        cohort.subjects,
        time="time",
        family={"c": "bernoulli"},
        likelihood="conditional",
    ).fit(progressbar=False)
    table = fit.summary().loc[list(TRUTH)].assign(truth=pd.Series(TRUTH), converged=fit.converged)
    return table.assign(covers=(table["lower"] < table["truth"]) & (table["truth"] < table["upper"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    results = pd.concat(joblib.Parallel(options.jobs)(joblib.delayed(analyze)(seed) for seed in range(options.samples)))
    print(f"{results['converged'].mean():.0%} converged; {results['covers'].mean():.1%} of all intervals cover\n")
    print("| Parameter | Truth | Mean | SD | Mean SE | Coverage |\n|---|---|---|---|---|---|")
    for label, own in results.groupby(level=0, sort=False):
        figures = own["truth"].mean(), own["estimate"].mean(), own["estimate"].std(), own["std_error"].mean()
        print(f"| `{label}` |", *(f"{figure:.3f} |" for figure in figures), f"{own['covers'].mean():.1%} |")
