"""How `s()` is written, where it may stand in a formula, and what its interactions bring with them.

The `overriding` names are those of the marker terms, the curves and the user's functions, which come before `s()`.
"""

import ast
from collections.abc import Callable, Collection, Iterable, Sequence

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.bases import DEFAULT_KNOTS, FEWEST_KNOTS
from ltrc_pp.formulas.expressions import Expression, callee, keywords_of, spelled
from ltrc_pp.formulas.terms import Term, label_of

_TENSOR_PRODUCTS = ("te", "ti", "t2")  # of mgcv
_ADVISED_DF = 4  # where the user's own is no whole number


def is_smooth(tree: ast.AST, overriding: Collection[str]) -> bool:
    """Whether a node is a call of the built-in `s()`."""
    return callee(tree) == "s" and "s" not in overriding


def with_margins(
    terms: Sequence[Term], overriding: Collection[str], is_absorbed: Callable[[Term], bool]
) -> tuple[Term, ...]:
    """The terms, and whatever a smooth multiplies as a term too, unless a baseline absorbs that.

    A smooth has a mean of zero, so `value(y):s(time)` alone would be an association whose mean is zero.
    """
    present = {frozenset(term) for term in terms}
    margins = []
    for term in terms:
        margin = tuple(factor for factor in term if not is_smooth(factor.tree, overriding))
        if len(term) - len(margin) > 1:
            raise FormulaError(
                f"'{label_of(term)}' multiplies two smooths. Keep one, and write the other as ns(x, df=3)."
            )
        if margin and frozenset(margin) not in present and not is_absorbed(margin):
            present.add(frozenset(margin))
            margins.append(margin)
    if not margins:
        return tuple(terms)
    return tuple(sorted([*terms, *margins], key=len))


def check_places(parts: Iterable[Expression], allowed: Sequence[Expression], overriding: Collection[str]) -> None:
    """Refuse a smooth that is not the whole of an `allowed` factor, as nothing would penalize it."""
    for part in parts:
        smooths = [call for call in part.calls if is_smooth(call, overriding)]
        for smooth in smooths:
            if smooth is not part.tree or not part.is_among(allowed):
                raise FormulaError(
                    f"'{part.text}': s() must be a fixed term, or a factor of one. Elsewhere write ns(x, df=3)."
                )


def check_spellings(parts: Iterable[Expression], overriding: Collection[str]) -> None:
    """Refuse the smooths of R's mgcv and gam that `s(x, k=)` does not cover, with what to write instead."""
    for part in parts:
        for call in part.calls:
            name = callee(call)
            if name not in ("s", *_TENSOR_PRODUCTS) or name in overriding:
                continue
            if advice := _advice(name, call):
                raise FormulaError(f"'{part.text}': {advice}")


def _advice(name: str, call: ast.Call) -> str:
    """What stands for a call here; empty if it is right as it is."""
    settings = keywords_of(call)
    variables = [_as_factor(argument) for argument in call.args if not isinstance(argument, ast.Constant)]
    if not variables:
        return "a smooth takes its variable first, without a name, as in s(x)."
    basis = getattr(settings.get("bs"), "value", None)
    by = f":{_as_factor(settings['by'])}" if "by" in settings else ""
    if basis == "re":
        return _random_effect(variables, by)

    first = spelled(call.args[0])
    knots = _whole_number(settings.get("k"))
    smooth = f"s({first}, k={knots})" if knots and knots >= FEWEST_KNOTS else f"s({first})"
    if basis in ("fs", "sz"):
        return f"for a smooth in each level, write {smooth}:{_as_labels(variables[-1])}."
    if len(variables) > 1:
        return _surface(name, variables, by)
    if "df" in settings or len(call.args) > 1:
        df = _whole_number(settings.get("df", call.args[-1])) or _ADVISED_DF
        return f"s() estimates its degrees of freedom. To fix them, write ns({first}, df={df}){by}."
    if basis in ("cc", "cp"):
        return f"for a cyclic spline, which has no penalty, write cc({first}, df=4, constraints='center'){by}."
    if "fx" in settings and ast.unparse(settings["fx"]) not in ("FALSE", "F", "False"):
        df = max((knots or DEFAULT_KNOTS) - 1, 1)
        return f"for a spline without a penalty, write ns({first}, df={df}){by}."
    if by:
        if_numbers = "" if by.startswith(":C(") else f" If its numbers stand for groups, put {by[1:]} inside C()."
        return f"in place of `by`, write {smooth}{by}.{if_numbers}"
    has_other_settings = any(setting != "k" for setting in settings)
    has_mgcv_default = "k" in settings and ast.unparse(settings["k"]) == "-1"
    if name != "s" or has_other_settings or has_mgcv_default:
        return f"a smooth is a natural cubic spline with an estimated weight, and takes only `k`. Write {smooth}."
    return ""


def _surface(name: str, variables: Sequence[str], by: str) -> str:
    """The advice for a smooth of several variables. mgcv's `ti` is their interaction alone."""
    operator = ":" if name == "ti" else " * "
    product = operator.join(f"ns({variable}, df=3)" for variable in variables)
    surface = f"({product}){by}" if by else product
    return f"a smooth has one variable. For a surface without a penalty, write {surface}."


def _random_effect(variables: Sequence[str], by: str) -> str:
    """The advice for bs="re", which does not say which of its variables is the grouping."""
    group = variables[0]
    if group.startswith("C("):
        group = group.removeprefix("C(").removesuffix(")")
    slope = ":".join(variables[1:]) + by
    if not slope:
        return f"for a random effect, write (1 | {group})."
    return f"for a random slope, write (0 + {slope.removeprefix(':')} | {group}), with the grouping after the bar."


def _as_factor(node: ast.expr) -> str:
    """A node's text, as it can stand in a term."""
    if isinstance(node, ast.Call) and callee(node) in ("factor", "ordered") and node.args:
        return f"C({spelled(node.args[0])})"
    return spelled(node) if isinstance(node, ast.Name | ast.Call) else f"I({spelled(node)})"


def _as_labels(factor: str) -> str:
    return factor if factor.startswith("C(") else f"C({factor})"


def _whole_number(node: ast.expr | None) -> int | None:
    """The whole number that a node is, if it is one."""
    if isinstance(node, ast.Constant) and isinstance(node.value, int):
        return node.value
    return None
