"""A small cohort whose grades can be misread, and its fitted model in plain SciPy."""

from functools import cache

import numpy as np
import pandas as pd
from numpy.polynomial.hermite_e import hermegauss
from scipy import integrate, linalg, stats

import ltrc_pp as lp

GRADES = ["fit", "frail", "gone"]
HAZARDS = {
    "onset": "Move('fit', 'frail') ~ value(y)",
    "recovery": "Move('frail', 'fit') ~ 1",
    "death": "Move('fit', 'gone') ~ 1",
    "late_death": "Move('frail', 'gone') ~ male",
}
WAYS = {"onset": (0, 1), "recovery": (1, 0), "death": (0, 2), "late_death": (1, 2)}
STATES = lp.States("grade", exact=["gone"], one_of={"alive": ["fit", "frail"]}, misread={"frail": ["fit"]})


@cache
def tables(count=250):
    """Visits about a year apart from a late entry. A death is moved to the end of its tenth of a year."""
    rng = np.random.default_rng(3)
    subjects = pd.DataFrame({"id": range(count), "male": rng.integers(2, size=count)})
    rows = []
    for id, male in subjects.to_numpy():
        level = rng.normal()
        rates = np.array([[0, 0.25 * np.exp(level), 0.05], [0.15, 0, 0.2 * np.exp(0.4 * male)], [0, 0, 0]])
        step = linalg.expm(0.1 * (rates - np.diag(rates.sum(axis=1))))
        state = int(rng.random() < stats.norm.cdf(level - 1))
        entry = rng.integers(20)
        for tick in range(61):
            time = (entry + tick) / 10
            if state == 2:
                rows.append((id, time, "gone", np.nan))
                break
            if tick % 10 == 0:
                is_missed = tick > 0 and state == 1 and rng.random() < 0.2
                grade = "alive" if tick == 40 else GRADES[0 if is_missed else state]
                rows.append((id, time, grade, level + rng.normal(0, 1)))
            state = rng.choice(3, p=step[state] / step[state].sum())
    return pd.DataFrame(rows, columns=["id", "time", "grade", "y"]), subjects


@cache
def fitted(likelihood="modified"):
    options = {"time": "time", "baseline": "gompertz", "states": STATES, "likelihood": likelihood}
    return lp.JointModel("y ~ 1 + (1 | id)", HAZARDS, *tables(), **options).fit(progressbar=False)


class ByHand:
    """The fitted model for one sex, at the points of a Gauss-Hermite rule. Matrices are (points, from, to)."""

    def __init__(self, fit, male, mean=0.0, scale=1.0):
        self.params = fit.params
        self.male = male
        nodes, weights = hermegauss(30)
        is_near = np.abs(nodes) < 5  # further out the equations are stiff, and the weights negligible
        nodes = nodes[is_near]
        weights = weights[is_near]
        self.level = self.params["y_coef[Intercept]"] + mean + scale * self.params["random_sd[y: Intercept]"] * nodes
        self.weights = weights / weights.sum()

    def generator(self, time):
        params = self.params
        terms = {
            "onset": params["onset_coef[value(y)]"] * self.level,
            "late_death": params["late_death_coef[male]"] * self.male,
        }
        rates = np.zeros((len(self.level), 3, 3))
        for name, (source, target) in WAYS.items():
            baseline = params[f"{name}_baseline[Intercept]"] + params[f"{name}_baseline[time]"] * time
            rates[:, source, target] = np.exp(baseline + terms.get(name, 0.0))
        return rates - rates.sum(axis=2)[:, :, None] * np.eye(3)

    def solved(self, start, stop, kept=1.0):
        """The chances at the stop, and their integrals, with the `kept` entries of the generator alone."""

        def slope(time, values):
            chances, _ = values.reshape(2, -1, 3, 3)
            return np.ravel([chances @ (self.generator(time) * kept), chances])

        identity = np.tile(np.eye(3), (len(self.level), 1, 1))
        first = np.ravel([identity, 0 * identity])
        if stop == start:
            return first.reshape(2, -1, 3, 3)
        solution = integrate.solve_ivp(slope, (start, stop), first, method="DOP853", rtol=1e-6, atol=1e-9)
        return solution.y[:, -1].reshape(2, -1, 3, 3)

    def gaps(self, visits):
        """For each examination after the first, the chance of each true state and the reading, given the one before."""
        missed = self.params["misread[frail as fit]"]
        readings = {"fit": [1, missed, 0], "frail": [0, 1 - missed, 0], "alive": [1, 1, 0]}
        times = visits["time"].to_numpy()
        matrices = []
        for start, stop, grade in zip(times, times[1:], visits["grade"].iloc[1:]):
            chances, _ = self.solved(start, stop)
            if grade == "gone":
                matrices.append(chances @ self.generator(stop) * [0, 0, 1])
            else:
                matrices.append(chances * readings[grade])
        return matrices

    def given_markers(self, visits):
        """The points' weights times the density of the measurements."""
        y = visits["y"].dropna().to_numpy()
        return self.weights * stats.norm.pdf(y[:, None], self.level, self.params["y_sigma"]).prod(axis=0)

    def at_landmark(self, visits, landmark):
        """The joint posterior of the point and the state, for someone alive: (points, states)."""
        known = visits[(visits["time"] <= landmark) & (visits["grade"] != "gone")]
        masses = np.outer(self.given_markers(known), np.eye(3)[GRADES.index(known["grade"].iloc[0])])
        until_landmark, _ = self.solved(known["time"].max(), landmark)
        for matrix in [*self.gaps(known), until_landmark * [1, 1, 0]]:
            masses = np.einsum("qs,qst->qt", masses, matrix)
        return masses / masses.sum()
