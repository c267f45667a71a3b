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
    ends: tuple[Array, ...]  # per cause, the last time at risk in each stratum, on the baseline's clock
    typical: float  # the median time from entry to exit
    lead: float  # the longest time by which a subject's last visit came before their entry


def follow_up_of(design: Design, cohort: Cohort) -> FollowUp:
    """Measure a cohort's follow-up."""
    first, ends = cohort.entry[cohort.weights > 0].min(), []
    for cause, course in zip(design.causes, cohort.courses):
        spells = course.at_risk.select(cohort.weights[course.at_risk.subject] > 0)
        stratum = strata_at(design, cause, cohort, spells.subject, spells.stop)
        ends.append(np.full(len(cause.strata), 0.0 if cause.formula.outcome.resets else first))
        np.maximum.at(ends[-1], stratum, course.on_clock(spells, course.clock_time).stop)
    lead = lead_times(cohort.visit_subject, cohort.visit_time, cohort.entry).max(initial=0.0)
    return FollowUp(float(first), tuple(ends), float(np.median(cohort.exit - cohort.entry)), float(lead))
