"""A fitted model without its subjects: enough to report, to predict and to save."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.times import snap
from ltrc_pp.design.baselines import Jumps
from ltrc_pp.design.design import Design
from ltrc_pp.design.follow_up import FollowUp
from ltrc_pp.design.inputs import Basis
from ltrc_pp.design.rows import Grid
from ltrc_pp.design.truncation import Truncation
from ltrc_pp.errors import choose
from ltrc_pp.formulas.hazards import CauseFormula
from ltrc_pp.inference.information import jacobian
from ltrc_pp.integration.laplace import Groups, Laplace
from ltrc_pp.models.log_prior import LogPrior
from ltrc_pp.models.parameters.base import Parameters
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.structure import Structure

_FEW_AT_RISK = 5  # subjects: an early jump with fewer is unstable
_CURVE_STEPS = 200  # across follow-up, in the curve of a baseline whose events are never seen
_NO_VARIANCE = 1e-9  # an eigenvalue of the whitened Σ under this is zero
_NO_SHARE_OF_VARIANCE = 1e-7  # and so is one under this share of the largest

# A mean that grows by more than this factor between two large values of the trajectory is taken to be exponential.
_EXPONENTIAL_GROWTH = 1e6
_LARGE_TRAJECTORIES = (40.0, 80.0)


@dataclass(frozen=True)
class FittedModel:
    """Estimates with what gives them meaning. Methods take an x, so that draws can use them too.

    A draw may have the groups' effects after its log-jumps.
    """

    design: Design
    truncation: Truncation
    bases: tuple[Basis, ...]
    grid: Grid
    at_risk: Array  # (K,) how many subjects are at risk at each time of the grid
    events: Array  # (K,) and how many have the event
    follow_up: FollowUp
    scaling: Scaling
    x: Array  # the scaled parameters, then the log-jumps; −∞ for a jump of zero
    prior: LogPrior | None = None  # under which x is the posterior mode
    groups: Groups = field(default_factory=Groups)  # where any groups' effects are, at an x that has none of its own
    competing: Array | float = 1.0  # (K,) each jump's factor in predictions; see `competing_ties`

    @property
    def structure(self) -> Structure:
        """The model's shape."""
        return self.scaling.structure

    def sampled_as(self, design: Design) -> "FittedModel":
        """The same estimates, for a design that differs in its `Sampling`."""
        return replace(self, design=design, scaling=replace(self.scaling, structure=self.structure.sampled_as(design)))

    @property
    def net(self) -> "FittedModel":
        """The same estimates, with the hazards' backgrounds taken away."""
        return replace(self, design=self.design.net, scaling=replace(self.scaling, structure=self.structure.net))

    @property
    def likelihood(self) -> str:
        """The name of the one that was maximized."""
        return self.truncation.name

    @property
    def common_labels(self) -> list[str]:
        """The labels of the parameters that the model has under every likelihood."""
        return self.structure.table.common_labels

    @cached_property
    def jumps(self) -> Grid:
        """The time of each jump of a step baseline. Under Efron's rule, tied events repeat it."""
        return self.grid.jumps(self.design)

    @cached_property
    def event_times(self) -> Array:
        """The event times that were read on the common clock. Computed ones may differ from these by rounding."""
        by_cause = []
        for index, cause in enumerate(self.design.formulas.causes):
            by_cause.append(cause.outcome.recorded_times(self.grid.times_of(index)))
        return np.concatenate(by_cause)

    @property
    def df(self) -> float:
        """The number of parameters, jumps aside, in which a penalized spline counts for what its penalty leaves."""
        lost_by_smooths = sum(smooth.df_removed for smooth in self.design.smooths)
        lost_by_baselines = sum(len(baseline.labels) - baseline.effective_size for baseline in self.design.baselines)
        return self.scaling.size - lost_by_smooths - lost_by_baselines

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
    def class_levels(self) -> tuple[Any, ...]:
        """The labels of the latent classes; none if the model has none."""
        return self.design.classes.levels if self.design.classes else ()

    @property
    def cause_names(self) -> list[str]:
        """The names of the causes."""
        return [cause.name for cause in self.design.formulas.causes]

    @property
    def laplace(self) -> Laplace:
        """The approximation to the posterior of the groups' effects."""
        return self.groups.as_laplace(self.design.groups)

    def theta_at(self, x: Array) -> Array:
        """θ as the graph takes it, followed by any groups' effects."""
        return self.groups.theta(self.scaling, x, len(self.jumps.time))

    def group_effects(self, x: Array) -> Array:
        """The groups' effects u, which are zero if the fit stopped before it came to them."""
        effects = self.theta_at(x)[self.structure.size :]
        return effects if len(effects) else np.zeros(self.design.groups.size)

    def with_groups(self, x: Array, effects: Array) -> Array:
        """x with these effects of the groups, in place of any that it carries."""
        return np.append(x[: len(self.x)], effects)

    def with_drawn_groups(self, x: Array, rng: np.random.Generator) -> Array:
        """An x that carries no effects of the groups, with a draw from their posterior given it."""
        return self.with_groups(x, self.groups.draw(self.scaling, x, rng))

    def centred_log_jumps(self, x: Array) -> Array:
        """log λ as the graph has it, whose η has the cause's level in it."""
        return x[self.scaling.size : len(self.x)]

    def predictive_log_jumps(self, x: Array) -> Array:
        """The log-jumps that make exp(−H) a chance of staying in a state, even where its exits are tied."""
        return self.centred_log_jumps(x) + np.log(self.competing)

    def report(self, x: Array) -> Array:
        """The parameters as users read them."""
        return self.structure.table.report(self.scaling.theta(x))

    def report_covariance(self, covariance: Array) -> Array:
        """Carry a covariance of the scaled parameters over to the reported ones."""
        gradients = jacobian(self.report, self.x[: self.scaling.size])
        return gradients @ covariance @ gradients.T

    def log_jumps(self, x: Array) -> Array:
        """log λ with every covariate and marker at zero."""
        return self.centred_log_jumps(x) + self._parameters_at(x).levels[self.jumps.cause]

    def from_report(self, values: Array, log_jumps: Array) -> Array:
        """The x with these reported parameters and log-jumps."""
        theta = self.structure.table.unreport(values)
        x = np.append(self.scaling.scaled(theta), np.zeros(len(log_jumps)))
        x[len(self.scaling.sizes) : self.scaling.size] *= self.scaling.signs(self.x)  # the same root of Σ as the fit's
        x[self.scaling.size :] = log_jumps - self.log_jumps(x)
        return x

    def cumulative_hazard(self, x: Array, times: Array, cause: int, stratum: int, start: float = -np.inf) -> Array:
        """Λ(t) − Λ(start), with every covariate and marker at zero."""
        return self._cumulative(x, self.log_jumps(x), times, cause=cause, stratum=stratum, start=start)

    def log_cumulative_hazard(self, x: Array, times: Array, cause: int, stratum: int) -> Array:
        """log Λ(t), which for a step baseline is in range however far the covariates are from zero."""
        with np.errstate(divide="ignore"):
            if cause not in self.jumps.causes:
                return np.log(self.cumulative_hazard(x, times, cause, stratum))
            centred = self._cumulative(x, self.centred_log_jumps(x), times, cause=cause, stratum=stratum)
            return np.log(centred) + self._parameters_at(x).levels[cause]

    def centred_hazard(self, x: Array, times: Array, cause: int, stratum: int) -> Array:
        """Λ(t) as it multiplies exp(η) in a prediction, whose η has the cause's level in it."""
        return self._cumulative(x, self.predictive_log_jumps(x), times, cause=cause, stratum=stratum)

    def jumps_of(self, log_jumps: Array, cause: int, stratum: int) -> Jumps:
        """One stratum's share of all jumps."""
        in_stratum = (self.jumps.cause == cause) & (self.jumps.stratum == stratum)
        return Jumps(self.jumps.time[in_stratum], np.exp(log_jumps[in_stratum]))

    def _parameters_at(self, x: Array) -> Parameters:
        return self.structure.unpack(self.scaling.theta(x))

    def _cumulative(
        self, x: Array, log_jumps: Array, times: Array, *, cause: int, stratum: int, start: float = -np.inf
    ) -> Array:
        """Λ(t) − Λ(start) with these log-jumps. A time that is an event's but for rounding is taken as that."""
        design = self.design.causes[cause]
        coefs = self._parameters_at(x).hazards[cause][design.baseline_place(stratum)]
        jumps = self.jumps_of(log_jumps, cause, stratum)
        event_times = self.grid.times_of(cause)
        start = float(snap(start, event_times))
        times = np.maximum(snap(times, event_times), start)
        return design.baselines[stratum].cumulative(coefs, jumps, start, times)

    def locate(self, cause: str | None, stratum: object = None) -> tuple[int, int]:
        """The numbers of a cause and of one of its strata. Either may be left out if there is only one."""
        index = self.cause_index(cause)
        if isinstance(stratum, tuple):
            stratum = ", ".join(map(str, stratum))
        elif isinstance(stratum, float) and stratum.is_integer():
            stratum = int(stratum)
        return index, choose("stratum", stratum, self.design.causes[index].strata)

    def cause_index(self, cause: str | None) -> int:
        """The number of a cause."""
        return choose("cause", cause, self.cause_names)

    def counted_index(self, cause: str | None) -> int:
        """The number of a cause, which is by default the only recurrent one."""
        return self.cause_index(self.design.formulas.diagram.counted(cause))

    def marker_index(self, marker: str | None) -> int:
        """The number of a marker, or of another trajectory, which is only taken if it is named or is all there is."""
        names = [formula.name for formula in self.design.formulas.markers]
        if marker in names:
            return names.index(marker)
        if self.design.formulas.further and not self.design.formulas.measured:
            return choose("marker", marker, names)
        return self.measured_index(marker)

    def measured_index(self, marker: str | None) -> int:
        """The number of a marker that has measurements."""
        formulas = self.design.formulas
        for index, formula in enumerate(formulas.markers):
            if formula.name == marker and not formula.is_measured:
                if not formulas.measured:
                    raise ValueError(f"'{marker}' is never measured as a marker, and the model has none that is.")
                readers = [measured for measured in formulas.measured if index in formulas.seen_through(measured)]
                suggested = formulas.markers[(readers or formulas.measured)[0]]
                raise ValueError(f"'{marker}' is never measured. Did you mean '{suggested.name}'?")
        names = [formulas.markers[index].name for index in formulas.measured]
        return formulas.measured[choose("marker", marker, names)]

    def linked_index(self, marker: str | None) -> int:
        """The number of a marker that was asked for its estimated link. The only one that has a link needs no name."""
        linked = [formula.name for formula in self.design.formulas.markers if formula.link]
        if marker is None and linked:
            marker = linked[choose("marker", None, linked)]
        return self.measured_index(marker)

    def require_mean(self, marker: int) -> None:
        """Refuse the mean of a response that has none: one that is exponential in random effects with heavy tails."""
        model = self.structure.markers[marker]
        arguments = model.arguments(self.parameters.extras[marker], [1.0] * len(model.given), lambda _: 0.0)
        with np.errstate(all="ignore"):
            low, high = model.mean(np.array(_LARGE_TRAJECTORIES), arguments)
        if high > _EXPONENTIAL_GROWTH * low > 0:
            self.structure.distribution.require_exponential_moments(self.parameters)

    def curve_times(self, cause: int, stratum: int | None = None) -> Array:
        """Where a baseline's curve is shown: at its events, or for a move at even steps across follow-up."""
        if not self.design.formulas.diagram.panel:
            return self.grid.times_of(cause, stratum)
        ends = self.follow_up.ends[cause]
        last = ends.max() if stratum is None else ends[stratum]
        return np.linspace(self.follow_up.first, last, _CURVE_STEPS + 1)[1:]

    def at_jumps(self, cause: int, stratum: int) -> Array:
        """Marks the times of the grid at which one stratum's baseline jumps."""
        return self.grid.is_jump(self.design) & (self.grid.cause == cause) & (self.grid.stratum == stratum)

    def unstable_until(self, cause: int, stratum: int) -> float | None:
        """The last early jump with fewer than five subjects at risk, if there is one."""
        is_jump = self.at_jumps(cause, stratum)
        at_risk = self.at_risk[is_jump]
        is_before_peak = np.cumsum(at_risk == at_risk.max(initial=0)) == 0
        unstable = self.grid.time[is_jump][(at_risk < _FEW_AT_RISK) & is_before_peak]
        return float(unstable[-1]) if len(unstable) else None

    @property
    def last_unstable(self) -> float | None:
        """The latest of those, over all baselines."""
        times = []
        for cause, design in enumerate(self.design.causes):
            for stratum in range(len(design.strata)):
                time = self.unstable_until(cause, stratum)
                if time is not None:
                    times.append(time)
        return max(times, default=None)


def not_single(cause: CauseFormula, what: str, advice: str) -> ValueError:
    """The error for what needs one event for each subject."""
    return ValueError(
        f"{what} needs one event for each subject, at a known time, but '{cause.name}' is written with "
        f"{cause.outcome.kind}(). {advice}"
    )


def is_singular(fitted: FittedModel) -> bool:
    """Whether Σ is on its boundary: some combination of the random effects does not vary."""
    spectrum = np.linalg.eigvalsh(fitted.scaling.whitened_cov(fitted.theta))
    if not len(spectrum):
        return False
    return bool(spectrum[0] < _NO_VARIANCE or spectrum[0] < _NO_SHARE_OF_VARIANCE * spectrum[-1])
