"""How often the intervals of `standardize` cover the truth, and how often the test for entry time fires.

    python examples/standardized_coverage.py [--samples N] [--jobs N]

It prints the figures in docs/simulations.md. The true values come from the quadrature here, which shares no code with
the package's.
"""

import argparse
import warnings

import joblib
import numpy as np
import pandas as pd
from scipy import integrate, special

import ltrc_pp as lp

START, UNTIL, SDS, RATE = 1.0, 5.0, np.array([0.7, 0.15]), 0.08
ARMS = {"at": {"treated": 1}, "versus": {"treated": 0}}
QUANTITIES = {
    "Risk difference": ARMS,
    "Restricted mean": {"at": {"treated": 1}, "measure": "time"},
    "Indirect effect": ARMS | {"effect": "indirect"},
}


def trajectory(t, b, treated):
    return b[0] - 0.3 * treated + (0.2 - 0.1 * treated + b[1]) * t


def predictor(marker, treated, x):
    return 0.7 * marker - 0.3 * treated + 0.5 * x


def simulate(likelihood, subjects, seed):
    """A cohort for which the likelihood is right. For the modified one, nobody has a hazard before they enter."""

    def log_risk(t, m, x):
        return predictor(m.value("y"), x["treated"], x["x"]) - 50 * ((t < x["entry"]) & (likelihood == "modified"))

    return lp.datasets.simulate(
        subjects,
        markers={"y": lp.datasets.Marker(lambda t, b, x: trajectory(t, b, x["treated"]), 1, parameters={"sigma": 0.5})},
        causes={"hazard": lp.datasets.Cause(log_risk, RATE)},
        random_cov=np.diag(SDS**2),
        entry=lambda rng, n: np.maximum(rng.uniform(-1, 3, n), 0),
        dropout=lambda rng, n: rng.exponential(10, n),
        covariates=lambda rng, n: {"treated": rng.integers(2, size=n), "x": rng.normal(size=n)},
        end=7,
        random_seed=seed,
    )


def true_values(likelihood):
    """The three quantities, for the distribution of x among the enrolled."""
    x = np.quantile(simulate(likelihood, 100_000, 0).subjects["x"], (np.arange(400) + 0.5) / 400)
    nodes, weights = special.roots_hermitenorm(20)
    b = SDS[:, None, None] * np.reshape(np.meshgrid(nodes, nodes), (2, -1, 1))
    mass, times = (
        np.outer(weights, weights).ravel(),
        np.linspace(0 if likelihood == "conditional" else START, UNTIL, 101),
    )

    def survival(treated, for_marker):
        rates = RATE * np.exp(predictor(trajectory(times, b, for_marker), treated, 0))
        hazards = integrate.cumulative_trapezoid(rates, times, initial=0)
        curves = np.array([mass @ np.exp(-np.exp(predictor(0, 0, own)) * hazards) for own in x])[
            :, times > START - 1e-9
        ]
        return np.mean(curves / curves[:, :1], axis=0)

    treated = survival(1, 1)
    area = integrate.trapezoid(treated, times[times > START - 1e-9])
    return dict(zip(QUANTITIES, [treated[-1] - survival(0, 0)[-1], area, treated[-1] - survival(1, 0)[-1]]))


def analyze(likelihood, seed):
    warnings.simplefilter("ignore", lp.DataWarning)
    cohort = simulate(likelihood, 400, [1, seed])
    model = "y ~ time * treated + (1 + time | id)", "Surv(entry, exit, event) ~ value(y) + treated + x"
    fit = lp.JointModel(*model, cohort.visits, cohort.subjects, time="time", likelihood=likelihood).fit(
        progressbar=False
    )
    rows = {name: fit.standardize(UNTIL, start=START, **ask).iloc[0] for name, ask in QUANTITIES.items()}
    table = pd.DataFrame(rows).T[["estimate", "std_error", "lower", "upper"]].astype(float)
    return table.assign(converged=fit.converged, fires=fit.check_entry()["p_value"].iloc[-1] < 0.05)


def fires_when_selected(seed):
    cohort = lp.datasets.simulate_paper(
        subjects=3000, design="printed", spacing=0.1, error_variance=1, random_seed=seed
    )
    fit = lp.JointModel(**cohort.model, likelihood="modified").fit(progressbar=False)
    return fit.check_entry()["p_value"].iloc[-1] < 0.05


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--jobs", type=int, default=-1)
    options, firing = parser.parse_args(), {}
    parallel, seeds = joblib.Parallel(options.jobs), range(options.samples)
    print(
        "| Likelihood | Quantity | Truth | Mean estimate | SD | Mean standard error | Coverage |\n" + "|---" * 7 + "|"
    )
    for likelihood in ("modified", "conditional"):
        table = pd.concat(parallel(joblib.delayed(analyze)(likelihood, seed) for seed in seeds))
        for name, truth in true_values(likelihood).items():
            own = table.loc[[name]]
            numbers = [truth, own["estimate"].mean(), own["estimate"].std(), own["std_error"].mean()]
            covered = np.mean((own["lower"] <= truth) & (truth <= own["upper"]))
            print(
                f"| {likelihood} | {name} | {' | '.join(f'{each:.3f}' for each in numbers)} | {covered:.1%} |",
                flush=True,
            )
        firing[likelihood] = table["fires"].mean(), table["converged"].mean()
    for likelihood, (fires, converged) in firing.items():
        print(
            f"Where the {likelihood} likelihood is right, {converged:.1%} converge, and the test fires in {fires:.1%}."
        )
    fires = np.mean(parallel(joblib.delayed(fires_when_selected)(seed) for seed in seeds))
    print(f"In the paper's printed design with few noisy visits, it fires in {fires:.1%}.")


if __name__ == "__main__":
    main()
