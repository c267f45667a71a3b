"""What the adjusted likelihood lets b depend on: smooth functions of the time of entry, and the state at entry.

Those who enter at e have b = μ(e) + ω(e)·Lu. Each entry of μ is a sum of these columns, and the logarithm of ω, which
each trajectory has of its own, is a multiple of the last column. All are centred over the enrolled.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import interpolate

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort

MOST_SHAPES = 3  # functions of the time of entry: a line and two bends
# A line takes this many people who did not enter at the commonest time, and so does a state. Each bend takes more.
FEWEST_PEOPLE = 5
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
    def width(self) -> int:
        """The number of columns for μ."""
        return self.shapes.shape[1] + len(self.states)

    @property
    def has_times(self) -> bool:
        """Whether the times of entry differ."""
        return bool(len(self.knots))

    @property
    def linear(self) -> Array:
        """The places of the line and of the states among the columns."""
        return np.r_[: min(self.shapes.shape[1], 1), self.shapes.shape[1] : self.width]

    def labels(self, state_names: list[str]) -> list[str]:
        """Those of the columns for μ."""
        shapes = ["trend", "bend 1", "bend 2"][: self.shapes.shape[1]]
        return shapes + [f"state {state_names[state]}" for state in self.states]

    def columns(self, cohort: Cohort) -> Array:
        """Each subject's columns for μ, and then that for log ω: (n, width + 1)."""
        columns = self.at_times(cohort.entry if cohort.stated_entry is None else cohort.stated_entry)
        in_state = cohort.history.state[cohort.spells.is_first, None] == self.states
        columns[:, self.shapes.shape[1] : self.width] = in_state - self.state_shares
        return columns

    def at_times(self, entry: Array) -> Array:
        """The same on average over the states, for some times of entry."""
        of_states = np.zeros((len(entry), len(self.states)))
        if not self.has_times:
            return np.column_stack([of_states, np.zeros(len(entry))])
        entry = np.clip(entry, self.knots[0], self.knots[-1])
        rank = interpolate.PchipInterpolator(self.knots, self.ranks)(entry)
        return np.column_stack([_spline(self.knots, self.shapes, entry), of_states, rank])

    @cached_property
    def covariance(self) -> Array:
        """That of the columns for μ over the enrolled, were their states independent of their times of entry."""
        covariance = np.eye(self.width)
        first = self.shapes.shape[1]
        covariance[first:, first:] = np.diag(self.state_shares) - np.outer(self.state_shares, self.state_shares)
        return covariance


def learn_entry_basis(cohort: Cohort) -> EntryBasis:
    """The basis that a cohort's entries can support, which has no columns if they are all alike."""
    people = cohort.weight_type.people(cohort.weights)
    state = cohort.history.state[cohort.spells.is_first]
    states, place = np.unique(state, return_inverse=True)
    counts = np.bincount(place, people)
    is_used = (counts >= FEWEST_PEOPLE) & (states != states[counts.argmax()]) & (states >= 0)
    state_shares = np.bincount(place, cohort.weights)[is_used] / cohort.weights.sum()

    knots = _knots(cohort.entry[people > 0], people[people > 0])
    if not len(knots):
        return EntryBasis(knots, np.empty((0, 0)), np.empty(0), states[is_used], state_shares)
    entry = np.clip(cohort.entry, knots[0], knots[-1])
    line_and_bends = np.column_stack([(knots - knots[0]) / np.ptp(knots), np.eye(len(knots))[:, 1:-1]])
    shapes = _orthonormal(line_and_bends, _spline(knots, line_and_bends, entry), cohort.weights)
    mid_ranks = np.array([cohort.weights @ (np.sign(knot - entry) + 1) for knot in knots]) / cohort.weights.sum()
    ranks = interpolate.PchipInterpolator(knots, mid_ranks)(entry)
    ranks = _orthonormal(mid_ranks[:, None], ranks[:, None], cohort.weights)[:, 0]
    return EntryBasis(knots, shapes, ranks, states[is_used], state_shares)


def _knots(entry: Array, people: Array) -> Array:
    """The first and the last entry, and quantiles of those between."""
    times, place = np.unique(entry, return_inverse=True)
    counts = np.bincount(place, people)
    others = counts.sum() - counts.max()
    if others < FEWEST_PEOPLE:
        return np.empty(0)
    shapes = int(np.clip(others // PEOPLE_PER_SHAPE, 1, MOST_SHAPES))
    inner = np.empty(0)
    if len(times) > 2:
        inner = np.quantile(times[1:-1], np.arange(1, shapes) / shapes, weights=counts[1:-1], method="inverted_cdf")
    return np.unique([times[0], *inner, times[-1]])


def _spline(knots: Array, values: Array, entry: Array) -> Array:
    return interpolate.CubicSpline(knots, values, bc_type="natural")(entry)


def _orthonormal(at_knots: Array, at_entries: Array, weights: Array) -> Array:
    """Some curves' values at the knots, once they have been centred and made orthonormal in turn over the subjects."""
    mean = np.average(at_entries, axis=0, weights=weights)
    covariance = (at_entries - mean).T * weights @ (at_entries - mean) / weights.sum()
    return (at_knots - mean) @ np.linalg.inv(np.linalg.cholesky(covariance)).T


@dataclass(frozen=True)
class EntryDesign:
    """Which columns move which random effect, in one model. What its own formulas can express is left out."""

    basis: EntryBasis
    names: list[str]  # of the columns for μ
    moves: Array  # (q, width) marks the entries of μ's coefficients that are free
    root: Array  # (free, free) takes a change of those to one of length 1 if it moves a trajectory by its spread
    class_columns: Array  # the places of the columns that join the latent classes' logit
    covariates: list[str]  # that hold the time of entry, so that a profile which sets one says when people entered
    unscaled: Sequence[str] = ()  # trajectories or frailties that keep one scale, as in a test of their variance

    def without(self, is_held: Array, unscaled: Sequence[str]) -> "EntryDesign":
        """With the means of the random effects that are marked, and these scales, the same at every entry."""
        moves = self.moves & ~is_held[:, None]
        kept = self.root[:, moves[self.moves]]
        return replace(self, moves=moves, root=np.linalg.qr(kept, mode="r"), unscaled=unscaled)
