"""Efron's rule for tied events, written as a Poisson likelihood; see "Ties" in methods.md.

A time with d events has d jumps of Λ. At the j-th, each tied subject has 1/d of an event and (d − j + 1)/d of their
risk, and everyone else who is at risk has all of theirs. With one jump for each time that is Breslow's rule.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import Array, expand

# More jumps at one time are replaced by a Gauss rule with this many. Its relative error is under 1e-8 unless the tied
# subjects hold over nine tenths of the risk.
MOST_JUMPS = 16


class TiedJumps(NamedTuple):
    """How K jumps share out the events at T distinct times."""

    time: Array  # (K,) the place of each jump's time among the T
    event_share: Array  # (K,) how much of each tied subject's event it has
    risk_share: Array  # (K,) and how much of their risk

    @property
    def times(self) -> int:
        """The number T of distinct times."""
        return int(self.time[-1]) + 1 if len(self.time) else 0

    @property
    def has_ties(self) -> bool:
        """Whether some time has several jumps."""
        return len(self.time) > self.times

    def by_time(self, values: Array) -> Array:
        """The sum of some values (K,) at each time."""
        return np.bincount(self.time, values, self.times)

    def exposures(self, jumps: Array) -> Array:
        """What multiplies exp(η) at each time for all who are at risk, and then what is added for the tied: (2T,)."""
        at_risk = self.by_time(jumps)
        tied = self.by_time(jumps * (self.risk_share - 1))
        return np.concatenate([at_risk, tied])

    def by_jump(self, by_exposure: Array) -> Array:
        """Turn derivatives in the `exposures` into derivatives in the jumps."""
        at_risk, tied = np.split(by_exposure, 2)
        return at_risk[self.time] + tied[self.time] * (self.risk_share - 1)


NO_JUMPS = TiedJumps(np.empty(0, int), np.empty(0), np.empty(0))


def tied_jumps(tied: Array) -> TiedJumps:
    """The jumps of times that have so many tied events each."""
    time, place = expand(np.minimum(tied, MOST_JUMPS))
    event_share = 1 / tied[time]
    risk_share = 1 - place / tied[time]
    starts_a_gauss_rule = (place == 0) & (tied[time] > MOST_JUMPS)
    for first in np.flatnonzero(starts_a_gauss_rule):
        nodes, weights = _gauss_rule(int(tied[time[first]]))
        jumps = slice(first, first + MOST_JUMPS)
        risk_share[jumps] = nodes
        event_share[jumps] = weights
    return TiedJumps(time, event_share, risk_share)


@lru_cache(maxsize=4096)
def _gauss_rule(count: int) -> tuple[Array, Array]:
    """Falling nodes and their weights, for a mean over 1/count, 2/count, …, 1, by Golub and Welsch's method."""
    degree = np.arange(1, MOST_JUMPS)
    centre = np.full(MOST_JUMPS, (1 + 1 / count) / 2)
    recurrence = degree / 2 * np.sqrt((1 - (degree / count) ** 2) / (4 * degree**2 - 1))
    nodes, vectors = linalg.eigh_tridiagonal(centre, recurrence)
    return nodes[::-1], vectors[0, ::-1] ** 2
