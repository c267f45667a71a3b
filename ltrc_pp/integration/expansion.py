"""Finding the mode of the groups' effects, and measuring the log-likelihood's expansion there.

To a subject, their groups' effects are m numbers. So a few passes that move every subject's at once give all second
derivatives, however many groups there are.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ltrc_pp.arrays import Array, group_totals
from ltrc_pp.design.cells import Cells
from ltrc_pp.design.row_weights import jump_gradient, row_weights
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.laplace import Bend, Expansion, Groups, Laplace
from ltrc_pp.integration.objective import AnyLogLikelihood, LogLikelihood, Objective

_STEP = 0.05  # in posterior standard deviations
_NARROWEST = 1e-3  # the least of those, as a share of a change that would matter
_NEAR, _MOST_STEPS = 0.03, 40  # such a change, within which a Newton step is as good as exact
_MANY = 0.07  # effective coefficients for each subject, from which the tilt's own changes matter
_SHIFT, _STALE = 0.003, 0.05  # in scaled units: over which those are measured, and for how far they are kept


def renewed(likelihood: AnyLogLikelihood, x: Array) -> AnyLogLikelihood:
    """The likelihood with its points placed for x, and with any groups' effects integrated about their mode there."""
    likelihood, cells, earlier = adapted(likelihood, x), likelihood.cells, likelihood.groups
    if cells is None:
        return likelihood
    likelihood, found = _at_mode(likelihood, cells, x)
    scaling = likelihood.scaling
    if found.df(scaling, scaling.theta(x)) < _MANY * np.sum(likelihood.case) / cells.copies.mean():
        return replace(likelihood, groups=found)
    found, kept = _again(likelihood, cells, x, found), earlier.bend if isinstance(earlier, Laplace) else None
    if kept is None or np.abs(x[: scaling.size] - kept.scaled).max() > _STALE:
        kept = _bend(likelihood, cells, x, found)
    return replace(likelihood, groups=replace(found, bend=kept))


def expanded_at(likelihood: AnyLogLikelihood, x: Array) -> AnyLogLikelihood:
    """The likelihood with any groups' expansion measured at an x near its own, and with the points that it has."""
    if likelihood.cells is None or not isinstance(likelihood.groups, Laplace):
        return likelihood
    with_earlier_tilt = _again(likelihood, likelihood.cells, x, likelihood.groups)
    return replace(likelihood, groups=_again(likelihood, likelihood.cells, x, with_earlier_tilt))


def _at_mode(likelihood: AnyLogLikelihood, cells: Cells, x: Array) -> tuple[AnyLogLikelihood, Laplace]:
    """Take damped Newton steps in u, with the points placed anew after a long one."""
    scaling, theta, earlier = likelihood.scaling, likelihood.theta(x), likelihood.groups
    size = scaling.structure.size
    effects = theta[size:] if len(theta) > size else np.zeros(cells.design.size)
    for _ in range(_MOST_STEPS):
        spread = earlier.by_cell(scaling, theta) if isinstance(earlier, Laplace) else None
        found = Laplace(design=cells.design, at=_expansion(likelihood, cells, x, effects, spread))
        step = found.theta(scaling, x, likelihood.layout.jumps)[size:] - effects
        sizes = np.sqrt(np.sum(step[cells.places] @ cells.moments * step[cells.places], axis=1))
        if sizes.max() < _NEAR and spread is not None:
            break
        np.maximum.at(damping := np.ones(len(step)), cells.places, sizes[:, None])
        effects, earlier = effects + step / damping, found
        if sizes.max() > 10 * _NEAR:
            likelihood = adapted(replace(likelihood, groups=Groups(effects)), x)
    return likelihood, found


def _again(likelihood: LogLikelihood, cells: Cells, x: Array, near: Laplace) -> Laplace:
    """The expansion at x, from one near it. The tilt takes that one's H, so it is only exact if they have one x."""
    scaling, theta = likelihood.scaling, near.theta(likelihood.scaling, x, likelihood.layout.jumps)
    expansion = _expansion(likelihood, cells, x, theta[scaling.structure.size :], near.by_cell(scaling, theta))
    return Laplace(design=cells.design, at=expansion)


def _bend(likelihood: LogLikelihood, cells: Cells, x: Array, groups: Laplace) -> Bend:
    """How the tilt changes with the parameters that are no coefficients, which is what H mostly depends on."""
    scaling = likelihood.scaling
    first = max(place.stop for place in (*scaling.structure.places.hazards, *scaling.structure.places.coefs))
    rows = np.zeros((scaling.size, scaling.size))
    for index in range(first, scaling.size):
        moved = x + _SHIFT * np.eye(1, len(x), index)[0]
        anew = expanded_at(replace(likelihood, groups=groups), moved).groups
        stale, fresh = (replace(likelihood, groups=own)(moved)[1] for own in (groups, anew))
        rows[index] = np.nan_to_num(stale - fresh)[: scaling.size] / _SHIFT
    rows[first:, first:] /= 2
    return Bend(x[: scaling.size], rows + rows.T)


def _expansion(likelihood: LogLikelihood, cells: Cells, x: Array, effects: Array, spread: Array | None) -> Expansion:
    """`spread` is the covariance of each cell's effects, if that is known yet."""
    theta, deaths, stretch = likelihood.scaling.theta(x), likelihood.deaths, cells.stretch
    spread = np.zeros((len(cells.places), 1, 1)) if spread is None else spread
    roots = np.linalg.cholesky(spread + np.diag(_NARROWEST**2 / np.diag(cells.moments)))
    arguments = np.append(theta, effects), likelihood.jumps(x), stretch
    parts = likelihood.each(_measure, *arguments, kept=likelihood.dealt(roots[cells.of_subject]))
    score, cross, tilt = (np.nan_to_num(sum(part[index] for part in parts)) for index in range(3))
    information = likelihood.joined([part.information for part in parts]).reshape(len(cells.of_subject), -1)
    information = np.nan_to_num(group_totals(cells.of_subject, information)).reshape(roots.shape)
    # A heavy tail or the chance of entry can make a small group's log-likelihood convex.
    whitening = np.sqrt(np.outer(*[np.diag(cells.moments)] * 2))
    spectrum, vectors = np.linalg.eigh((information + information.transpose(0, 2, 1)) / (2 * whitening))
    information = vectors * np.maximum(spectrum, 0)[:, None] @ vectors.transpose(0, 2, 1) * whitening
    copies, share = np.maximum(cells.copies, 1e-300), deaths / np.maximum(np.bincount(stretch, deaths), 1e-300)[stretch]
    one = score / copies, information / copies[cells.places[:, :1, None]], cross / copies[:, None]
    scaled, log_jumps = np.split(x, [likelihood.scaling.size])
    return Expansion(scaled, theta, log_jumps, effects, cells.places, cells.copies, *one, stretch, share, tilt)


class _Measured(NamedTuple):
    """One shard's parts of an `Expansion`."""

    score: Array
    cross: Array
    tilt: Array
    information: Array  # (n, m, m)


def _measure(shard: Objective, roots: Array, theta: Array, jumps: Array, stretch: Array) -> _Measured:
    """Difference each subject's gradient along the columns of a root (n, m, m) of their effects' covariance."""
    layout, size, count = shard.layout, shard.scaling.structure.size, roots.shape[1]
    (scores, upstream), by_theta, by_row = shard.own_scores(theta, jumps), [], []
    bend, bend_by_row = -2 * count * scores, -2 * count * upstream
    for move in _STEP * roots.transpose(2, 0, 1):
        (up, up_by_row), (down, down_by_row) = (shard.own_scores(theta, jumps, side * move) for side in (1, -1))
        bend, bend_by_row = bend + up + down, bend_by_row + up_by_row + down_by_row
        by_theta.append(shard.subject_totals(down - up))
        by_row.append(down_by_row - up_by_row)
    fixed, by_stretch = (
        row_weights(layout.source, 0 * jumps),
        np.zeros((len(roots), count, stretch.max(initial=-1) + 1)),
    )
    for index in range(by_stretch.shape[2]):
        weights = row_weights(layout.source, jumps * (stretch == index)) - fixed
        totals = [np.bincount(shard.owners, weights * own, len(scores)) for own in by_row]
        by_stretch[:, :, index] = shard.subject_totals(np.transpose(totals))
    along = np.concatenate([np.stack(by_theta, axis=1), by_stretch], axis=2) / (2 * _STEP)
    rows, places = np.linalg.solve(roots.transpose(0, 2, 1), along), layout.group_places.ravel()
    by_group = sparse.csr_array(
        (np.ones(len(places)), (places, np.arange(len(places)))), (len(theta) - size, len(places))
    )
    scores, bend = shard.subject_totals(scores), shard.subject_totals(bend)
    tilt = (
        bend[:, :size].sum(axis=0),
        by_group @ bend[:, size:].ravel(),
        jumps * jump_gradient(layout.source, jumps, bend_by_row),
    )
    return _Measured(
        by_group @ scores[:, size:].ravel(),
        by_group @ np.delete(rows, np.s_[size : size + count], axis=2).reshape(len(places), -1),
        np.concatenate(tilt) / (2 * _STEP**2),
        rows[:, :, size : size + count],
    )


def tilt_moves(cells: Cells, spread: Array) -> tuple[Array, float]:
    """Moves of each subject's effects (m, n, m), and the factor that turns second differences along them into the tilt.

    `spread` is the covariance of each cell's effects.
    """
    spectrum, vectors = np.linalg.eigh(spread)
    roots = vectors * np.sqrt(np.maximum(spectrum, 0))[:, None]
    return _STEP * roots[cells.of_subject].transpose(2, 0, 1), 1 / (2 * _STEP**2)
