"""The terms of a generated formula: how each is written, its true value, and its value under a fit's estimates.

A value is a function of times t and of some `People`. Times count from the origin.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from generated.within import Across, Paths
from scipy.interpolate import BSpline

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_FADED_STEPS = 8


@dataclass(frozen=True)
class People:
    """Some people's covariates, random effects and onsets, each by name and of shape (n, 1)."""

    x: dict
    b: dict
    trajectory: Callable
    for_markers: dict = field(default_factory=dict)  # the covariates that the markers see otherwise
    onsets: dict = field(default_factory=dict)
    paths: Paths | None = None  # of a serial process
    across: Across | None = None  # if the marker is read in all their parts,
    part: int = 0  # and otherwise the one in which it is

    def __len__(self):
        return len(self.x["arm"])

    def select(self, rows):
        parts = {name: getattr(self, name) for name in ("x", "b", "for_markers", "onsets")}
        return replace(
            self, **{name: {key: values[rows] for key, values in part.items()} for name, part in parts.items()}
        )

    def as_markers_see(self):
        return replace(self, x=self.x | self.for_markers)

    def in_part(self, part):
        return replace(self, across=None, part=part)

    def trend(self):
        return replace(self, paths=None)

    def _across_parts(self, read):
        return self.across([read(self.in_part(part)) for part in range(int(np.max(self.x["parts"])))], self.x["parts"])

    def value(self, t):
        if self.across:
            return self._across_parts(lambda part: part.value(t))
        trend = self.trajectory(t, self.as_markers_see())
        return trend + self.paths.value(t, self.x) if self.paths else trend

    def slope(self, t):
        return self.change(t - 1e-5, t + 1e-5)

    def change(self, start, stop):
        """For each unit of time."""
        if self.across:
            return self._across_parts(lambda part: part.change(start, stop))
        return (self.value(stop) - self.value(start)) / (stop - start)

    def mean(self, start, stop):
        if self.across:
            return self._across_parts(lambda part: part.mean(start, stop))
        times = (stop - (stop - start) * (1 + node) / 2 for node in _NODES)
        trend = sum(weight / 2 * self.trend().value(t) for t, weight in zip(times, _WEIGHTS))
        return trend + self.paths.mean(start, stop, self.x) if self.paths else trend

    def faded_mean(self, start, stop):
        """With a weight that halves in each unit of time before the stop."""
        if self.across:
            return self._across_parts(lambda part: part.faded_mean(start, stop))
        edges = np.linspace(0, 1, _FADED_STEPS + 1)
        total = weights = 0.0
        for near, far in pairwise(edges):
            weight = 0.5 ** ((stop - start) * (near + far) / 2)
            total += weight * self.mean(stop - (stop - start) * far, stop - (stop - start) * near)
            weights += weight
        return total / weights

    def deviation_of_part(self, t):
        return self.x[f"level of part {self.part}"] + self.x.get(f"slope of part {self.part}", 0.0) * t

    def deviation(self, t):
        return self.b["level"] + self.b.get("slope", 0.0) * t


def coefficient(fit, owner, text):
    """That of a term with one column, whose label may name a level."""
    stem = f"{owner}_coef[{text}".replace(" ", "")
    (label,) = [label for label in fit.params.index if label.replace(" ", "").startswith((f"{stem}]", f"{stem}["))]
    return label, fit.params[label]


class Linear(NamedTuple):
    """A column times a coefficient."""

    text: str
    column: Callable
    truth: float
    true_column: Callable | None = None  # if the simulation knows it otherwise than the tables do

    def true(self, t, people):
        return self.truth * (self.true_column or self.column)(t, people)

    def fitted(self, fit, owner):
        _, estimate = coefficient(fit, owner, self.text)
        return lambda t, people: estimate * self.column(t, people)


class Known(NamedTuple):
    """A term without a coefficient: an offset, or a subject's own random effects."""

    text: str
    true: Callable

    def fitted(self, fit, owner):
        return self.true


class Absorbed(NamedTuple):
    """A term that a baseline takes up."""

    text: str
    true: Callable

    def fitted(self, fit, owner):
        return lambda t, people: 0.0


class Intercept(NamedTuple):
    """An ordinal marker has thresholds in its place."""

    truth: float
    text: str = "1"

    def true(self, t, people):
        return self.truth

    def fitted(self, fit, owner):
        estimate = fit.params.get(f"{owner}_coef[Intercept]", 0.0)
        return lambda t, people: estimate


class Curve(NamedTuple):
    """function(argument, **parameters), of which one parameter may have a random effect."""

    text: str
    function: Callable
    argument: Callable
    truths: dict
    random: str = ""

    def true(self, t, people):
        return self._at(self.truths, t, people)

    def fitted(self, fit, owner):
        suffixes = {name: "_coef[Intercept]" if name == self.random else "" for name in self.truths}
        estimates = {name: fit.params[f"{owner}_{name}{suffix}"] for name, suffix in suffixes.items()}
        return lambda t, people: self._at(estimates, t, people)

    def _at(self, parameters, t, people):
        if self.random:
            parameters = parameters | {self.random: parameters[self.random] + people.b["curve"]}
        return self.function(self.argument(t, people), **parameters)


class OfVector(NamedTuple):
    """function(t, people, vector), whose vector has a name."""

    text: str
    function: Callable
    name: str
    truth: tuple
    random: str = ""  # no entry has a random effect

    def true(self, t, people):
        return self.function(t, people, np.array(self.truth))

    def fitted(self, fit, owner):
        estimates = fit.params.filter(like=f"{owner}_{self.name}[").to_numpy()
        return lambda t, people: self.function(t, people, estimates)


class OfSecondMarker(NamedTuple):
    """A hazard's term for a `z` that has a level of its own."""

    text: str = "value(z)"

    def true(self, t, people):
        return 0.3 * people.b["second"]

    def fitted(self, fit, owner):
        _, estimate = coefficient(fit, owner, self.text)
        intercept = fit.params["z_coef[Intercept]"]
        return lambda t, people: estimate * (intercept + people.b["second"])


class SplineOfValue(NamedTuple):
    """R's natural spline of the marker, with one inner knot."""

    text: str = "ns(value(y), knots=[0.5], Boundary_knots=[-1, 2])"

    def true(self, t, people):
        return 0.5 * people.value(t)

    def fitted(self, fit, owner):
        knots = [-1.0] * 4 + [0.5] + [2.0] * 4
        splines = np.eye(5)[:, 1:]
        bends = BSpline(knots, splines, 3)([-1, 2], 2)
        natural = splines @ np.linalg.qr(bends.T + 0.0, mode="complete")[0][:, 2:]
        curve = BSpline(knots, natural @ fit.params.filter(like=f"{owner}_coef[ns(").to_numpy(), 3)
        inside = np.linspace(-1, 2, 601)
        grid = np.concatenate([[-1001], inside, [1002]])
        values = np.concatenate([[curve(-1) - 1000 * curve(-1, 1)], curve(inside), [curve(2) + 1000 * curve(2, 1)]])
        return lambda t, people: np.interp(people.value(t), grid, values)


class SmoothOfDose(NamedTuple):
    """Its columns are the fit's own, since they are learned from the data."""

    text: str
    curve: Callable

    def true(self, t, people):
        return self.curve(people.x["dose"])

    def fitted(self, fit, owner):
        (part,) = [part for part in fit._fitted.design.parts if part.formula.name == owner]
        grid = np.linspace(-1.5, 1.5, 601)
        values = part.smooths[0].basis(grid) @ fit.params.filter(like=f"{owner}_smooth[").to_numpy()
        return lambda t, people: np.interp(people.x["dose"], grid, values)


class OfCentres(NamedTuple):
    """Each centre's level, and perhaps its slope."""

    text: str
    truth: np.ndarray  # (1 or 2, centres)

    def true(self, t, people):
        return self._at(self.truth, t, people)

    def fitted(self, fit, owner):
        table = fit.group_effects()
        table = table[table["effect"].str.startswith(f"{owner} |")]
        estimates = table["estimate"].to_numpy().reshape(self.truth.shape)
        return lambda t, people: self._at(estimates, t, people)

    def _at(self, effects, t, people):
        level, *slope = effects[:, np.int_(people.x["centre"])]
        return level + slope[0] * t if slope else level


def total(functions):
    return lambda t, people: sum(function(t, people) for function in functions)
