"""Warning of predictions that reach beyond what the fitted data can tell."""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.times import rounding
from ltrc_pp.design.design import strata_at
from ltrc_pp.errors import DataWarning, some, warn
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.landmarks import last_known_states
from ltrc_pp.prediction.request import Request

UNWATCHED = 0.05  # the share of the time ahead in which nobody was at risk, from which that matters
_LARGE, _ENOUGH = 0.1, 10  # a jump at which survival is overstated by up to 0.02, and the events that it is judged on


def warn_of_reach(request: Request) -> None:
    """Warn of a prediction of events over times at which the fit had nobody at risk."""
    request = request.augmented
    fitted, cohort, marks = request.fitted, request.cohort, request.landmarks
    design, first = fitted.design, fitted.follow_up.first
    state, diagram = last_known_states(fitted, cohort), design.formulas.diagram
    if (early := (marks < first - design.time_scale / 10) & (marks < cohort.entry)).any():
        warn(
            f"The landmark {marks[early].min():g} (ids {some(cohort.ids[early])}) is long before anyone in the fit "
            f"entered, at {first:g}, so no risk is counted until then. It must be on the clock of "
            f"'{design.formulas.time}', not the time since entry.",
            DataWarning,
        )
    before, beyond, coarse, last = "", "", "", request.times.max()
    for cause in range(len(design.causes)):
        at_risk = np.isin(state, [move.source for move in diagram.ways(cause)])
        before = before or _unwatched(request, cause, at_risk & ~early)
        beyond = beyond or _beyond(request, cause, at_risk, np.isin(state, diagram.reaching(cause)))
        span = (0.0, np.inf) if design.formulas.causes[cause].outcome.resets else (marks.min(), last)
        coarse = coarse or describe_large_jumps(fitted, cause, _strata(request, cause), *span)
    for message in filter(None, (before, beyond, coarse)):
        warn(message, DataWarning)


def describe_gap(fitted: FittedModel, cause: int, gap: int) -> str:
    """Say that nobody was at risk in one of a cause's gaps, and what the baseline does there."""
    stratum, start, stop = fitted.follow_up.gaps[cause][gap]
    own = fitted.design.causes[cause]
    when = f"before {stop:g}" if start == -np.inf else f"from {start:g} to {stop:g}"
    how = own.baselines[int(stratum)].in_gap(stop)
    return f"The fit had nobody at risk{_where(fitted, cause, int(stratum))} {when}, so {how}."


def describe_large_jumps(fitted: FittedModel, cause: int, strata: Array, start: float, stop: float) -> str:
    """Say that Breslow's jumps between two times are too large for exp(−Λ) to be a chance, if they are."""
    if fitted.design.causes[cause].form.breaks_ties:
        return ""
    grid = fitted.grid
    for stratum in np.unique(strata):
        own = fitted.at_jumps(cause, stratum) & (grid.time > start) & (grid.time <= stop)
        if (events := fitted.events[own]).sum() < _ENOUGH:
            continue
        if (share := np.quantile(events / fitted.at_risk[own], 0.5, weights=events, method="inverted_cdf")) > _LARGE:
            return (
                f"At a typical jump of the step baseline{_where(fitted, cause, stratum)}, {share:.0%} of those at risk "
                f"have the event, but a prediction gives them 1 − exp(−{share:.2f}) = {-np.expm1(-share):.0%}, and so "
                "understates the risk. Fit with ties='efron'."
            )
    return ""


def _unwatched(request: Request, cause: int, at_risk: Array) -> str:
    marks, last = request.landmarks, request.times.max(axis=1)
    shared = request.fitted.follow_up.unwatched(cause, _strata(request, cause), marks, last)
    if not (blind := at_risk & (shared > UNWATCHED * np.abs(last - marks)[:, None]).any(axis=1)).any():
        return ""
    gap = describe_gap(request.fitted, cause, int(shared[blind][0].argmax()))
    return f"{gap} The predictions for ids {some(request.cohort.ids[blind])} span that time."


def _beyond(request: Request, cause: int, at_risk: Array, can_reach: Array) -> str:
    fitted, marks, last = request.fitted, request.landmarks, request.times.max(axis=1)
    own, stratum, ends = fitted.design.causes[cause], _strata(request, cause), fitted.follow_up.ends[cause]
    zero = request.cohort.processes[cause].zero(np.arange(len(marks)), np.maximum(last, marks))
    if own.formula.outcome.resets:  # its state may be still to come
        zero = np.where(at_risk, zero, marks)
    past = (last - zero > (ends + rounding(ends))[stratum]) & (marks - zero >= fitted.follow_up.early[cause][stratum])
    if not (past := past & (last > marks) & can_reach).any():
        return ""
    where = _where(fitted, cause, first := stratum[past][0]) + ", on its own clock" * own.formula.outcome.resets
    return (
        f"Times up to {(last - zero)[past].max():g} (ids {some(request.cohort.ids[past])}) lie beyond the last event "
        f"time and the end of follow-up{where}, {ends[first]:g}. Λ {own.form.past_the_end}."
    )


def _strata(request: Request, cause: int) -> Array:
    design, last = request.fitted.design, np.maximum(request.times.max(axis=1), request.landmarks)
    return strata_at(design, design.causes[cause], request.cohort, np.arange(len(last)), last)


def _where(fitted: FittedModel, cause: int, stratum: int) -> str:
    own = fitted.design.causes[cause]
    if own.strata[stratum]:
        return f" for '{own.formula.name}' in stratum {own.strata[stratum]}"
    return "" if own.formula.name == "hazard" else f" for '{own.formula.name}'"
