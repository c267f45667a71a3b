"""The fit's own survival curve, and a check on the start of any curve."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import rounding
from ltrc_pp.design.design import strata_at
from ltrc_pp.design.layout import in_order, units_of
from ltrc_pp.design.rows import LADDER
from ltrc_pp.errors import DataWarning, warn
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.integration.rules import ladder
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.prediction.cumulative import Exposure, expose
from ltrc_pp.prediction.profiles import Profiles
from ltrc_pp.prediction.reach import UNWATCHED, describe_gap, describe_large_jumps, warn_of_reach
from ltrc_pp.prediction.request import Request
from ltrc_pp.progress import counting, progress_bar

FIRST_SAMPLE = 1000  # subjects, of those at risk in each period
SAMPLING_ERROR = 0.001  # the standard error in survival that sampling may add, which is less than a plot shows


def warn_if_unstable(fitted: FittedModel, cause: int, stratum: int, start: float) -> None:
    """Warn that a curve includes early jumps that rest on a handful of subjects."""
    until = fitted.unstable_until(cause, stratum)
    if until is not None and until > start:
        rounded_up = np.ceil(until * 100) / 100
        warn(
            f"Fewer than 5 subjects were at risk at an early event, at time {until:g}, so Λ is unstable from there on. "
            f"Start the curve later, with start={rounded_up:g} or more.",
            DataWarning,
        )


def warn_of_profiles(fitted: FittedModel, causes: Sequence[int], at: Profiles, start: float, last: float) -> None:
    """Warn of either end of some profiles' curves, where few or none in their strata were at risk."""
    design = fitted.design
    profiles = np.arange(len(at.cohort))
    for cause in causes:
        strata = strata_at(design, design.causes[cause], at.cohort, profiles, np.zeros(len(profiles)))
        for stratum in np.unique(strata):
            warn_if_unstable(fitted, cause, stratum, start)
            _warn_of_gap(fitted, cause, stratum, start, last)
            if message := describe_large_jumps(fitted, cause, stratum, start, last):
                warn(message, DataWarning)
            _warn_if_past_the_end(fitted, cause, stratum, last)


def _warn_of_gap(fitted: FittedModel, cause: int, stratum: Array, start: float, last: float) -> None:
    """Warn that much of a curve spans a time at which nobody in its stratum was at risk."""
    first = np.array([fitted.follow_up.first if start == -np.inf else start])
    time_in_gaps = fitted.follow_up.unwatched(cause, stratum[None], first, np.array([last]))[0]
    if (time_in_gaps > UNWATCHED * abs(last - first)).any():
        warn(f"{describe_gap(fitted, cause, time_in_gaps.argmax())} Give a later `start`.", DataWarning)


def _warn_if_past_the_end(fitted: FittedModel, cause: int, stratum: int, last: float) -> None:
    end = fitted.follow_up.ends[cause][stratum]
    if last > end + rounding(end):
        how = fitted.design.causes[cause].form.past_the_end
        warn(f"Times up to {last:g} lie beyond the end of follow-up, {end:g}. Λ {how}.", DataWarning)


def warn_of_population(request: Request) -> None:
    """Warn of standardized curves that span a time at which few or none were at risk."""
    fitted = request.fitted
    cohort = request.cohort.augmented
    for index in fitted.design.formulas.diagram.barring:
        cause = fitted.design.causes[index]
        strata = strata_at(fitted.design, cause, cohort, np.arange(len(cohort)), cohort.entry)
        if cause.formula.outcome.resets:
            continue
        for stratum in np.unique(strata):
            warn_if_unstable(fitted, index, stratum, request.landmarks[0])
    warn_of_reach(request)


def risk_set_survival(results: Results, edges: Array, xs: Sequence[Array]) -> list[Array]:
    """Survival at rising `edges` under the mean fitted hazard of those at risk: for the estimate, then for each x.

    Those at risk at the end of a period stand for the whole of it. Of a large cohort each period has a sample, which
    grows until its error would not show. The hazard at an x is that at the posterior means, times the factor that
    averaging over b makes at the estimate.
    """
    fitted = results.fitted
    objective = results.maximum.quadrature.with_rule(ladder(fitted.structure)[0])

    def at_posterior_means(sample: RiskSets, x: Array) -> Array:
        class_chances, means = objective.by_class(np.where(np.isfinite(x), x, 0))
        subject, latent_class = divmod(sample.units, fitted.structure.classes)
        frame = means[subject, latent_class][:, :, None]
        points = np.ones((len(sample.units), 1, 1))
        mass = class_chances[subject, latent_class][:, None]
        return sample.means(sample.hazards(x, frame, points, mass))

    with one_blas_thread(), progress_bar("Survival bands", len(xs), results.progressbar) as advance:
        by_slice = objective.posteriors(results.maximum.x, lambda batch, values, *posterior: posterior)
        posterior = [in_order(objective.slices, pieces) for pieces in zip(*by_slice)]
        sample, estimate = _large_enough_sample(results, edges, posterior)
        factor = estimate / np.maximum(at_posterior_means(sample, fitted.x), TINY)
        mean_hazards = [estimate]
        for x in counting(xs, advance):
            mean_hazards.append(factor * at_posterior_means(sample, x))
    return [np.exp(-np.cumsum(np.append(0, hazards))) for hazards in mean_hazards]


def _large_enough_sample(results: Results, edges: Array, posterior: Sequence[Array]) -> tuple["RiskSets", Array]:
    """Double a sample of the risk sets until survival is accurate. Give it with its mean hazard in each period."""
    frame, points, mass = posterior
    size = FIRST_SAMPLE
    while True:
        sample = RiskSets.sampled(results, edges, most=size)
        units = sample.units
        hazards = sample.hazards(results.fitted.x, frame[units], points[units], mass[units])
        mean_hazards = sample.means(hazards)
        survival = np.exp(-np.cumsum(mean_hazards))
        error = survival * np.sqrt(np.cumsum(sample.variances(hazards)))
        if not (error > SAMPLING_ERROR).any():
            return sample, mean_hazards
        size *= 2


class RiskSets(NamedTuple):
    """Those at risk in each of some periods, or a random sample of them. A row is one subject in one period."""

    period: Array  # (rows,)
    share: Array  # (rows,) of their period's weight
    unsampled: Array  # (periods,) the share of those at risk who have no row
    units: Array  # (rows × classes,)
    exposure: Exposure

    @classmethod
    def sampled(cls, results: Results, edges: Array, most: int) -> "RiskSets":
        """The risk sets of the periods between some `edges`, with at `most` so many subjects in each."""
        cohort = results.cohort
        spells = cohort.spells.select(cohort.weights[cohort.spells.subject] > 0)
        classes = results.fitted.structure.classes
        rng = np.random.default_rng(0)
        subjects = []
        unsampled = []
        for edge in edges[1:]:
            at_risk = spells.subject[(spells.start < edge) & (spells.stop >= edge)]
            subjects.append(rng.permutation(at_risk)[:most])
            unsampled.append(1 - most / max(len(at_risk), most))
        period = np.repeat(np.arange(len(subjects)), list(map(len, subjects)))
        subject = np.concatenate(subjects)
        order = np.lexsort((period, subject))
        period = period[order]
        subject = subject[order]
        weights = cohort.weights[subject]
        units = units_of(subject, classes)
        stretches = Spells(units, np.repeat(edges[period], classes), np.repeat(edges[period + 1], classes))
        rows = np.arange(len(units))
        exposure = expose(results.fitted, cohort.augmented, stretches, rows, len(rows), periods=1, resolution=LADDER[0])
        share = weights / np.bincount(period, weights)[period]
        return cls(period=period, share=share, unsampled=np.array(unsampled), units=units, exposure=exposure)

    def hazards(self, x: Array, frame: Array, points: Array, mass: Array) -> Array:
        """Each row's cumulative hazard over its period, summed over causes and averaged over b and the classes."""
        units = np.arange(len(self.units))
        at_points = self.exposure.hazards(x, self.exposure.weights(x), units, frame, points)
        by_unit = np.einsum("ncq,nq->n", at_points[:, :, 0], mass)
        return by_unit.reshape(len(self.period), -1).sum(axis=1)

    def means(self, values: Array) -> Array:
        """The mean of the rows' values in each period."""
        return np.bincount(self.period, self.share * values, minlength=len(self.unsampled))

    def variances(self, values: Array) -> Array:
        """The variances that sampling gives those means."""
        deviations = values - self.means(values)[self.period]
        return self.unsampled * self.means(self.share * deviations**2)
