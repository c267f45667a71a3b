"""Summing over latent classes. Each subject is one unit for each class, and their units stand side by side."""

from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ltrc_pp.design.inputs import Inputs, Membership
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.expressions import Graph
from ltrc_pp.models.trajectory import combine


class Mixed(NamedTuple):
    """What each unit counts for: (n,) each."""

    shares: Any  # the posterior chance of its class
    values: Tensor  # its share of the subject's log-likelihood


def log_chances(membership: Membership, coefs: Tensor, count: int) -> Tensor:
    """log p_g for each unit, under the multinomial logit with `count` classes: (n,)."""
    logits = combine(membership.columns[:, None], coefs)[:, 0] + membership.closed
    return logits - _log_totals(logits, count)


def log_class_chance(graph: Graph, inputs: Inputs) -> list[Tensor]:
    """The term that each unit's latent class adds to its log-density, (n,); no term if there are no classes."""
    if not inputs.membership:
        return []
    (membership,) = inputs.membership
    return [log_chances(membership, graph.parameters.membership, graph.structure.classes) + membership.ruled_out]


def over_classes(graph: Graph, inputs: Inputs, joint: Tensor) -> Mixed:
    """Sum over the classes, given the log-density (n,) of each unit's class and data together.

    Where the shares are held, as in an M-step, the values are those of the expected complete-data log-likelihood.
    """
    if not inputs.membership:
        return Mixed(1.0, joint)
    (membership,) = inputs.membership
    total = _log_totals(joint, graph.structure.classes)
    is_held = membership.held >= 0
    shares = pt.switch(is_held, membership.held, pt.exp(joint - total))
    return Mixed(shares, shares * pt.switch(is_held, joint, total))


def _log_totals(logs: Tensor, count: int) -> Tensor:
    """For each unit, the logarithm of the sum over its subject's classes."""
    by_subject = logs.reshape((-1, count))
    largest = disconnected_grad(by_subject.max(axis=1, keepdims=True))
    log_sums = pt.log(pt.exp(by_subject - largest).sum(axis=1, keepdims=True))
    return (pt.zeros_like(by_subject) + largest + log_sums).reshape((-1,))
