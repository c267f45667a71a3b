"""All of a model's formulas together. No data is needed, and none of the user's code is run."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, combinations
from typing import Any

import numpy as np

from ltrc_pp.errors import FormulaError, some
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.brackets import Grouping, RandomTerms, grouping_columns
from ltrc_pp.formulas.classes import ClassFormula, read_classes
from ltrc_pp.formulas.dependence import check_latent, read_by
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.hazards import CauseFormula, diagram_of, marker_functions, naming_rows, read_causes, with_reads
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.markers import CurveContext, MarkerFormula, Traits, read_markers
from ltrc_pp.formulas.nodes import OWN_PATHS, CurveCall, MarkerTerm, Needs, RandomTerm, paths_of, walk
from ltrc_pp.formulas.outcomes import Outcome
from ltrc_pp.formulas.reads import FormulaReader, Reads, Scope, Signature
from ltrc_pp.formulas.smooths import check_places
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.formulas.terms import sides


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
        paths = [path for cause in self.causes for path in self.paths(cause) if isinstance(path, MarkerTerm)]
        factors = [factor for path in paths for factor in self.path_factors(path)]
        return self.class_column in self.columns(factors) or (bool(paths) and self._spread_differs_by_class)

    @property
    def class_shapes_hazards(self) -> bool:
        """Whether some hazard differs between them in any other way."""
        factors = [factor for cause in self.causes for factor in cause.factors]
        return self.class_column in self.columns(factors) or (bool(self.frail) and self._spread_differs_by_class)

    @property
    def _spread_differs_by_class(self) -> bool:
        return self.classes is not None and self.classes.covariance != "common"

    @property
    def leaders(self) -> list[int]:
        """For each marker, the first marker that it may correlate with."""
        names = [marker.name for marker in self.markers]
        return [[(other, name) in self.independent for other in names].index(False) for name in names]

    @property
    def group_brackets(self) -> list[RandomTerms]:
        """All brackets of effects that groups share."""
        return list(chain(*(own.groups for own in self.markers), *(own.groups for own in self.causes)))

    @property
    def groupings(self) -> list[Grouping]:
        """The ways in which subjects are grouped to share effects."""
        return list(dict.fromkeys(bracket.grouping for bracket in self.group_brackets))

    @property
    def text(self) -> str:
        """The first formula, which stands for all in a message."""
        return (self.markers or self.causes)[0].text

    @property
    def texts(self) -> list[str]:
        """All formulas as the user wrote them."""
        return [formula.text for formula in (*self.markers, *self.causes, self.classes) if formula is not None]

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
        return [stop for cause in self.causes for stop in cause.outcome.episode_stops][:1]

    @property
    def diagram(self) -> StateDiagram:
        """The state diagram."""
        return diagram_of(self.causes)

    @property
    def frail(self) -> list[int]:
        """The causes that have a frailty of their own."""
        return [index for index, cause in enumerate(self.causes) if cause.frailty]

    def clock(self, cause: int) -> str:
        """The name of the time that a cause's baseline runs on."""
        return self.causes[cause].outcome.clock(self.time)

    def owned_by(self, marker: int) -> list[int]:
        """A marker, and the trajectories of its family's parameters."""
        return [marker, *(index for index, other in enumerate(self.markers) if other.owner == marker)]

    def paths(self, formula: CauseFormula | MarkerFormula) -> list[RandomTerm]:
        """The paths that a hazard or a trajectory reads itself."""
        return paths_of(formula.reads.nodes, self.needs)

    def behind(self, marker: int) -> list[int]:
        """A trajectory, and all that it is computed from."""
        return list(
            dict.fromkeys([marker, *(each for own in read_by(self.markers[marker]) for each in self.behind(own))])
        )

    def seen_through(self, marker: int) -> list[int]:
        """All trajectories that a marker's measurements depend on."""
        return list(dict.fromkeys(each for own in self.owned_by(marker) for each in self.behind(own)))

    def path_factors(self, path: RandomTerm) -> list[Expression]:
        """The expressions that a path is computed from."""
        sources = path.pick([self.behind(index) for index in range(len(self.markers))], dict.fromkeys(self.frail, ()))
        sources = sources[:1] if path.function in OWN_PATHS else sources
        return [factor for index in sources for factor in self.markers[index].factors_of(path.function)]

    def visit_factors(self, marker: int) -> list[Expression]:
        """The expressions that are computed at a trajectory's visits, the response aside."""
        return [*self.path_factors(MarkerTerm("value", marker)), *self.markers[marker].extras]

    @cached_property
    def factors(self) -> list[Expression]:
        """The expressions on all right-hand sides."""
        return [factor for marker in self.markers for factor in marker.factors] + self.hazard_factors

    @cached_property
    def hazard_factors(self) -> list[Expression]:
        """The expressions that a hazard depends on, directly, through a marker or through the latent class."""
        return self.factors_of(self.causes) + self.class_factors

    def factors_of(self, causes: Sequence[CauseFormula]) -> list[Expression]:
        """The same for some of the hazards."""
        through = [factor for cause in causes for path in self.paths(cause) for factor in self.path_factors(path)]
        return through + [factor for cause in causes for factor in cause.factors]

    @property
    def expressions(self) -> list[Expression]:
        """Everything that is ever computed from the tables."""
        return list({id(each): each for each in [*self.factors, *self.outside_terms]}.values())

    @property
    def outside_terms(self) -> list[Expression]:
        """All that is no column of a matrix: responses, the hazards' left sides, strata, offsets, trials and limits."""
        outcomes = [part for cause in self.causes for part in (*cause.outcome.parts, *cause.strata)]
        extras = [part for marker in self.markers for part in marker.extras]
        extras += [part for cause in self.causes for part in cause.offsets]
        extras += [part for marker in self.markers for part in marker.reads.columns]
        extras += [part for cause in self.causes for part in (*cause.reads.columns, *cause.reads.learned)]
        return [*(self.markers[index].response for index in self.measured), *outcomes, *extras]

    @property
    def constants(self) -> dict[str, Any]:
        """The values in `context` that some formula uses."""
        terms = chain(*(marker.fixed for marker in self.markers), *(cause.terms for cause in self.causes))
        texts = [text for own in self.reads for text in own.offsets] + [sides(own.text, "")[0] for own in self.causes]
        links = [marker.link for marker in self.markers if marker.link]
        parts = [*self.expressions, *chain(*terms), *links, *map(expressions.parse, texts)]
        used = {name for each in parts for name in each.names}
        return {name: value for name, value in self.context.items() if name in used and not callable(value)}

    @property
    def reads(self) -> list[Reads]:
        """What each trajectory, and then each hazard, takes from trajectories and curves."""
        return [*(marker.reads for marker in self.markers), *(cause.reads for cause in self.causes)]

    @property
    def labels(self) -> set[str]:
        """The covariates that are only ever used as labels."""
        strata = [part for cause in self.causes for part in cause.strata]
        return expressions.label_columns(
            [each for each in self.factors if not any(each is part for part in strata)], strata
        )

    def as_written(self, label: str) -> str:
        """A column's label with each factor spelled as the user spelled it."""
        terms = chain(*(marker.fixed for marker in self.markers), *(cause.terms for cause in self.causes))
        factors = [*self.factors, *chain(*terms)]
        spellings = {each.text: each.written for each in reversed(factors) if each.written}
        pattern = "|".join(map(re.escape, sorted(spellings, key=len, reverse=True)))
        return re.sub(rf"(?<![^:])(?:{pattern})", lambda match: spellings[match[0]], label) if spellings else label

    def columns(self, parts: Sequence[Expression]) -> list[str]:
        """The columns that expressions read."""
        return list(dict.fromkeys(name for part in parts for name in part.names if name not in self.context))

    @property
    def table_columns(self) -> list[str]:
        """All columns that the tables may be asked for."""
        names = [self.id, self.time, *self.columns(self.expressions), *chain(*self.groupings), self.class_column]
        return list(dict.fromkeys(filter(None, names)))

    def covariates(self, parts: Sequence[Expression]) -> list[str]:
        """The columns that expressions read, less the running time."""
        return [name for name in self.columns(parts) if name != self.time]

    def recorded(self, parts: Sequence[Expression]) -> list[str]:
        """Those of them that the tables must have, as they need not have the latent class."""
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
    if not isinstance(survival, str | Mapping) or not survival or not (longitudinal or longitudinal is None):
        raise FormulaError(
            "Give at least one marker, or None for a model of events alone, and `survival` as one formula or as a dict "
            "of them by cause."
        )
    listed = [longitudinal] if isinstance(longitudinal, str) else longitudinal or []
    named = list(listed.items()) if isinstance(listed, Mapping) else [("", text) for text in listed]
    hazards = {"hazard": survival} if isinstance(survival, str) else survival
    _check_size([*named, *hazards.items(), *([("", classes)] if isinstance(classes, str) else [])])
    id = id or next(iter(grouping_columns(text for _, text in [*named, *hazards.items()])), "")
    if not id and classes is not None and named:  # markers without random effects have no bracket to name the ids
        id = "id"
    needs = marker_functions(associations, context)
    curves = {name: own for name, own in (curves or {}).items() if name not in needs and name not in context}
    unread = read_causes(hazards, needs, context, kinds, origin, id)
    of_hazards = {cause.name: CurveContext(cause.terms, cause.offsets) for cause in unread}
    listed_markers, parameters = read_markers(named, context, traits_of, curves, of_hazards, id)
    names = [marker.name for marker in listed_markers]
    _check_names([*names, *hazards])
    modelled = {
        index: {own.parameter: place for place, own in enumerate(listed_markers) if own.owner == index}
        for index, marker in enumerate(listed_markers)
        if marker.is_measured
    }
    scope = Scope(names, modelled, needs, curves, context)
    markers = tuple(
        _with_reads(marker, FormulaReader(scope, parameters.get(marker.name, {}))) for marker in listed_markers
    )
    causes = with_reads(unread, scope, parameters, time)
    check_latent(markers)
    formulas = Formulas(markers, causes, time, dict(context), needs, _independent_pairs(independent or (), names), id)
    if classes is not None:
        latent = read_classes(classes, class_covariance, time, {*needs, *curves})
        _check_classes(formulas := replace(formulas, classes=latent), latent)
    parts = [*(terms for marker in markers for terms in marker.parts), *(cause.terms for cause in causes)]
    require_within(sum(map(len, parts)), "terms", formulas.text)
    require_within(len(formulas.diagram.illnesses), "interval-censored causes", causes[-1].text)
    _check_together(formulas, {*needs, *curves})
    fixed = chain(*(marker.fixed for marker in markers), *(cause.terms for cause in causes))
    check_places(formulas.expressions, [*chain(*fixed), *chain(*(own.learned for own in formulas.reads))], scope.own)
    return formulas


def check_number_of_curves(formulas: Formulas) -> None:
    """Refuse more curves than a fit can find starts for. A saved fit needs no starts, so it may have more."""
    parts: list[MarkerFormula | CauseFormula] = [*formulas.markers, *formulas.causes]
    for formula in parts:
        nodes = [part for node in formula.reads.nodes for part in walk(node)]
        curves = [node for node in nodes if isinstance(node, CurveCall)]
        require_within(len(curves), "curves in one formula", formula.text)


def _with_reads(marker: MarkerFormula, reader: FormulaReader) -> MarkerFormula:
    fixed, offsets, reads = reader.read(marker.fixed, marker.offsets)
    return replace(marker, fixed=fixed, offsets=offsets, reads=reads)


def _independent_pairs(given: str | Sequence[Sequence[str]], names: list[str]) -> tuple[tuple[str, str], ...]:
    every = list(combinations(names, 2))
    pairs = every if given == "all" else [tuple(pair) for pair in given]
    if wrong := [pair for pair in pairs if pair not in every and pair[::-1] not in every]:
        raise FormulaError(f"`independent` takes 'all', or pairs of markers among {some(names)}; {wrong[0]} is none.")
    if not pairs:
        return ()
    apart = np.array([[(one, other) in pairs or (other, one) in pairs for other in names] for one in names])
    for one, other in np.argwhere(apart & (~apart @ ~apart)):
        between = names[np.argmax(~apart[one] & ~apart[other])]
        raise FormulaError(
            f"`independent` must split the markers into groups, but '{names[one]}' and '{names[other]}' would both "
            f"correlate with '{between}'. Make it independent of one of them too."
        )
    return tuple((names[one], names[other]) for one, other in np.argwhere(np.triu(apart)))


def _check_size(parts: list[tuple[Any, Any]]) -> None:
    if not all(isinstance(each, str) for part in parts for each in part):
        raise FormulaError("Each formula, and each name of a marker or a cause, must be text.")
    require_within(len(parts), "markers and causes", parts[0][1])
    require_within(
        sum(len(name) + len(text) for name, text in parts), "characters", max((text for _, text in parts), key=len)
    )


def _check_names(names: list[str]) -> None:
    if repeated := [name for name in names if names.count(name) > 1]:
        raise FormulaError(f"Two parts of the model are named '{repeated[0]}'. Name them with the keys of a dict.")


def _check_classes(formulas: Formulas, classes: ClassFormula) -> None:
    """Refuse a latent class that stands where only something observed can, or that nothing depends on."""
    name, parts = classes.name, [each.name for each in formulas.markers] + [each.name for each in formulas.causes]
    classes.check_name([*parts, formulas.time, formulas.id, *formulas.context])
    observed = [each.response for each in formulas.markers if each.is_measured]
    observed += [part for each in formulas.markers for part in each.given.values()]
    observed += [part for cause in formulas.causes for part in cause.outcome.parts]
    if name in formulas.columns(observed) or any(name in each for each in formulas.groupings):
        raise FormulaError(f"'{name}' is latent, so it cannot stand on a left side, or group random effects.")
    if name not in formulas.columns(formulas.factors) and classes.covariance == "common":
        raise FormulaError(
            f"No formula uses '{name}', so the classes would all be alike. Write it as a factor, as in "
            f"'{formulas.time} * {name}' or '+ {name}'."
        )


def _check_together(formulas: Formulas, functions: set[str]) -> None:
    for index in formulas.measured:
        # Without classes, nothing else would allow for a subject's visits being alike.
        if not formulas.classes and not any(formulas.markers[each].random for each in formulas.seen_through(index)):
            raise FormulaError(
                f"'{formulas.markers[index].text}' needs random effects grouped by one column, the subjects' ids, as "
                f"in '+ (1 + time | {formulas.id or 'id'})'. Only a model with `classes` may go without."
            )
    for bracket in formulas.group_brackets:
        for factor in bracket.factors:
            if any(ast.unparse(call.func) in {*functions, "strata"} for call in factor.calls):
                raise FormulaError(f"'{factor.text}' cannot vary between groups. Only terms of the tables can.")
    for first, second in combinations(formulas.causes, 2):
        first.outcome.check_beside(second.outcome)
    formulas.diagram.check()
    for expression in formulas.expressions:
        for call in (call for call in expression.calls if ast.unparse(call.func) in functions | {"strata"}):
            raise FormulaError(f"'{expression.text}': {_misplaced(formulas, expression, call)}")
        own = {name for name, value in formulas.context.items() if callable(value)}
        if "offset" not in own and any(ast.unparse(call.func) == "offset" for call in expression.calls):
            raise FormulaError(
                f"'{expression.text}': offset() must be added to the fixed terms, as a term of its own. Do any "
                "arithmetic inside it."
            )
        expressions.check_calls(expression, functions | own | {"strata"}, formulas.context)
        for name in set(expression.names) & (set(formulas.context) - own):
            require_within(np.size(np.array(formulas.context[name], dtype=object)), "values in a constant", name)


def _misplaced(formulas: Formulas, expression: Expression, call: ast.Call) -> str:
    """Why a marker term or strata() cannot stand where it does, and what to write instead."""
    name, inside = ast.unparse(call.func), ", ".join(map(ast.unparse, call.args))
    if not any(expression is each for cause in formulas.causes for each in (*cause.factors, *cause.outcome.parts)):
        advice = {
            "after": "The time of such an illness is not known. If a column holds when it was found, the trajectory "
            f"can change there, with a term such as I({formulas.time} > found).",
            "strata": f"For a level of its own in each group, write C({inside}).",
        }
        if name in advice:
            return f"{name}() belongs in `survival`, not in a marker's formula. {advice[name]}"
        return f"{name}() can stand among a marker's fixed terms, but not in its response or its random effects."
    if name == "strata" and call is expression.tree:
        factors = ":".join(f"C({ast.unparse(each)})" for each in call.args)
        return (
            "strata() is a term of its own, and multiplies nothing. For an effect of x in each stratum, write "
            f"x + x:{factors} + strata({inside})."
        )
    return f"{name}() must be a term of `survival`, and cannot be part of this expression. Multiply with ':'."
