"""Score tests for a correlation among the errors of Gaussian markers that the model has left out.

In the letters of `sampled_series.py`, let e have the covariance W, and b the posterior covariance C. The alternative
adds τD to W. With a = W⁻¹·E(e | data) and P = W⁻¹ − W⁻¹UCU'W⁻¹, a subject's score for τ in the joint model is

    (a'Da − tr PD) / 2,

and the information between two such directions is tr(P·D₁·P·D₂) / 2. D is first cleared of each direction in which the
model's own parameters move the covariance of the measurements, so that it does not matter that those were estimated.
The variance of the total score is then measured from the subjects, and assumes no distribution.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.diagnostics.sampled_series import SampledSeries, sampled_series
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.inference.results import Results

_STEP = 1e-4  # of a change in a parameter that would matter, for the derivative of a covariance
_DEPENDENT = 1e-10  # an eigenvalue of the directions' correlations under this share of the largest is zero
_NO_INFORMATION = 1e-6  # nothing can be tested if the model's parameters leave less than this share of it


class ScoreTest(NamedTuple):
    """The result of one test."""

    z: float  # standard normal if the model is right, and positive if it has too little of the correlation
    p_value: float


class _Scores(NamedTuple):
    """For some directions D."""

    by_unit: Array  # (n, directions)
    information: Array  # (directions, directions)


def serial_test(results: Results, marker: int) -> ScoreTest | None:
    """The test for a further process with the correlation exp(−lag / range); None if the visits could not tell one.

    Without a process in the model it is one-sided, at a range between the usual gap and the usual span of a subject's
    visits. With one, too much correlation is a misfit too, and the range is that gap or that span, whichever the
    model's process can imitate less.
    """
    sample = sampled_series(results, [marker])
    gap, span = _gap_and_span(sample, marker)
    if not gap > 0:
        return None
    has_process = bool(results.fitted.design.formulas.processes_behind(MarkerTerm("value", marker)))
    ranges = [gap, span] if has_process else [np.sqrt(gap * span)]
    alternatives = [sample.between(marker, marker) * np.exp(-sample.lags / range_) for range_ in ranges]
    z = _efficient_z(results, sample, alternatives)
    if z is None:
        return None
    return ScoreTest(z, _two_sided(z) if has_process else float(special.ndtr(-z)))


def error_tests(results: Results) -> dict[tuple[int, int], ScoreTest]:
    """A test for each two markers that are measured together, and whose errors could correlate but do not."""
    formulas = results.fitted.design.formulas
    markers = [index for index, marker in enumerate(results.fitted.structure.markers) if marker.has_normal_errors]
    modelled = {frozenset(pair) for pair in formulas.error_pairs}
    tests = {}
    for first, second in combinations(markers, 2):
        if {first, second} in modelled or formulas.is_measured_by_part(first) != formulas.is_measured_by_part(second):
            continue
        sample = sampled_series(results, [first, second])
        z = _efficient_z(results, sample, [_at_one_visit(sample, first, second)])
        if z is not None:
            tests[first, second] = ScoreTest(z, _two_sided(z))
    return tests


def _two_sided(z: float) -> float:
    return float(2 * special.ndtr(-abs(z)))


def _gap_and_span(sample: SampledSeries, marker: int) -> tuple[float, float]:
    """The mean time from one visit to the next, and from the first to the last, in those who were seen twice."""
    seen_so_far = np.maximum.accumulate(np.where(sample.marker == marker, sample.time, -np.inf), axis=1)
    before, after = (seen_so_far[:, columns] for columns in (np.s_[:-1], np.s_[1:]))
    gaps = np.subtract(after, before, out=np.zeros(after.shape), where=np.isfinite(before))
    counts = np.count_nonzero(gaps, axis=1)
    if not counts.any():
        return 0.0, 0.0
    total = sample.weights @ gaps.sum(axis=1)
    return total / (sample.weights @ counts), total / (sample.weights @ np.sign(counts))


def _at_one_visit(sample: SampledSeries, first: int, second: int) -> Array:
    """The direction of the covariance between two markers' errors."""
    occasion = sample.series.occasion
    return 1.0 * (sample.between(first, second) & (occasion[:, :, None] == occasion[:, None]))


def _efficient_z(results: Results, sample: SampledSeries, alternatives: Sequence[Array]) -> float | None:
    """The standardized score for that one of some directions of which the model's parameters leave the most."""
    count = len(alternatives)
    scores, information = _scores(sample, np.stack([*alternatives, *_of_parameters(results, sample)]))
    sizes = np.sqrt(np.maximum(np.abs(np.diag(information)), TINY))
    scores = scores / sizes
    information = information / np.outer(sizes, sizes)

    cross = information[count:, :count]
    imitation = np.linalg.lstsq(information[count:, count:], cross, rcond=_DEPENDENT)[0]
    shares_left = np.diag(information[:count, :count] - cross.T @ imitation)
    best = np.argmax(shares_left)
    efficient = sample.weights * (scores[:, best] - scores[:, count:] @ imitation[:, best])
    (variance,) = sample.variance_of_total(efficient[:, None])
    if not (shares_left[best] > _NO_INFORMATION and variance > 0):
        return None
    return float(efficient.sum() / np.sqrt(variance))


def _of_parameters(results: Results, sample: SampledSeries) -> Iterator[Array]:
    """The directions (n, J, J) in which the parameters move the covariance, given the random effects."""
    structure = sample.structure
    for marker in sample.markers:
        yield sample.between(marker, marker) * np.eye(sample.marker.shape[1])
    for first, second in structure.error_pairs:
        if first in sample.markers:
            yield _at_one_visit(sample, first, second)

    every_entry = np.arange(structure.size)
    entries = [entry for term in sample.terms for entry in every_entry[structure.places.within[term]]]
    for marker in sample.markers:
        if structure.markers[marker].within_read:  # its coefficient of another trajectory scales that one's terms
            coefs = zip(every_entry[structure.places.coefs[marker]], structure.markers[marker].shape.products)
            entries += [entry for entry, nodes in coefs if nodes]
    for entry in entries:
        moved = sample.theta.copy()
        moved[entry] += _STEP * results.fitted.scaling.sizes[entry]
        yield sample.moments_at(moved).covariance - sample.moments.covariance


def _scores(sample: SampledSeries, directions: Array) -> _Scores:
    """For some directions (·, n, J, J), and then for those of Σ's entries."""
    solved, precision = _solved_errors(sample)
    weights = sample.weights
    surprise = solved[:, :, None] * solved[:, None] - precision
    of_directions = np.einsum("njk,dnjk->nd", surprise, directions) / 2
    products = precision @ directions
    flat = (len(directions), -1)
    among_directions = (weights[:, None, None] * products).reshape(flat) @ products.mT.reshape(flat).T / 2

    # An entry of Σ has the direction z₁z₂' + z₂z₁', which need not be written out.
    columns = _random_columns(sample)
    first, second = np.triu_indices(columns.shape[2])
    of_entries = (columns.mT @ surprise @ columns)[:, first, second]
    spread = precision @ columns
    cross = np.tensordot(spread.mT @ directions @ spread, weights, axes=(1, 0))[:, first, second]
    gram = columns.mT @ spread
    squares = np.tensordot(weights[:, None, None] * gram, gram, axes=(0, 0))
    among_entries = (squares.transpose(0, 2, 1, 3) + squares.transpose(0, 2, 3, 1))[first, second][:, first, second]
    information = np.block([[among_directions, cross], [cross.T, among_entries]])
    return _Scores(np.hstack([of_directions, of_entries]), information)


def _solved_errors(sample: SampledSeries) -> tuple[Array, Array]:
    """a (n, J) and P (n, J, J)."""
    moments = sample.moments
    loadings = np.concatenate([moments.random, sample.on_values], axis=2)
    errors = moments.response - moments.level - np.einsum("njd,nd->nj", loadings, sample.mean)
    inverse = np.linalg.inv(sample.given_effects)
    spread = inverse @ loadings
    return np.einsum("njk,nk->nj", inverse, errors), inverse - spread @ sample.covariance @ spread.mT


def _random_columns(sample: SampledSeries) -> Array:
    """Z, with columns of its own for each marker, since their loadings on a shared effect are estimated too."""
    by_marker = [sample.moments.random * (sample.marker == marker)[:, :, None] for marker in sample.markers]
    columns = np.concatenate(by_marker, axis=2)
    columns = columns[:, :, columns.any(axis=(0, 1))]
    # Orthonormal ones span the same directions, and lose no digits if time is far from zero.
    flat = columns.reshape(sample.marker.size, columns.shape[2])
    orthonormal, singular_values, _ = np.linalg.svd(flat / np.linalg.norm(flat, axis=0), full_matrices=False)
    return orthonormal[:, singular_values > _DEPENDENT].reshape(*sample.marker.shape, -1)
