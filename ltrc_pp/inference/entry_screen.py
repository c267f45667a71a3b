"""What adjusting for entry would do to a fit, foreseen at the cost of two gradients; see "Choosing" in methods.md.

Write t for a subject's random effects, whitened so that they have variance 1 over the cohort. If t's posterior has the
mean m and the covariance I − M, then m is the subject's score for a shift of t, and M their information on it. Those
give one scoring step for the adjusted likelihood's parameters, and the gradient after it tells how the hazards follow.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.design.entry import EntryBasis
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.inference.status import LikelihoodChoice
from ltrc_pp.integration.objective import LogLikelihood, Objective
from ltrc_pp.integration.points import Points
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.models.structure import Structure

_NO_VARIANCE = 1e-4  # as a share of a marker's: along such a direction of b the integration error hides the scores
_NO_INFORMATION = 1e-5  # the share of a direction's information that the model's own terms leave, if they express it
_ONE_VISIT_IN = 1e6  # how faintly a subject's regression of x on z is drawn to the cohort's, where visits are too few
_OF_A_FIXED_DIRECTION = 10.0  # a subject's information on a move of γ that no b can absorb; only its order matters
_STEP = 1e-4  # of the scoring step, for a difference of two gradients
_MOST_MIMICKED = 0.95  # the share of the step's information that the hazards are taken to explain, at most
_RANK_TOLERANCE = 1e-10  # eigenvalues of the information under this share of the largest are taken as zero
_SUBJECTS_AT_ONCE = 2000  # bounds the memory that the information on all markers' γ takes

# The step cannot shift b where Σ is singular, and then foresees too little. So its move counts so many times.
_IF_SINGULAR = 2.5


class _Posteriors(NamedTuple):
    """Each subject's posterior of t, which has r entries."""

    whitening: Array  # (r, q) takes b, less its mean, to t
    fixed: Array  # (q − r, q) the directions in which b does not vary, in spreads of the markers
    frame: Array  # (n, r, 1 + q) takes the points [1, v] to t
    mean: Array  # (n, r) m
    second_moment: Array  # (n, r, r)

    @property
    def information(self) -> Array:
        """M: (n, r, r)."""
        covariance = self.second_moment - self.mean[:, :, None] * self.mean[:, None]
        return np.eye(self.mean.shape[1]) - covariance


class _Step(NamedTuple):
    """A solution of the scoring equations, in which the model's own parameters follow those of entry."""

    of_entry: Array
    of_model: Array
    statistic: float  # of the score test
    df: int


def foresee_adjustment(maximum: Maximum, basis: EntryBasis) -> LikelihoodChoice:
    """The hazards' largest move under one scoring step for entry, and its score test. There are no latent classes."""
    study = maximum.study
    likelihood = maximum.likelihood if maximum.monte_carlo is None else maximum.quadrature
    posteriors = _posteriors(likelihood, maximum.x)
    if not posteriors.mean.size:
        return LikelihoodChoice(move=0.0, p_value=1.0)
    columns, rank = np.hsplit(basis.columns(study.cohort), [basis.width])
    people = study.cohort.weights.mean()  # for each unit of `case`
    varying_directions = posteriors.mean.shape[1]

    information, scores = _equations_for_means(maximum, posteriors, likelihood.case, columns)
    means = _solve(information, scores)

    is_linear_column = np.isin(np.arange(basis.width), basis.linear)
    is_linear = np.repeat(is_linear_column, varying_directions)
    kept = np.append(is_linear, np.ones(len(means.of_model), bool))
    lines = _solve(information[np.ix_(kept, kept)], scores[is_linear])

    stretches = _stretches(maximum, posteriors)
    scales = _solve(*_equations_for_scales(posteriors, likelihood.case, rank, stretches))

    statistic = means.statistic + scales.statistic
    p_value_of_all = special.chdtrc(max(means.df + scales.df, 1), people * statistic)
    p_value_of_lines = special.chdtrc(max(lines.df, 1), people * lines.statistic)

    # The step changes both b's distribution and γ, so the two gradients are those of different likelihoods.
    shift = columns @ means.of_entry.reshape(basis.width, -1)
    stretch = np.tensordot(rank * scales.of_entry + scales.of_model, stretches, axes=1)
    forms = likelihood.dealt(_STEP * _tilt(posteriors, shift, stretch))
    tilted = likelihood.with_points(_tilted, kept=forms)
    _, gradient_after = tilted(maximum.x + _STEP * _move_of_coefs(maximum, means.of_model))
    _, gradient_before = likelihood(maximum.x)
    change = (gradient_after - gradient_before) / _STEP

    move = _largest_move(maximum, change, statistic) * np.sqrt(people)
    if varying_directions < study.structure.effects:
        move *= _IF_SINGULAR
    return LikelihoodChoice(move=float(move), p_value=float(min(p_value_of_all, p_value_of_lines)))


def _posteriors(likelihood: LogLikelihood, x: Array) -> _Posteriors:
    """Whiten b, leaving out the directions in which it does not vary."""
    frames, second_moments = zip(*likelihood.on_shards(_moments, x))
    frame = likelihood.joined(frames)
    second_moment = likelihood.joined(second_moments)
    unmixing = np.linalg.inv(likelihood.scaling.mixing)
    frame = unmixing @ frame
    posterior_means = (frame @ second_moment[:, :, :1])[:, :, 0]
    frame[:, :, 0] -= np.average(posterior_means, axis=0, weights=likelihood.case)
    covariance = np.average(frame @ second_moment @ frame.transpose(0, 2, 1), axis=0, weights=likelihood.case)
    variances, directions = np.linalg.eigh(covariance)
    varies = variances > _NO_VARIANCE
    whitening = directions[:, varies].T / np.sqrt(variances[varies])[:, None]
    frame = whitening @ frame
    moments = frame @ second_moment
    return _Posteriors(
        whitening=whitening @ unmixing,
        fixed=directions[:, ~varies].T @ unmixing,
        frame=frame,
        mean=moments[:, :, 0],
        second_moment=moments @ frame.transpose(0, 2, 1),
    )


def _moments(shard: Objective, x: Array) -> tuple[Array, Array]:
    """Each subject's frame of b, and the posterior mean of the outer product of their points [1, v]."""

    def moments(batch: Batch, values: Array, frame: Array, points: Array, mass: Array) -> tuple[Array, Array]:
        second_moment = (points * mass[:, None]) @ points.transpose(0, 2, 1)
        if points.shape[2] == 1:  # one point stands for a standard normal v
            second_moment = np.broadcast_to(np.eye(points.shape[1]), second_moment.shape)
        return frame[:, : shard.scaling.structure.effects], second_moment

    frames, second_moments = zip(*shard.posteriors(x, moments))
    return in_order(shard.slices, frames), in_order(shard.slices, second_moments)


def _equations_for_means(maximum: Maximum, posteriors: _Posteriors, case: Array, columns: Array) -> tuple[Array, Array]:
    """The information among the coefficients of μ and then γ, and the scores of the former.

    A move of γ shifts each subject's t, and what it does besides shows within their own visits.
    """
    count, size = posteriors.mean.shape
    overlaps, within_subjects = _overlaps(maximum, case)
    information = linalg.block_diag(np.zeros((columns.shape[1] * size,) * 2), within_subjects)
    first_coef = len(information) - len(within_subjects)
    on_shift = case[:, None, None] * posteriors.information
    for start in range(0, count, _SUBJECTS_AT_ONCE):
        chunk = slice(start, start + _SUBJECTS_AT_ONCE)
        of_coefs = _shifts_of_effects(maximum.study.structure, overlaps, chunk, count=len(case[chunk]))
        by_entry = (columns[chunk, None, :, None] * np.eye(size)[:, None]).reshape(len(of_coefs), size, -1)
        shifts = np.concatenate([by_entry, posteriors.whitening @ of_coefs], axis=2)
        information += np.tensordot(shifts, on_shift[chunk] @ shifts, axes=([0, 1], [0, 1]))
        unabsorbed = posteriors.fixed @ of_coefs
        pinned = np.einsum("n,ndp,ndk->pk", case[chunk], unabsorbed, unabsorbed)
        information[first_coef:, first_coef:] += _OF_A_FIXED_DIRECTION * pinned
    return information, (columns.T * case @ posteriors.mean).ravel()


def _shifts_of_effects(structure: Structure, overlaps: Mapping[int, Array], chunk: slice, count: int) -> Array:
    """The `count` subjects of a chunk, with their regressions of all markers' x on all z: (count, q, p)."""
    blocks = [np.empty((count, structure.effects, 0))]
    for marker, overlap in overlaps.items():
        block = np.zeros((count, structure.effects, overlap.shape[2]))
        block[:, structure.spans[marker]] = overlap[chunk]
        blocks.append(block)
    return np.concatenate(blocks, axis=2)


def _overlaps(maximum: Maximum, case: Array) -> tuple[dict[int, Array], Array]:
    """By marker, each subject's regression of its x on its z; and the information on γ that is left within subjects.

    γ is in the coordinates of the markers' bases.
    """
    study = maximum.study
    structure = maximum.study.structure
    extras = structure.unpack(maximum.theta).extras
    overlaps = {}
    within_subjects = [np.eye(0)]
    for index, (marker, data, basis) in enumerate(zip(structure.markers, study.markers, study.bases)):
        if not marker.fixed:
            continue
        size = marker.random
        sums = data.summed(basis)
        squares = sums.total_squares(case)[:-1, :-1]
        cross = sums.cross_products()[:, :, :-1]
        gram = sums.gram.reshape(len(case), size, size)
        pooled = np.linalg.solve(gram.sum(axis=0), cross.sum(axis=0))
        regression = np.linalg.solve(gram + np.eye(size) / _ONE_VISIT_IN, cross + pooled / _ONE_VISIT_IN)
        overlaps[index] = np.linalg.inv(basis.random) @ regression
        noise = np.exp(extras[index][0]) if marker.has_sums else study.first_fits[index].spread
        explained = np.tensordot(case[:, None, None] * cross, regression, axes=([0, 1], [0, 1]))
        within_subjects.append((squares - explained) / noise**2)
    return overlaps, linalg.block_diag(*within_subjects)


def _move_of_coefs(maximum: Maximum, in_bases: Array) -> Array:
    """The move of x that changes γ by so much, in the coordinates of the markers' bases."""
    scaling = maximum.reached.scaling
    structure = maximum.study.structure
    entries = [entry for place in structure.places.coefs for entry in range(place.start, place.stop)]
    bases = linalg.block_diag(np.eye(0), *(basis.fixed for basis in maximum.study.bases))
    move = np.zeros(len(maximum.x))
    move[entries] = np.linalg.solve(bases @ scaling.matrix[np.ix_(entries, entries)], in_bases)
    return move


def _stretches(maximum: Maximum, posteriors: _Posteriors) -> Array:
    """For each trajectory or frailty, the S (r, r) for which t'St/2 is the log-density's slope in its log ω."""
    owners = maximum.study.design.random_owners
    mixing = maximum.reached.scaling.mixing
    colouring = mixing @ np.linalg.pinv(posteriors.whitening @ mixing)
    by_owner = []
    for owner in dict.fromkeys(owners):
        whitening = np.where(np.equal(owners, owner), posteriors.whitening, 0.0)
        by_owner.append(whitening @ colouring)
    halves = np.array(by_owner)
    return halves + halves.transpose(0, 2, 1)


def _equations_for_scales(posteriors: _Posteriors, case: Array, rank: Array, stretches: Array) -> tuple[Array, Array]:
    """The information among the slopes of log ω and then its levels, which Σ holds, and the scores of the former."""
    excess = posteriors.second_moment - np.eye(posteriors.mean.shape[1])
    by_level = np.einsum("nij,kij->nk", excess, stretches) / 2
    scores = np.hstack([rank * by_level, by_level])
    return scores.T * case @ scores, case @ scores[:, : len(stretches)]


def _solve(information: Array, scores: Array) -> _Step:
    """One scoring step, in which the parameters after those with scores are at their maximum already."""
    count = len(scores)
    sizes = np.sqrt(np.abs(np.diag(information)))
    sizes[sizes == 0] = 1.0
    information = information / np.outer(sizes, sizes)
    model_covariance = np.linalg.pinv(information[count:, count:], rcond=_RANK_TOLERANCE, hermitian=True)
    following = model_covariance @ information[count:, :count]
    efficient_information = information[:count, :count] - information[:count, count:] @ following
    shares, directions = np.linalg.eigh(efficient_information)
    is_free = shares > _NO_INFORMATION
    along = scores / sizes[:count] @ directions[:, is_free]
    step = directions[:, is_free] @ (along / shares[is_free])
    return _Step(
        of_entry=step / sizes[:count],
        of_model=-following @ step / sizes[count:],
        statistic=float(along**2 @ (1 / shares[is_free])),
        df=int(is_free.sum()),
    )


def _tilt(posteriors: _Posteriors, shift: Array, stretch: Array) -> Array:
    """Each subject's shift't + t'·stretch·t/2, as a quadratic form in their points [1, v]."""
    form = posteriors.frame.transpose(0, 2, 1) @ stretch @ posteriors.frame / 2
    form[:, :1] += shift[:, None] @ posteriors.frame
    return form


@dataclass(frozen=True)
class _TiltedPoints(Points):
    """Points for a distribution of b that has been multiplied by the exponential of a quadratic form."""

    form: Array | float = 0.0  # (units, 1 + q, 1 + q)

    def at(self, units: Array) -> tuple[Array, Array]:
        points, log_weights = super().at(units)
        return points, log_weights + np.sum(points * (np.asarray(self.form)[units] @ points), axis=1)


def _tilted(shard: Objective, form: Array) -> Points:
    untilted = {field.name: getattr(shard.points, field.name) for field in fields(Points)}
    return _TiltedPoints(**untilted, form=form)


def _largest_move(maximum: Maximum, change: Array, statistic: float) -> float:
    """How far the hazards' coefficients follow a change of the gradient, in standard errors."""
    scaling = maximum.reached.scaling
    curvature = maximum.curvature
    pull = change.copy()
    pull[scaling.structure.places.hazards[-1].stop : scaling.size] = 0  # the step has allowed for the other parameters
    response = curvature.solve(pull)
    mimicked = min(pull @ response / max(statistic, TINY), _MOST_MIMICKED)
    coefs = scaling.matrix[scaling.structure.hazard_coefs]
    errors = np.sqrt(np.sum(coefs @ curvature.covariance * coefs, axis=1))
    moves = np.abs(coefs @ response[: scaling.size]) / errors
    return float(np.max(moves, initial=0) / (1 - mimicked))
