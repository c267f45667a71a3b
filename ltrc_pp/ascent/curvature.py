"""The second derivatives that guide the steps: rough ones from one pass over the subjects, and exact ones."""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.information_rows import information_rows, penalty_information
from ltrc_pp.ascent.newton import (
    LEAST_STIFFNESS,
    Curvature,
    Iterate,
    JumpBlock,
    curvature_from,
    evaluate,
    finite_or_zero,
    jump_diagonal,
    measure_jump_block,
)
from ltrc_pp.ascent.telling_sample import telling_sample
from ltrc_pp.integration.objective import LogLikelihood, Objective
from ltrc_pp.integration.rules import ladder

# Up to this many parameters, exact second derivatives cost less than the steps that rough ones would add.
_FEW_PARAMETERS = 12
# The share of the median eigenvalue that rough ones add to every eigenvalue.
_RIDGE = 0.02
# The information that they give a log-jump whose events have no weight.
_LEAST_JUMP_INFORMATION = 1e-3
# Exact ones are taken with up to so many points, or with this share of the gradient's if that is more.
_CURVATURE_POINTS = 60
_SHARE_OF_POINTS = 1 / 16


def has_many_parameters(count: int) -> bool:
    """Whether there are so many that rough second derivatives pay."""
    return count > _FEW_PARAMETERS


def rough_curvature(likelihood: LogLikelihood, x: Array, directions: Array | None = None) -> Curvature:
    """The outer product of the subjects' scores, along the scaled parameters or along some `directions` in θ."""
    if directions is None:
        directions = likelihood.scaling.matrix
    products, total_score = likelihood.total(_score_products, x, directions)
    centred_products = products - np.outer(total_score, total_score) / likelihood.case.sum()
    spectrum, vectors = np.linalg.eigh(centred_products + penalty_information(likelihood, x, directions) @ directions)
    deaths = likelihood.deaths
    no_shifts = np.empty((0, len(deaths)))
    return Curvature(
        spectrum=spectrum,
        vectors=vectors,
        stiffness=with_ridge(spectrum, typical=np.median(spectrum)),
        response=np.zeros((len(spectrum), len(deaths))),
        block=JumpBlock(np.maximum(deaths, _LEAST_JUMP_INFORMATION), shifts=no_shifts, images=no_shifts),
    )


def with_ridge(spectrum: Array, typical: float) -> Array:
    """The scores' eigenvalues, raised by a share of a `typical` one.

    The scores vanish along a direction in which Σ is becoming singular, but the true curvature does not.
    """
    return np.maximum(spectrum + _RIDGE * typical, LEAST_STIFFNESS)


def _score_products(shard: Objective, x: Array, directions: Array) -> tuple[Array, Array]:
    """Σ w·ss' and Σ w·s, for the subjects' weights w and their scores s along some directions."""
    by_unit, _ = shard.scores(x)
    weighted_scores = np.nan_to_num(shard.subject_totals(by_unit @ directions))
    weights = np.where(shard.case > 0, shard.case, np.inf)
    return weighted_scores.T / weights @ weighted_scores, weighted_scores.sum(axis=0)


def exact_curvature(likelihood: LogLikelihood, state: Iterate) -> Curvature:
    """The observed information in the parameters' rows, and along a common shift of each cause's log-jumps.

    In a large cohort it is that of a sample, unless that turns out to miss some of what the subjects' scores show.
    """
    coarse = _with_points_for_curvature(likelihood)
    sample = telling_sample(coarse, state.x)
    if sample is not None:
        sample_state = evaluate(sample.likelihood, state.x)
        rows = finite_or_zero(information_rows(sample.likelihood, sample_state))
        if sample.bears_out(rows):
            return _with_jump_block(rows, sample.likelihood, sample_state, state.gradient)
    coarse_state = state if coarse is likelihood else evaluate(coarse, state.x)
    rows = finite_or_zero(information_rows(coarse, coarse_state))
    return _with_jump_block(rows, coarse, coarse_state, state.gradient)


def _with_jump_block(rows: Array, likelihood: LogLikelihood, state: Iterate, gradient: Array) -> Curvature:
    """From the parameters' rows under a likelihood that stands in for the one which has this `gradient`."""
    deaths = likelihood.deaths
    cause = likelihood.layout.cause
    shifts = np.where((np.unique(cause)[:, None] == cause) & (deaths > 0), 1.0, 0.0)
    block = measure_jump_block(likelihood, state, shifts, jump_diagonal(deaths, gradient))
    return curvature_from(rows, block, gradient)


def _with_points_for_curvature(likelihood: LogLikelihood) -> LogLikelihood:
    """The curvature needs fewer points than the gradient does. They are taken if that at least halves the work."""
    points = len(likelihood.rule)
    rules = ladder(likelihood.scaling.structure)
    affordable = [rule for rule in rules if len(rule) <= max(_CURVATURE_POINTS, _SHARE_OF_POINTS * points)]
    rule = affordable[-1] if affordable else rules[0]
    return likelihood if len(rule) > points / 2 else likelihood.with_rule(rule)
