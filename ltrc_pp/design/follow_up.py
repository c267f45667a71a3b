"""When the fitted subjects were followed, which is all that a prediction can draw on."""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.checks import lead_times
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design, strata_at


class FollowUp(NamedTuple):
    """The reach of the fitted data in time."""

    first: float  # the earliest entry
    ends: tuple[Array, ...]  # per cause, the last time at risk in each stratum
    typical: float  # the median time from entry to exit
    lead: float  # the longest time by which a subject's last visit came before their entry


def follow_up_of(design: Design, cohort: Cohort) -> FollowUp:
    """Measure a cohort's follow-up."""
    spells, ends = cohort.spells.select(cohort.weights[cohort.spells.subject] > 0), []
    for cause in design.causes:
        ends.append(np.full(len(cause.strata), spells.start.min()))
        np.maximum.at(ends[-1], strata_at(design, cause, cohort, spells.subject, spells.stop), spells.stop)
    lead = lead_times(cohort.visit_subject, cohort.visit_time, cohort.entry).max(initial=0.0)
    return FollowUp(float(spells.start.min()), tuple(ends), float(np.median(cohort.exit - cohort.entry)), float(lead))
