"""Where a serial process is sampled. See "Serial processes" in docs/methods.md.

Each subject has K knots in time, and the path's values there follow the random effects in b. A hazard reads the path at
the nearest knot. That keeps its variance, and makes H a trapezoid rule, whose error falls with the square of K.
"""

from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.formulas.nodes import MarkerTerm, RandomTerm

if TYPE_CHECKING:
    from ltrc_pp.design.design import Design

# Ever more knots over a subject's follow-up, which are tried in turn.
KNOT_COUNTS = (8, 16, 32, 64, 128)


class Sampling(NamedTuple):
    """How much of the processes and of the parts' effects b holds."""

    knots: int = KNOT_COUNTS[0]  # over each subject's follow-up
    further_knots: int = 0  # and beside those, at the cohort's `further_knots`
    from_origin: bool = False  # whether the likelihood follows subjects before they enter
    parts: int = 1  # the most that a subject has
    wanted: tuple[MarkerTerm, ...] = ()  # the paths that are read besides the hazards'

    @property
    def all_knots(self) -> int:
        """K."""
        return self.knots + self.further_knots


class Knots:
    """The knots of a cohort's subjects. Each stands for the cell of time that is nearer to it than to any other."""

    def __init__(self, design: "Design", cohort: Cohort) -> None:
        times = _over_follow_up(design, cohort)
        if design.sampling.further_knots:
            assert cohort.further_knots is not None
            times = np.hstack([times, cohort.further_knots])
        self.times = np.sort(times, axis=1)  # (n, K)
        self.edges = (self.times[:, 1:] + self.times[:, :-1]) / 2  # (n, K − 1)

    def cuts(self, lag: float) -> Array:
        """The sorted (subject, time) keys at which a path that is read so much earlier goes on to another knot."""
        subject = np.arange(len(self.edges))[:, None]
        return np.unique(pairs(subject, self.edges + lag))

    def nearest(self, subject: Array, time: Array) -> Array:
        """The weights (rows, K) that give the path at some times."""
        cell = np.count_nonzero(self.edges[subject] < time[:, None], axis=1)
        return np.eye(self.times.shape[1])[cell]

    def mean(self, subject: Array, start: Array, stop: Array) -> Array:
        """The weights (rows, K) that give its mean over some intervals."""
        inner_edges = np.clip(self.edges[subject], start[:, None], stop[:, None])
        overlaps = np.diff(np.column_stack([start, inner_edges, stop]), axis=1)
        lengths = (stop - start)[:, None]
        return np.divide(overlaps, lengths, out=self.nearest(subject, stop), where=lengths > 0)


def delays_of(paths: Iterable[RandomTerm]) -> list[float]:
    """How long before the current time some paths read a process: at each lag, and at each window's start."""
    delays = {delay for term in paths for delay in (term.lag, term.lag + term.window)}
    return sorted(delays)


def earliest_read(design: "Design", cohort: Cohort) -> Array:
    """The earliest time at which a hazard reads each subject's process."""
    start = np.full(len(cohort), cohort.origin) if design.sampling.from_origin else cohort.entry
    start = start - max(delays_of(design.sampled_paths), default=0.0)
    if any(term.function == "area" and not term.window for term in design.sampled_paths):
        return np.minimum(start, design.formulas.origin or 0.0)
    return start


def _over_follow_up(design: "Design", cohort: Cohort) -> Array:
    """Evenly spaced knots (n, ·), of which the nearest is moved to each time at which an event reads the path."""
    count = design.sampling.knots
    start = earliest_read(design, cohort)
    span = cohort.exit - start
    times = start[:, None] + span[:, None] * np.linspace(1, 0, count)[::-1]
    if count < 2:
        return times
    spacing = np.where(span > 0, span, 1.0) / (count - 1)
    row, _ = np.nonzero(cohort.history.events)
    subject = cohort.spells.subject[row]
    for delay in reversed(delays_of(design.sampled_paths)):  # where two want one knot, the shorter delay gets it
        read_at = cohort.spells.stop[row] - delay
        nearest = np.round((read_at - start[subject]) / spacing[subject]).astype(int)
        times[subject, np.clip(nearest, 0, count - 1)] = read_at
    return times
