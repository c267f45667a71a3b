"""Cohorts in plain NumPy whose marker wanders or does not, and in which those with a high marker leave first."""

import numpy as np
import pandas as pd

import ltrc_pp as lp

LINE = "y ~ time + (1 + time | id)"
HAZARD = "Surv(exit, event) ~ value(y)"
GRID = np.linspace(0, 8, 161)


def wandering(seed, count=200, *, sd=0.0, eyes=1, error_corr=0.0, association=0.8, per_visit=1):
    """Visits about a year apart of y, whose `true` value has an OU process with a range of 1.5, and of z."""
    rng = np.random.default_rng(seed)
    step = GRID[1]
    process = rng.normal(0, sd, (count, len(GRID)))
    decay = np.exp(-step / 1.5)
    for place in range(1, len(GRID)):
        process[:, place] = decay * process[:, place - 1] + np.sqrt(1 - decay**2) * process[:, place]
    level = rng.normal(0, 0.8, (count, 1))
    path = level + rng.normal(0.1, 0.15, (count, 1)) * GRID + process
    of_eyes = rng.normal(0, 0.5 if eyes > 1 else 0, (count, eyes))

    hazard = 0.08 * np.exp(association * (path + of_eyes.mean(axis=1, keepdims=True)))
    cumulative = np.cumsum(hazard * step, axis=1) - hazard * step
    death = np.array([np.interp(rng.exponential(), row, GRID, right=np.inf) for row in cumulative])
    exit = np.minimum(death, rng.uniform(4, 8, count))
    subjects = pd.DataFrame({"id": range(count), "exit": exit, "event": (death == exit).astype(int)})

    places = np.cumsum(rng.integers(8, 28, (count, 9)), axis=1)
    subject, visit, eye, _ = np.indices((count, 9, eyes, per_visit)).reshape(4, -1)
    place = np.minimum(places - places[:, :1], len(GRID) - 1)[subject, visit]
    errors = 0.3 * rng.multivariate_normal([0, 0], [[1, error_corr], [error_corr, 1]], len(subject))
    true = path[subject, place] + of_eyes[subject, eye]
    level_of_z = 0.5 * level[:, 0] + rng.normal(0, 0.6, count)
    columns = {"true": true, "y": true + errors[:, 0], "z": level_of_z[subject] + errors[:, 1]}
    visits = pd.DataFrame({"id": subject, "eye": np.array(["left", "right"])[eye], "time": GRID[place], **columns})
    return visits[visits["time"] <= exit[subject]].reset_index(drop=True), subjects


def fit_of(tables, longitudinal=LINE, survival=HAZARD, **more):
    """With a smooth baseline, which is quick."""
    model = lp.JointModel(longitudinal, survival, *tables, time="time", **{"baseline": "weibull"} | more)
    return model.fit(progressbar=False)
