"""Reading all of a model's formulas together, and refusing those that do not go with one another."""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.brackets import grouping_columns
from ltrc_pp.formulas.classes import ClassFormula, read_classes
from ltrc_pp.formulas.dependence import check_latent
from ltrc_pp.formulas.excess import check_background_and_cure
from ltrc_pp.formulas.expressions import Expression, callee
from ltrc_pp.formulas.factor_checks import check_factors
from ltrc_pp.formulas.factors import FactorFormula, with_paths
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.global_parameters import GlobalParameter, GlobalsOfFormula
from ltrc_pp.formulas.hazards import (
    marker_functions,
    read_cause,
    with_marker_terms,
)
from ltrc_pp.formulas.independence import independent_pairs
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.longitudinal import FixedPart, Vocabulary, read_markers
from ltrc_pp.formulas.markers import MarkerFormula, Traits
from ltrc_pp.formulas.nodes import (
    CurveCall,
    MarkerTerm,
    Needs,
    walk,
    walk_all,
)
from ltrc_pp.formulas.outcomes import Outcome
from ltrc_pp.formulas.panel import States
from ltrc_pp.formulas.reads import CurveArgument, FormulaReader, Scope, functions_in
from ltrc_pp.formulas.signatures import Signature
from ltrc_pp.formulas.smooths import check_places
from ltrc_pp.formulas.within import HasSlope, correlated_pairs
from ltrc_pp.formulas.within_checks import check_within


def read_formulas(
    longitudinal: str | Sequence[str] | Mapping[str, str] | None,
    survival: str | Mapping[str, str],
    time: str,
    associations: Needs,
    context: Mapping[str, Any],
    traits_of: Callable[[str], Traits],
    kinds: Sequence[type[Outcome]],
    independent: str | Sequence[Sequence[str]] | None = (),
    id: str | None = None,
    curves: Mapping[str, Signature] | None = None,
    origin: float | None = None,
    classes: str | None = None,
    class_covariance: str = "common",
    processes: HasSlope | None = None,
    part: str = "",
    correlated_errors: Sequence[Sequence[str]] = (),
    states: States | None = None,
    factors: Sequence[FactorFormula] = (),
) -> Formulas:
    """Read and cross-check a model's formulas; `associations` are the user's own marker terms."""
    marker_texts, cause_texts = _named_texts(longitudinal, survival)
    _check_size([*marker_texts, *cause_texts], classes)
    id = id or _id_in_brackets([*marker_texts, *cause_texts])
    if not id and marker_texts:  # markers without random effects have no bracket to name it
        id = "id"
    needs = marker_functions(associations, context, curves or ())
    processes = processes or {}
    curves = {name: curve for name, curve in (curves or {}).items() if name not in needs and name not in context}

    # A marker term can only be read once all trajectories are known, and a hazard's curves add to those.
    unread_causes = [
        read_cause(name, text, needs=needs, context=context, kinds=kinds, origin=origin, id=id, curves=curves)
        for name, text in cause_texts
    ]
    unread_causes = [replace(cause, outcome=cause.outcome.seen_as(states, time)) for cause in unread_causes]
    hazards = {cause.name: FixedPart(cause.terms, cause.offsets) for cause in unread_causes}
    unread_markers, parameters = read_markers(
        marker_texts,
        context=context,
        traits_of=traits_of,
        curves=curves,
        hazards=hazards,
        vocabulary=Vocabulary(id, part, processes),
    )
    marker_names = [marker.name for marker in unread_markers]
    _check_names([*marker_names, *hazards])
    measured = {marker.name: index for index, marker in enumerate(unread_markers) if marker.is_measured}

    scope = Scope(
        markers=marker_names,
        modelled=_modelled_parameters(unread_markers),
        needs=needs,
        curves=curves,
        context=context,
        time=time,
    )
    global_parameters: list[GlobalParameter] = []

    def globals_of(holder: str) -> GlobalsOfFormula:
        taken = [name.removeprefix(f"{holder}_") for name in marker_names if name.startswith(f"{holder}_")]
        if holder in measured:
            taken += traits_of(holder).parameters
        return GlobalsOfFormula(global_parameters, holder, taken)

    markers = [
        _with_reads(marker, scope, parameters.get(marker.name, {}), globals_of(marker.name))
        for marker in unread_markers
    ]
    causes = [
        with_marker_terms(
            cause,
            causes=unread_causes,
            scope=scope,
            parameters=parameters[cause.name],
            estimated=globals_of(cause.name),
            time=time,
        )
        for cause in unread_causes
    ]
    further = tuple(with_paths(factor, scope, causes) for factor in factors)
    check_latent(markers, read_by_factors={marker for factor in further for marker in factor.trajectories})

    formulas = Formulas(
        markers=tuple(markers),
        causes=tuple(causes),
        time=time,
        context=dict(context),
        needs=needs,
        independent=independent_pairs(independent or (), marker_names),
        id=id,
        part=part,
        error_pairs=correlated_pairs(correlated_errors, measured),
        global_parameters=tuple(global_parameters),
        further=further,
    )
    if classes is not None:
        class_formula = read_classes(classes, class_covariance, time, functions={*needs, *curves})
        formulas = replace(formulas, classes=class_formula)
        _check_classes(formulas, class_formula)
    _check_processes_are_added(formulas, processes)
    _check_estimated_lags(formulas)
    check_background_and_cure(formulas, user_names={*needs, *curves, *functions_in(context)})
    _check_together(formulas, scope)
    check_within(formulas, processes)
    check_factors(formulas)
    return formulas


def _named_texts(
    longitudinal: str | Sequence[str] | Mapping[str, str] | None, survival: str | Mapping[str, str]
) -> tuple[list[tuple[str, str]], list[tuple[str, str]]]:
    """(name, formula) for each marker, and for each cause. A marker's name is empty unless a dict gives it."""
    has_causes = isinstance(survival, str | Mapping) and bool(survival)
    if not has_causes or (longitudinal is not None and not longitudinal):
        raise FormulaError(
            "Give at least one marker, or None for a model of events alone, and `survival` as one formula or as a dict "
            "of them by cause."
        )
    if longitudinal is None:
        marker_texts = []
    elif isinstance(longitudinal, str):
        marker_texts = [("", longitudinal)]
    elif isinstance(longitudinal, Mapping):
        marker_texts = list(longitudinal.items())
    else:
        marker_texts = [("", text) for text in longitudinal]
    cause_texts = [("hazard", survival)] if isinstance(survival, str) else list(survival.items())
    return marker_texts, cause_texts


def _id_in_brackets(named_texts: Sequence[tuple[str, str]]) -> str:
    """The first column that random effects are grouped by; empty if there are none."""
    columns = grouping_columns(text for _, text in named_texts)
    return columns[0] if columns else ""


def _modelled_parameters(markers: Sequence[MarkerFormula]) -> dict[int, dict[str, int]]:
    """For each measured marker, the trajectory of each parameter of its family that has a formula."""
    modelled: dict[int, dict[str, int]] = {index: {} for index, marker in enumerate(markers) if marker.is_measured}
    for index, marker in enumerate(markers):
        if marker.owner is not None:
            modelled[marker.owner][marker.parameter] = index
    return modelled


def _with_reads(
    marker: MarkerFormula, scope: Scope, parameters: Mapping[CurveArgument, int], estimated: GlobalsOfFormula
) -> MarkerFormula:
    """A marker's formula with its marker terms and curves read."""
    fixed, offsets, reads = FormulaReader(scope, parameters, estimated).read(marker.fixed, marker.offsets)
    return replace(marker, fixed=fixed, offsets=offsets, reads=reads)


def check_number_of_curves(formulas: Formulas) -> None:
    """Refuse more curves than a fit can find starts for. A saved fit needs no starts, so it may have more."""
    for formula in formulas.markers_and_causes:
        curves = [node for node in walk_all(formula.reads.nodes) if isinstance(node, CurveCall)]
        require_within(len(curves), "curves in one formula", formula.text)


def _check_size(named_texts: list[tuple[Any, Any]], classes: object) -> None:
    """Refuse what is no text, and too many or too long formulas, before any is read."""
    if isinstance(classes, str):
        named_texts = [*named_texts, ("", classes)]
    if not all(isinstance(name, str) and isinstance(text, str) for name, text in named_texts):
        raise FormulaError("Each formula, and each name of a marker or a cause, must be text.")
    texts = [text for _, text in named_texts]
    require_within(len(texts), "markers and causes", texts[0])
    characters = sum(len(name) + len(text) for name, text in named_texts)
    require_within(characters, "characters", max(texts, key=len))


def _check_names(names: list[str]) -> None:
    for name in names:
        if names.count(name) > 1:
            raise FormulaError(f"Two parts of the model are named '{name}'. Name them with the keys of a dict.")


def _check_classes(formulas: Formulas, classes: ClassFormula) -> None:
    """Refuse a latent class that stands where only something observed can, or that nothing depends on."""
    name = classes.name
    formula_names = [formula.name for formula in formulas.markers_and_causes]
    classes.check_name(taken=[*formula_names, formulas.time, formulas.id, *formulas.context])
    left_sides = [marker.response for marker in formulas.markers if marker.is_measured]
    for marker in formulas.markers:
        left_sides += marker.given.values()
    for cause in formulas.causes:
        left_sides += cause.outcome.parts
    if name in formulas.columns(left_sides) or any(name in grouping for grouping in formulas.groupings):
        raise FormulaError(f"'{name}' is latent, so it cannot stand on a left side, or group random effects.")
    if name not in formulas.columns(formulas.factors) and classes.covariance == "common":
        raise FormulaError(
            f"No formula uses '{name}', so the classes would all be alike. Write it as a factor, as in "
            f"'{formulas.time} * {name}' or '+ {name}'."
        )


def _check_processes_are_added(formulas: Formulas, processes: HasSlope) -> None:
    """Refuse a serial process anywhere but as a term of its own in a trajectory."""
    read_apart = [expressions.parse(text) for reads in formulas.reads for text in reads.offsets]
    for expression in [*formulas.expressions, *formulas.fixed_factors, *read_apart]:
        if expression.calls_any(processes):
            raise FormulaError(
                f"'{expression.text}': a serial process is added to a marker's formula as a term of its own, as in "
                f"'+ brownian({formulas.time})'. A hazard then reads it in value()."
            )


def _check_estimated_lags(formulas: Formulas) -> None:
    """Refuse to estimate the lag of a trajectory whose curves jump. Jumps of its columns show once there are data."""
    for reads in formulas.reads:
        for text, node in reads.terms.items():
            lagged = [term for term in walk(node) if isinstance(term, MarkerTerm) and term.estimated_lag]
            behind = [index for term in lagged for index in formulas.behind(term.marker)]
            if any(formulas.markers[index].reads.jumps for index in behind):
                raise FormulaError(
                    f"'{text}': a curve in that trajectory jumps, so the likelihood is not smooth in the lag."
                )


def _check_together(formulas: Formulas, scope: Scope) -> None:
    """Make the checks that need all formulas to have been read."""
    term_count = sum(len(terms) for marker in formulas.markers for terms in marker.term_lists)
    term_count += sum(len(cause.terms) for cause in formulas.causes)
    require_within(term_count, "terms", formulas.text)
    require_within(len(formulas.diagram.illnesses), "interval-censored causes", formulas.causes[-1].text)

    # These are read before any table is, so one that is still in an expression stands in the wrong place.
    special_functions = {*scope.needs, *scope.curves, "strata"}
    _check_random_effects(formulas, special_functions)
    for first, second in combinations(formulas.causes, 2):
        first.outcome.check_beside(second.outcome)
    formulas.diagram.check()
    _check_panel(formulas)
    for expression in formulas.expressions:
        _check_expression(expression, formulas, special_functions)

    learned = [expression for reads in formulas.reads for expression in reads.learned]
    check_places(formulas.expressions, [*formulas.fixed_factors, *learned], scope.model_functions)


def _check_panel(formulas: Formulas) -> None:
    """Refuse too many states that are seen at examinations, and any other use of their column."""
    diagram = formulas.diagram
    if diagram.panel is None:
        return
    require_within(len(diagram.codes), "states and codes", formulas.causes[-1].text)
    responses = [formulas.markers[index].response for index in formulas.measured]
    if diagram.column in [*formulas.columns([*formulas.factors, *responses]), formulas.time, formulas.id]:
        raise FormulaError(
            f"'{diagram.column}' is the column of states, which is not known between examinations, so no formula can "
            "read it. For a hazard that differs by state, write a Move() from each."
        )


def _check_random_effects(formulas: Formulas, special_functions: set[str]) -> None:
    """Refuse a marker with nothing to make a subject's visits alike, and a marker term in a bracket of groups."""
    for index in formulas.measured:
        has_effects = any(formulas.markers[source].differs_by_subject for source in formulas.seen_through(index))
        if not has_effects and not formulas.classes:
            raise FormulaError(
                f"'{formulas.markers[index].text}' needs random effects grouped by one column, the subjects' ids, as "
                f"in '+ (1 + time | {formulas.id or 'id'})'. Only a model with `classes` may go without."
            )
    for bracket in formulas.group_brackets:
        for factor in bracket.factors:
            if factor.calls_any(special_functions):
                raise FormulaError(f"'{factor.text}' cannot vary between groups. Only terms of the tables can.")


def _check_expression(expression: Expression, formulas: Formulas, special_functions: set[str]) -> None:
    """Refuse an expression that cannot be computed from the tables, or that reads too large a constant."""
    for call in expression.calls:
        if callee(call) in special_functions:
            raise FormulaError(f"'{expression.text}': {_why_misplaced(formulas, expression, call)}")
    user_functions = functions_in(formulas.context)
    if "offset" not in user_functions and expression.calls_any({"offset"}):
        raise FormulaError(
            f"'{expression.text}': offset() must be added to the fixed terms, as a term of its own. Do any "
            "arithmetic inside it."
        )
    expressions.check_calls(expression, known=special_functions | user_functions, constants=formulas.context)
    for name in expression.names:
        if name in formulas.context and name not in user_functions:
            values = np.array(formulas.context[name], dtype=object)
            require_within(values.size, "values in a constant", name)


def _why_misplaced(formulas: Formulas, expression: Expression, call: ast.Call) -> str:
    """Why a marker term or strata() cannot stand where it does, and what to write instead."""
    name = callee(call)
    inside = ", ".join(map(ast.unparse, call.args))
    in_hazards = [part for cause in formulas.causes for part in (*cause.factors, *cause.outcome.parts)]
    if not expression.is_among(in_hazards):
        advice = {
            "after": "The time of such an illness is not known. If a column holds when it was found, the trajectory "
            f"can change there, with a term such as I({formulas.time} > found).",
            "strata": f"For a level of its own in each group, write C({inside}).",
        }
        if name in advice:
            return f"{name}() belongs in `survival`, not in a marker's formula. {advice[name]}"
        return f"{name}() can stand among a marker's fixed terms, but not in its response or its random effects."
    if expression.is_among(cause.background for cause in formulas.causes if cause.background):
        return f"background() holds a known rate, which {name}() is not. Write it as a term beside background()."
    if name == "strata" and call is expression.tree:
        factors = ":".join(f"C({ast.unparse(argument)})" for argument in call.args)
        return (
            "strata() is a term of its own, and multiplies nothing. For an effect of x in each stratum, write "
            f"x + x:{factors} + strata({inside})."
        )
    return f"{name}() must be a term of `survival`, and cannot be part of this expression. Multiply with ':'."
