"""When an illness would have been looked for, had it begun at another time.

The data hold two examinations for each subject at most. If those fall on the markers' visits, the others are taken to
as well. Otherwise, and after a real diagnosis, they come at the median length of the real windows of onset.
"""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, expand, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.prediction.schedules import Schedule

# All examinations are taken to fall on visits if this share of the known ones do.
_SHARE_AT_VISITS = 0.9
# The most examinations that a subject is given in the span of follow-up.
_MOST_EXAMINATIONS = 1000


class _ExaminationTimes(NamedTuple):
    """Some examinations, with one value for each."""

    subject: Array
    time: Array


class Examinations:
    """The examinations for one illness, which is given by its place among the illnesses."""

    def __init__(self, cohort: Cohort, place: int) -> None:
        self.cohort = cohort
        self.last_free = cohort.history.last_free[cohort.spells.is_first, place]
        self.first_seen = cohort.history.first_seen[cohort.spells.is_first, place]
        self.is_diagnosed = np.isfinite(self.first_seen)

        widths = (self.first_seen - self.last_free)[self.is_diagnosed]
        self.share_exact = np.mean(widths == 0)  # of the onsets, whose very time is known
        median_width = np.median(widths[widths > 0]) if widths.any() else 0.0
        span = cohort.exit.max() - cohort.entry.min()
        self.spacing = max(median_width, span / _MOST_EXAMINATIONS)

        self.known = self._known_examinations()
        is_visit = np.isin(pairs(self.known.subject, self.known.time), pairs(cohort.visit_subject, cohort.visit_time))
        self.are_at_visits = is_visit.sum() >= max(_SHARE_AT_VISITS * len(is_visit), 1)

    def find(self, onset: Array, exit: Array, visits: Schedule, rng: np.random.Generator) -> tuple[Array, Array]:
        """Each subject's last examination before their onset, and their first after it, or ∞."""
        subject, time = self._all_examinations(exit, visits)
        takes_place = time <= exit[subject]
        is_ill = time >= onset[subject]
        is_negative = takes_place & ~is_ill
        is_positive = takes_place & is_ill
        last_free = self.cohort.entry.copy()
        np.maximum.at(last_free, subject[is_negative], time[is_negative])
        first_seen = np.full(len(onset), np.inf)
        np.minimum.at(first_seen, subject[is_positive], time[is_positive])

        is_exact = (rng.random(len(onset)) < self.share_exact) & (onset <= exit)
        return np.where(is_exact, onset, last_free), np.where(is_exact, onset, first_seen)

    def _known_examinations(self) -> _ExaminationTimes:
        """The two ends of each real window of onset, where they lie after entry. An exact onset has none."""
        subject = np.tile(np.arange(len(self.cohort)), 2)
        time = np.append(self.last_free, self.first_seen)
        has_window = self.last_free < self.first_seen
        is_examination = np.isfinite(time) & (time > self.cohort.entry[subject]) & has_window[subject]
        return _ExaminationTimes(subject[is_examination], time[is_examination])

    def _all_examinations(self, exit: Array, visits: Schedule) -> _ExaminationTimes:
        """The known examinations, those that are taken to have come beside them, and regular ones from then on."""
        last = np.where(self.is_diagnosed, self.first_seen, self.last_free)  # the real ones are known up to here
        if self.are_at_visits:
            assumed = self._at_visits(visits, last)
            np.maximum.at(last, assumed.subject, assumed.time)
            goes_on = self.is_diagnosed
        else:
            assumed = self._evenly_before_last_free()
            goes_on = self.is_diagnosed | (self.cohort.ending >= 0)

        counts = np.maximum((exit - last) // self.spacing, 0).astype(int)
        subject, place = expand(np.where(goes_on, counts, 0))
        regular = _ExaminationTimes(subject, last[subject] + (place + 1) * self.spacing)
        return _ExaminationTimes(*map(np.concatenate, zip(self.known, assumed, regular)))

    def _at_visits(self, visits: Schedule, last_known: Array) -> _ExaminationTimes:
        """The visits before the last negative examination, and later ones that are lent or follow a diagnosis."""
        is_earlier = visits.time < self.last_free[visits.subject]
        is_later = visits.time > last_known[visits.subject]
        is_kept = is_earlier | (is_later & (self.is_diagnosed[visits.subject] | visits.lent))
        return _ExaminationTimes(visits.subject[is_kept], visits.time[is_kept])

    def _evenly_before_last_free(self) -> _ExaminationTimes:
        """Examinations at about the usual spacing, between entry and the last negative one."""
        entry = self.cohort.entry
        length = self.last_free - entry
        steps = np.round(length / self.spacing).astype(int)
        subject, place = expand(np.maximum(steps - 1, 0))
        return _ExaminationTimes(subject, entry[subject] + length[subject] * (place + 1) / steps[subject])
