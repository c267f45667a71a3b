"""What a prediction must add to Efron's jumps where events of competing causes are tied with one another.

A fit treats each cause by itself, as R's coxph does, and so takes whoever leaves by another cause to have stayed at
risk until all of that time's events were over. Were the ties of all causes broken at random, they would leave on the
way, and the jumps would be larger. Only with those do the chances of the states follow Aalen and Johansen's.
"""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.rows import event_places
from ltrc_pp.design.ties import tied_jumps
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.models.numeric import as_points, relative_risk_at
from ltrc_pp.parallel.threads import one_blas_thread


class _Leavers(NamedTuple):
    """Those who stop being at risk of a cause at one of its jumps, by any move."""

    subject: Array
    time: Array
    place: Array  # of that jump's time in the grid
    is_rival: Array  # whether the move is another cause's


def competing_factors(fitted: FittedModel, maximum: Maximum) -> Array:
    """For each jump, the ratio of its time's hazard under that rule to its hazard under the fit's: (K,)."""
    design = fitted.design
    steps = fitted.grid.steps(design)
    moves = [cause for cause in steps.causes if cause not in design.formulas.diagram.recurrent]
    moves = [cause for cause in moves if design.causes[cause].form.breaks_ties]
    cohort = maximum.study.cohort
    leavers = {cause: _leavers(fitted, cohort, cause, moves) for cause in moves}
    if not any(of_cause.is_rival.any() for of_cause in leavers.values()):
        return np.ones(len(fitted.jumps.time))

    # At each time: the sum of exp η over those who leave by its cause, that over all who leave, and how many those are.
    cause_risk = np.zeros(len(steps.time))
    all_risk = np.zeros(len(steps.time))
    people = np.zeros(len(steps.time))
    with one_blas_thread():
        shares, effects = maximum.likelihood.by_class(maximum.x)
    for cause, of_cause in leavers.items():
        subject, _, place, is_rival = of_cause
        relative_risks = _relative_risks(fitted, cohort, cause, of_cause, effects=effects, shares=shares)
        risk = cohort.weights[subject] * relative_risks
        np.add.at(cause_risk, place[~is_rival], risk[~is_rival])
        np.add.at(all_risk, place, risk)
        np.add.at(people, place, cohort.weight_type.people(cohort.weights)[subject])

    # Each jump is its events over its risk set's sum, and the first of a time has nearly all of that sum.
    ties = steps.tied_jumps
    first = np.searchsorted(ties.time, np.arange(ties.times))
    events = maximum.reached.deaths * cohort.weights.mean()
    with np.errstate(all="ignore"):
        at_first_jump = events[first] / np.exp(fitted.centred_log_jumps(fitted.x)[first])
        at_risk = at_first_jump + (1 - ties.risk_share[first]) * cause_risk
        leaving = np.maximum(np.round(people).astype(int), 1)
        together = _efron_over_breslow(leaving, all_risk / at_risk)
        alone = _efron_over_breslow(steps.tied, cause_risk / at_risk)
    factors = together / alone
    has_rivals = (all_risk > cause_risk) & np.isfinite(factors)
    return np.where(has_rivals, factors, 1.0)[ties.time]


def _leavers(fitted: FittedModel, cohort: Cohort, cause: int, moves: list[int]) -> _Leavers:
    at_risk = cohort.processes[cause].at_risk
    subject = np.concatenate([cohort.processes[move].subject for move in moves])
    time = np.concatenate([cohort.processes[move].time for move in moves])
    is_rival = np.concatenate([np.full(len(cohort.processes[move].time), move != cause) for move in moves])
    was_at_risk = np.isin(pairs(subject, time), pairs(at_risk.subject, at_risk.stop)) & (cohort.weights[subject] > 0)
    subject = subject[was_at_risk]
    time = time[was_at_risk]
    is_rival = is_rival[was_at_risk]
    steps = fitted.grid.steps(fitted.design)
    place = event_places(fitted.design, cohort.in_classes(0), steps, cause, subject, time)
    at_a_jump = place >= 0
    return _Leavers(subject[at_a_jump], time[at_a_jump], place[at_a_jump], is_rival[at_a_jump])


def _relative_risks(
    fitted: FittedModel, cohort: Cohort, cause: int, leavers: _Leavers, *, effects: Array, shares: Array
) -> Array:
    """The leavers' exp η, at each subject's mean of b in each class (n, G, q), averaged by their chances (n, G)."""
    subject = leavers.subject
    time = leavers.time
    risks = np.zeros(len(subject))
    theta = fitted.theta_at(fitted.x)
    for level in range(fitted.structure.classes):
        in_class = cohort.in_classes(level)
        rows = rows_at(fitted.design, fitted.design.causes[cause], in_class, subject[:, None], time[:, None])
        log_risks = relative_risk_at(fitted.structure, cause, theta, rows, *as_points(effects[subject, level]))
        risks += shares[subject, level] * np.exp(log_risks[:, 0, 0])
    return risks


def _efron_over_breslow(leaving: Array, share_of_risk: Array) -> Array:
    """Efron's hazard over Breslow's, at times at which so many leave, who hold these shares of the risk."""
    ties = tied_jumps(leaving)
    gone = (1 - ties.risk_share) * np.minimum(share_of_risk, 1)[ties.time]
    return ties.by_time(ties.event_share / (1 - gone))
