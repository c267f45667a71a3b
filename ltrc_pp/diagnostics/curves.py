"""The fit's own survival curve, and a check on the start of any curve."""

from collections.abc import Sequence

import numpy as np

from ltrc_pp.arrays import Array, spaced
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
from ltrc_pp.prediction.cumulative import expose
from ltrc_pp.prediction.profiles import Profiles
from ltrc_pp.prediction.reach import UNWATCHED, describe_gap, describe_large_jumps, warn_of_reach
from ltrc_pp.prediction.request import Request
from ltrc_pp.progress import counting, progress_bar

# The fit's own survival curve is a mean over so many rows of follow-up at most, as each is evaluated at every time.
MOST_ROWS = 3000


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

    Those at risk at the end of a period stand for the whole of it. Of a large cohort, a few thousand stand for all.
    The hazard at an x is that at the posterior means, times the factor that averaging over b makes at the estimate.
    """
    fitted, cohort, classes = results.fitted, results.cohort.augmented, results.fitted.structure.classes
    spells = results.cohort.spells.select(spaced(len(results.cohort.spells.stop), MOST_ROWS))
    spell, period = np.nonzero((spells.start[:, None] < edges[1:]) & (spells.stop[:, None] >= edges[1:]))
    subject, period = units_of(spells.subject[spell], classes), np.repeat(period, classes)
    units = np.arange(len(subject))
    exposure = expose(
        fitted, cohort, Spells(subject, edges[period], edges[period + 1]), units, len(units), 1, LADDER[0]
    )
    share = cohort.weights[subject] / np.maximum(np.bincount(period, cohort.weights[subject]), 1e-300)[period]
    objective = results.maximum.quadrature.with_rule(ladder(fitted.structure)[0])

    def total(x: Array, frame: Array, points: Array, mass: Array) -> Array:
        hazards = np.einsum("ncq,nq->n", exposure.hazards(x, exposure.weights(x), units, frame, points)[:, :, 0], mass)
        return np.bincount(period, classes * share * hazards, len(edges) - 1)

    def at_means(x: Array) -> Array:
        shares, means = (own[divmod(subject, classes)] for own in objective.by_class(np.where(np.isfinite(x), x, 0)))
        return total(x, means[:, :, None], np.ones((len(units), 1, 1)), shares[:, None])

    with one_blas_thread(), progress_bar("Survival bands", len(xs), results.progressbar) as advance:
        posterior = zip(*objective.posteriors(results.maximum.x, lambda batch, values, *rest: rest))
        own = total(fitted.x, *(in_order(objective.slices, pieces)[subject] for pieces in posterior))
        factor = own / np.maximum(at_means(fitted.x), 1e-300)
        totals = [own, *(factor * at_means(x) for x in counting(xs, advance))]
    return [np.exp(-np.cumsum(np.append(0, each))) for each in totals]
