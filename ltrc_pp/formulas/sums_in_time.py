"""Where a formula sets the running time against a weighted sum of covariates, as `time - wait > entry` does."""

import ast
import math
from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.formulas import Formulas

_ARITHMETIC = (ast.BinOp, ast.UnaryOp, ast.operator, ast.unaryop, ast.Name, ast.Constant, ast.Load)


def sums_beside_time(node: ast.AST, formulas: Formulas, numbers: set[str]) -> Iterator[dict[str, float]]:
    """Yield the weights, by covariate, for each part of an expression that is linear in the time and in `numbers`."""
    if formulas.time not in expressions.names_in(node):
        return
    if isinstance(node, ast.Compare):
        parts: list[ast.AST] = [ast.BinOp(a, ast.Sub(), b) for a, b in pairwise([node.left, *node.comparators])]
    elif isinstance(node, ast.BinOp) and (slopes := _slopes(node, formulas, numbers)):
        by_time = slopes.pop(formulas.time)
        yield {name: -slope / by_time for name, slope in slopes.items()}
        return
    else:
        parts = list(ast.iter_child_nodes(node))
    for part in parts:
        yield from sums_beside_time(part, formulas, numbers)


def _slopes(node: ast.BinOp, formulas: Formulas, numbers: set[str]) -> dict[str, float]:
    """The slope in each column, if a node is a line in them that does change with time."""
    expression = expressions.part(node)
    names = formulas.columns([expression])
    if not all(isinstance(part, _ARITHMETIC) for part in ast.walk(node)) or not {formulas.time, *numbers} >= {*names}:
        return {}
    # The origin, a step along each column, and a point off those axes.
    off_axes = np.arange(len(names)) + math.e
    points = np.vstack([np.zeros(len(names)), np.eye(len(names)), off_axes])
    values = evaluate(expression, dict(zip(names, points.T)), formulas.context)
    slopes = values[1:-1] - values[0]
    is_line = np.isfinite(values).all() and np.isclose(values[-1], values[0] + slopes @ points[-1])
    return dict(zip(names, slopes)) if is_line and slopes[names.index(formulas.time)] else {}
