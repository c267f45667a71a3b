"""Finding the mode of the groups' effects, and measuring the log-likelihood's expansion there.

To a subject, their groups' effects are m numbers. So a few passes that move every subject's at once give all second
derivatives, however many groups there are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ltrc_pp.arrays import TINY, Array, group_totals
from ltrc_pp.design.cells import Cells
from ltrc_pp.design.row_weights import jump_gradient, row_weights
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.laplace import Bend, Expansion, Groups, Laplace
from ltrc_pp.integration.objective import AnyLogLikelihood, LogLikelihood, Objective

_STEP = 0.05  # of the differences in u, in posterior standard deviations
_NARROWEST = 1e-3  # the least of those standard deviations, as a share of a change that would matter
_NEAR = 0.03  # as a share of such a change: a Newton step within it is as good as exact
_FAR = 10 * _NEAR  # after a longer step the points for b are placed anew
_MOST_STEPS = 40  # Newton steps towards the mode
_MANY = 0.07  # effective coefficients for each subject, from which the bend matters
_BEND_STEP = 0.003  # in scaled parameters, over which the bend is measured
_BEND_KEPT_WITHIN = 0.05  # in scaled parameters; further off it is measured again


def renewed(likelihood: AnyLogLikelihood, x: Array) -> AnyLogLikelihood:
    """The likelihood with its points placed for x, and with any groups' effects integrated about their mode there."""
    cells = likelihood.cells
    earlier = likelihood.groups
    likelihood = adapted(likelihood, x)
    if cells is None:
        return likelihood
    likelihood, laplace = _at_mode(likelihood, cells, x)
    scaling = likelihood.scaling
    if laplace.df(scaling, scaling.theta(x)) < _MANY * np.sum(likelihood.case) / cells.copies.mean():
        return replace(likelihood, groups=laplace)
    laplace = _measured_again(likelihood, cells, x, laplace)
    bend = earlier.bend_near(x[: scaling.size], within=_BEND_KEPT_WITHIN)
    if bend is None:
        bend = _bend(likelihood, x, laplace)
    return replace(likelihood, groups=replace(laplace, bend=bend))


def expanded_at(likelihood: AnyLogLikelihood, x: Array) -> AnyLogLikelihood:
    """The likelihood with any groups' expansion measured again at a nearby x, and with the points that it has."""
    cells = likelihood.cells
    if cells is None or not likelihood.groups.is_integrated:
        return likelihood
    with_earlier_tilt = _measured_again(likelihood, cells, x, likelihood.groups)
    return replace(likelihood, groups=_measured_again(likelihood, cells, x, with_earlier_tilt))


def _at_mode(likelihood: AnyLogLikelihood, cells: Cells, x: Array) -> tuple[AnyLogLikelihood, Laplace]:
    """Take damped Newton steps in u, with the points placed anew after a long one."""
    scaling = likelihood.scaling
    size = scaling.structure.size
    theta = likelihood.theta(x)
    earlier = likelihood.groups
    effects = theta[size:] if len(theta) > size else np.zeros(cells.design.size)
    for _ in range(_MOST_STEPS):
        covariance = earlier.by_cell(scaling, theta)
        expansion = _expansion(likelihood, cells, x, effects=effects, covariance=covariance)
        laplace = Laplace(design=cells.design, at=expansion)
        step = laplace.theta(scaling, x, likelihood.layout.jumps)[size:] - effects
        cell_steps = step[cells.places]
        lengths = np.sqrt(np.sum(cell_steps @ cells.moments * cell_steps, axis=1))
        if lengths.max() < _NEAR and covariance is not None:
            break
        damping = np.ones(len(step))
        np.maximum.at(damping, cells.places, lengths[:, None])
        effects = effects + step / damping
        earlier = laplace
        if lengths.max() > _FAR:
            likelihood = adapted(replace(likelihood, groups=Groups(effects)), x)
    return likelihood, laplace


def _measured_again(likelihood: LogLikelihood, cells: Cells, x: Array, near: Groups) -> Laplace:
    """The expansion at x, from one near it. The tilt takes that one's H, so it is only exact if they have one x."""
    scaling = likelihood.scaling
    theta = near.theta(scaling, x, likelihood.layout.jumps)
    effects = theta[scaling.structure.size :]
    expansion = _expansion(likelihood, cells, x, effects=effects, covariance=near.by_cell(scaling, theta))
    return Laplace(design=cells.design, at=expansion)


def _bend(likelihood: LogLikelihood, x: Array, laplace: Laplace) -> Bend:
    """How the tilt changes with the parameters that are no coefficients, which is what H mostly depends on.

    A step away from x, the gradient under x's expansion differs by that change from the gradient under a new one.
    """
    size = likelihood.scaling.size
    places = likelihood.scaling.structure.places
    after_coefs = max(place.stop for place in (*places.hazards, *places.coefs))
    stale = replace(likelihood, groups=laplace)
    rows = np.zeros((size, size))
    for index in range(after_coefs, size):
        moved = x.copy()
        moved[index] += _BEND_STEP
        fresh = expanded_at(stale, moved)
        _, stale_gradient = stale(moved)
        _, fresh_gradient = fresh(moved)
        rows[index] = np.nan_to_num(stale_gradient - fresh_gradient)[:size] / _BEND_STEP
    rows[after_coefs:, after_coefs:] /= 2  # this block is in both the rows and their transpose
    return Bend(scaled=x[:size], information=rows + rows.T)


def _expansion(
    likelihood: LogLikelihood, cells: Cells, x: Array, effects: Array, covariance: Array | None
) -> Expansion:
    """Measure ℓ about x and some effects. `covariance` is that of each cell's effects, if it is known yet."""
    if covariance is None:
        covariance = np.zeros((len(cells.places), 1, 1))
    roots = np.linalg.cholesky(covariance + np.diag(_NARROWEST**2 / np.diag(cells.moments)))
    theta = likelihood.scaling.theta(x)
    parts = likelihood.on_shards(
        _measure,
        np.append(theta, effects),
        likelihood.jumps(x),
        cells.stretch,
        kept=likelihood.dealt(roots[cells.of_subject]),
    )
    score = np.nan_to_num(sum(part.score for part in parts))
    cross = np.nan_to_num(sum(part.cross for part in parts))
    tilt = np.nan_to_num(sum(part.tilt for part in parts))
    by_subject = likelihood.joined([part.information for part in parts]).reshape(len(cells.of_subject), -1)
    by_cell = np.nan_to_num(group_totals(cells.of_subject, by_subject)).reshape(roots.shape)
    information = _positive_part(by_cell, cells.moments)

    copies = np.maximum(cells.copies, TINY)
    stretch_events = np.maximum(np.bincount(cells.stretch, likelihood.deaths), TINY)
    scaled, log_jumps = np.split(x, [likelihood.scaling.size])
    return Expansion(
        scaled=scaled,
        theta=theta,
        log_jumps=log_jumps,
        effects=effects,
        cells=cells.places,
        copies=cells.copies,
        score=score / copies,
        information=information / copies[cells.places[:, :1, None]],
        cross=cross / copies[:, None],
        stretch=cells.stretch,
        share=likelihood.deaths / stretch_events[cells.stretch],
        tilt=tilt,
    )


def _positive_part(information: Array, moments: Array) -> Array:
    """Each cell's information (C, m, m), made symmetric and with its negative eigenvalues taken as zero.

    A heavy tail or the chance of entry can make a small group's log-likelihood convex.
    """
    mean_squares = np.diag(moments)
    units = np.sqrt(np.outer(mean_squares, mean_squares))
    spectrum, vectors = np.linalg.eigh((information + information.transpose(0, 2, 1)) / (2 * units))
    return vectors * np.maximum(spectrum, 0)[:, None] @ vectors.transpose(0, 2, 1) * units


class _ShardExpansion(NamedTuple):
    """One shard's parts of an `Expansion`."""

    score: Array
    cross: Array
    tilt: Array
    information: Array  # (n, m, m)


class _ScoreDifferences(NamedTuple):
    """The scores in θ and u, and in the rows' weights, differenced along m moves of each subject's effects.

    Both orders come from the same 2m + 1 passes. Neither is divided by the step yet.
    """

    scores: Array  # (n, θ + m) where the effects are
    first: Array  # (n, m, θ + m) a step down less a step up, along each move
    first_by_row: list[Array]
    second: Array  # (n, θ + m) summed over the moves
    second_by_row: Array


def _score_differences(shard: Objective, roots: Array, theta: Array, jumps: Array) -> _ScoreDifferences:
    width = roots.shape[1]
    scores, scores_by_row = shard.scores_with_groups(theta, jumps)
    first = []
    first_by_row = []
    second = -2 * width * scores
    second_by_row = -2 * width * scores_by_row
    for move in _STEP * roots.transpose(2, 0, 1):
        up, up_by_row = shard.scores_with_groups(theta, jumps, move)
        down, down_by_row = shard.scores_with_groups(theta, jumps, -move)
        first.append(shard.subject_totals(down - up))
        first_by_row.append(down_by_row - up_by_row)
        second = second + up + down
        second_by_row = second_by_row + up_by_row + down_by_row
    return _ScoreDifferences(
        scores=shard.subject_totals(scores),
        first=np.stack(first, axis=1),
        first_by_row=first_by_row,
        second=shard.subject_totals(second),
        second_by_row=second_by_row,
    )


def _by_stretch(shard: Objective, by_row: list[Array], jumps: Array, stretch: Array) -> Array:
    """Carry m derivatives in the rows' weights over to each subject's in a factor on each stretch: (n, m, S)."""
    source = shard.layout.source
    without_jumps = row_weights(source, 0 * jumps)
    stretch_count = stretch.max(initial=-1) + 1
    by_stretch = np.zeros((len(shard.case), len(by_row), stretch_count))
    for index in range(stretch_count):
        weights = row_weights(source, np.where(stretch == index, jumps, 0.0)) - without_jumps
        by_unit = [np.bincount(shard.owners, weights * slopes, minlength=len(shard.signed)) for slopes in by_row]
        by_stretch[:, :, index] = shard.subject_totals(np.transpose(by_unit))
    return by_stretch


def _measure(shard: Objective, roots: Array, theta: Array, jumps: Array, stretch: Array) -> _ShardExpansion:
    """Difference each subject's gradient along the columns of a root (n, m, m) of their effects' covariance."""
    size = shard.scaling.structure.size
    differences = _score_differences(shard, roots, theta, jumps)

    # Each subject's information between their m effects and θ, those effects, and the stretches.
    by_stretch = _by_stretch(shard, differences.first_by_row, jumps, stretch)
    along_roots = np.concatenate([differences.first, by_stretch], axis=2) / (2 * _STEP)
    information = np.linalg.solve(roots.transpose(0, 2, 1), along_roots)
    of_effects = slice(size, size + roots.shape[1])

    # This matrix sums the values for each subject's effects into those for the entries of u.
    places = shard.layout.group_places.ravel()
    ones = (np.ones(len(places)), (places, np.arange(len(places))))
    to_groups = sparse.csr_array(ones, shape=(len(theta) - size, len(places)))

    tilt_theta = differences.second[:, :size].sum(axis=0)
    tilt_effects = to_groups @ differences.second[:, size:].ravel()
    tilt_jumps = jumps * jump_gradient(shard.layout.source, jumps, differences.second_by_row)
    return _ShardExpansion(
        score=to_groups @ differences.scores[:, size:].ravel(),
        cross=to_groups @ np.delete(information, of_effects, axis=2).reshape(len(places), -1),
        tilt=np.concatenate([tilt_theta, tilt_effects, tilt_jumps]) / (2 * _STEP**2),
        information=information[:, :, of_effects],
    )


def tilt_moves(cells: Cells, covariance: Array) -> tuple[Array, float]:
    """Moves of each subject's effects (m, n, m), and the factor that turns second differences along them into the tilt.

    `covariance` is that of each cell's effects.
    """
    spectrum, vectors = np.linalg.eigh(covariance)
    roots = vectors * np.sqrt(np.maximum(spectrum, 0))[:, None]
    moves = _STEP * roots[cells.of_subject].transpose(2, 0, 1)
    return moves, 1 / (2 * _STEP**2)
