"""Drawing the serial processes, the parts' effects and the correlated measurements of a simulated cohort.

A subject's path is drawn at knots, which their hazards read. Their measurements are then drawn given those values.
"""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.path_knots import earliest_read
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.factors.correlated import CorrelatedFactor
from ltrc_pp.models.numeric_series import SeriesMoments, series_moments, values_of
from ltrc_pp.prediction.schedules import longest_follow_up

# The fewest knots over the time for which a subject could be followed,
_FEWEST_KNOTS = 48
# and how many there are for each of the fit's, since none can be put at an event that is still to be drawn.
_KNOTS_PER_FITTED_KNOT = 3


def on_knots_for_simulation(fitted: FittedModel, cohort: Cohort) -> tuple[FittedModel, Cohort]:
    """A fit and its cohort, with knots that do not depend on the events that really happened."""
    design = fitted.design
    if not design.sampled_paths:
        return fitted, cohort
    count = max(_FEWEST_KNOTS, _KNOTS_PER_FITTED_KNOT * design.sampling.knots)
    knots = np.linspace(earliest_read(design, cohort), longest_follow_up(cohort), count, axis=1)
    design = design.with_sampling(knots=0, further_knots=count)
    return fitted.sampled_as(design), replace(cohort, further_knots=knots)


def roots_of_values(fitted: FittedModel, cohort: Cohort, theta: Array) -> Array:
    """For each subject, a root of the covariance of the k values that follow the random effects in b: (n, k, k)."""
    structure = fitted.structure
    roots = np.zeros((len(cohort), structure.dimensions, structure.dimensions))
    if structure.dimensions > structure.effects:
        unmeasured = cohort.with_visits_only(np.zeros(len(cohort.visit_time), bool))
        for factor in structure.series:
            place = values_of(structure, factor)
            for chunk in series_moments(structure, fitted.design, unmeasured, factor, theta):
                roots[chunk.subjects, place, place] = np.linalg.cholesky(chunk.moments.among_values)
    return roots[:, structure.effects :, structure.effects :]


def draw_series(
    fitted: FittedModel, cohort: Cohort, factor: CorrelatedFactor, x: Array, effects: Array, rng: np.random.Generator
) -> dict[int, Array]:
    """A factor's markers given b, at the visits at which a cohort has them, and with NaN at the others."""
    structure = fitted.structure
    theta = fitted.theta_at(x)
    responses = {marker: np.full(len(cohort.visit_time), np.nan) for marker in factor.markers}
    for subjects, places, moments in series_moments(structure, fitted.design, cohort, factor, theta):
        b = effects[subjects]
        drawn = _normal_draws(moments, b[:, : structure.effects], b[:, values_of(structure, factor)], rng)
        for place, marker in enumerate(factor.markers):
            is_own = places.marker == place
            responses[marker][places.visit[is_own]] = drawn[is_own]

    for index, values in responses.items():  # all that is left to do is to undo any estimated link
        model = structure.markers[index]
        arguments = model.arguments(structure.unpack(theta).extras[index], (), lambda _: None)
        is_drawn = ~np.isnan(values)
        values[is_drawn] = model.draw(rng, values[is_drawn], {**arguments, "sigma": 0.0})
    return responses


def _normal_draws(moments: SeriesMoments, effects: Array, values: Array, rng: np.random.Generator) -> Array:
    """One draw of each series (n, J), given the random effects (n, q) and the factor's values in b (n, k)."""
    regression = np.linalg.solve(moments.among_values, moments.with_values.transpose(0, 2, 1)).transpose(0, 2, 1)
    mean = moments.level + (moments.random @ effects[:, :, None] + regression @ values[:, :, None])[:, :, 0]
    variances, axes = np.linalg.eigh(moments.covariance - regression @ moments.with_values.transpose(0, 2, 1))
    along_axes = np.sqrt(np.maximum(variances, 0)) * rng.standard_normal(mean.shape)
    return mean + (axes @ along_axes[:, :, None])[:, :, 0]
