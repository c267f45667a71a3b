"""Refusing what would need the future: a covariate that later events change, or one that tells of those events.

A prediction holds each covariate at its value at the landmark, and a simulation keeps its real values. For a count of
the earlier events, that is right up to the next event and no further.
"""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.time_forms.guard import require_no_time_forms
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.landmarks import last_known_states
from ltrc_pp.prediction.request import Request


def moving_causes(diagram: StateDiagram) -> list[int]:
    """The causes that the chances of the states depend on. Given b, the recurrent ones change nothing of those."""
    return [cause for cause in range(len(diagram.causes)) if cause not in diagram.recurrent]


def measurement_factors(formulas: Formulas, marker: int) -> list[Expression]:
    """The expressions that the distribution of a marker's measurements depends on."""
    return [factor for index in formulas.owned_by(marker) for factor in formulas.visit_factors(index)]


def require_known_hazards(request: Request, causes: Collection[int], until: Collection[int] = ()) -> None:
    """Refuse a prediction unless these causes' hazards are known ahead, or up to the first event of those `until`."""
    require_known_covariates(request, causes, until)
    formulas = request.fitted.design.formulas
    if not request.is_net and (request.times > request.landmarks[:, None]).any():
        factors = formulas.factors_of([formulas.causes[cause] for cause in causes])
        require_steady_rates(request.fitted, formulas.covariates(factors), "the landmark's")


def require_steady_rates(fitted: FittedModel, names: Collection[str], held: str) -> None:
    """Refuse any of these covariates by which a background changes from row to row, as the `held` value would stay."""
    for name in fitted.follow_up.stepped_rates:
        if name in names:
            raise DataError(
                f"background() reads '{name}', which changes during follow-up and is not known beyond it, so this "
                f"would hold {held} value for ever. Write the rate as an expression in {fitted.design.formulas.time}, "
                "or take it from an lp.LifeTable. Net survival, with net=True, needs no rate."
            )


def require_known_covariates(request: Request, causes: Collection[int], until: Collection[int] = ()) -> None:
    """Refuse a covariate of these causes' hazards that tells of later events, or that those change."""
    fitted = request.fitted
    formulas = fitted.design.formulas
    diagram = formulas.diagram
    if len(request.cohort.visit_time):
        factors = formulas.factors  # what the visits tell of b depends on every marker's covariates
    else:
        factors = [*formulas.factors_of([formulas.causes[cause] for cause in causes]), *formulas.class_factors]
    fitted.follow_up.echoes.require_no_outcomes(formulas.covariates(factors))
    for cause in causes:
        _require_unchanged(
            request,
            formulas.covariates(formulas.factors_of([formulas.causes[cause]])),
            reader=f"The hazard of '{diagram.labels[cause]}'",
            earlier=_causes_before(diagram, cause),
            until=until,
        )


def require_known_incidence(request: Request, cause: int) -> None:
    """The same for the chance of a cause's first event, up to which a count of that cause's events stays as it is."""
    diagram = request.fitted.design.formulas.diagram
    require_known_hazards(request, [cause, *moving_causes(diagram)], until=[cause])


def require_finite_counts(request: Request, causes: Collection[int]) -> None:
    """Refuse the mean number of recurrences under heavy tails, where no time at risk has ruled out the extremes."""
    fitted = request.fitted
    formulas = fitted.design.formulas
    recurring = [formulas.causes[cause] for cause in causes if cause in formulas.diagram.recurrent]
    has_effects = any(cause.frailty or formulas.paths(cause) for cause in recurring)
    if not has_effects or (request.landmarks > request.cohort.entry).all():
        return
    try:
        fitted.structure.distribution.require_exponential_moments(fitted.parameters)
    except ValueError:
        raise DataError(
            "Under random effects with such heavy tails, a newcomer's mean number of recurrences may be infinite. Ask "
            "for the chance of one with predict_incidence(), or fit with normal random effects."
        ) from None


def require_known_marker(request: Request, marker: int, names: Sequence[str]) -> None:
    """Refuse a prediction of a marker if it reads, among these covariates, one that events may change before then."""
    formulas = request.fitted.design.formulas
    survivable = [cause for cause in range(len(formulas.causes)) if not formulas.diagram.ends(cause)]
    reader = f"The marker '{formulas.markers[marker].name}'"
    _require_unchanged(request, names, reader=reader, earlier=survivable, until=())


def require_drawable(fitted: FittedModel, names: Sequence[str]) -> None:
    """Refuse to draw new events beside covariates, among these, that belong to the real ones."""
    fitted.follow_up.echoes.require_no_outcomes(names)
    require_no_time_forms(fitted.follow_up.time_forms, names, "a simulation")
    if fitted.design.formulas.diagram.final:  # then a drawn life may outlast the real one's rows
        require_steady_rates(fitted, names, "each subject's last")
    for name, causes in _causes_that_change(fitted).items():
        if name in names:
            raise DataError(
                f"The model reads '{name}' as a covariate, which {_changing_with(fitted, causes)}, so its real values "
                f"would not fit the events that are drawn. {_advice(fitted, causes)}"
            )


def _causes_before(diagram: StateDiagram, cause: int) -> list[int]:
    """The causes after whose events this one's can still come."""
    states = diagram.reaching(cause)
    earlier = []
    for other in range(len(diagram.causes)):
        if any(move.target in states for move in diagram.ways(other)):
            earlier.append(other)
    return earlier


def _require_unchanged(
    request: Request, names: Sequence[str], *, reader: str, earlier: Collection[int], until: Collection[int]
) -> None:
    """Refuse a covariate that the `earlier` causes, whose events can come before it is read, may have changed."""
    fitted = request.fitted
    cohort = request.cohort
    for name, changing_causes in _causes_that_change(fitted).items():
        causes = [cause for cause in changing_causes if cause in earlier]
        if name not in names or not causes:
            continue
        reading = f"{reader} reads '{name}' as a covariate, which {_changing_with(fitted, causes)}"

        if name in cohort.carried:
            # A visit records an event some time after it, so such a covariate can change before the next one comes.
            may_change = _can_have_event(request, causes) | _has_had_event(cohort, causes)
        else:
            may_change = _can_have_event(request, set(causes) - set(until))
        is_asked_ahead = request.times.max(axis=1) > request.landmarks
        if (may_change & is_asked_ahead).any():
            raise DataError(
                f"{reading}, but this prediction would hold it at its value at the landmark. {_advice(fitted, causes)}"
            )

        if name in fitted.follow_up.echoes.onsets:
            continue
        outdated = _outdated(request, causes)
        if len(outdated):
            raise DataError(
                f"{reading}, and the last rows of ids {some(cohort.ids[outdated])} end in one. Pass tables that have a "
                "further row for each, which starts at that event and has the new value. It needs no stop."
            )


def _can_have_event(request: Request, causes: Collection[int]) -> Array:
    """Marks the subjects from whose state an event of one of these causes can still come."""
    diagram = request.fitted.design.formulas.diagram
    states = [state for cause in causes for state in diagram.reaching(cause)]
    return np.isin(last_known_states(request.fitted, request.cohort), states)


def _has_had_event(cohort: Cohort, causes: Collection[int]) -> Array:
    """Marks the subjects who have had an event of one of these causes."""
    has_had = np.zeros(len(cohort), bool)
    for cause in causes:
        has_had[cohort.processes[cause].subject] = True
    return has_had


def _outdated(request: Request, causes: Sequence[int]) -> Array:
    """The subjects who are asked about after one of these events, with no row that starts after it."""
    cohort = request.cohort
    if cohort.ends_in_event is None:
        return np.empty(0, int)
    subject = np.flatnonzero(cohort.ends_in_event)
    added_row = np.flatnonzero(cohort.spells.is_last)[subject]
    is_changed = cohort.history.events[added_row - 1][:, causes].any(axis=1)
    is_asked_after = request.times.max(axis=1)[subject] > cohort.spells.start[added_row]
    return subject[is_changed & is_asked_after]


def _causes_that_change(fitted: FittedModel) -> Mapping[str, Sequence[int]]:
    """The columns that events change, each with the causes of those events."""
    diagram = fitted.design.formulas.diagram
    return {diagram.column: list(diagram.transitions), **fitted.follow_up.echoes.changes}


def _changing_with(fitted: FittedModel, causes: Sequence[int]) -> str:
    labels = fitted.design.formulas.diagram.labels
    return f"in the fitted data changes with the events of {some(repr(labels[cause]) for cause in causes)}"


def _advice(fitted: FittedModel, causes: Sequence[int]) -> str:
    diagram = fitted.design.formulas.diagram
    if diagram.panel:
        return "Leave it out, and give the moves from each state hazards of their own."
    if causes[0] in diagram.transitions:
        return "Give each state a Transition() of its own instead, with clock='reset' for the time spent in it."
    if causes[0] in diagram.illnesses:
        return f"Leave it out, and write after({diagram.causes[causes[0]]}) in a hazard that the illness changes."
    if causes[0] in diagram.recurrent:
        return (
            "Leave it out, and let a frailty, (1 | id), or clock='reset' carry the history; or make each count a "
            "state, with a Transition() to the next."
        )
    return "Write the time of the event as a column, np.inf for those who had none, and compare the time with it."
