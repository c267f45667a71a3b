"""The sandwich covariance, and whether it differs from the information's by more than chance allows."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array, group_totals
from ltrc_pp.design.row_weights import row_weights
from ltrc_pp.em.estimate import Maximum
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.information import Information, jacobian
from ltrc_pp.integration.expansion import tilt_moves
from ltrc_pp.integration.laplace import Laplace
from ltrc_pp.integration.objective import Objective
from ltrc_pp.parallel.threads import one_blas_thread

_FALSE_ALARMS = 0.01  # over all parameters together
# Ratios of standard errors that matter. In small samples the sandwich tends to be too small in any case.
_LARGER, _SMALLER = 1.25, 0.6
_FEWEST = 20  # degrees of freedom, with fewer of which a small sandwich says nothing
NEEDS_INDEPENDENT_UNITS = (
    "needs independent sets of subjects, but crossed groups link them all. Use the information or a posterior."
)
_TOGETHER = 32  # directions in one pass over the subjects


class Sandwich(NamedTuple):
    """The spread of the subjects', or the clusters', influences on the estimates."""

    covariance: Array  # (p, p) of the scaled parameters
    df: Array  # for each reported parameter, that of the χ² which its variance is like; NaN if unknown


def sandwich_of(fitted: FittedModel, maximum: Maximum, information: Information, scale: float) -> Sandwich:
    """Sum the squares of the influences. `scale` is the mean case weight, which the objective has divided out."""
    moves = np.vstack([np.eye(fitted.scaling.size), information.response])  # the jumps follow each parameter
    if not maximum.study.cohort.independent.any():
        return Sandwich(np.full_like(information.covariance, np.nan), np.full(fitted.scaling.size, np.nan))
    scores = unit_scores(maximum, moves)
    influences = scores @ information.given_weights.covariance * scale
    squares = (influences @ jacobian(fitted.report, fitted.x[: fitted.scaling.size]).T) ** 2
    with np.errstate(all="ignore"):
        df = 2 * len(squares) / (squares / squares.mean(axis=0)).var(axis=0)
    return Sandwich(influences.T @ influences + information.allowance, df)


def disagreements(fitted: FittedModel, sandwich: Sandwich, information: Information) -> list[tuple[int, float, float]]:
    """The reported parameters whose two standard errors differ much, if any of them does so beyond chance."""
    robust, plain = (np.diag(fitted.report_covariance(each.covariance)) for each in (sandwich, information))
    skipped = ("baseline", "smooth", "sd", "corr")  # Σ's errors differ near its boundary even if the model is right
    tested = ~np.isin(fitted.structure.table.roles, skipped) & np.isfinite(sandwich.df)
    with np.errstate(all="ignore"):
        ratio, df = robust / plain, sandwich.df
        above, below = special.chdtrc(df, df * ratio), special.chdtr(df, df * ratio)
        chance = 2 * tested.sum() * np.where(ratio > 1, above, np.where(df < _FEWEST, 1, below))
        found = np.flatnonzero(tested & ((ratio > _LARGER**2) | (ratio < _SMALLER**2)))
    alarm = (chance[found] < _FALSE_ALARMS).any()
    return [(int(own), float(robust[own] ** 0.5), float(plain[own] ** 0.5)) for own in found if alarm]


@dataclass(frozen=True)
class Influences:
    """The sandwich for the parameters and the jumps together, which is worked out from the subjects when it is used."""

    maximum: Maximum
    information: Information
    scale: float  # the mean case weight

    def variances(self, gradients: Iterable[Array]) -> Array:
        """The variance of each function with these derivatives in x."""
        information, remaining = self.information, iter(gradients)
        size, variances = len(information.covariance), []
        for own in map(np.array, iter(lambda: list(islice(remaining, _TOGETHER)), [])):
            moves = self.scale * np.transpose([information.given_weights.solve(each) for each in own])
            influences = unit_scores(self.maximum, moves)
            profiled = own[:, :size] + own[:, size:] @ information.response
            variances.append(
                np.sum(influences**2, axis=0) + np.sum(profiled @ information.allowance * profiled, axis=1)
            )
        return np.concatenate(variances)

    def draws(self, rng: np.random.Generator, x: Array, count: int) -> list[Array]:
        """Each is one Newton step of a Bayesian bootstrap, in which every cluster's weight gets a random factor."""
        objective, size = self.maximum.objective, len(self.information.covariance)
        own, allowance = self.information.given_weights.weighted(1 / self.scale), self.information.allowance
        beyond = replace(own, covariance=allowance).root[:, : size * bool(allowance.any())]
        own = replace(own, covariance=own.root @ own.root.T)
        deaths, cluster, draws = np.maximum(objective.deaths, 1e-300), self.maximum.study.cohort.independent, []
        with one_blas_thread():
            gradient = objective(self.maximum.x)[1]
            for _ in range(count):
                other = objective.copied(rng.exponential(size=cluster.max() + 1)[cluster])
                move, more = own.solve(other(self.maximum.x)[1] - gradient), other.deaths / deaths
                # A jump is in proportion to the weight of its own events, and its logarithm is far from linear in that.
                move[size:] += np.log(np.maximum(more, 1e-300)) - (more - 1)
                draws.append(x + move + own.with_jumps(beyond @ rng.standard_normal(beyond.shape[1])))
        return draws


def unit_scores(maximum: Maximum, moves: Array) -> Array:
    """The same as `subject_scores` for each independent unit, with any groups' effects integrated out."""
    likelihood, x, cohort = maximum.likelihood, maximum.x, maximum.study.cohort
    scores, groups, cells = subject_scores(maximum, moves), likelihood.groups, likelihood.cells
    if cells is None or not isinstance(groups, Laplace):
        return cohort.cluster_totals(scores)
    (shifts, factor), bend = tilt_moves(cells, groups.by_cell(likelihood.scaling, maximum.theta)), 0.0
    for shift in (side * each for each in shifts for side in (1, -1)):
        bend += likelihood.joined(likelihood.each(_moved_scores, x, moves, kept=likelihood.dealt(shift))) - scores
    terms, steps = partial(groups.own_terms, likelihood.scaling), 1e-5 / np.maximum(np.abs(moves).max(axis=0), 1e-100)
    own = np.transpose([(terms(x + move) - terms(x - move)) for move in (moves * steps).T]) / (2 * steps)
    return group_totals(cohort.independent, scores + factor * bend) + group_totals(
        cells.by_group(cohort.independent), own
    )


def subject_scores(maximum: Maximum, moves: Array) -> Array:
    """Each subject's weighted derivative along each column of `moves`, which are directions in x."""
    return maximum.likelihood.joined(maximum.likelihood.each(_scores, maximum.x, moves))


def _scores(objective: Objective, x: Array, moves: Array) -> Array:
    return _moved_scores(objective, 0.0, x, moves)


def _moved_scores(objective: Objective, shift: Array | float, x: Array, moves: Array) -> Array:
    """With the effects of each subject's groups moved by a `shift`."""
    layout, jumps, count, size = objective.layout, objective.jumps(x), len(objective.signed), objective.scaling.size
    with one_blas_thread():
        scores, upstream = objective.own_scores(objective.theta(x), jumps, shift)
        scores = scores[:, : objective.scaling.structure.size] @ (objective.scaling.matrix @ moves[:size])
        fixed = row_weights(layout.source, 0 * jumps)
        # A move of the jumps changes the rows' weights, and the jump at the subject's own event.
        for column, move in enumerate(moves[size:].T):
            change = (row_weights(layout.source, jumps * move) - fixed) * upstream
            scores[:, column] += np.bincount(objective.owners, change, count)
        at_events = np.transpose([objective.case * objective.over_events(move) for move in moves[size:].T])
    return objective.subject_totals(scores) + at_events
