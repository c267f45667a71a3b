"""All of a model's formulas together. No data is needed, and none of the user's code is run."""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from ltrc_pp.errors import FormulaError, some
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.hazards import CauseFormula, MarkerTerm, Needs, marker_functions, read_causes, states_of
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.markers import MarkerFormula, Traits, read_markers
from ltrc_pp.formulas.outcomes import Outcome, State, check_outcomes


@dataclass(frozen=True)
class Formulas:
    """All the formulas of a model, with the name of the running time and the user's own constants and functions."""

    markers: tuple[MarkerFormula, ...]
    causes: tuple[CauseFormula, ...]
    time: str
    context: Mapping[str, Any]
    needs: Needs
    independent: tuple[tuple[str, str], ...] = ()  # pairs of markers whose random effects do not correlate

    @property
    def leaders(self) -> list[int]:
        """For each marker, the first marker that it may correlate with."""
        names = [marker.name for marker in self.markers]
        return [[(other, name) in self.independent for other in names].index(False) for name in names]

    @property
    def group(self) -> str:
        """The name of the id column."""
        return max(marker.group for marker in self.markers)

    @property
    def measured(self) -> list[int]:
        """The markers that have measurements of their own, as a parameter's trajectory has not."""
        return [index for index, marker in enumerate(self.markers) if marker.owner is None]

    @property
    def rows(self) -> Outcome:
        """The left side that names the start and the stop of the rows."""
        return min((cause.outcome for cause in self.causes), key=lambda own: own.kind == "Interval")

    @cached_property
    def states(self) -> list[State]:
        """The states that the transitions name."""
        return states_of(self.causes)

    @property
    def frail(self) -> list[int]:
        """The causes that have a frailty of their own."""
        return [index for index, cause in enumerate(self.causes) if cause.frailty]

    @property
    def is_single(self) -> bool:
        """Whether each subject has at most one event, at a known time."""
        return all(cause.outcome.kind == "Surv" for cause in self.causes)

    @property
    def has_episodes(self) -> bool:
        """Whether rows may end in events after which follow-up goes on."""
        return any(cause.outcome.kind in ("Recurrent", "Transition") for cause in self.causes)

    @property
    def illnesses(self) -> dict[int, list[int]]:
        """For each `Interval`, the causes whose hazards it changes."""
        return {
            index: [place for place, other in enumerate(self.causes) if other.illness == cause.name]
            for index, cause in enumerate(self.causes)
            if cause.outcome.kind == "Interval"
        }

    @property
    def first_state(self) -> int:
        """The first state that no transition leads to, or else the first of all; −1 if there are none."""
        targets = [cause.outcome.target for cause in self.causes if cause.outcome.sources]
        return min(range(len(self.states)), key=lambda own: self.states[own] in targets, default=-1)

    @property
    def barring(self) -> list[int]:
        """The causes that would have kept someone out of the cohort, had they come before entry."""
        return [
            index
            for index, own in enumerate(cause.outcome for cause in self.causes)
            if own.kind in ("Surv", "Interval") or self.first_state in map(self.states.index, own.sources)
        ]

    @property
    def moves(self) -> Outcome:
        """The first transition. Its column of states remembers those that the fitted subjects spent time in."""
        return next(cause.outcome for cause in self.causes if cause.outcome.sources)

    @property
    def final_states(self) -> list[int]:
        """The states in which nobody is at risk of anything."""
        living = [state for cause in self.causes for state in cause.outcome.sources]
        if living and self.moves.at_risk and not all(cause.outcome.sources for cause in self.causes):
            living += self.moves.at_risk.memory.levels or []
        return [place for place, state in enumerate(self.states) if state not in living]

    def ends(self, cause: int) -> bool:
        """Whether nothing more can happen after a cause's event."""
        own = self.causes[cause].outcome
        if own.kind == "Transition":
            return self.states.index(own.target) in self.final_states
        return own.kind == "Surv" or (own.kind == "Interval" and len(self.causes) == 1)

    def clock(self, cause: int) -> str:
        """The name of the time that a cause's baseline runs on."""
        own = self.causes[cause].outcome
        return self.time if not own.resets else "Time in the state" if own.sources else "Time since the last event"

    def owned_by(self, marker: int) -> list[int]:
        """A marker, and the trajectories of its family's parameters."""
        return [marker, *(index for index, other in enumerate(self.markers) if other.owner == marker)]

    def paths(self, cause: CauseFormula) -> list[MarkerTerm]:
        """The paths that a hazard reads."""
        return list(dict.fromkeys(path for term in cause.marker_terms.values() for path in term.paths(self.needs)))

    def path_factors(self, path: MarkerTerm) -> list[Expression]:
        """The expressions that a path is computed from."""
        return self.markers[path.marker].factors_of(path.function) if path.marker < len(self.markers) else []

    @cached_property
    def factors(self) -> list[Expression]:
        """The expressions on all right-hand sides."""
        return [factor for marker in self.markers for factor in marker.factors] + self.hazard_factors

    @cached_property
    def hazard_factors(self) -> list[Expression]:
        """The expressions that a hazard depends on, directly or through a marker."""
        return self.factors_of(self.causes)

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
        return [*(self.markers[index].response for index in self.measured), *outcomes, *extras]

    @property
    def labels(self) -> set[str]:
        """The covariates that are only ever used as labels."""
        strata = [part for cause in self.causes for part in cause.strata]
        return expressions.label_columns(
            [each for each in self.factors if not any(each is part for part in strata)], strata
        )

    def columns(self, parts: Sequence[Expression]) -> list[str]:
        """The columns that expressions read."""
        return list(dict.fromkeys(name for part in parts for name in part.names if name not in self.context))

    def covariates(self, parts: Sequence[Expression]) -> list[str]:
        """The columns that expressions read, less the running time."""
        return [name for name in self.columns(parts) if name != self.time]


def read_formulas(
    longitudinal: str | Sequence[str] | Mapping[str, str],
    survival: str | Mapping[str, str],
    time: str,
    associations: Needs,
    context: Mapping[str, Any],
    traits_of: Callable[[str], Traits],
    independent: str | Sequence[Sequence[str]] | None = (),
) -> Formulas:
    """Read and cross-check a model's formulas; `associations` are the user's own marker terms."""
    if not isinstance(survival, str | Mapping) or not survival or not longitudinal:
        raise FormulaError("Give at least one marker, and `survival` as one formula or as a dict of them by cause.")
    listed = [longitudinal] if isinstance(longitudinal, str) else longitudinal
    named = list(listed.items()) if isinstance(listed, Mapping) else [("", text) for text in listed]
    hazards = {"hazard": survival} if isinstance(survival, str) else survival
    _check_size([*named, *hazards.items()])
    markers = read_markers(named, context, traits_of)
    needs, names = marker_functions(associations, context), [marker.name for marker in markers]
    causes = read_causes(hazards, names, needs, context)
    formulas = Formulas(markers, causes, time, dict(context), needs, _independent_pairs(independent or (), names))
    parts = [*(terms for marker in markers for terms in marker.parts), *(cause.terms for cause in causes)]
    require_within(sum(map(len, parts)), "terms", markers[0].text)
    require_within(len(formulas.illnesses), "interval-censored causes", causes[-1].text)
    _check_together(formulas, set(needs))
    return formulas


def _independent_pairs(given: str | Sequence[Sequence[str]], names: list[str]) -> tuple[tuple[str, str], ...]:
    every = list(combinations(names, 2))
    pairs = every if given == "all" else [tuple(pair) for pair in given]
    if wrong := [pair for pair in pairs if pair not in every and pair[::-1] not in every]:
        raise FormulaError(f"`independent` takes 'all', or pairs of markers among {some(names)}; {wrong[0]} is none.")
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


def _check_together(formulas: Formulas, functions: set[str]) -> None:
    names = [marker.name for marker in formulas.markers] + [cause.name for cause in formulas.causes]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise FormulaError(f"Two parts of the model are named '{repeated[0]}'. Name them with the keys of a dict.")
    groups = {each.group for each in (*formulas.markers, *(cause.frailty for cause in formulas.causes)) if each}
    if len(groups - {""}) > 1:
        raise FormulaError("All random effects must be grouped by the same column, the subject's id.")
    check_outcomes([cause.outcome for cause in formulas.causes])
    for expression in formulas.expressions:
        if any(ast.unparse(call.func) in functions | {"strata"} for call in expression.calls):
            raise FormulaError(
                f"'{expression.text}': a marker term or strata() must be a term of `survival`, not part of an "
                "expression. Multiply with ':', or define a function of the marker with `associations`."
            )
        own = {name for name, value in formulas.context.items() if callable(value)}
        if "offset" not in own and any(ast.unparse(call.func) == "offset" for call in expression.calls):
            raise FormulaError(
                f"'{expression.text}': offset() must be added to the fixed terms, as a term of its own. Do any "
                "arithmetic inside it."
            )
        expressions.check_calls(expression, functions | own | {"strata"}, formulas.context)
        for name in set(expression.names) & (set(formulas.context) - own):
            require_within(np.size(np.array(formulas.context[name], dtype=object)), "values in a constant", name)
