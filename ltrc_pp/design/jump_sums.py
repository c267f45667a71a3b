"""Sums over the jumps of a step baseline, Σ λ_k·exp η(t_k), as a few rows for each run of successive jumps.

A run with few jumps gets one row for each. A longer one is compressed: exp η is interpolated on Gauss-Legendre nodes
s_j, whose weights are w_j = Σ λ_k·ℓ_j(t_k) for their Lagrange polynomials ℓ_j. `row_weights.py` computes those weights
from the plan that is made here.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ltrc_pp.arrays import Array, expand
from ltrc_pp.design.inputs import WeightPlan

# The most by which a run's weights may magnify rounding error.
_AMPLIFICATION = 1e6
# The greatest share of its cell that a run may take up. It is under a half, so that one of two grids holds the run.
_FULLEST_CELL = 0.4


class JumpRuns(NamedTuple):
    """Runs [first, last) of successive times at which a baseline jumps."""

    piece: Array  # of follow-up, that each run lies in
    first: Array
    last: Array
    is_tied: Array  # marks a run of one time, whose weight takes off the risk that a tied event is spared


class JumpRows(NamedTuple):
    """The rows of some runs, and where their weights come from."""

    run: Array  # of each row
    time: Array
    slot: Array  # where the row's weight is, in the vector of all weights
    plan: WeightPlan


def row_counts(runs: JumpRuns, most_rows: int) -> Array:
    """Each run's number of rows."""
    return np.minimum(runs.last - runs.first, most_rows)


def jump_rows(times: Array, runs: JumpRuns, most_rows: int) -> JumpRows:
    """Up to `most_rows` rows for each run of these times."""
    run, place = expand(row_counts(runs, most_rows))
    jump = runs.first[run] + place
    is_compressed = runs.last - runs.first > most_rows
    is_exact = ~is_compressed[run]

    first = runs.first[is_compressed]
    last = runs.last[is_compressed]
    low = times[first, None]
    high = times[last - 1, None]
    nodes, _ = legendre.leggauss(most_rows if is_compressed.any() else 1)
    time = times[jump]
    time[~is_exact] = (low + (high - low) * (nodes + 1) / 2).ravel()

    # The exact rows' weights come first.
    slot = np.where(is_exact, np.cumsum(is_exact) - 1, is_exact.sum() + np.cumsum(~is_exact) - 1)
    # In `TiedJumps.exposures`, those of the tied follow those of all who are at risk.
    exposure = np.where(runs.is_tied[run], len(times) + jump, jump)
    plan = _weight_plan(times, direct=exposure[is_exact], first=first, last=last, nodes=nodes)
    return JumpRows(run, time, slot, plan)


def _weight_plan(times: Array, direct: Array, first: Array, last: Array, nodes: Array) -> WeightPlan:
    """Plan running sums of λ·tᵖ, from which the weights of each compressed run [first, last) follow by subtraction.

    Time is measured within a cell not much wider than the run, or the subtraction would lose every digit. Each
    level of cells comes in two grids half a cell apart, so that a run lies inside a cell of one of them.
    """
    scaled = (times - times.min()) / (np.ptp(times) or 1.0)  # from 0 to 1
    degree = max(len(nodes) - 1, 1)
    ratio = _FULLEST_CELL * _AMPLIFICATION ** (1 / degree)  # of one level's cells to the next one's
    level = np.floor(-np.log(scaled[last - 1] - scaled[first]) / np.log(ratio)).astype(int)
    cells_in_span = _FULLEST_CELL * ratio**level
    needs_shift = np.floor(scaled[first] * cells_in_span) != np.floor(scaled[last - 1] * cells_in_span)
    cell_grid = np.where(needs_shift, 2 * level + 1, 2 * level)

    # The running sums go through each grid of cells in turn, over the times that its runs cover.
    sources = [np.empty(0, int)]
    positions = [np.empty(0)]
    start = np.empty_like(first)
    length_so_far = 0
    for number in np.unique(cell_grid):
        in_grid = np.flatnonzero(cell_grid == number)
        covered = _covered(first[in_grid], last[in_grid], len(times))
        start[in_grid] = length_so_far + np.searchsorted(covered, first[in_grid])
        length_so_far += len(covered)
        shift = 0.5 if needs_shift[in_grid[0]] else 0.0
        share_of_cell = np.mod(scaled[covered] * cells_in_span[in_grid[0]] + shift, 1)
        sources.append(covered)
        positions.append(2 * share_of_cell - 1)

    position = np.concatenate(positions)
    stop = start + last - first
    low = position[start]
    high = position[stop - 1]
    return WeightPlan(
        direct=direct,
        source=np.concatenate(sources),
        position=position,
        first=start,
        last=stop,
        centre=(low + high) / 2,
        zoom=2 / (high - low),
        lagrange=np.linalg.inv(np.vander(nodes, increasing=True)).T,
        fixed=np.empty(0),
    )


def _covered(first: Array, last: Array, count: int) -> Array:
    """The places, among so many, that lie in at least one run [first, last)."""
    starting = np.bincount(first, minlength=count + 1)
    ending = np.bincount(last, minlength=count + 1)
    return np.flatnonzero(np.cumsum(starting - ending))
