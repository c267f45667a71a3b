"""Reading what makes a subject's measurements alike besides z'b: serial processes, parts and correlated errors."""

import ast
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import Expression, called, callee
from ltrc_pp.formulas.terms import Term, lone_call

ACROSS = ("mean", "sum", "max", "min")  # the ways in which a hazard may read a subject's parts

HasSlope = Mapping[str, bool]  # for each kind of process by name, whether its paths are smooth


class ProcessCall(NamedTuple):
    """A serial process in a formula, such as `brownian(years)`."""

    name: str
    clock: Expression  # what it is a function of

    @property
    def text(self) -> str:
        """As a formula writes it."""
        return f"{self.name}({self.clock.text})"


def without_processes(
    terms: Sequence[Term], names: Collection[str]
) -> tuple[tuple[Term, ...], tuple[ProcessCall, ...]]:
    """The terms that are no serial process, and the others."""
    kept = []
    calls: dict[str, ProcessCall] = {}
    for term in terms:
        call = lone_call(term)
        if call is None or callee(call) not in names:
            kept.append(term)
            continue
        name = called(call)
        if len(call.args) != 1 or call.keywords:
            raise FormulaError(
                f"'{term[0].text}' must hold the time and nothing else, as in {name}(time). Its parameters are "
                "estimated."
            )
        if name in calls:
            raise FormulaError(f"'{term[0].text}' is a second {name}() in one formula. Keep one.")
        calls[name] = ProcessCall(name, expressions.part(call.args[0]))
    return tuple(kept), tuple(calls.values())


def read_across(call: ast.Call, text: str) -> str:
    """How a marker term reads a subject's parts; empty if it does not say."""
    for keyword in call.keywords:
        if keyword.arg == "across":
            way = getattr(keyword.value, "value", getattr(keyword.value, "id", None))
            if way not in ACROSS:
                raise FormulaError(f"In '{text}', `across` must be 'mean', 'sum', 'max' or 'min'.")
            return str(way)
    return ""


def correlated_pairs(given: object, markers: Mapping[str, int]) -> tuple[tuple[int, int], ...]:
    """The pairs of markers whose errors may correlate, from sets of two or more of the measured `markers`."""
    if isinstance(given, str) or not isinstance(given, Sequence) or not all(map(_is_set_of_names, given)):
        raise FormulaError(
            "`correlated_errors` is a list of pairs, or of larger sets, of different markers, such as [('sbp', 'dbp')]."
        )
    pairs: dict[frozenset[str], tuple[int, int]] = {}
    for names in given:
        for name in names:
            if name not in markers:
                raise FormulaError(
                    f"`correlated_errors` names '{name}', which is no measured marker. {closest(name, list(markers))}"
                )
        for first, second in combinations(names, 2):
            pairs.setdefault(frozenset((first, second)), (markers[first], markers[second]))
    return tuple(pairs.values())


def _is_set_of_names(names: object) -> bool:
    if not isinstance(names, tuple | list) or not all(isinstance(name, str) for name in names):
        return False
    return len(set(names)) == len(names) > 1
