"""Where `s()` may stand in a formula, and what its interactions bring with them."""

import ast
from collections.abc import Callable, Collection, Iterable, Sequence

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.terms import Term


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
