"""The posterior mean of one subject's serial processes, at any times.

Given b, the path is normal with the measurements and does not depend on the events. Its mean is linear in b, so it is
enough to know the posterior mean of b.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.path_knots import Knots
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.models.numeric_series import SeriesMoments, series_moments, values_of
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.within import SerialProcess


class PosteriorPath(NamedTuple):
    """One subject in each of G latent classes, under a model whose b holds all that one trajectory reads."""

    fitted: FittedModel
    cohort: Cohort  # of G, with the wanted times among its knots
    effects: Array  # (G, ·) the posterior mean of that b


def posterior_path(results: Results, marker: int, subject: int, times: Array) -> PosteriorPath:
    """What gives a subject's true value of a marker at some times, through `readings_at_knots`."""
    fitted = results.fitted
    cohort = results.cohort.select(np.array([subject])).augmented
    known_effects = results.class_effects[subject]
    if not fitted.structure.markers[marker].within_read:
        return PosteriorPath(fitted, cohort, known_effects)

    known_knots = Knots(fitted.design, cohort).times[0]
    knots = np.union1d(known_knots, times)
    design = fitted.design.with_sampling(knots=0, further_knots=len(knots), wanted=(MarkerTerm("value", marker),))
    wider = fitted.sampled_as(design)
    cohort = replace(cohort, further_knots=np.tile(knots, (len(cohort), 1)))
    structure = wider.structure

    known = _places_in(structure, fitted.structure, np.searchsorted(knots, known_knots))
    effects = np.zeros((len(cohort), structure.dimensions))
    effects[:, known] = known_effects
    is_known = np.isin(np.arange(structure.dimensions), known)
    return PosteriorPath(wider, cohort, with_other_means(wider, cohort, effects, is_known))


def with_other_means(fitted: FittedModel, cohort: Cohort, effects: Array, is_known: Array) -> Array:
    """Posterior means of b (n, ·), given those of its known entries. Only Gaussian measurements may read the others."""
    structure = fitted.structure
    design = fitted.design
    effects = effects.copy()
    for factor in structure.series:
        values = values_of(structure, factor)
        if is_known[values].all():
            continue
        for subjects, _, moments in series_moments(structure, design, cohort, factor, fitted.theta_at(fitted.x)):
            random_effects = effects[subjects, : structure.effects]
            effects[subjects, values] = _mean_values(
                moments, random_effects, effects[subjects, values], is_known[values]
            )
    return effects


def _places_in(wider: Structure, structure: Structure, knots: Array) -> Array:
    """Where each entry of a model's b is in that of a `wider` one, in which its `knots` have these places."""
    places = np.arange(structure.dimensions)
    for index, (term, wider_term) in enumerate(zip(structure.within, wider.within)):
        in_term = np.arange(term.size)
        if term.size and isinstance(term, SerialProcess) and isinstance(wider_term, SerialProcess):
            by_kind = [wider_term.kinds.index(kind) * wider_term.knots + knots for kind in term.kinds]
            in_term = np.concatenate(by_kind)
        places[structure.spans_of_within[index]] = wider.spans_of_within[index].start + in_term
    return places


def _mean_values(moments: SeriesMoments, random_effects: Array, values: Array, is_known: Array) -> Array:
    """The mean of a factor's values (n, k), given its measurements, the random effects, and those that are known."""
    residuals = moments.response - moments.level - np.einsum("njq,nq->nj", moments.random, random_effects)
    given = np.hstack([residuals, values[:, is_known]])
    with_given = np.concatenate([moments.with_values.transpose(0, 2, 1), moments.among_values[:, :, is_known]], axis=2)
    of_measurements = np.concatenate([moments.covariance, moments.with_values[:, :, is_known]], axis=2)
    among_given = np.concatenate([of_measurements, with_given[:, is_known]], axis=1)
    return (with_given @ np.linalg.solve(among_given, given[:, :, None]))[:, :, 0]
