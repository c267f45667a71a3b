"""Cohorts drawn at parameters from their priors, some of which are far wilder than any fit's."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataWarning, counted, warn
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.maximization.accuracy import first_accuracy
from ltrc_pp.maximization.estimate import Options
from ltrc_pp.models.study import Study
from ltrc_pp.prediction.arithmetic import slices_of
from ltrc_pp.prediction.drawn_hazards import DrawnHazard
from ltrc_pp.prediction.lives import Template
from ltrc_pp.prediction.replicates import Replicate, replicates_at, require_replicable
from ltrc_pp.prediction.walks import DrawnEvents, Walker, merged
from ltrc_pp.progress import counting, progress_bar

# A subject's history stops at so many events,
_MOST_EVENTS = 100
# or if that is more, at so many times the most that any real subject has.
_TIMES_THE_REAL = 5
# The candidates for the b of a subject who must have survived to entry, if none of as many others has survived.
_CANDIDATES = 300
# The subjects whose candidates are weighted together.
_SUBJECTS_AT_ONCE = 500


def replicate_from_priors(
    study: Study, model: FittedModel, xs: Sequence[Array], rng: np.random.Generator, progressbar: bool
) -> Iterator[Replicate]:
    """Yield a cohort at each x, and say at the end if any history was cut short."""
    require_replicable(model, needed=None)
    accuracy = first_accuracy(study, Options())
    template = Template(model, study, accuracy.resolution, accuracy.rule, walker=_BoundedWalker)
    cut_short = 0
    with progress_bar("Simulating", len(xs), progressbar) as advance:
        for replicate in counting(replicates_at(template, xs, len(xs), rng), advance):
            cut_short += replicate.is_cut_short
            yield replicate
    if cut_short:
        end = "stays in their last state" if study.structure.panel else "is followed no further"
        warn(
            f"In {cut_short} of {counted(len(xs), 'cohort')} the priors gave some subject far more events than anyone "
            f"in the data. After {_MOST_EVENTS} or more such a subject {end}.",
            DataWarning,
        )


class _BoundedWalker(Walker):
    """One that does a bounded amount of work, whatever the parameters, where a fit's would give up."""

    most_candidates = _CANDIDATES

    def events(self, hazards: Sequence[DrawnHazard], chosen: Array, rng: np.random.Generator) -> DrawnEvents:
        rounds = islice(self._rounds(hazards, chosen, rng), self.most_events)
        return merged(events for events, _ in rounds)

    @property
    def most_events(self) -> int:
        real_counts = sum(process.counts(len(self.cohort)) for process in self.cohort.processes)
        return max(_MOST_EVENTS, _TIMES_THE_REAL * int(np.max(real_counts)))

    def _without_survivors(self, x: Array, rng: np.random.Generator, intervals: Array) -> Array:
        """Of new candidates, one with a chance in proportion to that of its survival: by the Gumbel-max rule."""
        assert self.chance_of_entry is not None
        effects = []
        for part in slices_of(len(intervals), most=_SUBJECTS_AT_ONCE):
            candidates = self._from_population(x, rng, self.before_entry.subject[intervals[part]], _CANDIDATES)
            log_chances = self.chance_of_entry.log_chances(x, intervals[part], candidates)
            keys = np.nan_to_num(log_chances, nan=-np.inf) + rng.gumbel(size=log_chances.shape)
            effects.append(candidates[np.arange(len(keys)), :, keys.argmax(axis=1)])
        return np.vstack(effects)
