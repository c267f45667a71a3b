"""The variogram of a Gaussian marker's residuals, beside the one that the model implies at the same pairs of visits."""

import numpy as np
import pandas as pd
from scipy import sparse, special

from ltrc_pp.arrays import Array
from ltrc_pp.diagnostics.disclosure import FEWEST_SUBJECTS, bin_edges
from ltrc_pp.diagnostics.sampled_series import SampledSeries, sampled_series
from ltrc_pp.inference.results import Results

_PAIRS_PER_BIN = 30  # at least, on average


def has_variogram(results: Results, marker: int) -> bool:
    """Whether a marker has normal errors, and was measured twice in several subjects, or in a part of theirs."""
    if not results.fitted.structure.markers[marker].has_normal_errors:
        return False
    cohort = results.cohort
    is_measured = ~np.isnan(cohort.responses[marker])
    visits = pd.DataFrame({"subject": cohort.visit_subject[is_measured]})
    if results.fitted.design.formulas.is_measured_by_part(marker):
        visits["part"] = cohort.visit_slots[is_measured]
    return bool(visits["subject"][visits.duplicated()].nunique() >= FEWEST_SUBJECTS)


def variogram(results: Results, marker: int, bins: int, level: float) -> pd.DataFrame:
    """Half the mean squared difference between two residuals of one subject or part, in bins of the time between."""
    formulas = results.fitted.design.formulas
    name = formulas.markers[marker].name
    if not results.fitted.structure.markers[marker].has_normal_errors:
        raise ValueError(
            "A variogram needs a gaussian marker with one sigma and no censoring, whose trajectory is linear in what "
            f"is random. '{name}' is not one."
        )
    sample = sampled_series(results, [marker])
    is_pair = np.triu(sample.between(marker, marker), 1)
    if formulas.is_measured_by_part(marker):
        is_pair &= sample.series.slots @ sample.series.slots.mT > 0
    unit = np.nonzero(is_pair)[0]
    subject = sample.subject[unit]
    if len(np.unique(subject)) < FEWEST_SUBJECTS:
        raise ValueError(f"A variogram needs at least {FEWEST_SUBJECTS} subjects in whom '{name}' was measured twice.")

    lags = sample.lags[is_pair]
    classes = sample.structure.classes
    edges = bin_edges(lags, subject, count=int(np.clip(len(lags) // (classes * _PAIRS_PER_BIN), 1, bins)))
    place = np.searchsorted(edges, lags)

    def totals(values: Array) -> Array:
        """Each unit's weighted sum over its pairs in each bin."""
        weighted = sample.weights[unit] * values
        return sparse.coo_array((weighted, (unit, place)), shape=(len(is_pair), len(edges) + 1)).toarray()

    observed, expected = (_semivariances(products)[is_pair] for products in _products(sample))
    sizes = totals(np.ones(len(lags))).sum(axis=0)
    table = pd.DataFrame({"lag": totals(lags).sum(axis=0) / sizes, "pairs": np.bincount(place) // classes})
    table["observed"] = totals(observed).sum(axis=0) / sizes
    table["expected"] = totals(expected).sum(axis=0) / sizes
    excess = (table["observed"] - table["expected"]).to_numpy()
    errors = np.sqrt(sample.variance_of_total(totals(observed - expected - excess[place]))) / sizes
    reach = special.ndtri((1 + level) / 2) * errors
    table = table.assign(lower=np.maximum(table["expected"] - reach, 0), upper=table["expected"] + reach)
    table.attrs["subjects"] = len(sample.cohort)
    table.attrs["is_complete"] = _is_complete(results, sample, marker)
    return table


def _is_complete(results: Results, sample: SampledSeries, marker: int) -> bool:
    """Whether a sample holds every measurement that has any weight."""
    cohort = results.cohort
    counts = ~np.isnan(cohort.responses[marker]) & (cohort.weights[cohort.visit_subject] > 0)
    return bool(counts.sum() == np.count_nonzero(~np.isnan(sample.cohort.responses[marker])))


def _products(sample: SampledSeries) -> tuple[Array, Array]:
    """The products (n, J, J) of the residuals from each subject's own trend, and what the model expects of them.

    That is the covariance of e, plus the posterior second moment of any values that a hazard reads, as drop-out selects
    those, less what the estimates of the random effects take up.
    """
    moments = sample.moments
    effects = slice(sample.structure.effects)
    values = slice(effects.stop, None)
    residuals = moments.response - moments.level - np.einsum("njq,nq->nj", moments.random, sample.mean[:, effects])
    second_moment = sample.covariance + sample.mean[:, :, None] * sample.mean[:, None]
    of_values = sample.on_values @ second_moment[:, values, values] @ sample.on_values.mT
    taken_up = moments.random @ sample.covariance[:, effects, effects] @ moments.random.mT
    return residuals[:, :, None] * residuals[:, None], sample.given_effects + of_values - taken_up


def _semivariances(products: Array) -> Array:
    """(r_j − r_k)² / 2 from the products r_j·r_k."""
    squares = np.diagonal(products, axis1=1, axis2=2)
    return (squares[:, :, None] + squares[:, None]) / 2 - products
