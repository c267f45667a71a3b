"""Simulation-based calibration of the sampler (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018).

    python examples/calibration.py [--samples N] [--jobs N]

Parameters are drawn from their priors, and a cohort from them. If `sample` is right, the truth's rank among the
posterior draws is uniform. It prints the table in docs/simulations.md.

The priors are the default ones. Since those are scaled to the data, they are taken from a pilot cohort, and then held.
"""

import argparse
from contextlib import suppress

import joblib
import numpy as np
import pandas as pd
from scipy import special, stats

import ltrc_pp as lp

PILOT = {
    "hazard_coef[value(y)]": 1.0,
    "y_coef[Intercept]": 2.0,
    "y_coef[time]": 0.2,
    "y_sigma": 0.7,
    "random_sd[y: Intercept]": 1.0,
    "hazard_baseline[Intercept]": -3.3,
    "hazard_baseline[log(time)]": 0.4,
}
# The way in which subjects are drawn, and the likelihood that is sampled. The last is wrong on purpose.
STUDIES = [("modified", "modified"), ("conditional", "conditional"), ("conditional", "modified")]
END = 4.0
SUBJECTS = 60
KEPT = 99
THINNING = 8
# A cohort is analysed if it has so many events, and so many subjects without one. A rule that reads the data alone
# leaves the ranks uniform.
FEWEST = 5
EDGES = np.linspace(0, END, 4001)
STANDARD_EFFECTS = np.linspace(-12, 12, 24_001)


def simulate(truth, enrolment, rng):
    """Tables, by plain NumPy. The modified likelihood's subjects have no hazard before they enter."""
    alpha, level, slope, sigma, sd, intercept, power = (truth[label] for label in PILOT)
    middles = (EDGES[1:] + EDGES[:-1]) / 2
    baseline = middles**power * np.diff(EDGES)
    if power > -1:  # exactly, since the hazard may be infinite at the origin
        baseline = np.diff(EDGES ** (1 + power)) / (1 + power)
    by_step = np.exp(intercept + alpha * (level + slope * middles)) * baseline

    visits = []
    subjects = []
    for subject in range(SUBJECTS):
        first_step = rng.integers(1, len(EDGES) // 2)
        log_chances = stats.norm.logpdf(STANDARD_EFFECTS)
        if enrolment == "conditional":
            log_chances -= by_step[:first_step].sum() * np.exp(alpha * sd * STANDARD_EFFECTS)
        effect = sd * rng.choice(STANDARD_EFFECTS, p=special.softmax(log_chances))
        since_entry = np.append(0, np.cumsum(by_step[first_step:])) * np.exp(alpha * effect)
        entry = EDGES[first_step]
        exit = np.interp(rng.exponential(), since_entry, EDGES[first_step:])
        subjects.append((subject, entry, exit, exit < END))
        for time in np.arange(entry, exit, 0.7):
            visits.append((subject, time, rng.normal(level + effect + slope * time, sigma)))
    return {
        "visits": pd.DataFrame(visits, columns=["id", "time", "y"]),
        "subjects": pd.DataFrame(subjects, columns=["id", "entry", "exit", "event"]),
    }


def model_of(tables, likelihood):
    return lp.JointModel(
        "y ~ time + (1 | id)",
        "Surv(entry, exit, event) ~ value(y)",
        **tables,
        time="time",
        baseline="weibull",
        likelihood=likelihood,
    )


def ranks(seed, enrolment, likelihood):
    """For each parameter, how many of the posterior draws lie below the truth."""
    pilot = model_of(simulate(PILOT, enrolment, np.random.default_rng(0)), enrolment)
    rng = np.random.default_rng([seed, 1])
    while True:
        truth = pilot.simulate(random_seed=rng.integers(2**30), progressbar=False).parameters.iloc[0]
        tables = simulate(truth, enrolment, rng)
        subjects = tables["subjects"]
        has_follow_up = (subjects["exit"] - subjects["entry"]).min() > 1e-6
        if has_follow_up and FEWEST <= subjects["event"].sum() <= SUBJECTS - FEWEST:
            with suppress(lp.DataError):  # as when nobody has a second visit
                model = model_of(tables, likelihood)
                break

    names = list(dict.fromkeys(label.split("[")[0] for label in PILOT))
    settings = {"draws": THINNING * KEPT, "chains": 1, "var_names": names, "progressbar": False}
    posterior = model.sample(pilot.priors, random_seed=seed, **settings)["posterior"]
    draws = np.column_stack([posterior[name].values[0, ::THINNING] for name in names])
    return dict(zip(PILOT, (draws < truth[list(PILOT)].to_numpy()).sum(axis=0)))


def p_values(table):
    """For each parameter, a χ² test that the ranks fall evenly into five bins."""
    return table.apply(lambda column: stats.chisquare(np.bincount(column * 5 // (KEPT + 1), minlength=5)).pvalue)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=300)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    columns = {}
    for study in STUDIES:
        runs = (joblib.delayed(ranks)(seed, *study) for seed in range(options.samples))
        columns["{} data, {} likelihood".format(*study)] = p_values(pd.DataFrame(joblib.Parallel(options.jobs)(runs)))
    print(pd.DataFrame(columns).to_string(float_format="{:.2g}".format))
