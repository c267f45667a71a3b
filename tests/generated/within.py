"""Serial processes and the parts of a subject, in plain NumPy. A path is drawn whole, on a fine grid of its clock."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import integrate, special

STEP = 0.025
GRID = STEP * np.arange(-40, 241)  # from a lag before the origin to the end of the study
EYES = "abc"  # a subject has one, two or all of these
SOFTNESS = 0.1  # of a smooth maximum, in spreads of the marker


def brownian(s, t, sd):
    return sd**2 * np.maximum(np.minimum(s, t), 0)


def ou(s, t, sd, range):
    return sd**2 * np.exp(-np.abs(s - t) / range)


def integrated_ou(s, t, sd, range):
    s, t = np.maximum(s, 0), np.maximum(t, 0)
    fading = np.exp(-s / range) + np.exp(-t / range) - np.exp(-np.abs(s - t) / range) - 1
    return sd**2 * range * (2 * np.minimum(s, t) + range * fading)


def smooth(s, t, sd, length):
    return sd**2 * np.exp(-(((s - t) / length) ** 2) / 2)


def root(covariance):
    spectrum, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(spectrum, 0)) @ vectors.T


class Process(NamedTuple):
    """A process in a formula. It is no part of the trend, so `People` add it to that."""

    text: str
    covariance: Callable  # of (s, t, **parameters)
    parameters: dict
    starts_at_entry: bool = False

    def labels(self, owner):
        """Each parameter's in a fit."""
        return {name: f"{owner}_{self.covariance.__name__}_{name}" for name in self.parameters}

    def fitted(self, fit, owner):
        return self._replace(parameters={name: fit.params[label] for name, label in self.labels(owner).items()})

    def clock(self, t, entry):
        return t - entry if self.starts_at_entry else t

    def between(self, first, second):
        """The covariances of the path at two lists of times on its clock."""
        return self.covariance(first[:, None], second, **self.parameters)

    def draw(self, rng, count):
        return Paths(self, rng.standard_normal((count, len(GRID))) @ root(self.between(GRID, GRID)))

    def draw_given(self, rng, series):
        """A path for each row of a series' residuals."""
        with_grid = series.loadings[:, None] * self.between(series.clock, GRID)
        regression = np.linalg.solve(series.covariance, with_grid)
        remaining = self.between(GRID, GRID) - with_grid.T @ regression
        noise = rng.standard_normal((len(series.residuals), len(GRID)))
        return Paths(self, series.residuals @ regression + noise @ root(remaining))


class Series(NamedTuple):
    """One subject's J Gaussian measurements, less their trends under each of n draws of the effects."""

    clock: np.ndarray  # (J,) the process's
    loadings: np.ndarray  # (J,) on the process
    covariance: np.ndarray  # (J, J)
    residuals: np.ndarray  # (n, J)

    def log_density(self):
        """Up to a constant: (n,)."""
        return -np.sum(self.residuals @ np.linalg.inv(self.covariance) * self.residuals, axis=1) / 2


class Paths:
    """Paths that are straight between the grid's times. A person's covariate `path` says which is theirs."""

    def __init__(self, process, values):
        self.process = process
        self.values = values

    @cached_property
    def integrals(self):
        return integrate.cumulative_trapezoid(self.values, dx=STEP, initial=0)

    def value(self, t, x):
        return self._read(self.values, t, x)

    def mean(self, start, stop, x):
        return (self._read(self.integrals, stop, x) - self._read(self.integrals, start, x)) / (stop - start)

    def _read(self, table, t, x):
        place = np.maximum((self.process.clock(t, x["entry"]) - GRID[0]) / STEP, 0)
        left = np.minimum(np.int_(place), len(GRID) - 2)
        cell = np.int_(x["path"]) * len(GRID) + left
        before = table.take(cell)
        return before + (place - left) * (table.take(cell + 1) - before)


class Across(NamedTuple):
    """How a hazard reads a subject's parts."""

    way: str
    softness: float = SOFTNESS

    def __call__(self, by_part, counts):
        """From values for each of the parts that anyone has, of which each person has the first few."""
        *by_part, counts = np.broadcast_arrays(*by_part, counts)
        values = np.array(by_part)
        is_present = np.array([part < counts for part in range(len(values))])
        if self.way in ("sum", "mean"):
            total = np.sum(values, axis=0, where=is_present)
            return total if self.way == "sum" else total / counts
        scores = values / {"max": self.softness, "min": -self.softness}[self.way]
        return np.sum(values * special.softmax(np.where(is_present, scores, -np.inf), axis=0), axis=0)


def draw_part_effects(rng, count, covariance):
    """Each possible part's level and any slope, by name: (count,)."""
    effects = rng.standard_normal((len(EYES), count, len(covariance))) @ root(covariance)
    return {
        f"{name} of part {part}": effects[part, :, column]
        for part in range(len(EYES))
        for column, name in enumerate(["level", "slope"][: len(covariance)])
    }
