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
    """Yield the weights w, by covariate, for each part of an expression that is a multiple of time − Σ w·x + c.

    The covariates x must be among the columns of `numbers`. A comparison counts as the difference of its sides.
    """
    if formulas.time not in expressions.names_in(node):
        return
    slopes = _slopes(node, formulas, numbers) if isinstance(node, ast.BinOp) else {}
    if slopes:
        slope_in_time = slopes.pop(formulas.time)
        yield {name: -slope / slope_in_time for name, slope in slopes.items()}
        return
    parts: list[ast.AST]
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        parts = [ast.BinOp(left, ast.Sub(), right) for left, right in pairwise(sides)]
    else:
        parts = list(ast.iter_child_nodes(node))
    for part in parts:
        yield from sums_beside_time(part, formulas, numbers)


def _slopes(node: ast.BinOp, formulas: Formulas, numbers: set[str]) -> dict[str, float]:
    """The slope in each column, if a node is linear in them and does change with time; or else none."""
    expression = expressions.part(node)
    names = formulas.columns([expression])
    is_arithmetic = all(isinstance(part, _ARITHMETIC) for part in ast.walk(node))
    reads_numbers = all(name == formulas.time or name in numbers for name in names)
    if not is_arithmetic or not reads_numbers:
        return {}
    # The origin and a step along each column give the slopes. A point off those axes tests them.
    off_axes = np.arange(len(names)) + math.e
    points = np.vstack([np.zeros(len(names)), np.eye(len(names)), off_axes])
    values = evaluate(expression, dict(zip(names, points.T)), formulas.context)
    at_origin = values[0]
    slopes = values[1:-1] - at_origin
    is_linear = np.isfinite(values).all() and np.isclose(values[-1], at_origin + slopes @ off_axes)
    if not is_linear or slopes[names.index(formulas.time)] == 0:
        return {}
    return dict(zip(names, slopes))
