"""A fitted model without its subjects: enough to report, to predict and to save."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array
from ltrc_pp.data.times import snap
from ltrc_pp.design.baselines import Baseline, PenalizedSpline, Weibull
from ltrc_pp.design.design import Design
from ltrc_pp.design.follow_up import FollowUp
from ltrc_pp.design.inputs import Basis
from ltrc_pp.design.rows import Grid
from ltrc_pp.em.scaling import Scaling
from ltrc_pp.errors import choose
from ltrc_pp.inference.information import jacobian
from ltrc_pp.models.log_prior import LogPrior
from ltrc_pp.models.structure import Parameters, Structure


@dataclass(frozen=True)
class FittedModel:
    """Estimates with what gives them meaning. Methods take an x, so that draws can use them too."""

    design: Design
    conditional: bool
    bases: tuple[Basis, ...]
    grid: Grid
    at_risk: Array  # (K,) how many subjects are at risk at each time of the grid
    follow_up: FollowUp
    scaling: Scaling
    x: Array  # the scaled parameters, then the log-jumps; −∞ for a jump of zero
    prior: LogPrior | None = None  # under which x is the posterior mode

    @property
    def structure(self) -> Structure:
        """The model's shape."""
        return self.scaling.structure

    @cached_property
    def jumps(self) -> Grid:
        """The times at which a step baseline jumps."""
        return self.grid.jumps(self.design)

    @cached_property
    def event_times(self) -> Array:
        """The event times that were read on the common clock. Computed ones may differ from these by rounding."""
        outcomes = [cause.outcome for cause in self.design.formulas.causes]
        return self.grid.time[
            np.array([not own.resets and own.kind != "Interval" for own in outcomes])[self.grid.cause]
        ]

    @property
    def smoothed(self) -> list[PenalizedSpline]:
        """The baselines whose smoothness was estimated."""
        return [each for cause in self.design.causes for each in cause.baselines if isinstance(each, PenalizedSpline)]

    @property
    def freedom(self) -> float:
        """The number of parameters, jumps aside, in which a penalized spline counts for what its penalty leaves."""
        return self.scaling.size + sum(each.freedom - len(each.labels) for each in self.smoothed)

    @property
    def theta(self) -> Array:
        """The estimates in the user's units, as one vector."""
        return self.scaling.theta(self.x)

    @property
    def parameters(self) -> Parameters:
        """The estimates in the user's units, part by part."""
        return self.structure.unpack(self.theta)

    @property
    def random_cov(self) -> Array:
        """Σ."""
        return self.parameters.factor @ self.parameters.factor.T

    @property
    def random_names(self) -> list[str]:
        """The labels of the random effects."""
        return self.design.random_names

    @property
    def cause_names(self) -> list[str]:
        """The names of the causes."""
        return [cause.name for cause in self.design.formulas.causes]

    def report(self, x: Array) -> Array:
        """The parameters as users read them."""
        return self.structure.report(self.scaling.theta(x))

    def report_covariance(self, covariance: Array) -> Array:
        """Carry a covariance of the scaled parameters over to the reported ones."""
        slopes = jacobian(self.report, self.x[: self.scaling.size])
        return slopes @ covariance @ slopes.T

    def log_jumps(self, x: Array) -> Array:
        """log λ with every covariate and marker at zero."""
        return x[self.scaling.size :] + self.structure.unpack(self.scaling.theta(x)).levels[self.jumps.cause]

    def from_report(self, values: Array, log_jumps: Array) -> Array:
        """The x with these reported parameters and log-jumps."""
        x = np.append(self.scaling.scaled(self.structure.unreport(values)), np.zeros(len(log_jumps)))
        x[self.scaling.size :] = log_jumps - self.log_jumps(x)
        return x

    def cumulative_hazard(self, x: Array, times: Array, cause: int, stratum: int, start: float = -np.inf) -> Array:
        """Λ(t) − Λ(start), with every covariate and marker at zero."""
        own = self.design.causes[cause]
        start = float(snap(start, known := self.grid.times_of(cause)))
        baseline, times = own.baselines[stratum], np.maximum(snap(times, known), start)
        if own.is_step:
            kept = (self.jumps.cause == cause) & (self.jumps.stratum == stratum) & (self.jumps.time > start)
            totals = np.append(0.0, np.cumsum(np.exp(self.log_jumps(x)[kept])))
            return np.where(np.isnan(times), np.nan, totals[np.searchsorted(self.jumps.time[kept], times, "right")])
        coefs = self.structure.unpack(self.scaling.theta(x)).hazards[cause][own.baseline_place(stratum)]
        start = max(start, baseline.start)
        times = np.maximum(times, start)
        if not isinstance(baseline, Weibull):
            return _integral(baseline, coefs, start, times)
        shape = 1 + coefs[1]
        with np.errstate(divide="ignore"):
            return (np.exp(coefs[0] + shape * np.log(times)) - np.exp(coefs[0] + shape * np.log(start))) / shape

    def locate(self, cause: str | None, stratum: object = None) -> tuple[int, int]:
        """The numbers of a cause and of one of its strata. Either may be left out if there is only one."""
        index = self.cause_index(cause)
        label = ", ".join(map(str, stratum)) if isinstance(stratum, tuple) else stratum
        label = int(label) if isinstance(label, float) and label.is_integer() else label
        return index, choose("stratum", label, self.design.causes[index].strata)

    def cause_index(self, cause: str | None) -> int:
        """The number of a cause."""
        return choose("cause", cause, self.cause_names)

    def counted_index(self, cause: str | None) -> int:
        """The number of a cause, which is by default the only recurrent one."""
        recurrent = [each.name for each in self.design.formulas.causes if each.outcome.kind == "Recurrent"]
        return self.cause_index(recurrent[0] if cause is None and len(recurrent) == 1 else cause)

    def marker_index(self, marker: str | None) -> int:
        """The number of a marker, or of a parameter's trajectory, which is only taken if it is named."""
        names = [each.name for each in self.design.formulas.markers]
        return names.index(marker) if marker in names else self.measured_index(marker)

    def measured_index(self, marker: str | None) -> int:
        """The number of a marker that has measurements."""
        formulas = self.design.formulas
        for each in formulas.markers:
            if each.name == marker and each.owner is not None:
                raise ValueError(f"'{marker}' is never measured. Did you mean '{formulas.markers[each.owner].name}'?")
        return formulas.measured[choose("marker", marker, [formulas.markers[own].name for own in formulas.measured])]

    def require_mean(self, marker: int) -> None:
        """Refuse the mean of a response that has none."""
        own, m = self.structure.markers[marker], np.array([40.0, 80.0])
        arguments = own.arguments(self.parameters.extras[marker], [1.0] * len(own.given), lambda _: 0.0)
        with np.errstate(all="ignore"):
            low, high = own.mean(m, arguments)
        if self.structure.heavy and high > 1e6 * low > 0:
            raise ValueError(
                "With Student-t random effects exp(m) has no finite mean, so this marker has none on the scale of its "
                "response. Use the link scale."
            )

    def require_single(self, what: str, advice: str) -> None:
        """Refuse what only has a meaning if each subject has one event at a known time."""
        if others := [cause for cause in self.design.formulas.causes if cause.outcome.kind != "Surv"]:
            raise ValueError(
                f"{what} needs one event for each subject, at a known time, but '{others[0].name}' is written with "
                f"{others[0].outcome.kind}(). {advice}"
            )

    def steady_from(self, cause: int, stratum: int) -> float | None:
        """The last early event time with fewer than five subjects at risk, if there is one."""
        own = (self.grid.cause == cause) & (self.grid.stratum == stratum)
        counts, times = self.at_risk[own], self.grid.time[own]
        early = times[(counts < 5) & (np.cumsum(counts == counts.max(initial=0)) == 0)]
        return float(early[-1]) if len(early) and cause in self.design.steps else None


def _integral(baseline: Baseline, coefs: Array, start: float, times: Array) -> Array:
    edges = np.unique(np.maximum(np.concatenate([[start], baseline.knots, times.ravel()]), start))
    nodes, weights = legendre.leggauss(20)
    inside = edges[:-1, None] + np.diff(edges)[:, None] * (nodes + 1) / 2
    pieces = np.exp(baseline.columns(inside.ravel()) @ coefs).reshape(inside.shape) @ weights * np.diff(edges) / 2
    return np.append(0.0, np.cumsum(pieces))[np.searchsorted(edges, times)]


def is_singular(fitted: FittedModel) -> bool:
    """Whether Σ is on its boundary: some combination of the random effects does not vary."""
    spectrum = np.linalg.eigvalsh(fitted.scaling.whitened_cov(fitted.theta))
    return bool(spectrum[0] < 1e-9 or spectrum[0] < 1e-7 * spectrum[-1])
