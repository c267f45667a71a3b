"""Intervals of subjects' time."""

from dataclasses import dataclass

import numpy as np

from ltrc_pp.arrays import Array, closes_group, opens_group


@dataclass(frozen=True)
class Spells:
    """Intervals (start, stop], in order of subject and time."""

    subject: Array
    start: Array
    stop: Array

    def __len__(self) -> int:
        return len(self.subject)

    def select(self, rows: Array) -> "Spells":
        """Some of the intervals."""
        return Spells(self.subject[rows], self.start[rows], self.stop[rows])

    def within(self, start: Array | float, stop: Array | float) -> "Spells":
        """What is left of each interval between its own two limits, if anything is."""
        cut = Spells(self.subject, np.maximum(self.start, start), np.minimum(self.stop, stop))
        return cut.select(cut.stop > cut.start)

    def joined(self, apart: Array | bool = False) -> "Spells":
        """The intervals with adjacent ones made one, but for those that are marked to be kept `apart` from the last."""
        opens = ~self.continues | apart
        closes = np.roll(opens, -1)
        return Spells(self.subject[opens], self.start[opens], self.stop[closes])

    @property
    def continues(self) -> Array:
        """Marks the intervals that start where the subject's last one stopped."""
        return ~self.is_first & (self.start == np.roll(self.stop, 1))

    @property
    def is_first(self) -> Array:
        """Marks each subject's first interval."""
        return opens_group(self.subject)

    @property
    def is_last(self) -> Array:
        """Marks each subject's last interval."""
        return closes_group(self.subject)


def chained(*parts: Spells) -> Spells:
    """Several lists of intervals, one after the other."""
    return Spells(
        subject=np.concatenate([part.subject for part in parts]),
        start=np.concatenate([part.start for part in parts]),
        stop=np.concatenate([part.stop for part in parts]),
    )
