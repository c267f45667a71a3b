"""The true states at a subject's examinations, given all of those: a mixture of Markov chains, one for each point.

Shapes: n subjects, J gaps between examinations, s states and Q points.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import TINY, Array, take

# The most beginnings of a path that the search holds for one subject.
MOST_BEGINNINGS = 2000
# A bound may fall short of a path's own chance by this share, through rounding.
_ROUNDING = 1e-9


class Paths(NamedTuple):
    """A sequence of states for each subject."""

    states: Array  # (n, 1 + J)
    chance: Array  # (n,) of the whole sequence
    is_proven: Array  # (n,) whether no other can be likelier


class _Beginnings(NamedTuple):
    """Some paths up to one examination."""

    subject: Array
    states: Array  # (·, examinations so far)
    masses: Array  # (·, Q) the chance of each together with each point


@dataclass(frozen=True)
class HiddenChains:
    """Each subject's first state, and at each point the chance of each later one given the one before and the data."""

    first: Array  # (n,)
    steps: Array  # (n, J, from, to, Q)

    @classmethod
    def given_readings(cls, first: Array, gaps: Array, is_read: Array) -> "HiddenChains":
        """By the backward recursion, from the chances (n, J, from, to, Q) of each state together with its reading.

        After a subject's last gap that `is_read` (n, J), their chain stays where it is.
        """
        count, length, states, _, points = gaps.shape
        steps = np.empty_like(gaps)
        later = np.ones((count, states, points))  # the chance of all later readings, up to a factor
        for gap in reversed(range(length)):
            joint = gaps[:, gap] * later[:, None]
            totals = joint.sum(axis=2)
            steps[:, gap] = joint / np.maximum(totals, TINY)[:, :, None]
            later = totals / np.maximum(totals.max(axis=1, keepdims=True), TINY)
        steps[~is_read] = np.eye(states)[:, :, None]
        return cls(first, steps)

    def chances(self) -> Array:
        """Those of each state at each examination: (n, s, 1 + J, Q)."""
        count, length, states, _, points = self.steps.shape
        chances = np.empty((count, states, 1 + length, points))
        chances[:, :, 0] = np.eye(states)[self.first, :, None]
        for gap in range(length):
            chances[:, :, gap + 1] = np.einsum("nsq,nstq->ntq", chances[:, :, gap], self.steps[:, gap])
        return chances

    def likeliest(self, weights: Array) -> Paths:
        """The path with the greatest mean chance over the points, which have these weights (n, Q).

        A mixture is no Markov chain, so Viterbi's algorithm does not find it. It does give each point's best way on
        from any beginning, and their mean bounds what that beginning can lead to. A greedy path comes first, and then
        every beginning is followed whose bound is no less than the chance of that one.
        """
        greedy = self._search(weights, floor=np.zeros(len(weights)), most=1)
        return self._search(weights, floor=greedy.chance * (1 - _ROUNDING), most=MOST_BEGINNINGS)

    @cached_property
    def _best_ways_on(self) -> Array:
        """The chance of the likeliest rest of a path, from each state after each gap: (n, J, s, Q)."""
        best = np.ones_like(self.steps[:, :, 0])
        for gap in reversed(range(1, best.shape[1])):
            best[:, gap - 1] = np.max(self.steps[:, gap] * best[:, gap, None], axis=2)
        return best

    def _search(self, weights: Array, floor: Array, most: int) -> Paths:
        """Follow each subject's `most` promising beginnings, of those whose bounds reach their `floor`."""
        held = _Beginnings(np.arange(len(weights)), self.first[:, None], weights)
        is_proven = np.ones(len(weights), bool)
        for gap in range(self.steps.shape[1]):
            masses = held.masses[:, None] * self.steps[held.subject, gap, held.states[:, -1]]
            bounds = np.einsum("msq,msq->ms", masses, self._best_ways_on[held.subject, gap])
            is_promising = bounds >= floor[held.subject, None]
            parent, state = np.nonzero(is_promising)
            order = np.lexsort((-bounds[is_promising], held.subject[parent]))
            parent = parent[order]
            state = state[order]
            subject = held.subject[parent]
            is_kept = np.arange(len(subject)) - np.searchsorted(subject, subject) < most
            is_proven[subject[~is_kept]] = False
            longer = _Beginnings(subject, np.column_stack([held.states[parent], state]), masses[parent, state])
            held = take(longer, is_kept)
        # At the last examination a bound is the path's own chance, so each subject's best comes first.
        best = np.searchsorted(held.subject, np.arange(len(weights)))
        return Paths(held.states[best], held.masses[best].sum(axis=1), is_proven)
