"""Summing over latent classes. Each subject is one unit for each class, and their units stand side by side."""

from typing import Any, NamedTuple

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ltrc_pp.design.inputs import Membership
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.trajectory import combine


class Mixed(NamedTuple):
    """What each unit counts for: (n,) each."""

    shares: Any  # the posterior chance of its class
    values: Tensor  # its share of the subject's log-likelihood


def log_chances(membership: Membership, coefs: Tensor, count: int) -> Tensor:
    """log p_g for each unit, under the multinomial logit: (n,)."""
    logits = combine(membership.columns[:, None], coefs)[:, 0] + membership.closed
    return logits - _log_totals(logits, count)


def mix(joint: Tensor, membership: Membership, count: int) -> Mixed:
    """Sum over the classes, given the log-density of each unit's class and data together.

    Where the shares are held, as in an M-step, the values are those of the expected complete-data log-likelihood.
    """
    total, is_held = _log_totals(joint, count), membership.held >= 0
    shares = pt.switch(is_held, membership.held, pt.exp(joint - total))
    return Mixed(shares, shares * pt.switch(is_held, joint, total))


def _log_totals(logs: Tensor, count: int) -> Tensor:
    """For each unit, the logarithm of the sum over its subject's classes."""
    table = logs.reshape((-1, count))
    top = disconnected_grad(table.max(axis=1, keepdims=True))
    return (pt.zeros_like(table) + top + pt.log(pt.exp(table - top).sum(axis=1, keepdims=True))).reshape((-1,))
