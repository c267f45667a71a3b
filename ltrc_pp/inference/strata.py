"""Who is in which stratum, and so which baselines a resample or a fold is left with."""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.design import strata_at
from ltrc_pp.models.study import Study


class Members(NamedTuple):
    """The subjects who are ever at risk in each of one cause's strata, as pairs."""

    stratum: Array
    subject: Array
    strata: int  # how many there are

    def are_empty(self, weights: Array) -> Array:
        """Marks the strata in which nobody has any weight."""
        return np.bincount(self.stratum, weights[self.subject], minlength=self.strata) == 0

    def unit_counts(self, unit: Array) -> Array:
        """For each stratum, the number of different units that its subjects belong to."""
        pairs = np.unique(np.column_stack([self.stratum, unit[self.subject]]), axis=0)
        return np.bincount(pairs[:, 0], minlength=self.strata)


def members_of_strata(study: Study) -> list[Members]:
    """The members of each cause's strata. A subject without weight is in none."""
    cohort = study.cohort.augmented
    members = []
    for cause, process in zip(study.design.causes, cohort.processes):
        spells = process.at_risk.select(cohort.weights[process.at_risk.subject] > 0)
        stratum = strata_at(study.design, cause, cohort, spells.subject, spells.stop)
        members.append(Members(stratum, spells.subject // study.structure.classes, len(cause.strata)))
    return members


def jumps_in(study: Study, marked_strata: list[Array]) -> Array:
    """Marks the jumps of some strata, which are marked cause by cause."""
    firsts = np.cumsum([0, *map(len, marked_strata)])
    return np.concatenate(marked_strata)[firsts[study.jumps.cause] + study.jumps.stratum]


def confined_jumps(study: Study) -> Array:
    """Marks the jumps of the strata that lie within one cluster. No spread between clusters shows their variance."""
    unit = study.cohort.independent
    is_unclustered = unit.max() + 1 == len(unit)
    if is_unclustered:
        return np.zeros(len(study.jumps.time), bool)
    return jumps_in(study, [members.unit_counts(unit) == 1 for members in members_of_strata(study)])
