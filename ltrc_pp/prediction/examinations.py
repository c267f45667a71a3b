"""When an illness would have been looked for, had it begun at another time.

The data hold two examinations for each subject at most. If those fall on the markers' visits, the others are taken to
as well. Otherwise, and after a real diagnosis, they come at the median length of the real windows of onset.
"""

import numpy as np

from ltrc_pp.arrays import Array, expand, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.prediction.schedules import Schedule

_MOST = 0.9  # the share of the known examinations that must be visits
_MOST_EXAMINATIONS = 1000  # in the span of follow-up


class Examinations:
    """Those of one illness, by its place among the illnesses."""

    def __init__(self, cohort: Cohort, place: int) -> None:
        self.cohort, first = cohort, cohort.spells.is_first
        self.free, self.seen = cohort.history.last_free[first, place], cohort.history.first_seen[first, place]
        self.found = np.isfinite(self.seen)
        widths = (self.seen - self.free)[self.found]
        self.exact, span = np.mean(widths == 0), cohort.exit.max() - cohort.entry.min()
        self.gap = max(np.median(widths[widths > 0]) if widths.any() else 0.0, span / _MOST_EXAMINATIONS)
        subject, time = np.tile(np.arange(len(cohort)), 2), np.append(self.free, self.seen)
        looks = np.isfinite(time) & (time > cohort.entry[subject]) & np.tile(self.free < self.seen, 2)
        self.subject, self.time = subject[looks], time[looks]
        at_visits = np.isin(pairs(self.subject, self.time), pairs(cohort.visit_subject, cohort.visit_time))
        self.at_visits = at_visits.sum() >= max(_MOST * len(at_visits), 1)

    def find(self, onset: Array, exit: Array, visits: Schedule, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each subject's last examination before their onset, and their first after it, or ∞."""
        subject, time = self._times(exit, visits)
        held, ill = time <= exit[subject], time >= onset[subject]
        free, seen = self.cohort.entry.copy(), np.full(len(onset), np.inf)
        np.maximum.at(free, subject[held & ~ill], time[held & ~ill])
        np.minimum.at(seen, subject[held & ill], time[held & ill])
        exact = (rng.random(len(onset)) < self.exact) & (onset <= exit)
        return np.where(exact, onset, free), np.where(exact, onset, seen)

    def _times(self, exit: Array, visits: Schedule) -> tuple[Array, Array]:
        cohort, parts = self.cohort, [(self.subject, self.time)]
        last = np.where(self.found, self.seen, self.free)  # the real examinations are known up to here
        died = (cohort.ending >= 0) & ~self.found
        if self.at_visits:
            later = (visits.time > last[visits.subject]) & (self.found[visits.subject] | visits.lent)
            kept = (visits.time < self.free[visits.subject]) | later
            parts.append((visits.subject[kept], visits.time[kept]))
            np.maximum.at(last, *parts[-1])
            goes_on = self.found
        else:
            steps = np.round((self.free - cohort.entry) / self.gap).astype(int)
            subject, place = expand(np.maximum(steps - 1, 0))
            parts.append(
                (subject, cohort.entry[subject] + (self.free - cohort.entry)[subject] * (place + 1) / steps[subject])
            )
            goes_on = self.found | died
        subject, place = expand(np.maximum((exit - last) // self.gap, 0).astype(int) * goes_on)
        parts.append((subject, last[subject] + (place + 1) * self.gap))
        subjects, times = zip(*parts)
        return np.concatenate(subjects), np.concatenate(times)
