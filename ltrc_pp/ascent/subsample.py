"""A few thousand subjects who stand for a large cohort, until a fit is near its maximum."""

from dataclasses import replace

import numpy as np

from ltrc_pp.data.weights import SamplingWeights
from ltrc_pp.design.rows import event_grid
from ltrc_pp.models.study import Study

LARGE = 20_000  # subjects
_EACH = 2500  # of those with each cause's event, and of those with none


def is_large(study: Study) -> bool:
    """Whether a fit starts from a subsample."""
    return bool(np.count_nonzero(study.cohort.weights) >= LARGE)


def subsample(study: Study, large: int | None = None, each: int | None = None) -> Study:
    """The study itself, or of a large one a case-cohort sample, weighted so that it estimates the same parameters."""
    cohort, each = study.cohort, each or _EACH
    if np.count_nonzero(cohort.weights) < (large or LARGE):
        return study
    group = np.zeros(len(cohort), int)
    for index, process in sorted(enumerate(cohort.processes), key=lambda pair: -len(pair[1].subject)):
        group[process.subject] = index + 1  # the rarest cause has the last word
    factor, rng = np.zeros(len(cohort)), np.random.default_rng(0)
    for own in (np.flatnonzero((group == own) & (cohort.weights > 0)) for own in range(group.max() + 1)):
        factor[rng.choice(own, min(len(own), each), replace=False)] = max(len(own) / each, 1)
    part = study.part(chosen := np.flatnonzero(factor))
    cohort = replace(part.cohort, weights=(cohort.weights * factor)[chosen], weight_type=SamplingWeights())
    grid, events = event_grid(study.design, cohort)
    return replace(part, cohort=cohort, grid=grid, events=events, prior=study.prior)
