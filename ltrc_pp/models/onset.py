"""The likelihood of the time in which an illness may have begun unseen, given b."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from ltrc_pp.graph.operations import Tensor


class WindowHazards(NamedTuple):
    """What a cause's rows add to H, for someone who is well and for someone who is ill: (n, R, Q)."""

    well: Tensor
    ill: Tensor
    before: Tensor  # (n, K, R)


class Unseen(NamedTuple):
    """What can be said of that time, each (n, Q)."""

    log_density: Tensor
    ill: Tensor  # the chance that the illness began in it
    spent: list[Tensor]  # the expected H of the illness, and of each other cause


def unseen(
    log_rates: Tensor, own: WindowHazards, others: Sequence[WindowHazards], if_ill: Tensor, if_well: Tensor
) -> Unseen:
    """Integrate over the time of onset, whose nodes have the logarithms of their shares of H in `log_rates`.

    `if_ill` and `if_well` add to the logarithms of the two possibilities. The chance of an onset is in closed form,
    and the nodes only share it out, which keeps the result bounded at a point where the hazard is huge.
    """
    whole, waited = own.well.sum(axis=1), pt.abs(own.before @ own.well)
    ill, well = if_ill + pt.log1mexp(-whole - 1e-100), if_well - whole
    passed = [pt.abs(each.ill.sum(axis=1)[:, None] + each.before @ (each.well - each.ill)) for each in others]
    totals, onsets = [pt.abs(each.well.sum(axis=1)) for each in others], log_rates - waited
    if others:
        ill, onsets = ill - _log_sum(onsets), onsets - reduce(add, passed)
        ill, well = ill + _log_sum(onsets), well - reduce(add, totals)
    density = _log_sum(pt.stack([ill, well], axis=1))
    chance, shares = pt.exp(ill - density), pt.exp(onsets - _log_sum(onsets)[:, None])
    spent = [
        chance * (shares * by_onset).sum(axis=1) + (1 - chance) * total
        for by_onset, total in zip([waited, *passed], [whole, *totals])
    ]
    return Unseen(density, chance, spent)


def _log_sum(terms: Tensor) -> Tensor:
    top = disconnected_grad(terms.max(axis=1))
    return top + pt.log(pt.exp(terms - top[:, None]).sum(axis=1))
