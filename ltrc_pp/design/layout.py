"""A likelihood's data in batches of subjects, ready for the graph."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ltrc_pp.arrays import Array, pad, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.design import CauseDesign, Design
from ltrc_pp.design.inputs import Basis, Inputs, Rows, WeightPlan
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.penalties import Penalty, Smoothness
from ltrc_pp.design.rows import EXACT, Events, Nodes, Resolution
from ltrc_pp.design.ties import NO_JUMPS, TiedJumps
from ltrc_pp.design.time_fixed import TimeFixed

_BATCH_ROWS = 200_000  # bounds the memory that evaluating a design takes
_FREE_PADDING = 1500  # rows that cost less than another batch would
PADDING_SLOT = -1  # that of a row which has no weight
_SIMILAR = 0.7  # a unit with this share of the rows of a batch's largest always joins it


@dataclass(frozen=True)
class Batch:
    """Units with similar numbers of rows.

    Unit i < n is subject i; unit n + j is the j-th late entrant's chance of having entered. With G latent classes
    those are the subjects of the augmented cohort, and the G units that stand for one are side by side.
    """

    units: Array
    inputs: Inputs
    slots: tuple[Array, ...]  # (n, R) each, in order of the factors: where each row's weight is; −1 on padding
    rows: int  # how many each unit has, with its padding

    @property
    def classes(self) -> int:
        """G."""
        if not self.inputs.membership:
            return 1
        return int(self.inputs.membership[0].level.shape[1])

    def part(self, chosen: slice | Array) -> "Batch":
        """Some of its units."""
        return Batch(self.units[chosen], take(self.inputs, chosen), take(self.slots, chosen), self.rows)


@dataclass(frozen=True)
class Layout:
    """All of a likelihood's data."""

    batches: tuple[Batch, ...]
    source: WeightPlan
    subject: Array  # (units,)
    sign: Array  # (units,) −1 for a denominator of (2.4), and otherwise 1
    events: Events  # at the times of the jumps
    cause: Array  # (K,) of each jump; empty with a smooth baseline
    bases: tuple[Basis, ...]
    penalties: tuple[tuple[float, Penalty], ...] = ()  # each with its weight
    time_fixed: tuple[TimeFixed, ...] = ()
    resolution: Resolution = EXACT
    group_places: Array = field(default_factory=lambda: np.empty((0, 0), int))  # (n, m) of each subject's groups in u
    classes: int = 1  # G
    ties: TiedJumps = NO_JUMPS
    inverse_chances: Array | float = 1.0  # (units,) if the batches hold only a sample, with 0 for those left out
    has_inexact_steps: bool = False  # between examinations, over which the moves' hazards may change

    def sampled(self, inverse_chances: Array) -> "Layout":
        """With those subjects alone whose inverse chance (n,) of being drawn is not zero. Units keep their numbers."""
        by_unit = inverse_chances[self.subject]
        parts = (batch.part(by_unit[batch.units] > 0) for batch in self.batches)
        return replace(self, batches=tuple(part for part in parts if len(part.units)), inverse_chances=by_unit)

    @property
    def augmented(self) -> Array:
        """Each unit's subject in the augmented cohort."""
        return self.subject * self.classes + np.arange(len(self.subject)) % self.classes

    def by_class(self, values: Array) -> Array:
        """Some values of the units (units, …), less the denominators', by subject and class: (n, G, …)."""
        of_numerators = values[self.sign > 0]
        return of_numerators.reshape(len(of_numerators) // self.classes, self.classes, *values.shape[1:])

    def penalized(self, theta: Array) -> tuple[float, Array]:
        """What the penalties add to the log-likelihood, and its gradient in θ."""
        total = 0.0
        total_gradient = np.zeros(len(theta))
        for weight, penalty in self.penalties:
            value, gradient = penalty(theta)
            total += weight * value
            total_gradient += weight * gradient
        return total, total_gradient

    def deaths(self, case: Array) -> Array:
        """The weighted number of events at each jump."""
        at_each_time = np.bincount(self.events.place, case[self.events.subject], self.ties.times)
        return at_each_time[self.ties.time] * self.ties.event_share

    @property
    def has_estimated_penalty(self) -> bool:
        """Whether the weight of any penalty is itself estimated."""
        return any(isinstance(penalty, Smoothness) for _, penalty in self.penalties)

    @property
    def is_exact(self) -> bool:
        """Whether finer rows would change nothing."""
        return len(self.source.first) == 0 and len(self.source.fixed) == 0 and not self.has_inexact_steps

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
        subject = spells.subject[nodes.interval[index]]
        return subject, nodes.time[index], np.where(present, nodes.slot[index], PADDING_SLOT)
    # Nobody has a row, so all is padding: the end of the longest follow-up, or else any time but zero.
    longest = np.argmax(cohort.exit - cohort.entry)
    time = cohort.exit[longest] if cohort.exit[longest] > cohort.entry[longest] else cohort.exit.max()
    if time == 0:
        time = design.time_scale
    return np.full(index.shape, longest), np.full(index.shape, time), np.full(index.shape, PADDING_SLOT)


def group_by_size(sizes: Array, free_units: int = 0) -> Iterator[Array]:
    """Group units with similar numbers of rows, so that little is spent on padding.

    Padding as large as `free_units` whole units also costs less than another batch would.
    """
    order = np.argsort(-sizes, kind="stable")
    while len(order):
        largest = sizes[order[0]]
        candidates = sizes[order[: max(_BATCH_ROWS // largest, 1)]]
        padding = np.cumsum(largest - candidates)
        free_padding = max(_FREE_PADDING, free_units * largest)
        count = np.sum((candidates >= _SIMILAR * largest) | (padding <= free_padding))
        yield order[:count]
        order = order[count:]


def units_of(subjects: Array, classes: int) -> Array:
    """The units that stand for some subjects."""
    return (subjects[:, None] * classes + np.arange(classes)).ravel()


def in_order(batches: Sequence[Batch], pieces: Sequence[Array]) -> Array:
    """Join what was computed batch by batch into one array in the order of the units."""
    joined = np.concatenate(pieces)
    result = np.empty_like(joined)
    result[np.concatenate([batch.units for batch in batches])] = joined
    return result
