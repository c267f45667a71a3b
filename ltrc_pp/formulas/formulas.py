"""All of a model's formulas together. No data is needed, and none of the user's code is run."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, combinations
from typing import Any

import numpy as np

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.brackets import Grouping, RandomTerms, grouping_columns
from ltrc_pp.formulas.classes import ClassFormula, read_classes
from ltrc_pp.formulas.dependence import check_latent, read_by
from ltrc_pp.formulas.expressions import Expression, callee
from ltrc_pp.formulas.hazards import (
    CauseFormula,
    diagram_of,
    marker_functions,
    naming_rows,
    read_cause,
    with_marker_terms,
)
from ltrc_pp.formulas.independence import independent_pairs
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.longitudinal import FixedPart, read_markers
from ltrc_pp.formulas.markers import MarkerFormula, Traits
from ltrc_pp.formulas.nodes import (
    EFFECT_PATHS,
    CurveCall,
    FrailtyTerm,
    MarkerTerm,
    Needs,
    RandomTerm,
    paths_of,
    walk_all,
)
from ltrc_pp.formulas.outcomes import Outcome
from ltrc_pp.formulas.reads import CurveArgument, FormulaReader, Reads, Scope, Signature, functions_in
from ltrc_pp.formulas.smooths import check_places
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.formulas.terms import factors_in, sides


@dataclass(frozen=True)
class Formulas:
    """All the formulas of a model, with the name of the running time and the user's own constants and functions."""

    markers: tuple[MarkerFormula, ...]
    causes: tuple[CauseFormula, ...]
    time: str
    context: Mapping[str, Any]
    needs: Needs
    independent: tuple[tuple[str, str], ...] = ()  # pairs of markers whose random effects do not correlate
    id: str = ""  # the column of ids, once that is known
    classes: ClassFormula | None = None

    @property
    def class_column(self) -> str:
        """The name of the latent class; empty if there is none."""
        return self.classes.name if self.classes else ""

    @property
    def class_factors(self) -> list[Expression]:
        """The expressions that the classes' chances depend on."""
        return self.classes.factors if self.classes else []

    @property
    def class_shapes_markers(self) -> bool:
        """Whether a trajectory that some hazard reads differs between the latent classes."""
        paths = [path for cause in self.causes for path in self.paths(cause)]
        marker_paths = [path for path in paths if isinstance(path, MarkerTerm)]
        factors = [factor for path in marker_paths for factor in self.path_factors(path)]
        if self.class_column in self.columns(factors):
            return True
        return bool(marker_paths) and self._spread_differs_by_class

    @property
    def class_shapes_hazards(self) -> bool:
        """Whether some hazard differs between the latent classes in any other way: by its terms or its frailty."""
        factors = [factor for cause in self.causes for factor in cause.factors]
        if self.class_column in self.columns(factors):
            return True
        return bool(self.causes_with_frailty) and self._spread_differs_by_class

    @property
    def _spread_differs_by_class(self) -> bool:
        return self.classes is not None and self.classes.covariance != "common"

    @property
    def first_correlated(self) -> list[int]:
        """For each marker, the first marker that it may correlate with, which may be itself."""
        names = [marker.name for marker in self.markers]
        leaders = []
        for name in names:
            correlated = [index for index, other in enumerate(names) if (other, name) not in self.independent]
            leaders.append(correlated[0])
        return leaders

    @property
    def markers_and_causes(self) -> list[MarkerFormula | CauseFormula]:
        """The formula of each trajectory, and then of each hazard."""
        return [*self.markers, *self.causes]

    @property
    def group_brackets(self) -> list[RandomTerms]:
        """All brackets of effects that groups share."""
        return [bracket for formula in self.markers_and_causes for bracket in formula.groups]

    @property
    def groupings(self) -> list[Grouping]:
        """The ways in which subjects are grouped to share effects."""
        return list(dict.fromkeys(bracket.grouping for bracket in self.group_brackets))

    @property
    def text(self) -> str:
        """The first formula, which stands for all in a message."""
        return self.markers_and_causes[0].text

    @property
    def texts(self) -> list[str]:
        """All formulas as the user wrote them."""
        texts = [formula.text for formula in self.markers_and_causes]
        if self.classes is not None:
            texts.append(self.classes.text)
        return texts

    @property
    def measured(self) -> list[int]:
        """The markers that have measurements of their own, as a parameter's trajectory has not."""
        return [index for index, marker in enumerate(self.markers) if marker.is_measured]

    @property
    def rows(self) -> Outcome:
        """The left side that names the start and the stop of the rows."""
        return naming_rows(self.causes)

    @property
    def origin(self) -> float | None:
        """When risk begins, if the user has said."""
        return self.causes[0].outcome.origin

    @property
    def episode_stops(self) -> list[Expression]:
        """The rows' stop, if rows may end in events after which follow-up goes on."""
        stops = [stop for cause in self.causes for stop in cause.outcome.episode_stops]
        return stops[:1]  # all causes name the same one

    @property
    def diagram(self) -> StateDiagram:
        """The state diagram."""
        return diagram_of(self.causes)

    @property
    def causes_with_frailty(self) -> list[int]:
        """The causes that have a frailty of their own."""
        return [index for index, cause in enumerate(self.causes) if cause.frailty]

    def clock(self, cause: int) -> str:
        """The name of the time that a cause's baseline runs on."""
        return self.causes[cause].outcome.clock(self.time)

    def owned_by(self, marker: int) -> list[int]:
        """A marker, and the trajectories of its family's parameters."""
        parameters = [index for index, other in enumerate(self.markers) if other.owner == marker]
        return [marker, *parameters]

    def paths(self, formula: CauseFormula | MarkerFormula) -> list[RandomTerm]:
        """The paths that a hazard or a trajectory reads directly."""
        return paths_of(formula.reads.nodes, self.needs)

    def behind(self, marker: int) -> list[int]:
        """A trajectory, and all that it is computed from."""
        trajectories = [marker]
        for source in read_by(self.markers[marker]):
            trajectories += self.behind(source)
        return list(dict.fromkeys(trajectories))

    def seen_through(self, marker: int) -> list[int]:
        """All trajectories that a marker's measurements depend on."""
        trajectories = []
        for source in self.owned_by(marker):
            trajectories += self.behind(source)
        return list(dict.fromkeys(trajectories))

    def path_factors(self, path: RandomTerm) -> list[Expression]:
        """The expressions that a path is computed from."""
        if isinstance(path, FrailtyTerm):
            return []
        sources = [path.marker] if path.function in EFFECT_PATHS else self.behind(path.marker)
        return [factor for source in sources for factor in self.markers[source].factors_of(path.function)]

    def visit_factors(self, marker: int) -> list[Expression]:
        """The expressions that are computed at a trajectory's visits, the response aside."""
        return [*self.path_factors(MarkerTerm("value", marker)), *self.markers[marker].extras]

    @cached_property
    def factors(self) -> list[Expression]:
        """The expressions on all right-hand sides."""
        of_markers = [factor for marker in self.markers for factor in marker.factors]
        return of_markers + self.hazard_factors

    @cached_property
    def hazard_factors(self) -> list[Expression]:
        """The expressions that a hazard depends on, directly, through a marker or through the latent class."""
        return self.factors_of(self.causes) + self.class_factors

    def factors_of(self, causes: Sequence[CauseFormula]) -> list[Expression]:
        """The expressions that some of the hazards depend on, through a marker and then directly."""
        factors = []
        for cause in causes:
            for path in self.paths(cause):
                factors += self.path_factors(path)
        for cause in causes:
            factors += cause.factors
        return factors

    @property
    def fixed_factors(self) -> list[Expression]:
        """The factors of the markers' fixed terms and of the hazards' terms, with those that hold a marker term."""
        factors = []
        for marker in self.markers:
            factors += factors_in(marker.fixed)
        for cause in self.causes:
            factors += factors_in(cause.terms)
        return factors

    @property
    def expressions(self) -> list[Expression]:
        """Everything that is ever computed from the tables. Equal ones are all kept, as each has its own memory."""
        by_identity = {id(expression): expression for expression in [*self.factors, *self.outside_terms]}
        return list(by_identity.values())

    @property
    def outside_terms(self) -> list[Expression]:
        """All that is no column of a matrix: responses, the hazards' left sides, strata, offsets, trials and limits."""
        parts = [self.markers[index].response for index in self.measured]
        for cause in self.causes:
            parts += [*cause.outcome.parts, *cause.strata]
        for marker in self.markers:
            parts += marker.extras
        for cause in self.causes:
            parts += cause.offsets
        for marker in self.markers:
            parts += marker.reads.columns
        for cause in self.causes:
            parts += [*cause.reads.columns, *cause.reads.learned]
        return parts

    @property
    def constants(self) -> dict[str, Any]:
        """The values in `context` that some formula uses."""
        parts = [*self.expressions, *self.fixed_factors]
        parts += [marker.link for marker in self.markers if marker.link]
        # Some are read before any table is, as a lag in an offset and a state on a left side are.
        for reads in self.reads:
            parts += map(expressions.parse, reads.offsets)
        for cause in self.causes:
            left, _ = sides(cause.text, example="")
            parts.append(expressions.parse(left))
        used = {name for part in parts for name in part.names}
        return {name: value for name, value in self.context.items() if name in used and not callable(value)}

    @property
    def reads(self) -> list[Reads]:
        """What each trajectory, and then each hazard, takes from trajectories and curves."""
        return [formula.reads for formula in self.markers_and_causes]

    @property
    def labels(self) -> set[str]:
        """The covariates that are only ever used as labels."""
        strata = [stratum for cause in self.causes for stratum in cause.strata]
        others = [factor for factor in self.factors if not factor.is_among(strata)]
        return expressions.label_columns(others, strata)

    def as_written(self, label: str) -> str:
        """A column's label with each factor spelled as the user first spelled it."""
        spellings: dict[str, str] = {}
        for factor in [*self.factors, *self.fixed_factors]:
            if factor.written:
                spellings.setdefault(factor.text, factor.written)
        if not spellings:
            return label
        longest_first = sorted(spellings, key=len, reverse=True)
        any_factor = "|".join(map(re.escape, longest_first))
        # A factor begins the label, or follows a colon.
        return re.sub(rf"(?<![^:])(?:{any_factor})", lambda match: spellings[match[0]], label)

    def columns(self, parts: Sequence[Expression]) -> list[str]:
        """The columns that expressions read."""
        names = dict.fromkeys(name for part in parts for name in part.names)
        return [name for name in names if name not in self.context]

    @property
    def table_columns(self) -> list[str]:
        """All columns that the tables may be asked for."""
        names = [self.id, self.time, *self.columns(self.expressions), *chain(*self.groupings), self.class_column]
        return [name for name in dict.fromkeys(names) if name]

    def covariates(self, parts: Sequence[Expression]) -> list[str]:
        """The columns that expressions read, less the running time."""
        return [name for name in self.columns(parts) if name != self.time]

    def recorded(self, parts: Sequence[Expression]) -> list[str]:
        """The covariates of some expressions that the tables must have: all but the latent class."""
        return [name for name in self.covariates(parts) if name != self.class_column]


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
) -> Formulas:
    """Read and cross-check a model's formulas; `associations` are the user's own marker terms."""
    marker_texts, cause_texts = _named_texts(longitudinal, survival)
    _check_size([*marker_texts, *cause_texts], classes)
    id = id or _id_in_brackets([*marker_texts, *cause_texts])
    if not id and classes is not None and marker_texts:  # markers without random effects have no bracket to name it
        id = "id"
    needs = marker_functions(associations, context)
    curves = {name: curve for name, curve in (curves or {}).items() if name not in needs and name not in context}

    # A marker term can only be read once all trajectories are known, and a hazard's curves add to those.
    unread_causes = [
        read_cause(name, text, needs=needs, context=context, kinds=kinds, origin=origin, id=id)
        for name, text in cause_texts
    ]
    hazards = {cause.name: FixedPart(cause.terms, cause.offsets) for cause in unread_causes}
    unread_markers, parameters = read_markers(
        marker_texts, context=context, traits_of=traits_of, curves=curves, hazards=hazards, id=id
    )
    marker_names = [marker.name for marker in unread_markers]
    _check_names([*marker_names, *hazards])

    scope = Scope(
        markers=marker_names, modelled=_modelled_parameters(unread_markers), needs=needs, curves=curves, context=context
    )
    markers = [_with_reads(marker, scope, parameters.get(marker.name, {})) for marker in unread_markers]
    causes = [
        with_marker_terms(cause, causes=unread_causes, scope=scope, parameters=parameters[cause.name], time=time)
        for cause in unread_causes
    ]
    check_latent(markers)

    formulas = Formulas(
        markers=tuple(markers),
        causes=tuple(causes),
        time=time,
        context=dict(context),
        needs=needs,
        independent=independent_pairs(independent or (), marker_names),
        id=id,
    )
    if classes is not None:
        class_formula = read_classes(classes, class_covariance, time, functions={*needs, *curves})
        formulas = replace(formulas, classes=class_formula)
        _check_classes(formulas, class_formula)
    _check_together(formulas, scope)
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


def _with_reads(marker: MarkerFormula, scope: Scope, parameters: Mapping[CurveArgument, int]) -> MarkerFormula:
    """A marker's formula with its marker terms and curves read."""
    fixed, offsets, reads = FormulaReader(scope, parameters).read(marker.fixed, marker.offsets)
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


def _check_together(formulas: Formulas, scope: Scope) -> None:
    """Make the checks that need all formulas to have been read."""
    term_count = sum(len(terms) for marker in formulas.markers for terms in marker.parts)
    term_count += sum(len(cause.terms) for cause in formulas.causes)
    require_within(term_count, "terms", formulas.text)
    require_within(len(formulas.diagram.illnesses), "interval-censored causes", formulas.causes[-1].text)

    # These are read before any table is, so one that is still in an expression stands in the wrong place.
    special_functions = {*scope.needs, *scope.curves, "strata"}
    _check_random_effects(formulas, special_functions)
    for first, second in combinations(formulas.causes, 2):
        first.outcome.check_beside(second.outcome)
    formulas.diagram.check()
    for expression in formulas.expressions:
        _check_expression(expression, formulas, special_functions)

    learned = [expression for reads in formulas.reads for expression in reads.learned]
    check_places(formulas.expressions, [*formulas.fixed_factors, *learned], scope.model_functions)


def _check_random_effects(formulas: Formulas, special_functions: set[str]) -> None:
    """Refuse a marker with nothing to make a subject's visits alike, and a marker term in a bracket of groups."""
    for index in formulas.measured:
        has_effects = any(formulas.markers[source].random for source in formulas.seen_through(index))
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
    if name == "strata" and call is expression.tree:
        factors = ":".join(f"C({ast.unparse(argument)})" for argument in call.args)
        return (
            "strata() is a term of its own, and multiplies nothing. For an effect of x in each stratum, write "
            f"x + x:{factors} + strata({inside})."
        )
    return f"{name}() must be a term of `survival`, and cannot be part of this expression. Multiply with ':'."
