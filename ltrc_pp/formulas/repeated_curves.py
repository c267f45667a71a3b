"""Refusing a curve that is added to itself.

Calls that are written alike are one curve with one set of parameters, as `curve(t) * treated` needs. But whoever adds
two means two curves, and would get one.
"""

import ast
import copy
from collections import Counter
from collections.abc import Collection, Iterator

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.brackets import without_brackets
from ltrc_pp.formulas.expressions import spelled
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.nodes import CurveCall, walk
from ltrc_pp.formulas.terms import products_as_written

Product = list[ast.expr]  # factors that multiply


def check_repeated_curves(formulas: Formulas) -> None:
    """Refuse a formula in which two terms of a sum are the same and hold a curve."""
    texts = [*(marker.text for marker in formulas.markers), *(cause.text for cause in formulas.causes)]
    for text, reads in zip(texts, formulas.reads):
        curves = {part.name for node in reads.nodes for part in walk(node) if isinstance(part, CurveCall)}
        if not curves:
            continue
        for summands in _sums(without_brackets(text, formulas.id)[0]):
            if call := _repeated_curve(summands, curves):
                raise FormulaError(
                    f"'{text}' has {spelled(call)} twice, and calls that are written alike are one curve. For a second "
                    f"with parameters of its own, write {_respelled(call)}, and so on with a further I() for each."
                )


def _sums(right_side: str) -> Iterator[list[Product]]:
    """The terms of a formula, and those of each sum inside one of its factors."""
    terms = [[factor.tree for factor in term] for term in products_as_written(right_side)]
    yield [summand for term in terms for summand in (_summands(term[0]) if len(term) == 1 else [term])]
    for term in terms:
        for factor in term:
            yield from (_summands(node) for node in ast.walk(factor) if isinstance(node, ast.BinOp))


def _summands(node: ast.expr) -> list[Product]:
    match node:
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            return _summands(left) + _summands(right)
        case ast.Call(func=ast.Name(id="offset"), args=[inside]):
            return _summands(inside)
    return [[node]]


def _repeated_curve(summands: list[Product], curves: Collection[str]) -> ast.Call | None:
    keys = [frozenset(map(ast.unparse, product)) for product in summands]
    counts = Counter(keys)
    repeated = (factor for product, key in zip(summands, keys) if counts[key] > 1 for factor in product)
    calls = (node for factor in repeated for node in ast.walk(factor) if isinstance(node, ast.Call))
    return next((call for call in calls if ast.unparse(call.func) in curves), None)


def _respelled(call: ast.Call) -> str:
    """The same call, with I() around the first argument that it gives."""
    call = copy.deepcopy(call)
    if call.args:
        call.args[0] = ast.Call(ast.Name("I"), [call.args[0]], [])
    else:
        call.keywords[0].value = ast.Call(ast.Name("I"), [call.keywords[0].value], [])
    return spelled(call)
