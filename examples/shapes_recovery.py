"""How often curved trajectories converge from the default start, and how often the association's interval covers.

    python examples/shapes_recovery.py [--samples N] [--jobs N]

It prints the figures in docs/simulations.md. Subjects enter late, so the likelihood is the conditional one.
"""

import argparse
import warnings
from typing import NamedTuple

import joblib
import numpy as np
import pandas as pd

import ltrc_pp as lp

ASSOCIATION = 0.5


class Design(NamedTuple):
    longitudinal: list
    marker: lp.datasets.Marker
    sds: list
    rate: float
    end: float


def turning(t, b, x):
    """A slope of 0.05 that rises by 0.5 at an onset of 5 ± 1.5."""
    return b[0] + 0.05 * t + 0.5 * 0.5 * np.logaddexp(0, (t - 5 - b[1]) / 0.5)


def regrowing(t, b, x):
    return b[0] + np.log(np.exp(-t * np.exp(0.5 + b[1])) + np.expm1(t * np.exp(-1 + b[2])))


DESIGNS = {
    "Change point": Design(
        ["y ~ time + change_point(time, width=0.5) + (1 | id)", "onset(y) ~ 1 + (1 | id)"],
        lp.datasets.Marker(turning, 1, parameters={"sigma": 0.3}),
        [0.7, 1.5],
        0.04,
        10,
    ),
    "Regrowth": Design(
        ["y ~ regrowth(time) + (1 | id)", "shrink(y) ~ 1 + (1 | id)", "growth(y) ~ 1 + (1 | id)"],
        lp.datasets.Marker(regrowing, 0.25, parameters={"sigma": 0.15}),
        [0.6, 0.5, 0.5],
        0.25,
        3,
    ),
}


def simulate(design, subjects, seed):
    return lp.datasets.simulate(
        subjects,
        markers={"y": design.marker},
        causes={"hazard": lp.datasets.Cause(lambda t, m, x: ASSOCIATION * m.value("y"), design.rate)},
        random_cov=np.diag(np.square(design.sds)),
        entry=lambda rng, n: np.maximum(rng.uniform(-0.1, 0.3, n), 0) * design.end,
        end=design.end,
        random_seed=seed,
    )


def model(design, cohort, **more):
    hazard = "Surv(entry, exit, event) ~ value(y)"
    return lp.JointModel(design.longitudinal, hazard, cohort.visits, cohort.subjects, time="time", **more)


def analyze(name, seed):
    warnings.simplefilter("ignore", lp.DataWarning)
    warnings.simplefilter("ignore", lp.ConvergenceWarning)
    fit = model(DESIGNS[name], simulate(DESIGNS[name], 200, seed), likelihood="conditional").fit(progressbar=False)
    return {**fit.summary().loc["hazard_coef[value(y)]"], "converged": fit.converged}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=100)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    print("| Curve | Converged | Mean estimate | SD | Mean standard error | Coverage |\n" + "|---" * 6 + "|")
    for name in DESIGNS:
        tasks = (joblib.delayed(analyze)(name, seed) for seed in range(options.samples))
        table = pd.DataFrame(joblib.Parallel(options.jobs)(tasks))
        numbers = [table["estimate"].mean(), table["estimate"].std(), table["std_error"].mean()]
        covered = np.mean((table["lower"] <= ASSOCIATION) & (table["upper"] >= ASSOCIATION))
        figures = " | ".join(f"{each:.3f}" for each in numbers)
        print(f"| {name} | {table['converged'].sum()} of {len(table)} | {figures} | {covered:.0%} |", flush=True)


if __name__ == "__main__":
    main()
