"""The default priors of a hazard. They speak of the log-hazard of typical subjects, so no unit or centre matters.

The baseline moves with the coefficients, so that the hazard at the terms' means stays near the crude rate. See "Default
priors" in `docs/methods.md`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import Array
from ltrc_pp.design.baselines import BaselineForm
from ltrc_pp.design.design import CauseDesign
from ltrc_pp.design.measurements import root_mean_square
from ltrc_pp.design.penalties import Smoothness
from ltrc_pp.models.parameters.base import FirstLook, Variable
from ltrc_pp.models.parameters.prior import JointNormal, Prior
from ltrc_pp.models.parameters.transforms import POSITIVE, PROBABILITY

# The SD of a log hazard ratio, for each SD of a covariate.
_COVARIATE_SD = 1.5
# The same for a marker's term. It is wider, since the noise in the measurements makes the term's own SD seem larger.
_MARKER_TERM_SD = 2.0
# The SD of the log-hazard of a subject with average terms, at a typical time of an event.
_LEVEL_SD = 2.0
# The same for a move between examinations. Other moves can stand in for it, so that its likelihood levels off towards a
# rate of zero, and the prior alone says how long that tail is.
_LEVEL_SD_OF_MOVE = 1.25
# How far that is expected to lie below the log of the crude rate, to which those at high risk add the most.
_BELOW_CRUDE = 1.0
# The SD of its change over one SD of the event times.
_TREND_SD = 1.5
# The SD of a piece's or a spline coefficient's distance from that line.
_BEND_SD = 2.0
# The most that the SD of the logarithm of a user's positive parameter can be.
_LOG_PARAMETER_SD = 2.5
# The share of each term's variance that is taken to be its own, however collinear the terms are.
_OWN_SHARE = 1e-3
# A term is constant if its SD is below this share of its size.
_NO_SPREAD = 1e-10
# A user's baseline can be scaled if some move of its parameters raises log λ by 1 everywhere, to within this.
_SCALING_ERROR = 1e-3
# The shares of the times at risk at which times are added to those of the events, which may be few or all alike.
_ADDED_SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)
# Where a baseline's columns are evaluated between each two knots.
_WITHIN_PIECE = (np.arange(8) + 0.5) / 8


class _Course(NamedTuple):
    """The terms' means in each stratum, as straight lines in the baseline's `trend` of time."""

    intercepts: Array  # (strata, terms)
    slopes: Array  # (terms,)
    residuals: Array  # (rows, terms) of the typical rows about those lines


class HazardPriors:
    """The default priors of one cause's variables."""

    def __init__(self, look: FirstLook, index: int, coefficients: Sequence[Variable]) -> None:
        self.cause: CauseDesign = look.design.causes[index]
        self.times = look.times[index]
        self.added = look.added[index]
        # The columns, and then the slopes of any curves that are linear in their parameters.
        self.terms = np.hstack([look.features[index][:, : len(self.cause.names)], self.added.slopes])
        self.coefficients = coefficients
        self.first_entries = self.cause.first_entries(look.log_rates[index])
        self.log_rate = look.log_rates[index]
        has_terms = bool(self.cause.names or self.cause.formula.reads.offsets)
        self.below_crude = (_BELOW_CRUDE if has_terms else 0.0) + self.added.at_start.mean()
        level_sd = _LEVEL_SD_OF_MOVE if self.cause.formula.outcome.can_pass_unseen else _LEVEL_SD
        self.level_sd = np.hypot(level_sd, self.added.doubt)
        self.course = self._course()

    def of_coefficients(self) -> list[Prior]:
        """Those of the ordinary coefficients, and of the smooths'. Terms that correlate share their prior's room."""
        plain, smooth = self.coefficients
        widths = np.array([_MARKER_TERM_SD if nodes else _COVARIATE_SD for nodes in self.cause.products])
        own_variances = self._own_variances()
        of_smooths = widths / np.sqrt(np.mean(self.course.residuals**2, axis=0) + own_variances)[: len(widths)]

        residuals = self.course.residuals[:, plain.entries] / np.sqrt(len(self.terms))
        root = _triangle(np.vstack([residuals, np.diag(np.sqrt(own_variances[plain.entries]))]))
        joint = JointNormal.of(root / widths[plain.entries], centre=np.zeros(len(root)))
        return [joint.as_prior(), Prior("Normal", {"mu": 0.0, "sigma": of_smooths[smooth.entries]})]

    def of_basis(self) -> Prior:
        """That of the baseline's coefficients, in all strata. A step baseline's log-jumps have a flat one."""
        if not self.cause.form.labels:
            return Prior("Flat", {}, joint=self._stand_in_for_steps())
        by_stratum = [self._of_stratum(stratum) for stratum in range(len(self.cause.strata))]
        roots, centres = zip(*by_stratum)
        joint = self._joined(roots, centres)
        if self._is_bounded:
            joint = joint._replace(lower=np.tile(self.cause.form.least_entries, len(roots)))
        return joint.as_prior()

    def of_parameters(self, variables: Sequence[Variable]) -> list[Prior]:
        """Those of a user's baseline, each given the coefficients and the parameters before it."""
        is_normal = np.array([variable.transform != PROBABILITY for variable in variables], bool)
        normal = [variable for variable, is_kept in zip(variables, is_normal) if is_kept]
        by_name = {}
        if normal:
            strata = range(len(self.cause.strata))
            joint = self._joined(*zip(*(self._of_own_stratum(stratum, is_normal) for stratum in strata)))
            by_name = _one_after_another(joint, normal)
        uniform = PROBABILITY.default_prior(entry=0.0, spread=1.0)
        return [by_name.get(variable.name, uniform) for variable in variables]

    @property
    def _is_bounded(self) -> bool:
        """Whether some of the baseline's coefficients could make Λ infinite."""
        return self.times.reach_origin and bool(np.isfinite(self.cause.form.least_entries).any())

    def _course(self) -> _Course:
        """By least squares. The slopes are zero if the baseline cannot make up for them."""
        form = self.cause.form
        stratum = self.times.stratum
        trend = form.trend(self.times.stop)
        columns = np.column_stack([self.terms, trend])
        means = np.tile(columns.mean(axis=0), (len(self.cause.strata), 1))
        for index in np.unique(stratum):
            means[index] = columns[stratum == index].mean(axis=0)
        centred = columns - means[stratum]
        terms = centred[:, :-1]
        time = centred[:, -1]

        slopes = np.zeros(terms.shape[1])
        is_one_level = all(len(baseline.labels) == 1 for baseline in self.cause.baselines)
        can_tilt = not (is_one_level or form.has_own_code or self._is_bounded)
        if can_tilt and time.std() > _NO_SPREAD * np.abs(trend).max():
            slopes = time @ terms / (time @ time)
        intercepts = means[:, :-1] - np.outer(means[:, -1], slopes)
        return _Course(intercepts, slopes, residuals=terms - np.outer(time, slopes))

    def _own_variances(self) -> Array:
        """What is added to each term's variance. A term of two values is taken to have each half of the time."""
        variances = self.terms.var(axis=0)
        lowest = self.terms.min(axis=0)
        highest = self.terms.max(axis=0)
        has_two_values = ((self.terms == lowest) | (self.terms == highest)).all(axis=0)
        if_even = np.where(has_two_values, (highest - lowest) ** 2 / 4, variances)
        added = np.maximum(if_even - variances, _OWN_SHARE * variances)
        is_constant = np.sqrt(variances) <= _NO_SPREAD * np.abs(highest)
        return np.where(is_constant, 1.0, added)

    def _typical_times(self, stratum: int) -> Array:
        """A stratum's event times, and a few of the times at risk."""
        at_risk = np.append((self.times.start + self.times.stop) / 2, self.times.stop)
        return np.append(self.times.of_events[stratum], np.quantile(at_risk, _ADDED_SHARES))

    def _line_rows(self, stratum: int) -> Array:
        """R for the log-hazard's line a + b·trend(t), in the columns a, b and the coefficients: (2, 2 + terms)."""
        trend = self.cause.baselines[stratum].trend(self._typical_times(stratum))
        intercept = np.concatenate([[1.0, 0.0], self.course.intercepts[stratum]])
        slope = np.concatenate([[0.0, 1.0], self.course.slopes])
        return np.array([(intercept + trend.mean() * slope) / self.level_sd, trend.std() * slope / _TREND_SD])

    def _stand_in_for_steps(self) -> JointNormal:
        """What simulations add to the crude log-jumps, since a flat prior has no draws: each stratum's a + b·t."""
        roots = [self._line_rows(stratum) for stratum in range(len(self.cause.strata))]
        return self._joined(roots, centres=[np.array([-self.below_crude, 0.0])] * len(roots))

    def _of_stratum(self, stratum: int) -> tuple[Array, Array]:
        """R and the centre for one stratum's coefficients: the line that is nearest to them, and their bends."""
        baseline = self.cause.baselines[stratum]
        times = _spread_over(baseline, self._typical_times(stratum))
        columns = baseline.columns(times)
        sizes = np.ones(columns.shape[1]) if baseline.takes_knots else np.abs(columns).max(axis=0)
        trend = baseline.trend(times)
        count = min(len(sizes), 2)
        # The coefficients, each times its column's size, that give 1 and the standardized trend.
        shapes = np.column_stack([np.ones(len(times)), (trend - trend.mean()) / trend.std()])
        lines = np.linalg.lstsq(columns / sizes, shapes[:, :count])[0]
        to_raw_trend = np.array([[1.0, -trend.mean() / trend.std()], [0.0, 1 / trend.std()]])[:, :count]
        to_line = to_raw_trend @ np.linalg.pinv(lines) * sizes

        of_line, of_terms = np.hsplit(self._line_rows(stratum)[:count], [2])
        root = np.hstack([of_line @ to_line, of_terms])
        centre = (self.log_rate - self.below_crude) * lines[:, 0] / sizes
        if isinstance(baseline.penalty(), Smoothness):  # whose bends have a prior of their own
            return root, centre
        bends = linalg.null_space(lines.T).T * sizes / _BEND_SD
        of_bends = np.hstack([bends, np.zeros((len(bends), of_terms.shape[1]))])
        return _triangle(np.vstack([root, of_bends])), centre

    def _of_own_stratum(self, stratum: int, is_normal: Array) -> tuple[Array, Array]:
        """R and the centre for the marked entries of a user's baseline, in which log λ is taken as linear."""
        baseline = self.cause.baselines[stratum]
        first = self.first_entries[self.cause.baseline_place(stratum)]
        gradients = baseline.gradient(baseline.columns(self._typical_times(stratum)), first)[:, is_normal]
        gradients = np.nan_to_num(gradients, posinf=0.0, neginf=0.0)
        sizes = np.sqrt(np.mean(gradients**2, axis=0))
        sizes[sizes == 0] = 1.0
        is_positive = np.array([parameter.transform == POSITIVE for parameter in baseline.parameters])[is_normal]
        least_precision = np.where(is_positive, 1 / _LOG_PARAMETER_SD, np.sqrt(_OWN_SHARE) * sizes / _TREND_SD)

        level = gradients.mean(axis=0)
        shape = (gradients - level) / np.sqrt(len(gradients))
        root = _triangle(np.vstack([level / self.level_sd, shape / _TREND_SD, np.diag(least_precision)]))
        # The move of the entries that raises log λ by 1, or comes as near to that as the prior allows.
        raising = np.linalg.lstsq(gradients / sizes, np.ones(len(gradients)))[0] / sizes
        if np.abs(gradients @ raising - 1).max() > _SCALING_ERROR:
            raising = linalg.cho_solve((root, False), level / self.level_sd**2)
        of_terms = np.outer(root @ raising, self.course.intercepts[stratum])
        return np.hstack([root, of_terms]), first[is_normal] - self.below_crude * raising

    def _joined(self, roots: Sequence[Array], centres: Sequence[Array]) -> JointNormal:
        """All strata's entries given the coefficients, from each one's R in its own entries and then in those."""
        of_curves = len(self.cause.names) + np.arange(len(self.added.centre))
        order = np.concatenate([*(variable.entries for variable in self.coefficients), of_curves])
        of_own = linalg.block_diag(*(root[:, : len(centre)] for root, centre in zip(roots, centres)))
        of_terms = np.vstack([root[:, len(centre) :] for root, centre in zip(roots, centres)])[:, order]
        centre = np.concatenate([*centres, np.zeros(len(self.cause.names)), self.added.centre])
        given = [variable.name for variable in self.coefficients if variable.terms]
        given += self.added.variables
        joint = JointNormal.of(np.hstack([of_own, of_terms]), centre, given)
        return joint._replace(is_own=np.arange(len(centre)) < of_own.shape[1])


def _spread_over(baseline: BaselineForm, typical_times: Array) -> Array:
    """Times in each of a baseline's pieces, or across the typical ones if it has none."""
    edges = np.unique(baseline.knots if baseline.takes_knots else [typical_times.min(), typical_times.max()])
    return (edges[:-1, None] + np.outer(np.diff(edges), _WITHIN_PIECE)).ravel()


def _one_after_another(joint: JointNormal, variables: Sequence[Variable]) -> dict[str, Prior]:
    """Split the distribution of some parameters, stratum by stratum, into that of each given the earlier ones."""
    count = int(joint.is_own.sum())
    places = np.arange(count).reshape(-1, len(variables)).T  # (parameters, strata)
    strata = places.shape[1]
    is_logged = joint.is_logged.copy()
    is_logged[places] = [[variable.transform == POSITIVE] for variable in variables]
    order = np.append(places[::-1], np.arange(count, len(joint.centre)))
    root = _triangle(joint.root[:, order])

    priors = {}
    latest_first = [variable.name for variable in reversed(variables)]
    for rank, name in enumerate(latest_first):
        first = rank * strata
        columns = order[first:]
        given = [*latest_first[rank + 1 :], *joint.given]
        of_variable = JointNormal.of(root[first : first + strata, first:], joint.centre[columns], given)
        prior = of_variable._replace(is_logged=is_logged[columns]).as_prior()
        priors[name] = prior if variables[0].dim else prior.of_one_number()
    return priors


def _triangle(rows: Array) -> Array:
    """The upper-triangular root with the same R'R, a positive diagonal, and no more rows."""
    if not rows.size:
        return np.eye(0, rows.shape[1])
    return root_mean_square(rows)[: len(rows)] * np.sqrt(len(rows))
