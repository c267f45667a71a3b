"""The left side of a marker's formula: its response, and any `p()`, `censored()`, `given()` or `monotone()`."""

import ast
import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import Expression, callee, spelled
from ltrc_pp.formulas.terms import sides


class MarkerResponse(NamedTuple):
    """What a left side says of the measurements."""

    measurement: Expression
    given: Mapping[str, Expression]  # what the family reads besides, such as trials and limits
    link: Expression | None = None  # the knots of monotone(), as the formula gives them


class _ResponseWrapper(NamedTuple):
    """A call that may stand around a response, to name further columns."""

    arguments: tuple[str, ...]  # those after the response; if there are none, it takes any by name
    usage: str  # how it is written, for messages


_WRAPPERS = {
    "p": _ResponseWrapper(("trials",), "p(successes, trials)"),
    "censored": _ResponseWrapper(("lower", "upper"), "censored(y, lower=…, upper=…), with one limit or both"),
    "given": _ResponseWrapper((), "given(y, argument=column)"),
}


def left_side(text: str) -> Expression:
    """The expression before a marker's tilde. Braces around the whole of it stand for `I()`."""
    left, _ = sides(text, example="y ~ time + (1 + time | id)")
    return expressions.parse(re.sub(r"^\s*\{(.*)\}\s*$", r"I(\1)", left))


def read_response(left: Expression, context: Collection[str]) -> MarkerResponse:
    """Take any wrappers off a left side. A function in `context` comes before a wrapper of the same name."""
    call = left.tree
    name = callee(call)
    if isinstance(call, ast.Call) and name not in context:
        if name == "cbind":
            raise FormulaError(
                f"'{left.text}' is R's. For successes out of trials, write {_as_proportion(call)} with "
                "family='binomial'. For several markers, give a list of formulas."
            )
        if name == "monotone":
            return _with_link(left, call, context)
        if name in _WRAPPERS:
            return _with_given(left, call, context)
    return MarkerResponse(left, given={})


def _with_link(left: Expression, call: ast.Call, context: Collection[str]) -> MarkerResponse:
    """Read `monotone(y)` or `monotone(y, knots=…)`."""
    misused = FormulaError(f"'{left.text}' must have the form monotone(y) or monotone(y, knots=…).")
    if not call.args:
        raise misused
    inner = read_response(expressions.part(call.args[0]), context)
    settings = expressions.settings_of(call)
    has_other_keyword = any(keyword.arg != "knots" for keyword in call.keywords)
    if inner.link is not None or len(settings) > 1 or has_other_keyword:
        raise misused
    knots = settings[0] if settings else ast.Constant(None)
    return inner._replace(link=expressions.part(knots))


def _with_given(left: Expression, call: ast.Call, context: Collection[str]) -> MarkerResponse:
    """Read `p()`, `censored()` or `given()`. Each must name some column, and none may be named twice."""
    name = callee(call)
    known, usage = _WRAPPERS[name]
    misused = FormulaError(f"'{left.text}' must have the form {usage}.")
    if not call.args:
        raise misused
    inner = read_response(expressions.part(call.args[0]), context)
    by_position = list(zip(known, call.args[1:]))
    by_name = [(keyword.arg or "", keyword.value) for keyword in call.keywords]
    arguments = by_position + by_name
    if not arguments or len(call.args) > 1 + len(known):
        raise misused

    given = dict(inner.given)
    named = set(given)
    for key, node in arguments:
        if not key or key in named or (known and key not in known):
            raise misused
        named.add(key)
        is_open_side = name == "censored" and isinstance(node, ast.Constant) and node.value is None
        if not is_open_side:
            given[key] = expressions.part(node)
    return inner._replace(given=given)


def _as_proportion(cbind: ast.Call) -> str:
    """R's cbind(successes, failures) as p(successes, trials)."""
    match cbind.args:
        case [successes, ast.BinOp(left=trials, op=ast.Sub(), right=taken)] if ast.dump(taken) == ast.dump(successes):
            return f"p({spelled(successes)}, {spelled(trials)})"
        case [successes, failures]:
            trials = ast.BinOp(successes, ast.Add(), failures)
            return f"p({spelled(successes)}, {spelled(trials)})"
    return "p(successes, trials)"
