"""A likelihood's data in batches of subjects, ready for the graph."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from ltrc_pp.arrays import Array, pad
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.design import CauseDesign, Design
from ltrc_pp.design.inputs import Basis, Inputs, Rows, WeightPlan
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.penalties import Penalty
from ltrc_pp.design.rows import EXACT, Events, Nodes, Resolution
from ltrc_pp.design.ties import NO_JUMPS, TiedJumps
from ltrc_pp.design.time_fixed import TimeFixed

_BATCH_ROWS = 200_000  # bounds the memory that evaluating a design takes


_FREE_PADDING = 1500  # rows that cost less than another batch would


@dataclass(frozen=True)
class Batch:
    """Units with similar numbers of rows.

    Unit i < n is subject i; unit n + j is the j-th late entrant's chance of having entered. With G latent classes
    those are the subjects of the augmented cohort, and the G units that stand for one are side by side.
    """

    units: Array
    inputs: Inputs
    slots: tuple[Array, ...]  # (n, R) per cause, then per `WindowRows`: where each row's weight is; −1 on padding

    @property
    def classes(self) -> int:
        """G."""
        return next((each.level.shape[1] for each in self.inputs.membership), 1)


@dataclass(frozen=True)
class Layout:
    """All of a likelihood's data."""

    batches: tuple[Batch, ...]
    source: WeightPlan
    subject: Array  # (units,)
    sign: Array  # (units,) −1 for the conditional likelihood's denominators
    events: Events  # at the times of the jumps
    cause: Array  # (K,) of each jump; empty with a smooth baseline
    bases: tuple[Basis, ...]
    penalties: tuple[tuple[float, Penalty], ...] = ()  # each with its weight
    time_fixed: tuple[TimeFixed, ...] = ()
    resolution: Resolution = EXACT
    group_places: Array = field(default_factory=lambda: np.empty((0, 0), int))  # (n, m) of each subject's groups in u
    classes: int = 1  # G
    ties: TiedJumps = NO_JUMPS

    @property
    def augmented(self) -> Array:
        """Each unit's subject in the augmented cohort."""
        return self.subject * self.classes + np.arange(len(self.subject)) % self.classes

    def by_class(self, values: Array) -> Array:
        """Some values of the units (units, …), less the denominators', by subject and class: (n, G, …)."""
        return values[self.sign > 0].reshape(np.sum(self.sign > 0) // self.classes, self.classes, *values.shape[1:])

    def penalized(self, theta: Array) -> tuple[float, Array]:
        """What the penalties add to the log-likelihood, and its gradient in θ."""
        value, gradient = 0.0, np.zeros(len(theta))
        for weight, penalty in self.penalties:
            own_value, own_gradient = penalty(theta)
            value, gradient = value + weight * own_value, gradient + weight * own_gradient
        return value, gradient

    def deaths(self, case: Array) -> Array:
        """The weighted number of events at each jump."""
        at_each_time = np.bincount(self.events.place, case[self.events.subject], self.ties.times)
        return at_each_time[self.ties.time] * self.ties.event_share

    @property
    def is_exact(self) -> bool:
        """Whether finer rows would change nothing."""
        return not len(self.source.first) + len(self.source.fixed)

    @property
    def jumps(self) -> int:
        """The number of jumps."""
        return len(self.cause)


def gather(
    design: Design, cause: CauseDesign, cohort: Cohort, nodes: Nodes, spells: Spells, counts: Array, units: Array
) -> tuple[Rows, Array]:
    """Evaluate some units' rows as a rectangle, and give their slots."""
    subject, time, slots = rectangle(design, cohort, nodes, spells, counts, units)
    return rows_at(design, cause, cohort, subject, time), slots


def rectangle(
    design: Design, cohort: Cohort, nodes: Nodes, spells: Spells, counts: Array, units: Array
) -> tuple[Array, Array, Array]:
    """The subjects, times and slots of some units' rows. Padding is a row at which the design exists."""
    index, present = pad(counts, units)
    if len(nodes.time):
        return spells.subject[nodes.interval[index]], nodes.time[index], np.where(present, nodes.slot[index], -1)
    longest = np.argmax(cohort.exit - cohort.entry)
    time = cohort.exit[longest] if cohort.exit[longest] > cohort.entry[longest] else cohort.exit.max()
    return index + longest, np.full(index.shape, time or design.time_scale), index - 1


def group_by_size(sizes: Array) -> Iterator[Array]:
    """Group units with similar numbers of rows, so that little is spent on padding."""
    order = np.argsort(-sizes, kind="stable")
    while len(order):
        largest = sizes[order[0]]
        own = sizes[order[: max(_BATCH_ROWS // largest, 1)]]
        fits = (own >= 0.7 * largest) | (np.cumsum(largest - own) <= _FREE_PADDING)
        yield order[: fits.sum()]
        order = order[fits.sum() :]


def units_of(subjects: Array, classes: int) -> Array:
    """The units that stand for some subjects."""
    return (subjects[:, None] * classes + np.arange(classes)).ravel()


def in_order(batches: Sequence[Batch], pieces: Sequence[Array]) -> Array:
    """Join what was computed batch by batch into one array in the order of the units."""
    joined = np.concatenate(pieces)
    result = np.empty_like(joined)
    result[np.concatenate([batch.units for batch in batches])] = joined
    return result
