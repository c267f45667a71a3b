"""The E-step and the M-step of Su and Wang (2012), section 3.

E[·] is a mean over a subject's posterior of b, and sums over subjects carry their case weights. The paper's random
effects have a mean μ. Here b has mean zero, and μ is the part of γ whose terms are random too. Its β is among the
hazards' coefficients.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import has_many_parameters, rough_curvature
from ltrc_pp.ascent.newton import Curvature, Iterate, measure_curvature
from ltrc_pp.em.sums import HeldPosteriors, complete_sums, weigh_points
from ltrc_pp.integration.objective import LogLikelihood
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.structure import Structure

# How many lengths of the Newton step are tried, each half the one before.
_NEWTON_TRIALS = 6


@dataclass(frozen=True)
class Expectation:
    """The posterior of b at x, as weighted points."""

    x: Array
    value: float  # the log-likelihood
    posteriors: HeldPosteriors
    first_moment: Array  # Σ E[b]
    second_moment: Array  # Σ E[bb']


class Complete(NamedTuple):
    """The expected complete-data log-likelihood, and what its closed-form maxima need."""

    profile: float  # with the jumps at their maximum, up to a constant
    gradient: Array  # in θ, at the given jumps
    risk: Array  # (K,) Σ E[exp η(t_k)] over those at risk at t_k
    statistics: Array  # those of each factor in turn, for its closed-form update


class NewtonStep(NamedTuple):
    """Where the Newton step has led."""

    theta: Array
    expected: Complete  # at that θ
    curvature: Curvature  # which later steps may reuse


def e_step(likelihood: LogLikelihood, x: Array) -> Expectation:
    """Section 3's E-step: weight each subject's points by f(b | data) ∝ f(outcome | b, entry)·f(y | b)·f(b)."""
    posteriors, sums = weigh_points(likelihood, x)
    penalty, _ = likelihood.layout.penalized(likelihood.scaling.theta(x))
    value = sums.log_likelihood + (likelihood.deaths @ likelihood.log_jumps(x) + penalty)
    return Expectation(
        x=x,
        value=float(value) if np.isfinite(value) else -np.inf,
        posteriors=posteriors,
        first_moment=sums.first_moment,
        second_moment=sums.second_moment,
    )


def complete(likelihood: LogLikelihood, expectation: Expectation, theta: Array, jumps: Array) -> Complete:
    """What the M-step maximizes: Σ E[log f(outcome, y | b)] at θ and `jumps`, with E from an E-step."""
    sums = complete_sums(likelihood, expectation.posteriors, theta, jumps)
    with np.errstate(all="ignore"):
        best_jumps = breslow_jumps(likelihood.deaths, sums.risk, jumps)
        profile = sums.log_likelihood + (jumps - best_jumps) @ sums.risk + likelihood.deaths @ _log_jumps(best_jumps)
    penalty, penalty_gradient = likelihood.layout.penalized(theta)
    return Complete(
        profile=float(profile) + penalty,
        gradient=sums.gradient + penalty_gradient,
        risk=sums.risk,
        statistics=sums.statistics,
    )


def m_step(
    likelihood: LogLikelihood, expectation: Expectation, curvature: Curvature | None = None
) -> tuple[Array, Curvature]:
    """Section 3's M-step: the next x, and the curvature of its Newton step, which later steps may reuse."""
    scaling = likelihood.scaling
    theta = scaling.theta(expectation.x)
    jumps = likelihood.jumps(expectation.x)

    if len(jumps):
        jumps = breslow_jumps(likelihood.deaths, complete(likelihood, expectation, theta, jumps).risk, jumps)
    theta, expected, curvature = newton_step(likelihood, expectation, theta, jumps, curvature=curvature)
    jumps = breslow_jumps(likelihood.deaths, expected.risk, jumps)
    theta = with_closed_forms(scaling.structure, expected.statistics, theta)
    if scaling.structure.has_one_population:  # any other distribution of b is left to the quasi-Newton steps
        theta = with_mean_and_covariance(likelihood, expectation, theta)
    return np.append(scaling.scaled(theta), _log_jumps(jumps)), curvature


def breslow_jumps(deaths: Array, risk: Array, old_jumps: Array) -> Array:
    """Section 3's jumps: λ_k = d_k / Σ E[exp η(t_k)], with d_k events at t_k and the sum over those at risk then.

    The conditional likelihood's sum can be negative, and then the old jump stays.
    """
    return np.divide(deaths, risk, out=old_jumps.copy(), where=risk > 0)


def with_closed_forms(structure: Structure, statistics: Array, theta: Array) -> Array:
    """θ with each factor's own update. Section 3's σ² is `GaussianSumsFactor.closed_form_update`."""
    theta = theta.copy()
    ends = np.cumsum([factor.statistics for factor in structure.factors])
    for factor, of_factor in zip(structure.factors, np.split(statistics, ends)):
        theta[factor.closed_form_entries(structure.places)] = factor.closed_form_update(of_factor)
    return theta


def with_mean_and_covariance(likelihood: LogLikelihood, expectation: Expectation, theta: Array) -> Array:
    """θ with section 3's μ and Σ: μ moves by δ = Σ E[b] / n, and the covariance is Σ E[(b − δ)(b − δ)'] / n.

    δ is zero for a random term with no fixed twin. Each denominator of the conditional likelihood adds the old
    covariance less its own moment, so that the fixed point is the maximum.
    """
    scaling = likelihood.scaling
    structure = scaling.structure
    subjects = likelihood.case.sum()
    subjects_less_denominators = likelihood.signed.sum() / likelihood.layout.classes
    old_factor = structure.unpack(theta).factor
    old_cov = old_factor @ old_factor.T
    mean = expectation.first_moment / subjects
    second_moment = old_cov + (expectation.second_moment - subjects_less_denominators * old_cov) / subjects

    theta = theta.copy()
    shift = np.zeros(len(mean))
    for effect, entry in structure.shared:
        shift[effect] = mean[effect]
        theta[entry] += mean[effect]
    cov = second_moment - np.outer(shift, mean) - np.outer(mean, shift) + np.outer(shift, shift)
    theta[structure.places.factor] = _factor_of(cov * structure.correlated, scaling.mixing).ravel()
    return theta


def newton_step(
    likelihood: LogLikelihood, expectation: Expectation, theta: Array, jumps: Array, *, curvature: Curvature | None
) -> NewtonStep:
    """Section 3's one step for β: β − s(β) / s′(β), where s is the expected score with the jumps profiled out.

    The other parameters that have no closed form join β, and the step is halved until it helps.
    """
    directions = _newton_directions(likelihood.scaling)
    size = directions.shape[1]
    before = complete(likelihood, expectation, theta, jumps)

    def score_of(expected: Complete) -> Array:
        """Along those directions, and then in the log-jumps."""
        return np.append(expected.gradient @ directions, likelihood.deaths - jumps * expected.risk)

    def value_and_score(move: Array) -> tuple[float, Array]:
        expected = complete(likelihood, expectation, theta + directions @ move[:size], jumps)
        return expected.profile, score_of(expected)

    score = score_of(before)
    if curvature is None and has_many_parameters(size):
        curvature = rough_curvature(likelihood, expectation.x, directions)
    elif curvature is None:
        no_move = Iterate(np.zeros(len(score)), before.profile, score)
        curvature = measure_curvature(value_and_score, no_move, likelihood.deaths)
    if size == 0:
        return NewtonStep(theta, before, curvature)

    step = directions @ curvature.solve(score)[:size]
    for halvings in range(_NEWTON_TRIALS):
        trial = theta + step / 2**halvings
        after = complete(likelihood, expectation, trial, jumps)
        if after.profile >= before.profile:
            return NewtonStep(trial, after, curvature)
    return NewtonStep(theta, before, curvature)


def _newton_directions(scaling: Scaling) -> Array:
    """Directions in θ for the hazards' coefficients, and for the other parameters that have no closed form.

    The parameters of b's own distribution are left to the quasi-Newton steps.
    """
    structure = scaling.structure
    hazard_entries = sum(place.stop - place.start for place in structure.places.hazards)
    closed_form = {entry for _, entry in structure.shared}
    for factor in structure.factors:
        closed_form.update(factor.closed_form_entries(structure.places))
    others = [entry for entry in range(hazard_entries, structure.places.shapes.start) if entry not in closed_form]
    of_hazards = scaling.matrix[:, :hazard_entries]
    of_others = np.eye(structure.size)[:, others] * scaling.sizes[others]
    return np.hstack([of_hazards, of_others])


def _factor_of(cov: Array, mixing: Array) -> Array:
    """An L with LL' = Σ, from the eigenvectors of Σ on the whitened scale. Negative eigenvalues are made positive."""
    whitened = np.linalg.solve(mixing, np.linalg.solve(mixing, cov).T)
    spectrum, vectors = np.linalg.eigh(whitened)
    return mixing @ vectors * np.sqrt(np.abs(spectrum))


def _log_jumps(jumps: Array) -> Array:
    """log λ, with 0 for a jump whose events have no weight."""
    return np.log(np.where(jumps > 0, jumps, 1.0))
