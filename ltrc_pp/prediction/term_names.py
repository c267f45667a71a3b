"""The names by which a profile sets a marker term: `value(bili)`, `measured(bili)`, or the marker's name alone."""

import ast
from collections.abc import Iterable
from typing import NamedTuple

from ltrc_pp.arrays import Array
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.nodes import MarkerTerm, Mean
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.units import Units


class Measured(NamedTuple):
    """A marker term that a profile gives in the units of the marker's column."""

    key: str  # the profile's column, such as "measured(bili)"
    node: MarkerTerm | Mean

    def values(self, fitted: FittedModel, theta: Array, given: Array) -> Array:
        """The term on the model's scale."""
        units = Units(fitted, self.node.marker)
        if isinstance(self.node, MarkerTerm) and self.node.across == "sum" and not units.is_identity:
            raise DataError(
                f"'{self.key}' has no one meaning, since the hazard adds up the parts on the model's scale. Give that "
                f"sum as '{self.key.replace('measured', 'value', 1)}'."
            )
        if isinstance(self.node, Mean):
            return units.responses(given)
        return units.to_model(theta, given)

    def reads_parameters(self, fitted: FittedModel) -> bool:
        """Whether the term on the model's scale depends on θ."""
        return not isinstance(self.node, Mean) and Units(fitted, self.node.marker).reads_parameters


def measured_terms(formulas: Formulas, keys: Iterable[str]) -> dict[str, Measured]:
    """The terms that some keys of a profile set as `measured(…)`, by their text."""
    terms: dict[str, Measured] = {}
    for key in keys:
        if not _bare(key).startswith("measured(") or _bare(key) in spellings_of(formulas):
            continue
        levels = _levels_set_by(formulas, key)
        set_twice = set(levels) & set(terms)
        if set_twice:
            raise DataError(f"'{key}' and '{terms[set_twice.pop()].key}' set the same term. Keep one.")
        terms |= {text: Measured(key, node) for text, node in levels.items()}
    return terms


def spellings_of(formulas: Formulas) -> dict[str, str]:
    """The terms that a profile can set, by their text without spaces and quotes."""
    return {_bare(text): text for cause in formulas.causes for text in cause.settable}


def term_named(fitted: FittedModel, key: str, argument: str) -> str:
    """The text of the term that a key stands for, or else the key. A marker's name must have one meaning."""
    formulas = fitted.design.formulas
    spellings = spellings_of(formulas)
    text = spellings.get(_bare(f"value({key})")) or spellings.get(_bare(f"value(`{key}`)"))
    if text is None:
        return spellings.get(_bare(key), key)
    index = fitted.marker_index(key)
    marker = formulas.markers[index]
    if marker.hidden or (marker.is_measured and Units(fitted, index).is_identity):
        return text
    if not marker.is_measured:
        raise DataError(f"`{argument}` has '{key}', which is modelled on the log or logit scale. Write '{text}'.")
    raise DataError(
        f"`{argument}` has '{key}', which may mean two things, since the trajectory of '{marker.text}' is not in the "
        f"units of the data. Write '{text.replace('value', 'measured', 1)}' for those units, or '{text}' for the "
        "model's scale."
    )


def _levels_set_by(formulas: Formulas, key: str) -> dict[str, MarkerTerm | Mean]:
    """The terms that one `measured(…)` sets: its marker's value or mean, with the same lag or other options."""
    terms = _terms_of(formulas, _measured_marker(formulas, key))
    levels = {}
    for text, node in terms.items():
        is_level = isinstance(node, Mean) or node.function == "value"
        if is_level and _options(text) == _options(key):
            levels[text] = node
    if not levels:
        read = some(map(repr, terms)) or "nothing"
        raise DataError(
            f"'{key}' is a level of the marker, but of that marker the hazards read {read}. Give such terms "
            "themselves, on the model's scale."
        )
    return levels


def _measured_marker(formulas: Formulas, key: str) -> int:
    """The marker that a `measured(…)` names, by its name or else by its column."""
    call = expressions.parse(key).tree
    name = ""
    if isinstance(call, ast.Call) and len(call.args) == 1 and isinstance(call.args[0], ast.Name):
        name = call.args[0].id
    markers = {index: formulas.markers[index] for index in formulas.measured}
    named = [index for index, marker in markers.items() if marker.name == name]
    if not named:
        named = [index for index, marker in markers.items() if formulas.columns([marker.response]) == [name]]
    if len(named) != 1:
        names = some(repr(marker.name) for marker in markers.values()) or "none"
        raise DataError(f"'{key}' must name one marker that is measured. The model has {names}.")
    return named[0]


def _terms_of(formulas: Formulas, marker: int) -> dict[str, MarkerTerm | Mean]:
    """The terms of one marker that any hazard reads, by their text."""
    terms: dict[str, MarkerTerm | Mean] = {}
    for cause in formulas.causes:
        for text, node in cause.reads.terms.items():
            if isinstance(node, MarkerTerm | Mean) and node.marker == marker:
                terms[text] = node
    return terms


def _options(text: str) -> list[str]:
    """What a term's call says besides its marker, such as a lag, in any order."""
    call = expressions.parse(text).tree
    while isinstance(call, ast.Call) and expressions.called(call) == "I":
        call = call.args[0]
    return sorted(_bare(ast.unparse(keyword)) for keyword in getattr(call, "keywords", ()))


def _bare(text: str) -> str:
    """A text without its spaces and quotes."""
    return text.replace(" ", "").replace("'", "").replace('"', "")
