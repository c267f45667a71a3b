"""Bias and coverage of the association under the defaults, with late entry and with clusters.

    python examples/default_coverage.py [--samples N] [--jobs N] [NAME ...]

It prints the table in docs/simulations.md.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import joblib
import numpy as np
import pandas as pd

import ltrc_pp as lp

ASSOCIATION = "hazard_coef[value(y)]"


class Design(NamedTuple):
    """A way to draw a model with its data, and the coefficients that it should find."""

    draw: Callable[[int], dict[str, Any]]
    truth: dict[str, float]


def few_noisy_visits(seed: int) -> dict[str, Any]:
    """The paper's design as printed, but with one or two visits whose error is larger than the spread of the levels."""
    cohort = lp.datasets.simulate_paper(1, 3000, design="printed", spacing=0.1, error_variance=1.0, random_seed=seed)
    return cohort.model


def old_age(seed: int) -> dict[str, Any]:
    """People enter at 65 to 90, and have up to three visits two years apart. Time counts from the age of 65."""
    cohort = lp.datasets.simulate(
        3000,
        markers={"y": lp.datasets.Marker(lambda t, b, x: b[0] + (0.3 + b[1]) * t / 10, 2.0, parameters={"sigma": 1.0})},
        causes={"death": lp.datasets.Cause(lambda t, m, x: 0.8 * m.value("y"), lambda t, x: 0.02 * np.exp(t / 12))},
        random_cov=np.diag([1.0, 0.3]) ** 2,
        entry=lambda rng, n: rng.uniform(0, 25, n),
        dropout=lambda rng, n: np.full(n, 10.0),
        end=35,
        random_seed=seed,
    )
    return {
        "longitudinal": "y ~ time + (1 + time | id)",
        "survival": "Surv(entry, exit, event) ~ value(y)",
        "visits": cohort.visits.groupby("id").head(3),
        "subjects": cohort.subjects,
        "time": "time",
    }


def case_of_the_paper(case: int, design: str, seed: int) -> dict[str, Any]:
    """The samples of examples/paper_tables.py."""
    return lp.datasets.simulate_paper(case, design=design, random_seed=1000 * case + seed).model


def clustered(sites: int, seed: int) -> dict[str, Any]:
    """About 40 subjects at each site. Sites differ in their hazards, and neither y nor a site's treatment matters.

    With no effect, the hazard ratio over all sites is that within one, so the truth is known.
    """
    in_marker, in_hazard = 0.5 * np.random.default_rng([seed, 1]).normal(size=(2, sites))

    def covariates(rng: np.random.Generator, n: int) -> dict[str, Any]:
        site = rng.integers(sites, size=n)
        return {"site": site, "treated": site % 2}

    def trajectory(t: Any, b: Any, x: Any) -> Any:
        return b[0] + 0.2 * t + in_marker[np.int_(x["site"])]

    cohort = lp.datasets.simulate(
        40 * sites,
        markers={"y": lp.datasets.Marker(trajectory, 1.0, parameters={"sigma": 0.5})},
        causes={"death": lp.datasets.Cause(lambda t, m, x: in_hazard[np.int_(x["site"])] + 0 * t, 0.15)},
        random_cov=[[0.6]],
        covariates=covariates,
        entry=lambda rng, n: rng.uniform(0, 1, n),
        end=6,
        random_seed=seed,
    )
    return {
        "longitudinal": "y ~ time + (1 | id)",
        "survival": "Surv(entry, exit, event) ~ value(y) + treated",
        "visits": cohort.visits,
        "subjects": cohort.subjects,
        "time": "time",
        "cluster": "site",
    }


DESIGNS = {"Few noisy visits": Design(few_noisy_visits, {ASSOCIATION: 1.0})}
DESIGNS["Old age"] = Design(old_age, {ASSOCIATION: 0.8})
for visits in ("matched", "printed"):
    for number in range(1, 6):
        DESIGNS[f"Case {number}, {visits}"] = Design(partial(case_of_the_paper, number, visits), {ASSOCIATION: 1.0})
for count in (8, 40):
    DESIGNS[f"{count} clusters"] = Design(partial(clustered, count), {ASSOCIATION: 0.0, "hazard_coef[treated]": 0.0})


def one_sample(name: str, seed: int) -> pd.DataFrame:
    """A row for each coefficient whose truth is known."""
    design = DESIGNS[name]
    model = design.draw(seed)
    with warnings.catch_warnings(action="ignore", category=lp.ConvergenceWarning):  # the table counts those
        fit = lp.JointModel(**model).fit(progressbar=False, threads=1)
        modified = fit
        if fit.likelihood != "modified":
            modified = lp.JointModel(**model, likelihood="modified").fit(progressbar=False, threads=1)
    truth = pd.Series(design.truth)
    table = fit.summary().loc[truth.index]
    return table.assign(
        truth=truth,
        covers=truth.between(table["lower"], table["upper"]),
        adjusted=fit.likelihood == "adjusted",
        converged=fit.converged,
        modified=modified.params,
    )


def main() -> None:
    """Print each design's rows as soon as they are ready."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(DESIGNS))
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    options = parser.parse_args()
    print("| Design | Parameter | Truth | Mean | SD | Mean SE | Coverage | Adjusted | Converged | Modified |")
    print("|---" * 10 + "|")
    with joblib.Parallel(options.jobs) as run:
        for name in options.names:
            samples = pd.concat(run(joblib.delayed(one_sample)(name, seed) for seed in range(options.samples)))
            for label, rows in samples.groupby(level=0, sort=False):
                mean = rows.mean()
                print(
                    f"| {name} | `{label}` | {mean['truth']:g} | {mean['estimate']:.3f} | {rows['estimate'].std():.3f} "
                    f"| {mean['std_error']:.3f} | {mean['covers']:.1%} | {mean['adjusted']:.0%} "
                    f"| {mean['converged']:.1%} | {mean['modified']:.3f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
