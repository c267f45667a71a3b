"""The outcomes of a user's factor."""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, rows_of_groups, take


class FactorRows(NamedTuple):
    """One row for each outcome that was recorded, in order of subject and time."""

    subject: Array
    time: Array
    outcome: Array
    columns: Array  # (rows, ·) the further columns that the factor is given

    @classmethod
    def none(cls, columns: int) -> "FactorRows":
        """Those of subjects in whom nothing was recorded."""
        return cls(np.empty(0, int), np.empty(0), np.empty(0), np.empty((0, columns)))

    def select(self, rows: Array) -> "FactorRows":
        """Some of the rows."""
        return FactorRows(*take(tuple(self), rows))

    def of(self, chosen: Array) -> "FactorRows":
        """The rows of some subjects, who are numbered anew."""
        rows, subject = rows_of_groups(self.subject, chosen)
        return self.select(rows)._replace(subject=subject)

    def until(self, times: Array) -> "FactorRows":
        """Those that were recorded by each subject's time."""
        return self.select(self.time <= times[self.subject])
