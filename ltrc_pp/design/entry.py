"""What the adjusted likelihood lets b depend on: smooth functions of the time of entry, and the state at entry.

Those who enter at e have b = μ(e) + ω(e)·Lu. Each entry of μ is a sum of these columns, and the logarithm of ω, which
each trajectory has of its own, is a multiple of the last column. All are centred over the enrolled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.cubics import monotone_cubic, natural_spline

MOST_SHAPES = 3  # functions of the time of entry: a line and two bends
# A line takes this many people who did not enter at the commonest time, and a state this many who entered in it.
FEWEST_PEOPLE = 5
# Bends take more: there is one function of the time of entry for every so many of those people.
PEOPLE_PER_SHAPE = 20


@dataclass(frozen=True)
class EntryBasis:
    """The columns. Past the fitted subjects' first and last entries they keep their values there."""

    knots: Array  # (1 + shapes,) times of entry; none if all enter at once
    shapes: Array  # (knots, shapes) the values there of natural splines that are orthonormal over the enrolled
    ranks: Array  # (knots,) and of a rising curve that is about the standardized rank of entry
    states: Array  # by their places in `StateDiagram.recorded`: those at entry, but for the commonest
    state_shares: Array  # of the enrolled

    @property
    def _shape_count(self) -> int:
        return self.shapes.shape[1]

    @property
    def width(self) -> int:
        """The number of columns for μ."""
        return self._shape_count + len(self.states)

    @property
    def has_times(self) -> bool:
        """Whether the times of entry differ."""
        return bool(len(self.knots))

    @property
    def linear(self) -> Array:
        """The places of the line and of the states among the columns."""
        line = np.arange(min(self._shape_count, 1))
        states = np.arange(self._shape_count, self.width)
        return np.concatenate([line, states])

    def labels(self, state_names: list[str]) -> list[str]:
        """The labels of the columns for μ."""
        shapes = ["trend", "bend 1", "bend 2"][: self._shape_count]
        return shapes + [f"state {state_names[state]}" for state in self.states]

    def columns(self, cohort: Cohort) -> Array:
        """Each subject's columns for μ, and then that for log ω: (n, width + 1)."""
        entry = cohort.entry if cohort.stated_entry is None else cohort.stated_entry
        columns = self.at_times(entry)
        in_state = cohort.history.state[cohort.spells.is_first, None] == self.states
        columns[:, self._shape_count : self.width] = in_state - self.state_shares
        return columns

    def at_times(self, entry: Array) -> Array:
        """Those columns at some times of entry, on average over the states."""
        of_states = np.zeros((len(entry), len(self.states)))
        if not self.has_times:
            return np.column_stack([of_states, np.zeros(len(entry))])
        entry = np.clip(entry, self.knots[0], self.knots[-1])
        rank = monotone_cubic(self.knots, self.ranks, entry)
        return np.column_stack([natural_spline(self.knots, self.shapes, entry), of_states, rank])

    @cached_property
    def covariance(self) -> Array:
        """The covariance of the columns for μ over the enrolled, were state and time of entry independent."""
        covariance = np.eye(self.width)
        first = self._shape_count
        covariance[first:, first:] = np.diag(self.state_shares) - np.outer(self.state_shares, self.state_shares)
        return covariance


def learn_entry_basis(cohort: Cohort) -> EntryBasis:
    """The basis that a cohort's entries can support, which has no columns if they are all alike."""
    weights = cohort.weights
    people = cohort.weight_type.people(weights)
    states, state_shares = _entry_states(cohort, people)
    knots = _knots(cohort.entry[people > 0], people[people > 0])
    if not len(knots):
        return EntryBasis(knots, shapes=np.empty((0, 0)), ranks=np.empty(0), states=states, state_shares=state_shares)
    entry = np.clip(cohort.entry, knots[0], knots[-1])

    # Each spline is given by its values at the knots: a line, and then one that is 1 at a single inner knot.
    line = (knots - knots[0]) / np.ptp(knots)
    bends = np.eye(len(knots))[:, 1:-1]
    splines = np.column_stack([line, bends])
    shapes = _orthonormal(splines, natural_spline(knots, splines, entry), weights)

    # Twice the share of the subjects who entered before each knot, with those at the knot counting half.
    mid_ranks = np.array([weights @ (np.sign(knot - entry) + 1) for knot in knots]) / weights.sum()
    subject_ranks = monotone_cubic(knots, mid_ranks, entry)
    ranks = _orthonormal(mid_ranks[:, None], subject_ranks[:, None], weights)[:, 0]
    return EntryBasis(knots, shapes=shapes, ranks=ranks, states=states, state_shares=state_shares)


def _entry_states(cohort: Cohort, people: Array) -> tuple[Array, Array]:
    """The states that enough people enter in, but for the commonest, and the share of the enrolled in each."""
    states, place = np.unique(cohort.history.state[cohort.spells.is_first], return_inverse=True)
    counts = np.bincount(place, people)
    commonest = states[counts.argmax()]
    is_used = (counts >= FEWEST_PEOPLE) & (states != commonest) & (states >= 0)
    shares = np.bincount(place, cohort.weights)[is_used] / cohort.weights.sum()
    return states[is_used], shares


def _knots(entry: Array, people: Array) -> Array:
    """The first and the last entry, and quantiles of those between; none if nearly all enter at once."""
    times, place = np.unique(entry, return_inverse=True)
    counts = np.bincount(place, people)
    at_other_times = counts.sum() - counts.max()
    if at_other_times < FEWEST_PEOPLE:
        return np.empty(0)
    shape_count = int(np.clip(at_other_times // PEOPLE_PER_SHAPE, 1, MOST_SHAPES))
    inner = np.empty(0)
    if len(times) > 2:
        shares = np.arange(1, shape_count) / shape_count
        inner = np.quantile(times[1:-1], shares, weights=counts[1:-1], method="inverted_cdf")
    return np.unique([times[0], *inner, times[-1]])


def _orthonormal(at_knots: Array, at_entries: Array, weights: Array) -> Array:
    """Some curves' values at the knots, once they have been centred and made orthonormal in turn over the subjects."""
    mean = np.average(at_entries, axis=0, weights=weights)
    centred = at_entries - mean
    covariance = (centred.T * weights) @ centred / weights.sum()
    return (at_knots - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T


@dataclass(frozen=True)
class EntryDesign:
    """Which columns move which random effect, in one model. What its formulas already express is left out."""

    basis: EntryBasis
    names: list[str]  # of the columns for μ
    moves: Array  # (q, width) marks the entries of μ's coefficients that are free
    root: Array  # (free, free) takes a change of those to one of length 1 if it moves a trajectory by its spread
    class_columns: Array  # the places of the columns that join the latent classes' logit
    covariates: list[str]  # that hold the time of entry, so that a profile which sets one says when people entered
    unscaled: Sequence[str] = ()  # trajectories or frailties that keep one scale, as in a test of their variance

    def without(self, is_held: Array, unscaled: Sequence[str]) -> "EntryDesign":
        """The design in which the marked effects' means, and the `unscaled` scales, are the same at every entry."""
        moves = self.moves & ~is_held[:, None]
        is_still_free = moves[self.moves]
        root = np.linalg.qr(self.root[:, is_still_free], mode="r")
        return replace(self, moves=moves, root=root, unscaled=unscaled)
