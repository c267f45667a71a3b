"""Refusing a curve that is added to itself.

Calls that are written alike are one curve with one set of parameters, as `curve(t) * treated` needs. But whoever adds
two means two curves, and would get one.
"""

import ast
import copy
from collections import Counter
from collections.abc import Collection, Iterator

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.brackets import split_right_side
from ltrc_pp.formulas.expressions import callee, spelled
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.nodes import CurveCall, walk_all
from ltrc_pp.formulas.terms import factors_in, products_as_written

Product = list[ast.expr]  # factors that multiply


def check_repeated_curves(formulas: Formulas) -> None:
    """Refuse a formula in which two terms of a sum are the same and hold a curve."""
    for formula in formulas.markers_and_causes:
        curves = {node.name for node in walk_all(formula.reads.nodes) if isinstance(node, CurveCall)}
        if not curves:
            continue
        right = split_right_side(formula.text, formulas.id)
        for summands in _sums(right.fixed_text):
            if call := _repeated_curve(summands, curves):
                raise FormulaError(
                    f"'{formula.text}' has {spelled(call)} twice, and calls that are written alike are one curve. For "
                    f"a second with parameters of its own, write {_respelled(call)}, and so on with a further I() for "
                    "each."
                )


def _sums(right_side: str) -> Iterator[list[Product]]:
    """The terms of a formula, and those of each sum inside one of its factors."""
    terms = products_as_written(right_side)
    whole: list[Product] = []
    for term in terms:
        if len(term) == 1:
            whole += _summands(term[0].tree)
        else:
            whole.append([factor.tree for factor in term])
    yield whole
    for factor in factors_in(terms):
        for node in ast.walk(factor.tree):
            if isinstance(node, ast.BinOp):
                yield _summands(node)


def _summands(node: ast.expr) -> list[Product]:
    """What a node adds or subtracts, inside `offset()` too."""
    match node:
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub(), right=right):
            return _summands(left) + _summands(right)
        case ast.Call(func=ast.Name(id="offset"), args=[inside]):
            return _summands(inside)
    return [[node]]


def _repeated_curve(summands: list[Product], curves: Collection[str]) -> ast.Call | None:
    """The first call of a curve in a product that a sum has more than once."""
    spellings = [frozenset(map(ast.unparse, product)) for product in summands]
    counts = Counter(spellings)
    for product, spelling in zip(summands, spellings):
        if counts[spelling] == 1:
            continue
        for factor in product:
            for node in ast.walk(factor):
                if isinstance(node, ast.Call) and callee(node) in curves:
                    return node
    return None


def _respelled(call: ast.Call) -> str:
    """The same call, with I() around the first argument that it gives."""
    call = copy.deepcopy(call)
    if call.args:
        call.args[0] = ast.Call(ast.Name("I"), [call.args[0]], [])
    else:
        call.keywords[0].value = ast.Call(ast.Name("I"), [call.keywords[0].value], [])
    return spelled(call)
