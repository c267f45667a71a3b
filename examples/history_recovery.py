"""Recover known associations from heavily truncated event histories, by the conditional likelihood.

    python examples/history_recovery.py [--samples N] [--jobs N]

It prints the table under "Event histories" in docs/simulations.md.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Interval, Marker, Recurrent, Transition


def hazard(association, more=lambda m: 0):
    return lambda t, m, x: association * m.value("y") + more(m)


def move(source, target, settings=""):
    return f"Transition(start, stop, state == '{source}', to == '{target}'{settings}) ~ value(y)"


# For each kind: the causes that are simulated, the formulas that are fitted, and their true coefficients.
KINDS = {
    "recurrent": (
        {
            "admission": Recurrent(
                hazard(0.5, lambda m: m.effect(2)), 0.6, pause=lambda rng, n: rng.uniform(0, 0.2, n)
            ),
            "death": Cause(hazard(0.8, lambda m: 0.7 * m.effect(2)), lambda t, x: 0.2 + 0.03 * t),
        },
        {
            "admission": "Recurrent(start, stop, admission, at_risk=admission_at_risk) ~ value(y) + (1 || id)",
            "death": "Surv(start, stop, death) ~ value(y) + frailty(admission)",
        },
        {"admission_coef[value(y)]": 0.5, "death_coef[value(y)]": 0.8, "death_coef[frailty(admission)]": 0.7},
    ),
    "transitions": (
        {
            "illness": Transition(hazard(0.8), lambda t, x: 0.12 + 0.03 * t, source="healthy", target="ill"),
            "death": Transition(hazard(0.4), 0.1, source="healthy", target="dead"),
            "late_death": Transition(
                hazard(0.5), lambda t, x: 0.3 * t**-0.2, source="ill", target="dead", clock="reset"
            ),
        },
        {
            "illness": move("healthy", "ill"),
            "death": move("healthy", "dead"),
            "late_death": move("ill", "dead", ", clock='reset'"),
        },
        {"illness_coef[value(y)]": 0.8, "death_coef[value(y)]": 0.4, "late_death_coef[value(y)]": 0.5},
    ),
    "interval": (
        {
            "illness": Interval(hazard(0.8), lambda t, x: 0.13 * t**0.3, visits=1.0),
            "death": Cause(hazard(0.4, lambda m: m.after("illness")), lambda t, x: 0.08 * t**0.3),
        },
        {
            "illness": "Interval(entry, illness_last_free, illness_first_seen) ~ value(y)",
            "death": "Surv(entry, exit, event) ~ value(y) + after(illness)",
        },
        {"illness_coef[value(y)]": 0.8, "death_coef[value(y)]": 0.4, "death_coef[after(illness)]": 1.0},
    ),
}


def simulate(kind, subjects, seed):
    """A cohort, and the arguments of its true model."""
    causes, survival, _ = KINDS[kind]
    cohort = lp.datasets.simulate(
        subjects,
        markers={"y": Marker(lambda t, b, x: b[0] + (0.1 + b[1]) * t, 0.5, parameters={"sigma": 0.4})},
        causes=causes,
        random_cov=np.diag([0.6, 0.01, 0.5]),
        entry=lambda rng, n: np.maximum(rng.uniform(-0.5, 7, n), 0),
        dropout=lambda rng, n: rng.uniform(2, 6, n),
        end=10,
        random_seed=seed,
    )
    model = {"longitudinal": "y ~ time + (1 + time | id)", "survival": survival, "time": "time"}
    model |= {"baseline": "weibull" if kind == "interval" else "step"}
    return cohort, model | {"visits": cohort.visits, "subjects": cohort.subjects}


def analyze(kind, seed, subjects=500):
    (cohort, model), truth = simulate(kind, subjects, seed), pd.Series(KINDS[kind][2])
    warnings.simplefilter("ignore", lp.ConvergenceWarning)  # such fits are counted
    fit = lp.JointModel(**model, likelihood="conditional").fit(progressbar=False, threads=1)
    table = fit.summary().loc[truth.index].assign(truth=truth, converged=fit.converged, truncated=cohort.truncated)
    covers = (table["lower"] < table["truth"]) & (table["truth"] < table["upper"])
    modified = lp.JointModel(**model, likelihood="modified").fit(progressbar=False)
    return table.assign(kind=kind, covers=covers, modified=modified.params)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    tasks = (joblib.delayed(analyze)(kind, seed) for kind in KINDS for seed in range(options.samples))
    results = pd.concat(joblib.Parallel(options.jobs)(tasks)).rename_axis("parameter")
    print(
        "| Kind | Truncated | Parameter | Truth | Mean (its error) | SD | Mean SE | Coverage | Converged | Modified |"
    )
    print("|---" * 10 + "|")
    for (kind, label), own in results.groupby(["kind", "parameter"], sort=False):
        mean, sd = own.drop(columns="kind").mean(), own["estimate"].std()
        print(
            f"| {kind} | {mean['truncated']:.0%} | `{label}` | {mean['truth']:.1f} | {mean['estimate']:.3f} "
            f"({sd / len(own) ** 0.5:.3f}) | {sd:.3f} | {mean['std_error']:.3f} | {mean['covers']:.1%} "
            f"| {mean['converged']:.1%} | {mean['modified']:.3f} |"
        )
