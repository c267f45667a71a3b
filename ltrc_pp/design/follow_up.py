"""When the fitted subjects were followed, which is all that a prediction can draw on."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.checks import lead_times
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.counting import CountingProcess
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.design import Design, strata_at
from ltrc_pp.design.echoes import Echoes, echoes_of
from ltrc_pp.design.risk_sets import product_limit
from ltrc_pp.design.truncation import Truncation

_RARE = 0.05  # the chance of a stay as long as the longest, below which a prediction does not rest on what comes then
_SHORT = 0.01  # of the span of follow-up: a time with nobody at risk that is not worth keeping


class FollowUp(NamedTuple):
    """The reach of the fitted data in time. Tuples are by cause, and their arrays by stratum, but for `gaps`."""

    first: float  # the earliest entry
    ends: tuple[Array, ...]  # the last time at risk, on the baseline's clock
    typical: float  # the median time from entry to exit
    lead: float  # the longest time by which a subject's last visit came before their entry
    gaps: tuple[Array, ...]  # (·, 3) the stratum, start and stop of each time before `ends` with nobody at risk
    early: tuple[Array, ...]  # up to which time a clock that resets will most likely do so before `ends`; else −∞
    echoes: Echoes
    time_forms: Mapping[str, str]  # what to write for each covariate that is the running time in another form

    def unwatched(self, cause: int, stratum: Array, start: Array, stop: Array) -> Array:
        """How much of each stretch of time (n,) falls in each of a cause's gaps: (n, gaps)."""
        own, first, last = self.gaps[cause].T
        shared = np.minimum(stop[:, None], last) - np.maximum(start[:, None], first)
        return np.maximum(shared, 0) * (stratum[:, None] == own)


def follow_up_of(design: Design, cohort: Cohort) -> FollowUp:
    """Measure a cohort's follow-up."""
    first, ends, gaps, early = cohort.entry[cohort.weights > 0].min(), [], [], []
    augmented = cohort.augmented
    for cause, process in zip(design.causes, augmented.processes):
        spells = process.at_risk.within(-np.inf, process.last_look)
        spells = spells.select(augmented.weights[spells.subject] > 0)
        stratum, resets = strata_at(design, cause, augmented, spells.subject, spells.stop), cause.formula.outcome.resets
        ends.append(np.full(len(cause.strata), 0.0 if resets else first))
        np.maximum.at(ends[-1], stratum, process.on_clock(spells, process.clock_time).stop)
        strata = {code: spells.select(stratum == code) for code in np.unique(stratum)}
        empty = [_gaps(code, own, _SHORT * design.time_scale) for code, own in strata.items() if not resets]
        gaps.append(np.vstack([np.empty((0, 3)), *empty]))
        early.append(np.full(len(cause.strata), -np.inf))
        for code, own in strata.items() if resets else ():
            early[-1][code] = _early(process, own, augmented.weights[own.subject])
    lead = lead_times(cohort.visit_subject, cohort.visit_time, cohort.entry).max(initial=0.0)
    typical, echoes = float(np.median(cohort.exit - cohort.entry)), echoes_of(design.formulas, cohort)
    return FollowUp(
        first=float(first),
        ends=tuple(ends),
        typical=typical,
        lead=float(lead),
        gaps=tuple(gaps),
        early=tuple(early),
        echoes=echoes,
        time_forms=cohort.time_forms,
    )


def far_origin(design: Design, span: FollowUp, truncation: Truncation) -> str:
    """What to say if the likelihood reads the hazards long before anyone entered, and otherwise nothing."""
    starts = [own.start for index in design.formulas.diagram.barring for own in design.causes[index].baselines]
    return truncation.far_origin(min(starts, default=span.first), span.first, span.typical)


def _gaps(stratum: int, spells: Spells, least: float) -> Array:
    """The stretches that no interval covers, of which the first has no start."""
    starts, stops = np.sort(spells.start), np.append(-np.inf, np.sort(spells.stop)[:-1])
    return np.column_stack([np.full(len(starts), stratum), stops, starts])[starts - stops > least]


def _early(process: CountingProcess, spells: Spells, weights: Array) -> float:
    """The time on the clock up to which the Kaplan-Meier chance of lasting as long as the longest stay is small."""
    clocked = process.on_clock(spells, process.clock_time)
    restarts = np.isin(pairs(spells.subject, spells.stop), process.resets) & (clocked.stop < clocked.stop.max())
    times, lasting, _ = product_limit(clocked.start, clocked.stop, restarts, weights, 0)
    lasting = np.append(1.0, lasting)
    return float(times[lasting[-1] < _RARE * lasting[:-1]].max(initial=-np.inf))
