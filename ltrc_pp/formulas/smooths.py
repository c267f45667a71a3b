"""How `s()` is written, where it may stand in a formula, and what its interactions bring with them."""

import ast
from collections.abc import Callable, Collection, Iterable, Sequence

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.expressions import Expression, spelled
from ltrc_pp.formulas.terms import Term

_TENSOR_PRODUCTS = ("te", "ti", "t2")  # of mgcv


def is_smooth(tree: ast.AST, own: Collection[str]) -> bool:
    """Whether a node is a call of `s()`. The user's `own` function of that name comes first."""
    return isinstance(tree, ast.Call) and ast.unparse(tree.func) == "s" and "s" not in own


def with_margins(terms: Sequence[Term], own: Collection[str], is_absorbed: Callable[[Term], bool]) -> tuple[Term, ...]:
    """The terms, and whatever a smooth multiplies as a term too, unless a baseline absorbs that.

    A smooth has a mean of zero, so `value(y):s(time)` alone would be an association whose mean is zero.
    """
    present, margins = set(map(frozenset, terms)), []
    for term in terms:
        margin = tuple(factor for factor in term if not is_smooth(factor.tree, own))
        if len(term) - len(margin) > 1:
            raise FormulaError(
                f"'{':'.join(factor.text for factor in term)}' multiplies two smooths. Keep one, and write the other "
                "as ns(x, df=3)."
            )
        if margin and frozenset(margin) not in present and not is_absorbed(margin):
            present.add(frozenset(margin))
            margins.append(margin)
    return tuple(sorted([*terms, *margins], key=len) if margins else terms)


def check_places(parts: Iterable[Expression], allowed: Sequence[Expression], own: Collection[str]) -> None:
    """Refuse a smooth that is not the whole of an `allowed` factor, as nothing would penalize it."""
    for part in parts:
        for call in (call for call in part.calls if is_smooth(call, own)):
            if call is not part.tree or not any(part is each for each in allowed):
                raise FormulaError(
                    f"'{part.text}': s() must be a fixed term, or a factor of one. Elsewhere write ns(x, df=3)."
                )


def check_spellings(parts: Iterable[Expression], own: Collection[str]) -> None:
    """Refuse the smooths of R's mgcv and gam that `s(x, k=)` does not cover, with what to write instead."""
    for part in parts:
        for call in part.calls:
            name = ast.unparse(call.func)
            if name in ("s", *_TENSOR_PRODUCTS) and name not in own and (advice := _advice(name, call)):
                raise FormulaError(f"'{part.text}': {advice}")


def _advice(name: str, call: ast.Call) -> str:
    """What stands for a call here; empty if it is right as it is."""
    settings = {str(keyword.arg): keyword.value for keyword in call.keywords}
    variables = [_as_factor(argument) for argument in call.args if not isinstance(argument, ast.Constant)]
    if not variables:
        return "a smooth takes its variable first, without a name, as in s(x)."
    basis = getattr(settings.get("bs"), "value", None)
    by = f":{_as_factor(settings['by'])}" if "by" in settings else ""
    if basis == "re":
        return _random_effect(variables, by)
    first = spelled(call.args[0])
    knots = _count(settings.get("k"))
    smooth = f"s({first}, k={knots})" if knots and knots >= 4 else f"s({first})"
    if basis in ("fs", "sz"):
        return f"for a smooth in each level, write {smooth}:{_as_labels(variables[-1])}."
    if len(variables) > 1:
        product = (":" if name == "ti" else " * ").join(f"ns({variable}, df=3)" for variable in variables)
        surface = f"({product}){by}" if by else product
        return f"a smooth has one variable. For a surface without a penalty, write {surface}."
    if "df" in settings or len(call.args) > 1:
        df = _count(settings.get("df", call.args[-1])) or 4
        return f"s() estimates its degrees of freedom. To fix them, write ns({first}, df={df}){by}."
    if basis in ("cc", "cp"):
        return f"for a cyclic spline, which has no penalty, write cc({first}, df=4, constraints='center'){by}."
    if "fx" in settings and ast.unparse(settings["fx"]) not in ("FALSE", "F", "False"):
        return f"for a spline without a penalty, write ns({first}, df={max((knots or 10) - 1, 1)}){by}."
    if by:
        if_numbers = "" if by.startswith(":C(") else f" If its numbers stand for groups, put {by[1:]} inside C()."
        return f"in place of `by`, write {smooth}{by}.{if_numbers}"
    if name != "s" or set(settings) - {"k"} or ("k" in settings and ast.unparse(settings["k"]) == "-1"):
        return f"a smooth is a natural cubic spline with an estimated weight, and takes only `k`. Write {smooth}."
    return ""


def _random_effect(variables: Sequence[str], by: str) -> str:
    """The advice for bs="re", which does not say which of its variables is the grouping."""
    group = variables[0].removeprefix("C(").removesuffix(")") if variables[0].startswith("C(") else variables[0]
    slope = ":".join(variables[1:]) + by
    if not slope:
        return f"for a random effect, write (1 | {group})."
    return f"for a random slope, write (0 + {slope.removeprefix(':')} | {group}), with the grouping after the bar."


def _as_factor(node: ast.expr) -> str:
    """A node's text, as it can stand in a term."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) in ("factor", "ordered") and node.args:
        return f"C({spelled(node.args[0])})"
    return spelled(node) if isinstance(node, ast.Name | ast.Call) else f"I({spelled(node)})"


def _as_labels(factor: str) -> str:
    return factor if factor.startswith("C(") else f"C({factor})"


def _count(node: ast.expr | None) -> int | None:
    """The whole number that a node is, if it is one."""
    return node.value if isinstance(node, ast.Constant) and isinstance(node.value, int) else None
