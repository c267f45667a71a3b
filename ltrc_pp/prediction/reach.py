"""Warning of predictions that reach beyond what the fitted data can tell."""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.times import rounding
from ltrc_pp.design.design import strata_at
from ltrc_pp.errors import DataWarning, some, warn
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.landmarks import last_known_states
from ltrc_pp.prediction.request import Request

# The share of the time ahead in which nobody was at risk, from which that matters.
UNWATCHED = 0.05
# A jump at which survival is overstated by up to 0.02.
_LARGE_JUMP = 0.1
# The fewest events on which the size of the jumps is judged.
_ENOUGH_EVENTS = 10
# A landmark is long before the first entry if it is so by this share of the span of follow-up.
_LONG_BEFORE = 0.1


def warn_of_reach(request: Request) -> None:
    """Warn of a prediction of events over times at which the fit had nobody at risk."""
    request = request.augmented
    fitted = request.fitted
    diagram = fitted.design.formulas.diagram
    state = last_known_states(fitted, request.cohort)
    is_early = _warn_of_early_landmarks(request)

    # Each kind of warning is given once, for the first cause that it applies to.
    of_gap = ""
    of_end = ""
    of_jumps = ""
    for cause in range(len(fitted.design.causes)):
        is_at_risk = np.isin(state, [move.source for move in diagram.ways(cause)])
        if not of_gap:
            of_gap = _describe_unwatched(request, cause, is_at_risk & ~is_early)
        if not of_end:
            can_reach = np.isin(state, diagram.reaching(cause))
            of_end = _describe_beyond(request, cause, is_at_risk, can_reach)
        if not of_jumps:
            of_jumps = _describe_large_jumps_ahead(request, cause)
    for message in (of_gap, of_end, of_jumps):
        if message:
            warn(message, DataWarning)


def describe_gap(fitted: FittedModel, cause: int, gap: int) -> str:
    """Say that nobody was at risk in one of a cause's gaps, and what the baseline does there."""
    stratum, start, stop = fitted.follow_up.gaps[cause][gap]
    when = f"before {stop:g}" if start == -np.inf else f"from {start:g} to {stop:g}"
    consequence = fitted.design.causes[cause].baselines[int(stratum)].in_gap(stop)
    return f"The fit had nobody at risk{_where(fitted, cause, int(stratum))} {when}, so {consequence}."


def describe_large_jumps(fitted: FittedModel, cause: int, strata: Array, start: float, stop: float) -> str:
    """Say that Breslow's jumps between two times are too large for exp(−Λ) to be a chance, if they are."""
    if fitted.design.causes[cause].form.breaks_ties:
        return ""
    is_between = (fitted.grid.time > start) & (fitted.grid.time <= stop)
    for stratum in np.unique(strata):
        is_counted = fitted.at_jumps(cause, stratum) & is_between
        events = fitted.events[is_counted]
        if events.sum() < _ENOUGH_EVENTS:
            continue
        median = np.quantile(events / fitted.at_risk[is_counted], 0.5, weights=events, method="inverted_cdf")
        if median > _LARGE_JUMP:
            return (
                f"At a typical jump of the step baseline{_where(fitted, cause, stratum)}, {median:.0%} of those at "
                f"risk have the event, but a prediction gives them 1 − exp(−{median:.2f}) = {-np.expm1(-median):.0%}, "
                "and so understates the risk. Fit with ties='efron'."
            )
    return ""


def _warn_of_early_landmarks(request: Request) -> Array:
    """Warn of landmarks that seem to be on another clock, and mark their subjects."""
    design = request.fitted.design
    landmarks = request.landmarks
    first_entry = request.fitted.follow_up.first
    is_early = (landmarks < first_entry - _LONG_BEFORE * design.time_scale) & (landmarks < request.cohort.entry)
    if is_early.any():
        warn(
            f"The landmark {landmarks[is_early].min():g} (ids {some(request.cohort.ids[is_early])}) is long before "
            f"anyone in the fit entered, at {first_entry:g}, so no risk is counted until then. It must be on the clock "
            f"of '{design.formulas.time}', not the time since entry.",
            DataWarning,
        )
    return is_early


def _describe_unwatched(request: Request, cause: int, is_at_risk: Array) -> str:
    """Say that some predictions span a time at which the fit had nobody at risk, if they do."""
    landmarks = request.landmarks
    last = request.times.max(axis=1)
    time_in_gaps = request.fitted.follow_up.unwatched(cause, _strata(request, cause), landmarks, last)
    is_long = time_in_gaps > UNWATCHED * np.abs(last - landmarks)[:, None]
    is_affected = is_at_risk & is_long.any(axis=1)
    if not is_affected.any():
        return ""
    longest_gap = int(time_in_gaps[is_affected][0].argmax())
    description = describe_gap(request.fitted, cause, longest_gap)
    return f"{description} The predictions for ids {some(request.cohort.ids[is_affected])} span that time."


def _describe_beyond(request: Request, cause: int, is_at_risk: Array, can_reach: Array) -> str:
    """Say that some predictions go past the end of follow-up on a cause's clock, if they do."""
    fitted = request.fitted
    cause_design = fitted.design.causes[cause]
    resets = cause_design.formula.outcome.resets
    landmarks = request.landmarks
    last = request.times.max(axis=1)
    stratum = _strata(request, cause)
    ends = fitted.follow_up.ends[cause]

    clock_start = request.cohort.processes[cause].zero(np.arange(len(landmarks)), np.maximum(last, landmarks))
    if resets:  # its state may be still to come
        clock_start = np.where(is_at_risk, clock_start, landmarks)
    last_on_clock = last - clock_start
    ends_late = last_on_clock > (ends + rounding(ends))[stratum]
    starts_in_follow_up = landmarks - clock_start >= fitted.follow_up.early[cause][stratum]
    is_beyond = ends_late & starts_in_follow_up & (last > landmarks) & can_reach
    if not is_beyond.any():
        return ""

    first_stratum = stratum[is_beyond][0]
    where = _where(fitted, cause, first_stratum)
    if resets:
        where += ", on its own clock"
    return (
        f"Times up to {last_on_clock[is_beyond].max():g} (ids {some(request.cohort.ids[is_beyond])}) lie beyond the "
        f"last event time and the end of follow-up{where}, {ends[first_stratum]:g}. Λ {cause_design.form.past_the_end}."
    )


def _describe_large_jumps_ahead(request: Request, cause: int) -> str:
    """Say that the jumps which some predictions can meet are too large, if they are."""
    fitted = request.fitted
    strata = _strata(request, cause)
    if fitted.design.formulas.causes[cause].outcome.resets:
        return describe_large_jumps(fitted, cause, strata, start=0.0, stop=np.inf)
    return describe_large_jumps(fitted, cause, strata, start=request.landmarks.min(), stop=request.times.max())


def _strata(request: Request, cause: int) -> Array:
    """Each subject's stratum at the last of their times."""
    design = request.fitted.design
    last = np.maximum(request.times.max(axis=1), request.landmarks)
    return strata_at(design, design.causes[cause], request.cohort, np.arange(len(last)), last)


def _where(fitted: FittedModel, cause: int, stratum: int) -> str:
    """The words that name a cause and a stratum, as far as the model has several."""
    cause_design = fitted.design.causes[cause]
    name = cause_design.formula.name
    if cause_design.strata[stratum]:
        return f" for '{name}' in stratum {cause_design.strata[stratum]}"
    return "" if name == "hazard" else f" for '{name}'"
