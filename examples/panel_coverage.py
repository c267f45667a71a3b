"""Bias and coverage for states that are seen only at visits, when people enter late and in either of two states.

    python examples/panel_coverage.py [--samples N] [--jobs N]

It prints the table in docs/simulations.md. The cohorts are those of `simulate_ageing`. The true years come from
Kolmogorov's forward equations on a grid of random effects, which share no code with the package.
"""

import argparse
import warnings
from typing import Any

import joblib
import numpy as np
import pandas as pd
from scipy import integrate, stats

import ltrc_pp as lp

SUBJECTS = 400
FIRST_AGE = 65  # at which everyone is robust
ENTRY = (65, 85)
STARTS = (70, 80)  # the ages from which robust years are counted
UNTIL = 90
ASSOCIATIONS = [f"{move}_coef[value(grip)]" for move in ("onset", "recovery", "robust_death", "frail_death")]

# The kinds of people, as arrays (sexes, levels): women and men, with each standardized level of grip.
MALE, LEVEL = np.meshgrid([0, 1], np.linspace(-6, 6, 121), indexing="ij")


def simulate(seed: int) -> lp.datasets.Simulation:
    """A cohort in which grip has one random effect."""
    return lp.datasets.simulate_ageing(SUBJECTS, entry=ENTRY, slope_sd=0, random_seed=seed)


def follow(truth: pd.Series, start: float, stop: float) -> np.ndarray:
    """For each kind who is robust at `start`: the chances of robust and of frail at `stop`, and the years as each."""
    level = (
        truth["grip_coef[Intercept]"] + truth["grip_coef[male]"] * MALE + truth["random_sd[grip: Intercept]"] * LEVEL
    )

    def rate(move: str, age: float) -> np.ndarray:
        years = age - FIRST_AGE
        grip = level + truth["grip_coef[I(age - 65)]"] * years
        baseline = truth[f"{move}_baseline[Intercept]"] + truth[f"{move}_baseline[time]"] * years
        return np.exp(baseline + truth[f"{move}_coef[value(grip)]"] * grip + truth[f"{move}_coef[male]"] * MALE)

    def change(age: float, values: np.ndarray) -> np.ndarray:
        robust, frail, _, _ = values.reshape(4, *MALE.shape)
        net_onset = rate("onset", age) * robust - rate("recovery", age) * frail
        of_robust = -net_onset - rate("robust_death", age) * robust
        of_frail = net_onset - rate("frail_death", age) * frail
        return np.ravel([of_robust, of_frail, robust, frail])

    at_start = np.zeros((4, *MALE.shape))
    at_start[0] = 1
    solution = integrate.solve_ivp(change, (start, stop), at_start.ravel(), rtol=1e-8, atol=1e-10)
    return solution.y[:, -1].reshape(at_start.shape)


def true_years(truth: pd.Series, start: float) -> float:
    """The mean robust years from `start` of those who are robust then, with the sexes as among the enrolled."""
    density = stats.norm.pdf(LEVEL)
    # Ages of entry are uniform, so the chance of being enrolled is in proportion to the years lived between them.
    lived_by_first, lived_by_last = (follow(truth, FIRST_AGE, age)[2:].sum(axis=0) for age in ENTRY)
    enrolled = density * (lived_by_last - lived_by_first)
    robust_at_start = density * follow(truth, FIRST_AGE, start)[0]
    years = follow(truth, start, UNTIL)[2]
    by_sex = np.average(years, axis=1, weights=robust_at_start)
    return np.average(by_sex, weights=enrolled.sum(axis=1))


def one_sample(seed: int) -> pd.DataFrame:
    """Draw a cohort, and fit it with the defaults. There is a row for each association and each start."""
    cohort = simulate(seed)
    with warnings.catch_warnings(action="ignore", category=lp.ConvergenceWarning):  # the report counts those
        fit = lp.JointModel(**cohort.model).fit(progressbar=False, threads=1)
    rows: dict[Any, pd.Series] = {label: fit.summary().loc[label] for label in ASSOCIATIONS}
    for start in STARTS:
        rows[start] = fit.standardize(UNTIL, start=start, measure="time").set_index("state").loc["robust"]
    table = pd.DataFrame(rows).T[["estimate", "std_error", "lower", "upper"]].astype(float)
    enters_frail = cohort.visits.groupby("id")["state"].first() == "frail"
    return table.assign(likelihood=fit.likelihood, converged=fit.converged, enters_frail=enters_frail.mean())


def print_row(name: str, samples: pd.DataFrame, truth: float) -> None:
    """One quantity's row of the table."""
    errors = samples["estimate"] - truth
    covers = (samples["lower"] <= truth) & (truth <= samples["upper"])
    print(
        f"| {name} | {truth:.3f} | {errors.mean():.4f} ({errors.sem():.4f}) | {errors.std():.4f} "
        f"| {samples['std_error'].mean():.4f} | {covers.mean():.1%} |"
    )


def main() -> None:
    """Fit all samples, and print the table."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    run = joblib.Parallel(options.jobs)
    report(pd.concat(run(joblib.delayed(one_sample)(seed) for seed in range(options.samples))))


def report(table: pd.DataFrame) -> None:
    """Print what the samples' rows come to."""
    truth = simulate(0).truth
    print("| Quantity | Truth | Bias (its error) | SD | Mean SE | Coverage |")
    print("|---" * 6 + "|")
    for label in ASSOCIATIONS:
        print_row(f"`{label}`", table.loc[[label]], truth[label])
    for start in STARTS:
        print_row(f"Robust years from {start} to {UNTIL}", table.loc[[start]], true_years(truth, start))
    fits = table.loc[[ASSOCIATIONS[0]]]
    print(
        f"\n{fits['enters_frail'].mean():.0%} of the subjects enter frail. {fits['converged'].sum()} of {len(fits)} "
        f"fits converge, and {np.mean(fits['likelihood'] == 'adjusted'):.0%} choose the adjusted likelihood."
    )


if __name__ == "__main__":
    main()
