"""Reading the entries of `longitudinal`, and telling what each is the trajectory of.

| Left side | The trajectory of |
|---|---|
| `latent(u)` | Something that is never measured |
| `onset(y)` | A parameter of a curve in the formula of the marker or the cause y |
| `sigma(y)` | A parameter of the family of y |
| Anything else | A marker |
"""

import ast
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from ltrc_pp.errors import FormulaError, some
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.brackets import RandomTerms, split_right_side
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.functions import FUNCTIONS
from ltrc_pp.formulas.markers import MarkerFormula, Traits
from ltrc_pp.formulas.reads import CurveArgument, curve_parameters
from ltrc_pp.formulas.responses import MarkerResponse, left_side, read_response
from ltrc_pp.formulas.signatures import Signature
from ltrc_pp.formulas.terms import INTERCEPT, Term, factors_in, read_terms, without_offsets
from ltrc_pp.formulas.within import ProcessCall, without_processes

_NO_RESPONSE = expressions.part(ast.Constant(0))  # that of what is never measured

# For each marker and each cause by name: the trajectory of each estimated argument of its curves.
CurveTrajectories = dict[str, dict[CurveArgument, int]]


class FixedPart(NamedTuple):
    """The parts of a formula in which curves may stand."""

    terms: Sequence[Term]
    offsets: Sequence[Expression]


class _MarkerRightSide(NamedTuple):
    fixed: tuple[Term, ...]
    random: tuple[RandomTerms, ...]
    groups: tuple[RandomTerms, ...]
    offsets: tuple[Expression, ...]
    processes: tuple[ProcessCall, ...]
    of_parts: tuple[RandomTerms, ...]


class Vocabulary(NamedTuple):
    """The names that tell the terms of a right side apart."""

    id: str  # the column of ids
    part: str  # the column that tells a subject's parts apart; empty if they have none
    processes: Collection[str]


class _MarkerEntry(NamedTuple):
    """One entry of `longitudinal`, before it is known what it is the trajectory of."""

    key: str  # its name in a dict of formulas; empty in a list
    left: Expression
    response: MarkerResponse
    formula: MarkerFormula  # as if it were a marker's

    @property
    def function(self) -> str:
        """`sigma`, if the left side is no more than `sigma(y)`; or else empty."""
        match self.left.tree:
            case ast.Call(func=ast.Name(id=name), args=[ast.Name()], keywords=[]):
                return name
        return ""

    @property
    def target(self) -> str:
        """The `y` of such a left side."""
        return self.left.names[0]

    @property
    def name_as_parameter(self) -> str:
        """The name of the trajectory, if such a left side stands for a parameter."""
        return self.key or f"{self.target}_{self.function}"

    @property
    def is_named_as_response(self) -> bool:
        """Whether a left side such as `scale(y)`, which may be a function or a parameter, has a name of its own."""
        return self.function in FUNCTIONS and self.key not in ("", f"{self.target}_{self.function}")


def read_markers(
    named_texts: Sequence[tuple[str, str]],
    context: Collection[str],
    traits_of: Callable[[str], Traits],
    curves: Mapping[str, Signature],
    hazards: Mapping[str, FixedPart],
    vocabulary: Vocabulary,
) -> tuple[list[MarkerFormula], CurveTrajectories]:
    """Read (name, formula) pairs, in which a name may be empty, with their marker terms and curves still unread.

    The second result has the trajectory of each parameter of each formula's curves, those of `hazards` too.
    """
    entries = _read_entries(named_texts, context, vocabulary)
    reader = _MarkerReader(entries, context=context, traits_of=traits_of, curves=curves, hazards=hazards)
    markers = reader.read()
    _check_family_parameters(markers)
    fixed_parts = {marker.name: FixedPart(marker.fixed, marker.offsets) for marker in markers} | dict(hazards)
    return _with_curve_parameters(markers, fixed_parts, curves, traits_of)


def _read_entries(
    named_texts: Sequence[tuple[str, str]], context: Collection[str], vocabulary: Vocabulary
) -> list[_MarkerEntry]:
    lefts = [left_side(text) for _, text in named_texts]
    rights = [_right_side(text, context, vocabulary) for _, text in named_texts]
    responses = [read_response(left, context) for left in lefts]
    entries = []
    for (key, text), left, right, response in zip(named_texts, lefts, rights, responses):
        columns = _columns_of(response.measurement, context)
        if not key and len(columns) != 1:
            raise _needs_one_column(response.measurement)
        formula = MarkerFormula(
            name=key or columns[0],
            text=text,
            response=response.measurement,
            fixed=right.fixed,
            random=right.random,
            groups=right.groups,
            offsets=right.offsets,
            processes=right.processes,
            of_parts=right.of_parts,
        )
        entries.append(_MarkerEntry(key, left, response, formula))
    return entries


def _right_side(text: str, context: Collection[str], vocabulary: Vocabulary) -> _MarkerRightSide:
    right = split_right_side(text, vocabulary.id)
    terms = read_terms(right.fixed_text.strip().removeprefix("+") or "1")
    fixed, offsets = without_offsets(terms, context)
    fixed, processes = without_processes(fixed, vocabulary.processes)
    return _MarkerRightSide(
        fixed=fixed,
        random=tuple(bracket for bracket in right.subject_brackets if vocabulary.part not in bracket.grouping),
        groups=right.group_brackets,
        offsets=offsets,
        processes=processes,
        of_parts=tuple(bracket for bracket in right.subject_brackets if vocabulary.part in bracket.grouping),
    )


def _columns_of(response: Expression, context: Collection[str]) -> list[str]:
    return [name for name in response.names if name not in context]


def _needs_one_column(response: Expression) -> FormulaError:
    return FormulaError(
        f"The response '{response.text}' must use one column. To use several, name the marker: "
        "longitudinal={'name': formula}."
    )


@dataclass
class _MarkerReader:
    """Tells what each entry is the trajectory of, which depends on the other entries."""

    entries: Sequence[_MarkerEntry]
    context: Collection[str]
    traits_of: Callable[[str], Traits]
    curves: Mapping[str, Signature]
    hazards: Mapping[str, FixedPart]

    def __post_init__(self) -> None:
        self._curve_parameters = self._names_of_curve_parameters()

    def read(self) -> list[MarkerFormula]:
        """The formula of each entry."""
        markers = []
        for entry in self.entries:
            if self._is_latent(entry):
                markers.append(replace(entry.formula, response=_NO_RESPONSE, hidden="latent"))
            elif self._is_curve_parameter(entry):
                formula = replace(entry.formula, name=entry.name_as_parameter)
                markers.append(_as_curve_parameter(formula, holder=entry.target, parameter=entry.function))
            elif self._is_family_parameter(entry):
                markers.append(self._as_family_parameter(entry))
            else:
                markers.append(self._as_measured(entry))
        return markers

    def _names_of_curve_parameters(self) -> dict[str, list[str]]:
        """The names of the parameters of each formula's curves, by the name of its cause or its marker."""
        names = {}
        for cause, (terms, offsets) in self.hazards.items():
            names[cause] = list(curve_parameters(terms, offsets, self.curves).values())
        for entry in self.entries:
            formula = entry.formula
            if not any(factor.calls_any(self.curves) for factor in [*factors_in(formula.fixed), *formula.offsets]):
                continue
            taken = () if self._is_latent(entry) else self.traits_of(formula.name).parameters
            parameters = curve_parameters(formula.fixed, formula.offsets, self.curves, taken)
            names.setdefault(formula.name, list(parameters.values()))
        return names

    def _others_named(self, entry: _MarkerEntry) -> list[int]:
        """The other entries that have the name of the `y` in this one's `function(y)`."""
        places = [place for place, other in enumerate(self.entries) if other is not entry]
        return [place for place in places if self.entries[place].formula.name == entry.target]

    def _may_be_parameter(self, entry: _MarkerEntry) -> bool:
        return bool(entry.function) and entry.function not in self.context and not entry.is_named_as_response

    def _is_latent(self, entry: _MarkerEntry) -> bool:
        return entry.function == "latent" and "latent" not in self.context

    def _is_curve_parameter(self, entry: _MarkerEntry) -> bool:
        if not self._may_be_parameter(entry):
            return False
        has_holder = entry.target in self.hazards or bool(self._others_named(entry))
        return has_holder and entry.function in self._curve_parameters.get(entry.target, ())

    def _is_family_parameter(self, entry: _MarkerEntry) -> bool:
        """Whether a left side such as `sigma(y)` is that. One that is neither that nor a function is refused."""
        if not self._may_be_parameter(entry) or not self._others_named(entry):
            return False
        traits = self.traits_of(entry.target)
        if entry.function in FUNCTIONS:
            return entry.function in traits.parameters
        available = () if traits.ordinal else traits.parameters
        if entry.function in available:
            return True
        has = f"the parameters {some(available)}" if available else "no such parameter"
        if of_curves := self._curve_parameters.get(entry.target):
            has += f", and its curves have {some(of_curves)}"
        raise FormulaError(f"'{entry.left.text}' cannot have a formula: the family of '{entry.target}' has {has}.")

    def _as_family_parameter(self, entry: _MarkerEntry) -> MarkerFormula:
        owner = self._owner_of(entry)
        return replace(
            entry.formula,
            name=entry.name_as_parameter,
            response=self.entries[owner].response.measurement,
            owner=owner,
            parameter=entry.function,
        )

    def _owner_of(self, entry: _MarkerEntry) -> int:
        """The entry of y itself, given that of `sigma(y)`. Those of its other parameters are named y too."""
        target = entry.target
        parameters = {*self.traits_of(target).parameters, *self._curve_parameters.get(target, ())}
        for place in self._others_named(entry):
            function = self.entries[place].function
            if function not in parameters or function in FUNCTIONS:
                return place
        raise FormulaError(f"The parameters of '{target}' have formulas, but '{target}' itself has none. Add one.")

    def _as_measured(self, entry: _MarkerEntry) -> MarkerFormula:
        measurement, given, link = entry.response
        if not _columns_of(measurement, self.context):
            raise _needs_one_column(measurement)
        fixed = entry.formula.fixed
        ordinal = self.traits_of(entry.formula.name).ordinal
        if ordinal:  # thresholds take the intercept's place, so factors are always coded as contrasts
            fixed = (INTERCEPT, *(term for term in fixed if term != INTERCEPT))
        return replace(entry.formula, fixed=fixed, given=given, ordinal=ordinal, link=link)


def _as_curve_parameter(formula: MarkerFormula, holder: str, parameter: str) -> MarkerFormula:
    return replace(formula, response=_NO_RESPONSE, hidden=f"a parameter of a curve in {holder}", parameter=parameter)


def _check_family_parameters(markers: Sequence[MarkerFormula]) -> None:
    """Refuse a formula for a parameter of what is never measured, or for one that is already set."""
    already_set = {(place, name) for place, marker in enumerate(markers) for name in marker.given}
    for marker in markers:
        if marker.owner is None:
            continue
        owner = markers[marker.owner]
        if not owner.is_measured:
            raise FormulaError(f"'{marker.text}' must name a marker that is measured.")
        if (marker.owner, marker.parameter) in already_set:
            raise FormulaError(f"'{marker.parameter}' of '{owner.name}' is set twice. Keep one.")
        already_set.add((marker.owner, marker.parameter))


def _with_curve_parameters(
    written: Sequence[MarkerFormula],
    fixed_parts: Mapping[str, FixedPart],
    curves: Mapping[str, Signature],
    traits_of: Callable[[str], Traits],
) -> tuple[list[MarkerFormula], CurveTrajectories]:
    """Find the trajectory of each parameter of a curve, and add a constant one for each that has no formula."""
    markers = list(written)
    measured = [marker.name for marker in markers if marker.is_measured]
    trajectories: CurveTrajectories = {}
    for holder, (terms, offsets) in fixed_parts.items():
        taken = traits_of(holder).parameters if holder in measured else ()
        trajectories[holder] = {}
        for argument, parameter in curve_parameters(terms, offsets, curves, taken).items():
            constant = _constant_parameter(holder, parameter)
            places = [
                place
                for place, marker in enumerate(markers)
                if marker.hidden == constant.hidden and marker.parameter == parameter
            ]
            if len(places) > 1:
                raise FormulaError(f"'{parameter}' of '{holder}' is set twice. Keep one.")
            if places:
                trajectories[holder][argument] = places[0]
            else:
                trajectories[holder][argument] = len(markers)
                markers.append(constant)
    return markers, trajectories


def _constant_parameter(holder: str, parameter: str) -> MarkerFormula:
    """The formula `parameter(holder) ~ 1`, which the user has not written."""
    formula = MarkerFormula(
        name=f"{holder}_{parameter}",
        text=f"{parameter}({holder}) ~ 1",
        response=_NO_RESPONSE,
        fixed=(INTERCEPT,),
        random=(),
        groups=(),
        is_written=False,
    )
    return _as_curve_parameter(formula, holder, parameter)
