"""The likelihoods of Su and Wang (2012), section 2. EM, the information, predictions and PyMC all use these.

Write D(b) for the density of a subject's measurements times their hazard at the event, and H(s, u | b) for their
cumulative hazard. Then one subject contributes

    (2.5), modified:     E_b[ D(b)·exp(−H(entry, exit | b)) ]
    (2.4), conditional:  E_b[ D(b)·exp(−H(0, exit | b)) ] / E_b[ exp(−H(0, entry | b)) ]

Each of those means over b is a "unit", and is computed by `log_mean_over_effects`. Where a unit's H starts is a matter
of its rows of time, which `design/truncation.py` decides.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import Approximation, Inputs
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.subroutines import subroutine
from ltrc_pp.models.expressions import Graph
from ltrc_pp.models.factors.base import BoundFactor
from ltrc_pp.models.gaussian_part import GaussianPart, log_approximation, of_random_effects, with_values
from ltrc_pp.models.mixture import log_class_chance
from ltrc_pp.models.symbolic import count_of
from ltrc_pp.models.trajectory import Effects


class Integrand(NamedTuple):
    """log[ D(b)·exp(−H)·p(b) ], as a part whose integral is known and a part that the points must integrate."""

    closed_form: Tensor  # (n,)
    at_points: Tensor  # (n, Q)
    frame: Tensor  # (n, q, 1 + q) b is frame @ points


class Integral(NamedTuple):
    """Each unit's mean over b."""

    log_value: Tensor  # (n,)
    posterior_weights: Tensor  # (n, Q) of the points, which the E-step averages with


@subroutine
def log_mean_over_effects(integrand: Integrand, log_weights: Tensor) -> Integral:
    """Equation (2.5): log E_b[ D(b)·exp(−H) ], by a rule whose points have these weights (n, Q).

    With rows from the origin it is the numerator of (2.4), and with rows up to entry and no data its denominator.
    """
    log_terms = integrand.at_points + log_weights
    largest = disconnected_grad(log_terms.max(axis=1))
    terms = pt.exp(log_terms - largest[:, None])
    total = terms.sum(axis=1)
    return Integral(integrand.closed_form + largest + pt.log(total), terms / total[:, None])


def conditional_log_likelihood(log_numerators: Array, log_chances_of_entry: Array, late: Array) -> Array:
    """Equation (2.4): each subject's log-likelihood, given that the `late` ones survived to their entry.

    It is linear in the units' logarithms, so a fit sums it slice by slice, with the weights in `Layout.sign`. If nobody
    has a denominator it is (2.5).
    """
    log_likelihoods = log_numerators.copy()
    log_likelihoods[late] -= log_chances_of_entry
    return log_likelihoods


def log_density_given_effects(graph: Graph, factors: Sequence[BoundFactor], effects: Effects) -> Tensor:
    """log D(b) − H, the sum over the factors, less those that are Gaussian in b: (n, Q)."""
    terms = []
    for factor, data, weights in factors:
        term = factor.log_density(graph, data, weights, effects)
        if term is not None:
            terms.append(term)
    return reduce(add, terms) if terms else pt.zeros_like(effects.frame[:, :1, 0])


def remainder(
    graph: Graph, factors: Sequence[BoundFactor], approximation: Approximation | None, effects: Effects
) -> Tensor:
    """The part of the log-density given b that the closed form leaves out: (n, Q)."""
    log_density = log_density_given_effects(graph, factors, effects)
    if approximation is None:
        return log_density
    return log_density - log_approximation(graph, approximation, effects)


def integrand_of(
    graph: Graph, inputs: Inputs, factors: Sequence[BoundFactor], approximation: Approximation | None, points: Tensor
) -> Integrand:
    """The integrand of some units at `points` (n, 1 + q, Q), which are standard normal given the Gaussian part."""
    structure = graph.structure
    log_class_chances = log_class_chance(graph, inputs)
    if not structure.effects:
        closed_form = pt.zeros_like(points[:, 0, 0])
        frame = points[:, :0]
        if structure.series:
            closed_form += GaussianPart(graph, factors, None, units=count_of(inputs)).log_density().constant
            frame = with_values(graph, factors, pt.zeros((count_of(inputs), 0, 1)))
        at_points = log_density_given_effects(graph, factors, Effects(frame, points))
        return Integrand(reduce(add, log_class_chances, closed_form), at_points, frame)

    of_units = graph.given_class(inputs).given_entry(inputs)
    gaussian = GaussianPart(of_units, factors, approximation, units=count_of(inputs))
    log_marginal, frame, log_prior_ratios = structure.distribution.weigh(
        gaussian.posterior, of_units.root, of_random_effects(structure, points), graph.parameters.shapes
    )
    if of_units.mean is not None:
        frame = pt.inc_subtensor(frame[:, :, 0], of_units.mean)
    frame = with_values(graph, factors, frame)
    at_points = remainder(graph, factors, approximation, Effects(frame, points))
    return Integrand(
        closed_form=reduce(add, log_class_chances, log_marginal),
        at_points=reduce(add, log_prior_ratios, at_points),
        frame=frame,
    )
