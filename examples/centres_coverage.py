"""Coverage of the intervals of a model with centre effects and a smooth term, in cohorts with late entry.

    python examples/centres_coverage.py [samples] [workers]

It prints the table in docs/simulations.md.
"""

import sys

import joblib
import numpy as np
import pandas as pd

import ltrc_pp as lp

TRUTH = {
    "hazard_coef[value(y)]": 0.5,
    "hazard_coef[urban]": 0.3,
    "y_coef[urban]": -0.3,
    "group_sd[hazard | site: Intercept]": 0.4,
    "group_sd[y | site: Intercept]": 0.4,
}
MODEL = {
    "longitudinal": "y ~ time + urban + (1 + time | id) + (1 | site)",
    "survival": "Surv(entry, exit, event) ~ value(y) + urban + s(bmi) + (1 | site)",
    "time": "time",
}


def bowl(bmi):
    return 0.8 * np.log(np.cosh((bmi - 25) / 4))


def cohort(subjects, sites, seed):
    """Half of the sites are urban. Each site's effects are drawn anew for each cohort."""
    in_marker, in_hazard = 0.4 * np.random.default_rng([seed, 1]).normal(size=(2, sites))

    def covariates(rng, n):
        site = rng.integers(sites, size=n)
        return {"site": site, "urban": site % 2, "bmi": np.clip(rng.normal(26, 4, n), 16, 38)}

    def trajectory(t, b, x):
        return b[0] + (0.1 + b[1]) * t - 0.3 * x["urban"] + in_marker[np.int_(x["site"])]

    def predictor(t, m, x):
        return 0.5 * m.value("y") + 0.3 * x["urban"] + bowl(x["bmi"]) + in_hazard[np.int_(x["site"])]

    drawn = lp.datasets.simulate(
        subjects,
        markers={"y": lp.datasets.Marker(trajectory, 1.5, parameters={"sigma": 0.4})},
        causes={"death": lp.datasets.Cause(predictor, 0.035)},
        random_cov=np.diag([0.7, 0.08]) ** 2,
        entry=lambda rng, n: rng.uniform(0, 4, n),
        end=10,
        covariates=covariates,
        random_seed=seed,
    )
    return {"visits": drawn.visits, "subjects": drawn.subjects}


def one_sample(seed):
    tables = cohort(1200, 60, seed)
    fit = lp.JointModel(**MODEL, **tables, likelihood="modified").fit(progressbar=False, threads=1)
    table, bmi = fit.summary().loc[list(TRUTH)].assign(truth=pd.Series(TRUTH)), tables["subjects"]["bmi"]
    table["covered"] = table["truth"].between(table["lower"], table["upper"]).astype(float)
    band, truth = fit.smooth(values=bmi), bowl(bmi) - bowl(bmi).mean()
    table.loc["s(bmi), over the subjects", "covered"] = truth.between(band["lower"], band["upper"]).mean()
    return table.astype(float).assign(converged=fit.converged)


if __name__ == "__main__":
    samples, workers = (int(each) for each in [*sys.argv[1:], *("200", "-1")[len(sys.argv) - 1 :]])
    tables = pd.concat(joblib.Parallel(workers)(joblib.delayed(one_sample)(seed) for seed in range(samples)))
    by_label = tables.groupby(level=0, sort=False)
    means = by_label[["truth", "estimate", "std_error", "covered", "converged"]].mean()
    print(means.assign(sd=by_label["estimate"].std()).round(3).to_string())
