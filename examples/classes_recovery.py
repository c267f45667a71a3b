"""How often the search finds the maximum that a start at the truth leads to, with three classes and late entry.

    python examples/classes_recovery.py [samples] [workers]

It prints the figures in docs/simulations.md.
"""

import sys

import joblib
import numpy as np
import pandas as pd

import ltrc_pp as lp

# By class: the log-odds, the effect of being male on those, the marker's level and slope, and the log hazard ratio.
ODDS, BY_SEX, LEVEL, SLOPE, RISK = np.array(
    [[0, -0.6, -1.0], [0, 0.4, 0], [0, 0.3, 1.6], [0, 0.25, -0.1], [0, -0.6, 0.3]]
)
TRUTH = {
    "hazard_coef[value(y)]": 0.5,
    "hazard_coef[male]": 0.3,
    "y_coef[Intercept]": 0.0,
    "y_coef[time]": 0.0,
    "y_sigma": 0.4,
    "random_sd[y: Intercept]": 0.5,
    "random_sd[y: time]": 0.07,
}
for level in (1, 2):
    TRUTH |= {
        f"hazard_coef[pattern[T.{level}]]": RISK[level],
        f"y_coef[pattern[T.{level}]]": LEVEL[level],
        f"y_coef[time:pattern[T.{level}]]": SLOPE[level],
        f"pattern_coef[{level}: Intercept]": ODDS[level],
        f"pattern_coef[{level}: male]": BY_SEX[level],
    }
MODEL = {
    "longitudinal": "y ~ time * pattern + (1 + time | id)",
    "survival": "Surv(entry, exit, event) ~ value(y) + pattern + male",
    "classes": "pattern(3) ~ male",
    "time": "time",
    "likelihood": "conditional",
}


def cohort(subjects, seed):
    """One class stays level, one rises, and one starts high and falls."""

    def covariates(rng, n):
        male = rng.integers(2, size=n)
        return {"male": male, "group": np.argmax(ODDS + BY_SEX * male[:, None] + rng.gumbel(size=(n, 3)), axis=1)}

    def trajectory(t, b, x):
        return LEVEL[np.int_(x["group"])] + b[0] + (SLOPE[np.int_(x["group"])] + b[1]) * t

    def predictor(t, m, x):
        return 0.5 * m.value("y") + RISK[np.int_(x["group"])] + 0.3 * x["male"]

    drawn = lp.datasets.simulate(
        subjects,
        markers={"y": lp.datasets.Marker(trajectory, 1.0, parameters={"sigma": 0.4})},
        causes={"death": lp.datasets.Cause(predictor, 0.035)},
        random_cov=np.diag([0.5, 0.07]) ** 2,
        entry=lambda rng, n: rng.uniform(0, 5, n),
        end=10,
        covariates=covariates,
        random_seed=seed,
    )
    return {"visits": drawn.visits, "subjects": drawn.subjects}


def one_sample(seed):
    model, how = lp.JointModel(**MODEL, **cohort(500, seed)), {"progressbar": False, "threads": 1}
    fit, from_truth = model.fit(**how), model.fit(start=TRUTH, **how)
    table = fit.summary().loc[list(TRUTH)].assign(truth=pd.Series(TRUTH))
    table["covered"] = table["truth"].between(table["lower"], table["upper"])
    gain = fit.log_likelihood - from_truth.log_likelihood
    return table.astype(float).assign(converged=fit.converged, reached=gain > -0.05, higher=gain > 0.05)


if __name__ == "__main__":
    samples, workers = (int(each) for each in [*sys.argv[1:], *("100", "-1")[len(sys.argv) - 1 :]])
    tables = pd.concat(joblib.Parallel(workers)(joblib.delayed(one_sample)(seed) for seed in range(samples)))
    by_label = tables.groupby(level=0, sort=False)
    means = by_label[["truth", "estimate", "std_error", "covered"]].mean()
    print(means.assign(sd=by_label["estimate"].std()).round(3).to_string())
    print(by_label[["converged", "reached", "higher"]].sum().iloc[0].to_string())
