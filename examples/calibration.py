"""Simulation-based calibration of the sampler (Talts, Betancourt, Simpson, Vehtari and Gelman, 2018).

    python examples/calibration.py [--samples N] [--jobs N]

Parameters are drawn from their priors, and a cohort from them. If `sample` is right, the truth's rank among the
posterior draws is uniform. It prints the table in docs/simulations.md.
"""

import argparse

import joblib
import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats

import ltrc_pp as lp

# Each prior is normal, or for an SD log-normal, with this location and scale.
PRIORS = {
    "hazard_coef": ([1.0], [0.3]),
    "y_coef": ([0.0, 0.2], [0.3, 0.1]),
    "y_sigma": (-0.3, 0.2),
    "random_sd": ([0.0], [0.2]),
    "hazard_baseline": ([-1.3, 0.4], [0.3, 0.15]),
}
POSITIVE = ("y_sigma", "random_sd")
# The way in which subjects are drawn, and the likelihood that is sampled. The last is wrong on purpose.
STUDIES = [("modified", "modified"), ("conditional", "conditional"), ("conditional", "modified")]
END, KEPT = 4.0, 99


def simulate(truth, enrolment, rng, subjects=60):
    """Tables, by plain NumPy. The modified likelihood's subjects have no hazard before they enter."""
    (alpha,), (level, slope), sigma, (sd,), (a, b) = truth.values()
    edges, visits, rows = np.linspace(0, END, 4001), [], []
    middles = (edges[1:] + edges[:-1]) / 2
    total = np.append(0, np.cumsum(np.exp(a + alpha * (level + slope * middles)) * middles**b * np.diff(edges)))
    for subject, entry in enumerate(rng.uniform(0, 2, subjects)):
        before, effect = np.interp(entry, edges, total), rng.normal(0, sd)
        while enrolment == "conditional" and rng.exponential() < before * np.exp(alpha * effect):
            effect = rng.normal(0, sd)
        exit = np.interp(before + rng.exponential() * np.exp(-alpha * effect), total, edges)
        rows.append((subject, entry, exit, exit < END))
        visits += [(subject, t, rng.normal(level + effect + slope * t, sigma)) for t in np.arange(entry, exit, 0.7)]
    return pd.DataFrame(visits, columns=["id", "time", "y"]), pd.DataFrame(
        rows, columns=["id", "entry", "exit", "event"]
    )


def ranks(seed, enrolment, likelihood):
    rng = np.random.default_rng(seed)
    truth = {name: (rng.lognormal if name in POSITIVE else rng.normal)(*own) for name, own in PRIORS.items()}
    model = lp.JointModel(
        "y ~ time + (1 | id)",
        "Surv(entry, exit, event) ~ value(y)",
        *simulate(truth, enrolment, rng),
        time="time",
        baseline="weibull",
        likelihood=likelihood,
    )
    priors = {name: (pm.LogNormal if name in POSITIVE else pm.Normal).dist(*own) for name, own in PRIORS.items()}
    idata = model.sample(priors, draws=8 * KEPT, chains=1, var_names=list(PRIORS), random_seed=seed, progressbar=False)
    found = {}
    for name, values in truth.items():
        draws = idata["posterior"][name]
        labels = [f"{name}[{term}]" for term in draws[draws.dims[2]].values] if draws.ndim > 2 else [name]
        found |= dict(zip(labels, np.atleast_1d((draws.values[0, ::8] < values).sum(axis=0))))
    return found


def p_values(table):
    """For each parameter, a χ² test that the ranks fall evenly into five bins."""
    return table.apply(lambda own: stats.chisquare(np.bincount(own * 5 // (KEPT + 1), minlength=5)).pvalue)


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
