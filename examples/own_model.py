"""A Gompertz-Makeham baseline and skew-normal random effects, each written here and fitted to a known truth."""

import numpy as np
import pandas as pd
import pytensor.tensor as pt

import ltrc_pp as lp
from ltrc_pp.datasets import Cause, Marker


class GompertzMakeham(lp.Baseline):
    """A constant hazard of accidents, and one that grows exponentially with age."""

    unbounded = ("growth",)

    def log_hazard(self, t, constant, rate, growth):
        return pt.log(constant + rate * pt.exp(growth * t))


class SkewNormal(lp.RandomEffects):
    """Each entry of u is skew-normal, moved and scaled to have mean 0 and variance 1."""

    unbounded = per_effect = ("skew",)

    def log_density(self, u, skew=1.0):
        mean = skew * pt.sqrt(2 / np.pi / (1 + skew**2))
        z = mean + pt.sqrt(1 - mean**2) * u
        tilt = pt.log(pt.erfc(-skew * z / np.sqrt(2)))
        return tilt - z**2 / 2 + pt.log((1 - mean**2) / (2 * np.pi)) / 2

    def random(self, rng, size, skew):
        mean = skew * np.sqrt(2 / np.pi / (1 + skew**2))
        z = (skew * np.abs(rng.normal(size=size)) + rng.normal(size=size)) / np.sqrt(1 + skew**2)
        return (z - mean) / np.sqrt(1 - mean**2)


MODEL = {
    "longitudinal": "y ~ I(time - 50) + (1 | id)",
    "survival": "Surv(entry, exit, event) ~ value(y)",
    "time": "time",
}
TRUTH = {
    "hazard_coef[value(y)]": 0.5,
    "y_coef[Intercept]": 0.0,
    "random_skew[y: Intercept]": 4.0,
    "random_sd[y: Intercept]": 0.8,
    "hazard_baseline_constant": 0.005,
    "hazard_baseline_rate": 2e-5,
    "hazard_baseline_growth": 0.11,
}


def simulate(subjects, seed, skew=4.0):
    """People who enter at 20 to 70 years of age. Their skewed effect is drawn as a covariate that no formula reads."""
    from scipy import stats

    shape = stats.skewnorm(skew)
    cohort = lp.datasets.simulate(
        subjects,
        markers={"y": Marker(lambda t, b, x: x["b"] + 0.01 * (t - 50), 5.0, parameters={"sigma": 0.4})},
        causes={"hazard": Cause(lambda t, m, x: 0.5 * m.value("y"), lambda t, x: 0.005 + 2e-5 * np.exp(0.11 * t))},
        random_cov=[[0.0]],
        covariates=lambda rng, n: {"b": 0.8 * (shape.rvs(n, random_state=rng) - shape.mean()) / shape.std()},
        entry=lambda rng, n: rng.uniform(20, 70, n),
        end=95,
        random_seed=seed,
    )
    return {"visits": cohort.visits, "subjects": cohort.subjects}


def recover(subjects=1500, seed=0):
    """The estimates beside the truth."""
    own = {"baseline": GompertzMakeham(), "random_effects": SkewNormal(), "likelihood": "conditional"}
    fit = lp.JointModel(**MODEL, **simulate(subjects, seed), **own).fit()
    return fit.summary().join(pd.Series(TRUTH, name="truth"), how="right")[
        ["truth", "estimate", "std_error", "lower", "upper"]
    ]


if __name__ == "__main__":
    print(recover())
