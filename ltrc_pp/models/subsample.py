"""A few thousand subjects who stand for a large cohort, until a fit is near its maximum."""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.weights import SamplingWeights
from ltrc_pp.design.rows import event_grid
from ltrc_pp.models.study import Study

# The number of subjects from which a cohort counts as large.
LARGE = 20_000
# How many are sampled of those with each cause's event, and of those with none.
_PER_OUTCOME = 2500


def is_large(study: Study) -> bool:
    """Whether a fit starts from a subsample."""
    return bool(np.count_nonzero(study.cohort.weights) >= LARGE)


def subsample(study: Study) -> Study:
    """The study itself, or a case-cohort sample of a large one."""
    return case_cohort_sample(study, _PER_OUTCOME) if is_large(study) else study


def case_cohort_sample(study: Study, per_outcome: int) -> Study:
    """Up to so many subjects with each outcome, weighted so that they estimate the same parameters as all do."""
    cohort = study.cohort
    outcomes = _outcomes(cohort)
    rng = np.random.default_rng(0)
    inverse_chances = np.zeros(len(cohort))
    for outcome in range(outcomes.max() + 1):
        members = np.flatnonzero((outcomes == outcome) & (cohort.weights > 0))
        drawn = rng.choice(members, min(len(members), per_outcome), replace=False)
        inverse_chances[drawn] = max(len(members) / per_outcome, 1)

    chosen = np.flatnonzero(inverse_chances)
    part = study.part(chosen)
    weights = (cohort.weights * inverse_chances)[chosen]
    sampled = replace(part.cohort, weights=weights, weight_type=SamplingWeights())
    grid, events = event_grid(study.design, sampled)
    return replace(part, cohort=sampled, grid=grid, events=events, prior=study.prior)


def _outcomes(cohort: Cohort) -> Array:
    """For each subject, 0 if they have no event, or else 1 + the index of the rarest cause that they have one of."""
    events = [len(process.subject) for process in cohort.processes]
    commonest_first = sorted(range(len(events)), key=lambda cause: -events[cause])
    outcomes = np.zeros(len(cohort), int)
    for cause in commonest_first:
        outcomes[cohort.processes[cause].subject] = cause + 1
    return outcomes
