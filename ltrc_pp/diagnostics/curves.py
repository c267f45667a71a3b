"""The fit's own survival curve, and a check on the start of any curve."""

from collections.abc import Sequence
from itertools import count
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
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

FIRST_SAMPLE = 1000  # of those at risk in each period
SAMPLING_ERROR = 0.001  # in survival, which is less than a plot shows


def warn_if_unstable(fitted: FittedModel, cause: int, stratum: int, start: float) -> None:
    """Warn that a curve includes early jumps that rest on a handful of subjects."""
    if (until := fitted.unstable_until(cause, stratum)) is not None and until > start:
        warn(
            f"Fewer than 5 subjects were at risk at an early event, at time {until:g}, so Λ is unstable from there on. "
            f"Start the curve later, with start={np.ceil(until * 100) / 100:g} or more.",
            DataWarning,
        )


def warn_of_profiles(fitted: FittedModel, causes: Sequence[int], at: Profiles, start: float, last: float) -> None:
    """Warn of either end of some profiles' curves, where few or none in their strata were at risk."""
    design, count = fitted.design, len(at.cohort)
    for index in causes:
        cause = design.causes[index]
        for stratum in np.unique(strata_at(design, cause, at.cohort, np.arange(count), np.zeros(count))):
            warn_if_unstable(fitted, index, stratum, start)
            first = np.array([fitted.follow_up.first if start == -np.inf else start])
            shared = fitted.follow_up.unwatched(index, stratum[None], first, np.array([last]))[0]
            if (shared > UNWATCHED * abs(last - first)).any():
                warn(f"{describe_gap(fitted, index, shared.argmax())} Give a later `start`.", DataWarning)
            if message := describe_large_jumps(fitted, index, stratum, start, last):
                warn(message, DataWarning)
            if last > (end := fitted.follow_up.ends[index][stratum]) + rounding(end):
                how = cause.form.past_the_end
                warn(f"Times up to {last:g} lie beyond the end of follow-up, {end:g}. Λ {how}.", DataWarning)


def warn_of_population(request: Request) -> None:
    """Warn of standardized curves that span a time at which few or none were at risk."""
    fitted, cohort = request.fitted, request.cohort.augmented
    for index in fitted.design.formulas.diagram.barring:
        cause = fitted.design.causes[index]
        strata = strata_at(fitted.design, cause, cohort, np.arange(len(cohort)), cohort.entry)
        for stratum in () if cause.formula.outcome.resets else np.unique(strata):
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

    def at_means(x: Array) -> Array:
        shares, means = objective.by_class(np.where(np.isfinite(x), x, 0))
        place = divmod(sample.units, fitted.structure.classes)
        points = np.ones((len(sample.units), 1, 1))
        return sample.means(sample.hazards(x, means[place][:, :, None], points, shares[place][:, None]))

    with one_blas_thread(), progress_bar("Survival bands", len(xs), results.progressbar) as advance:
        pieces = zip(*objective.posteriors(results.maximum.x, lambda batch, values, *rest: rest))
        posterior = [in_order(objective.slices, piece) for piece in pieces]
        for doublings in count():
            sample = RiskSets.sampled(results, edges, FIRST_SAMPLE * 2**doublings)
            hazards = sample.hazards(fitted.x, *(part[sample.units] for part in posterior))
            estimate = sample.means(hazards)
            error = np.exp(-np.cumsum(estimate)) * np.sqrt(np.cumsum(sample.variances(hazards)))
            if not (error > SAMPLING_ERROR).any():
                break
        factor = estimate / np.maximum(at_means(fitted.x), 1e-300)
        curves = [estimate, *(factor * at_means(x) for x in counting(xs, advance))]
    return [np.exp(-np.cumsum(np.append(0, curve))) for curve in curves]


class RiskSets(NamedTuple):
    """Those at risk in each of some periods, or a random sample of them. A row is one subject in one period."""

    period: Array  # (rows,)
    share: Array  # (rows,) of their period's weight
    unsampled: Array  # (periods,) the share of those at risk who have no row
    units: Array  # (rows × classes,)
    exposure: Exposure

    @classmethod
    def sampled(cls, results: Results, edges: Array, most: int) -> "RiskSets":
        """With up to so many in each period."""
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
        exposure = expose(results.fitted, cohort.augmented, stretches, rows, len(rows), 1, LADDER[0])
        return cls(period, weights / np.bincount(period, weights)[period], np.array(unsampled), units, exposure)

    def hazards(self, x: Array, frame: Array, points: Array, mass: Array) -> Array:
        """Each row's H, as a mean over some points of b in each class."""
        at_points = self.exposure.hazards(x, self.exposure.weights(x), np.arange(len(self.units)), frame, points)
        return np.einsum("ncq,nq->n", at_points[:, :, 0], mass).reshape(len(self.period), -1).sum(axis=1)

    def means(self, values: Array) -> Array:
        """The mean of the rows' values in each period."""
        return np.bincount(self.period, self.share * values, len(self.unsampled))

    def variances(self, values: Array) -> Array:
        """The variances that sampling gives those means."""
        deviations = values - self.means(values)[self.period]
        return self.unsampled * self.means(self.share * deviations**2)
