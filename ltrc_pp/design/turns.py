"""Finding where an expression in time turns, from bounds on its derivative (interval arithmetic).

Between two turns it passes any level once at most, so no window that a comparison opens is too brief to be found.
"""

import ast
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.spells import Spells, chained
from ltrc_pp.formulas.expressions import arguments, called, names_in
from ltrc_pp.formulas.functions import BENT, STEPPED

# After so many halvings a stretch is a trillionth of its piece, and what happens inside it is lost to rounding.
MOST_HALVINGS = 40
# For each piece on average. The bounds never settle where terms cancel, as in sin² + cos², and then these are probes.
MOST_STRETCHES = 2048
PIECES_AT_ONCE = 500  # whose stretches take some tens of megabytes at most

# A part of the expression, on some rows and at some times.
Evaluate = Callable[[ast.expr, Array, Array], Array]


class NoBounds(Exception):
    """Time passes through a function whose derivative is not known."""


@dataclass(frozen=True)
class Range:
    """The least and the greatest that a quantity can be, on each stretch of time."""

    low: Array
    high: Array

    def __add__(self, other: "Range") -> "Range":
        return Range(self.low + other.low, self.high + other.high)

    def __mul__(self, other: "Range") -> "Range":
        corners = [self.low * other.low, self.low * other.high, self.high * other.low, self.high * other.high]
        products = [np.where(np.isnan(corner), 0.0, corner) for corner in corners]  # 0 × ∞ counts as 0
        return _spanning(*products)

    def __pow__(self, exponent: Array | float) -> "Range":
        ends = _spanning(self.low**exponent, self.high**exponent)
        crosses_zero = (self.low < 0) & (self.high > 0)
        low = np.where(crosses_zero & (exponent > 0), np.minimum(ends.low, 0), ends.low)
        has_pole = crosses_zero & (exponent < 0)
        return Range(np.where(has_pole, -np.inf, low), np.where(has_pole, np.inf, ends.high))

    def through(self, rising: Callable[[Array], Array]) -> "Range":
        """The range of a function that never falls."""
        return Range(rising(self.low), rising(self.high))

    def where(self, chosen: Array, other: "Range") -> "Range":
        """Itself on the chosen stretches, and another elsewhere."""
        return Range(np.where(chosen, self.low, other.low), np.where(chosen, self.high, other.high))

    def sin(self) -> "Range":
        """The range of the sine, which has its peaks at π/2 and its troughs at −π/2, in each period."""

        def holds(phase: float) -> Array:
            """Whether the range holds phase + 2πk for some whole k."""
            least_k = np.ceil((self.low - phase) / (2 * np.pi))
            greatest_k = np.floor((self.high - phase) / (2 * np.pi))
            return greatest_k >= least_k

        ends = _spanning(np.sin(self.low), np.sin(self.high))
        low = np.where(holds(-np.pi / 2), -1, ends.low)
        high = np.where(holds(np.pi / 2), 1, ends.high)
        return Range(low, high)


def _exactly(value: Array | float) -> Range:
    return Range(np.asarray(value, float), np.asarray(value, float))


def _spanning(*values: Array) -> Range:
    return Range(reduce(np.fmin, values), reduce(np.fmax, values))


ONE = _exactly(1.0)
# The range of each smooth function, and that of its derivative, from the range of its argument.
RULES: dict[str, Callable[[Range], tuple[Range, Range]]] = {
    "I": lambda x: (x, ONE),
    "exp": lambda x: (x.through(np.exp), x.through(np.exp)),
    "exp2": lambda x: (x.through(np.exp2), x.through(np.exp2) * _exactly(np.log(2))),
    "expm1": lambda x: (x.through(np.expm1), x.through(np.exp)),
    "log": lambda x: (x.through(np.log), x**-1),
    "log2": lambda x: (x.through(np.log2), (x * _exactly(np.log(2))) ** -1),
    "log10": lambda x: (x.through(np.log10), (x * _exactly(np.log(10))) ** -1),
    "log1p": lambda x: (x.through(np.log1p), (x + ONE) ** -1),
    "sqrt": lambda x: (x**0.5, x**-0.5 * _exactly(0.5)),
    "cbrt": lambda x: (x.through(np.cbrt), (x**2) ** (-1 / 3) * _exactly(1 / 3)),
    "square": lambda x: (x**2, x * _exactly(2)),
    "sin": lambda x: (x.sin(), (x + _exactly(np.pi / 2)).sin()),
    "cos": lambda x: ((x + _exactly(np.pi / 2)).sin(), (x + _exactly(np.pi)).sin()),
    "tanh": lambda x: (x.through(np.tanh), ONE + x.through(np.tanh) ** 2 * _exactly(-1)),
    "arctan": lambda x: (x.through(np.arctan), (ONE + x**2) ** -1),
    "arcsinh": lambda x: (x.through(np.arcsinh), (ONE + x**2) ** -0.5),
}


class Course(NamedTuple):
    """The ranges of an expression's value and of its derivative in time."""

    value: Range
    slope: Range

    def plus(self, other: "Course") -> "Course":
        """The sum."""
        return Course(self.value + other.value, self.slope + other.slope)

    def times(self, other: "Course") -> "Course":
        """The product."""
        return Course(self.value * other.value, self.slope * other.value + self.value * other.slope)

    def scaled(self, factor: Array | float) -> "Course":
        """The product with a constant."""
        return Course(self.value * _exactly(factor), self.slope * _exactly(factor))

    def power(self, exponent: Array | float) -> "Course":
        """A constant power."""
        return Course(self.value**exponent, self.value ** (exponent - 1) * _exactly(exponent) * self.slope)

    def through(self, function: str) -> "Course":
        """One of the smooth functions of it, by the chain rule."""
        value, derivative = RULES[function](self.value)
        return Course(value, derivative * self.slope)

    def where(self, chosen: Array, other: "Course") -> "Course":
        """Itself on the chosen stretches, and another elsewhere."""
        return Course(self.value.where(chosen, other.value), self.slope.where(chosen, other.slope))


def is_stepwise(node: ast.AST, time: str) -> bool:
    """Whether an expression is constant between the times at which its comparisons and roundings change."""
    if time not in names_in(node) or isinstance(node, ast.Compare):
        return True
    if isinstance(node, ast.Call):
        return called(node) in {*STEPPED, "isin"} or all(is_stepwise(part, time) for part in arguments(node))
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv):
        return True
    if isinstance(node, ast.Name):  # time itself
        return False
    return all(is_stepwise(part, time) for part in ast.iter_child_nodes(node))


def given_arguments(call: ast.Call) -> list[ast.expr]:
    """A call's arguments but for any that is None, as a limit of `clip` may be."""
    return [part for part in arguments(call) if not (isinstance(part, ast.Constant) and part.value is None)]


@dataclass(frozen=True)
class _Bounds:
    """The courses of expressions on stretches inside which none of their own switches changes."""

    stretches: Spells  # with rows in place of subjects
    time: str
    evaluate: Evaluate

    def at_middle(self, node: ast.expr) -> Array:
        middle = (self.stretches.start + self.stretches.stop) / 2
        return self.evaluate(node, self.stretches.subject, middle)

    def course(self, node: ast.expr) -> Course:
        if is_stepwise(node, self.time):
            return _constant(self.at_middle(node))
        match node:
            case ast.Name():
                return Course(Range(self.stretches.start, self.stretches.stop), ONE)
            case ast.UnaryOp(op=ast.UAdd()):
                return self.course(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return self.course(node.operand).scaled(-1)
            case ast.BinOp():
                return self.operation(node.left, node.op, node.right)
            case ast.Call():
                return self.call(node)
        raise NoBounds

    def operation(self, left: ast.expr, operator: ast.operator, right: ast.expr) -> Course:
        first = self.course(left)
        second = self.course(right)
        match operator:
            case ast.Add():
                return first.plus(second)
            case ast.Sub():
                return first.plus(second.scaled(-1))
            case ast.Mult():
                return first.times(second)
            case ast.Div():
                return first.times(second.power(-1))
            case ast.Mod():
                quotient = self.at_middle(ast.BinOp(left, ast.FloorDiv(), right))
                return first.plus(second.scaled(-quotient))
            case ast.Pow() if is_stepwise(right, self.time):
                return first.power(self.at_middle(right))
            case ast.Pow():
                return first.through("log").times(second).through("exp")
        raise NoBounds

    def call(self, node: ast.Call) -> Course:
        match called(node), given_arguments(node):
            case name, [x] if name in RULES:
                return self.course(x).through(name)
            case "log", [x, base]:
                log_x = self.course(x).through("log")
                log_base = self.course(base).through("log")
                return log_x.times(log_base.power(-1))
            case "power", [x, exponent]:
                return self.operation(x, ast.Pow(), exponent)
            case "abs", [x]:
                return self.course(x).scaled(np.sign(self.at_middle(x)))
            case "where", [test, yes, no]:
                return self.course(yes).where(self.at_middle(test) != 0, self.course(no))
            case name, [first, *others] if name in BENT:  # each is one of its arguments throughout a stretch
                course = self.course(first)
                for other in others:
                    course = self.course(other).where(self.at_middle(other) == self.at_middle(node), course)
                return course
        raise NoBounds


def _constant(value: Array) -> Course:
    return Course(_exactly(value), _exactly(0.0))


def monotone_stretches(node: ast.expr, pieces: Spells, time: str, evaluate: Evaluate) -> Iterator[Spells]:
    """Halve closed intervals until an expression only rises or only falls on each, and yield them in batches.

    Raises `NoBounds`, before the first batch, if it calls a function that is not known here.
    """

    def may_turn(stretches: Spells) -> Array:
        with np.errstate(all="ignore"):
            slope = _Bounds(stretches, time, evaluate).course(node).slope
        return np.broadcast_to((slope.low < 0) & (slope.high > 0), len(stretches))

    turning = may_turn(pieces)
    yield pieces.select(~turning)
    for batch in batches(pieces.select(turning)):
        settled = []
        unsettled = batch
        for _ in range(MOST_HALVINGS):
            middle = (unsettled.start + unsettled.stop) / 2
            halves = chained(replace(unsettled, stop=middle), replace(unsettled, start=middle))
            turning = may_turn(halves)
            settled.append(halves.select(~turning))
            unsettled = halves.select(turning)
            if not 0 < len(unsettled) < MOST_STRETCHES * len(batch):
                break
        yield chained(*settled, unsettled)


def batches(pieces: Spells) -> Iterator[Spells]:
    """The pieces in groups that can be cut up finely at once."""
    for first in range(0, len(pieces), PIECES_AT_ONCE):
        yield pieces.select(np.arange(first, min(first + PIECES_AT_ONCE, len(pieces))))
