"""Patients with one to three lesions, and what plain NumPy makes of a fit to them."""

from functools import cache

import numpy as np
import pandas as pd
from numpy.polynomial import hermite_e
from scipy import special

import ltrc_pp as lp

LABELS = (2, 7, 10)  # whose order as text is another
MARKER = "y ~ time + deep + (1 | id/lesion)"
NODES, WEIGHTS = hermite_e.hermegauss(40)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


@cache
def tables(count=120, late=False):
    """`deep` is a lesion's own. Lesion 10 is first seen at time 1, `z` is the patient's, and `sore` is binary."""
    rng = np.random.default_rng(1)
    visits = []
    subjects = []
    while len(subjects) < count:
        id = len(subjects)
        labels = np.sort(rng.choice(LABELS, rng.integers(1, 4), replace=False))
        deep = rng.integers(0, 2, len(labels))
        x = rng.integers(0, 2)
        levels = rng.normal(0, 0.6) + rng.normal(0, 0.8, len(labels)) + 0.7 * deep
        death = rng.exponential(1 / (0.12 * np.exp(0.4 * levels.sum() + 0.3 * x)))
        entry = rng.uniform(0, 2) if late else 0.0
        if death <= entry:
            continue
        exit = min(death, entry + rng.uniform(3, 6))
        subjects.append({"id": id, "entry": entry, "exit": exit, "event": int(exit == death), "x": x})
        z = rng.normal()
        for time in np.arange(entry, exit):
            for place, label in enumerate(labels):
                if label == 10 and time == entry and len(labels) > 1:
                    continue
                level = levels[place] + 0.1 * time
                row = {"id": id, "lesion": label, "time": time, "deep": deep[place], "y": level + rng.normal(0, 0.4)}
                row["z"] = z + rng.normal(0, 0.5) if place == 0 else np.nan
                row["sore"] = int(rng.random() < special.expit(2 * level - 1))
                visits.append(row)
    return pd.DataFrame(visits), pd.DataFrame(subjects)


def model_of(longitudinal=MARKER, terms="x + value(y, across='sum')", data=None, **more):
    more = {"baseline": "weibull"} | more
    return lp.JointModel(longitudinal, f"Surv(entry, exit, event) ~ {terms}", *(data or tables()), time="time", **more)


@cache
def fit_of(longitudinal=MARKER, terms="x + value(y, across='sum')"):
    fit = model_of(longitudinal, terms).fit(progressbar=False)
    assert fit.converged
    return fit


class Patient:
    """One patient under a fit of `MARKER`. Each lesion's level is the sum of the patient's effect and its own."""

    def __init__(self, fit, rows, x=0):
        self.fit = fit
        self.x = x
        p = fit.params
        self.coefs = p[["y_coef[Intercept]", "y_coef[time]", "y_coef[deep]"]].to_numpy()
        self.association = p.filter(like="across").sum()
        self.deep = rows.groupby("lesion")["deep"].first()
        count = len(self.deep)
        self.of_part = p["y_part_sd[Intercept]"] ** 2 * np.eye(count)
        self.prior = p["random_sd[y: Intercept]"] ** 2 + self.of_part

        rows = rows.dropna(subset="y")
        design = np.equal.outer(rows["lesion"].to_numpy(), self.deep.index.to_numpy()).astype(float)
        residual = (rows["y"] - self.coefs[0] - self.coefs[1] * rows["time"] - self.coefs[2] * rows["deep"]).to_numpy()
        marginal = design @ self.prior @ design.T + p["y_sigma"] ** 2 * np.eye(len(rows))
        gain = self.prior @ design.T @ np.linalg.inv(marginal)
        self.mean = gain @ residual
        self.covariance = self.prior - gain @ design @ self.prior
        quadratic = residual @ np.linalg.solve(marginal, residual)
        self.log_density = -(quadratic + np.linalg.slogdet(2 * np.pi * marginal)[1]) / 2
        self.sums = self.mean.sum() + np.sqrt(self.covariance.sum()) * NODES  # of the levels, given the visits

    def fixed(self, time):
        return self.coefs[0] + self.coefs[1] * time + self.coefs[2] * self.deep.to_numpy()

    def log_risk(self, time, sums):
        of_x = self.fit.params["hazard_coef[x]"] * self.x
        return of_x + self.association * (self.fixed(0).sum() + len(self.deep) * self.coefs[1] * time + sums)

    def survival(self, start, stop, sums):
        edges = start + (stop - start) * np.linspace(0, 1, 401) ** 2
        middles = (edges[1:] + edges[:-1]) / 2
        return np.exp(-np.diff(self.fit.cumulative_hazard(edges)) @ np.exp(self.log_risk(middles[:, None], sums)))

    def weights(self, start, stop, event=False):
        weights = WEIGHTS * self.survival(start, stop, self.sums)
        if event:
            weights = weights * np.exp(self.log_risk(stop, self.sums))
        return weights / weights.sum()

    def levels(self, weights):
        """The posterior means and covariance of the levels, of which the hazard reads the sum alone."""
        gain = self.covariance.sum(axis=1) / self.covariance.sum()
        mean_sum = weights @ self.sums
        change_of_variance = weights @ (self.sums - mean_sum) ** 2 - self.covariance.sum()
        mean = self.mean + gain * (mean_sum - self.mean.sum())
        return mean, self.covariance + np.outer(gain, gain) * change_of_variance
