"""When the fitted subjects were followed, which is all that a prediction can draw on."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.checks import lead_times
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.counting import CountingProcess
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.background import stepped_rates
from ltrc_pp.design.design import CauseDesign, Design, strata_at
from ltrc_pp.design.echoes import Echoes, echoes_of
from ltrc_pp.design.risk_sets import product_limit
from ltrc_pp.design.truncation import Truncation

# If a stay is less likely than this to last as long as the longest, a prediction does not rest on what comes then.
_RARE = 0.05
# A time with nobody at risk counts as a gap if it is longer than this share of the span of follow-up.
_SHORTEST_GAP = 0.01


class FollowUp(NamedTuple):
    """The reach of the fitted data in time. Tuples are by cause, and their arrays by stratum, but for `gaps`."""

    first: float  # the earliest entry
    ends: tuple[Array, ...]  # the last time at risk, on the baseline's clock
    typical: float  # the median time from entry to exit
    lead: float  # the longest time by which a subject's last visit came before their entry
    gaps: tuple[Array, ...]  # (·, 3) the stratum, start and stop of each time before `ends` with nobody at risk
    early: tuple[Array, ...]  # up to which time a clock that resets will most likely do so before `ends`; else −∞
    echoes: Echoes
    # What to write for each covariate that is the running time in another form; nothing for one of `stepped_rates`.
    time_forms: Mapping[str, str]

    @property
    def stepped_rates(self) -> list[str]:
        """The columns by which a background follows the time in steps, from one row to the next."""
        return [name for name, advice in self.time_forms.items() if not advice]

    def unwatched(self, cause: int, stratum: Array, start: Array, stop: Array) -> Array:
        """How much of each stretch of time (n,) falls in each of a cause's gaps: (n, gaps)."""
        gap_stratum, gap_start, gap_stop = self.gaps[cause].T
        overlap = np.minimum(stop[:, None], gap_stop) - np.maximum(start[:, None], gap_start)
        return np.where(stratum[:, None] == gap_stratum, np.maximum(overlap, 0), 0.0)


class _CauseFollowUp(NamedTuple):
    """One cause's entries in the tuples of `FollowUp`."""

    ends: Array
    gaps: Array
    early: Array


def follow_up_of(design: Design, cohort: Cohort) -> FollowUp:
    """Measure a cohort's follow-up."""
    first_entry = cohort.entry[cohort.weights > 0].min()
    augmented = cohort.augmented
    by_cause = [
        _follow_up_of_cause(design, cause, augmented, process, first_entry)
        for cause, process in zip(design.causes, augmented.processes)
    ]
    leads = lead_times(cohort.visit_subject, cohort.visit_time, cohort.entry)
    return FollowUp(
        first=float(first_entry),
        ends=tuple(cause.ends for cause in by_cause),
        typical=float(np.median(cohort.exit - cohort.entry)),
        lead=float(leads.max(initial=0.0)),
        gaps=tuple(cause.gaps for cause in by_cause),
        early=tuple(cause.early for cause in by_cause),
        echoes=echoes_of(design.formulas, cohort),
        time_forms={**dict.fromkeys(stepped_rates(design.formulas, cohort), ""), **cohort.time_forms},
    )


def _follow_up_of_cause(
    design: Design, cause: CauseDesign, cohort: Cohort, process: CountingProcess, first_entry: float
) -> _CauseFollowUp:
    spells = process.at_risk.within(-np.inf, process.last_look)
    spells = spells.select(cohort.weights[spells.subject] > 0)
    stratum = strata_at(design, cause, cohort, spells.subject, spells.stop)
    resets = cause.formula.outcome.resets

    ends = np.full(len(cause.strata), 0.0 if resets else first_entry)
    np.maximum.at(ends, stratum, process.on_clock(spells, process.clock_time).stop)

    gaps = [np.empty((0, 3))]
    early = np.full(len(cause.strata), -np.inf)
    for code in np.unique(stratum):
        in_stratum = spells.select(stratum == code)
        if resets:
            early[code] = _early(process, in_stratum, cohort.weights[in_stratum.subject])
        else:
            gaps.append(_gaps(code, in_stratum, shortest=_SHORTEST_GAP * design.time_scale))
    return _CauseFollowUp(ends, np.vstack(gaps), early)


def far_origin(design: Design, span: FollowUp, truncation: Truncation) -> str:
    """What to say if the likelihood reads the hazards long before anyone entered, and otherwise nothing."""
    barring = [design.causes[index] for index in design.formulas.diagram.barring]
    starts = [baseline.start for cause in barring for baseline in cause.baselines]
    return truncation.far_origin(min(starts, default=span.first), span.first, span.typical)


def _gaps(stratum: int, spells: Spells, shortest: float) -> Array:
    """The stratum, start and stop of each stretch that no interval covers. The first starts at −∞."""
    # Nobody is at risk between the k-th exit and the (k + 1)-th entry, if they come in that order.
    gap_start = np.append(-np.inf, np.sort(spells.stop)[:-1])
    gap_stop = np.sort(spells.start)
    candidates = np.column_stack([np.full(len(spells), stratum), gap_start, gap_stop])
    return candidates[gap_stop - gap_start > shortest]


def _early(process: CountingProcess, spells: Spells, weights: Array) -> float:
    """The time on the clock up to which the Kaplan-Meier chance of lasting as long as the longest stay is small."""
    clocked = process.on_clock(spells, process.clock_time)
    ends_in_reset = np.isin(pairs(spells.subject, spells.stop), process.resets)
    is_event = ends_in_reset & (clocked.stop < clocked.stop.max())
    times, survival, _ = product_limit(clocked.start, clocked.stop, is_event, weights, after=0)
    survival = np.append(1.0, survival)
    is_unlikely_to_last = survival[-1] < _RARE * survival[:-1]
    return float(times[is_unlikely_to_last].max(initial=-np.inf))
