"""The parts of formulas that jump or bend in time, and the times at which they do."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array, expand
from ltrc_pp.data.life_tables import life_tables_in
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.turns import NoBounds, batches, given_arguments, is_stepwise, monotone_stretches
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.expressions import Expression, arguments, called, callee, module_of, names_in
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.functions import BENT, MEMBERS, METHODS, SPLINES, STEPPED

# A function of the user's own cannot be read, so it is tried for each subject at so many times across the pieces' span.
PROBES_FOR_EACH = 2**10
# If it reads no covariate it is tried once for all subjects, at so many times.
PROBES_FOR_ALL = 2**16
BISECTIONS = 60  # bring the ends of any stretch to neighbouring floating-point numbers
# Where a straight line reaches a knot is taken as the change, if that is within this share of the stretch's length.
LINE_TOLERANCE = 1e-10
RESCALING = {"center", "scale", "standardize"}  # functions that move none of their argument's turns
# Two values of a user's function are one level if they differ by less than this share of their size.
SAME_LEVEL_RELATIVE = 1e-9
# Or by less than this, if they are near zero.
SAME_LEVEL_ABSOLUTE = 1e-12

Columns = Mapping[str, Any]  # covariates, with a value for each piece


@dataclass(frozen=True)
class Switch:
    """An expression that stays in one regime on each smooth piece: constant, or else between two of its knots."""

    formulas: Formulas
    expression: Expression
    argument: ast.expr  # while this only rises or only falls, no regime comes back
    knots: Array | None = None

    def changes(self, columns: Columns, pieces: Spells) -> tuple[Array, Array]:
        """The pieces and the times at which a regime ends: the last floating-point number that is still in it."""
        closed = Spells(np.arange(len(pieces)), np.nextafter(pieces.start, pieces.stop), pieces.stop)
        rows = [np.empty(0, int)]
        times = [np.empty(0)]
        for stretches in self.stretches(columns, closed):
            changing = stretches.select(self.is_changing(columns, stretches))
            while len(changing):
                last, following = self.first_change(columns, changing)
                rows.append(changing.subject)
                times.append(last)
                remainder = Spells(changing.subject, following, changing.stop)
                changing = remainder.select(self.is_changing(columns, remainder))
        return np.concatenate(rows), np.concatenate(times)

    def stretches(self, columns: Columns, pieces: Spells) -> Iterator[Spells]:
        """Parts of the pieces, in batches, such that a change inside one shows at its ends."""

        def value(node: ast.expr, rows: Array, time: Array) -> Array:
            return self.value(_part(self.expression, node), columns, rows, time)

        if _calls_own_function(self.argument, self.formulas):
            yield from _probes(pieces, PROBES_FOR_EACH)
            return
        try:
            yield from monotone_stretches(self.argument, pieces, self.formulas.time, value)
        except NoBounds:
            yield from _probes(pieces, PROBES_FOR_EACH)

    def is_changing(self, columns: Columns, stretches: Spells) -> Array:
        """Marks the stretches that hold a change."""
        rows = stretches.subject
        return self.regime(columns, rows, stretches.start) != self.regime(columns, rows, stretches.stop)

    def first_change(self, columns: Columns, stretches: Spells) -> tuple[Array, Array]:
        """The last time in the regime that each stretch starts in, and the time after that."""
        low = stretches.start
        high = stretches.stop
        first = self.regime(columns, stretches.subject, low)
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            is_same = self.regime(columns, stretches.subject, middle) == first
            low = np.where(is_same, middle, low)
            high = np.where(is_same, high, middle)
        return low, high

    def regime(self, columns: Columns, rows: Array, time: Array) -> Array:
        """A number that tells the regimes apart."""
        value = self.value(self.expression, columns, rows, time)
        if self.knots is None:
            return np.nan_to_num(value)
        return np.searchsorted(self.knots, value)

    def value(self, expression: Expression, columns: Columns, rows: Array, time: Array) -> Array:
        """One of its parts on some pieces, at a time in each."""
        values = {name: column[rows] for name, column in columns.items()}
        values[self.formulas.time] = time
        return np.asarray(evaluate(expression, values, self.formulas.context), dtype=float)


class TableClock(Switch):
    """The age or the year that a life table is read at. It is mostly a rising line, which needs no bisection."""

    def first_change(self, columns: Columns, stretches: Spells) -> tuple[Array, Array]:
        assert self.knots is not None
        rows = stretches.subject
        at_start = self.value(self.expression, columns, rows, stretches.start)
        at_stop = self.value(self.expression, columns, rows, stretches.stop)
        first = np.searchsorted(self.knots, at_start)
        next_knot = self.knots[np.minimum(first, len(self.knots) - 1)]
        length = stretches.stop - stretches.start
        last = stretches.start + length * (next_knot - at_start) / (at_stop - at_start)
        last = np.clip(last, stretches.start, stretches.stop)

        margin = LINE_TOLERANCE * length
        following = np.minimum(last + margin, stretches.stop)
        is_same_before = self.regime(columns, rows, np.maximum(last - margin, stretches.start)) == first
        is_missed = ~is_same_before | (self.regime(columns, rows, following) == first)
        if is_missed.any():
            last[is_missed], following[is_missed] = super().first_change(columns, stretches.select(is_missed))
        return last, following


class OwnFunction(Switch):
    """A call of the user's own function. It is a switch wherever it is seen to jump from one level to another."""

    def changes(self, columns: Columns, pieces: Spells) -> tuple[Array, Array]:
        try:
            return super().changes(columns, pieces) if columns else self._for_all(pieces)
        except (FormulaError, TypeError, ValueError):  # it gives no numbers, or none at some times that are not needed
            return np.empty(0, int), np.empty(0)

    def _for_all(self, pieces: Spells) -> tuple[Array, Array]:
        """The changes of a function of time alone: found once over the span of all pieces, and then dealt to them."""
        span = Spells(np.zeros(1, int), pieces.start.min(keepdims=True), pieces.stop.max(keepdims=True))
        _, times = super().changes({}, span)
        times = np.sort(times)
        first = np.searchsorted(times, pieces.start)
        counts = np.searchsorted(times, pieces.stop) - first
        rows, place = expand(counts)
        return rows, times[first[rows] + place]

    def stretches(self, columns: Columns, pieces: Spells) -> Iterator[Spells]:
        return _probes(pieces, PROBES_FOR_EACH if columns else PROBES_FOR_ALL)

    def is_changing(self, columns: Columns, stretches: Spells) -> Array:
        rows = stretches.subject
        first = self.regime(columns, rows, stretches.start)
        middle = self.regime(columns, rows, (stretches.start + stretches.stop) / 2)
        last = self.regime(columns, rows, stretches.stop)
        ends_differ = ~np.isclose(first, last, rtol=SAME_LEVEL_RELATIVE, atol=SAME_LEVEL_ABSOLUTE)
        has_flat_half = (middle == first) | (middle == last)
        return ends_differ & has_flat_half

    def regime(self, columns: Columns, rows: Array, time: Array) -> Array:
        value = np.nan_to_num(self.value(self.expression, columns, rows, time))
        if value.ndim == 1:
            return value
        return value @ np.arange(1, value.shape[1] + 1)  # one number for several columns


def switches_of(formulas: Formulas, factors: Sequence[Expression]) -> Iterator[Switch]:
    """Each switch of some expressions once, with those inside another before it."""
    for factor, node in _nodes_in_time(formulas, factors):
        yield from _switches_at(formulas, factor, node)


def instants_of(formulas: Formulas, factors: Sequence[Expression]) -> Iterator[Switch]:
    """The switches on both sides of an instant, as in `time == 3`. It has no length, but a baseline may jump there."""
    for factor, node in _nodes_in_time(formulas, factors):
        if isinstance(node, ast.Compare):
            for left, operator, right in _simple_comparisons(node):
                if isinstance(operator, ast.Eq | ast.NotEq):
                    yield from _comparison(formulas, factor, left, ast.Lt(), right)
                    yield from _comparison(formulas, factor, left, ast.Gt(), right)
        elif isinstance(node, ast.Call) and called(node) == "isin":
            x, listed = arguments(node)[:2]
            if not is_stepwise(x, formulas.time):
                values = np.array([*evaluate(_part(factor, listed), {}, formulas.context)], dtype=float)
                knots = np.union1d(np.nextafter(values, -np.inf), values)
                yield Switch(formulas, _part(factor, x), _unscaled(x), knots)


def _simple_comparisons(node: ast.Compare) -> Iterator[tuple[ast.expr, ast.cmpop, ast.expr]]:
    """A chain such as a < b < c, as a < b and b < c."""
    return zip([node.left, *node.comparators], node.ops, node.comparators)


def _nodes_in_time(formulas: Formulas, factors: Sequence[Expression]) -> Iterator[tuple[Expression, ast.expr]]:
    """Each distinct part of some expressions that depends on time, with its expression. Inner parts come first."""
    seen = set()
    for factor in factors:
        if formulas.time not in factor.names:
            continue
        for node in reversed(list(ast.walk(factor.tree))):
            key = ast.dump(node), repr(factor.memory.calls)
            if isinstance(node, ast.expr) and key not in seen and formulas.time in names_in(node):
                seen.add(key)
                yield factor, node


def _switches_at(formulas: Formulas, factor: Expression, node: ast.expr) -> Iterator[Switch]:
    """The switches that one operation or call makes, apart from those in its arguments."""
    if isinstance(node, ast.Compare):
        for left, operator, right in _simple_comparisons(node):
            if isinstance(operator, ast.Lt | ast.LtE | ast.Gt | ast.GtE):
                yield from _comparison(formulas, factor, left, operator, right)
    elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.FloorDiv | ast.Mod):
        quotient = ast.BinOp(node.left, ast.FloorDiv(), node.right)
        ratio = ast.BinOp(node.left, ast.Div(), node.right)
        yield Switch(formulas, _part(factor, quotient), ratio)
    elif isinstance(node, ast.Call):
        name = called(node)
        given = given_arguments(node)
        if table := life_tables_in(formulas.context).get(callee(node)):
            for column, clock in table.clocks_in(node).items():
                if formulas.time in names_in(clock):
                    yield TableClock(formulas, _part(factor, clock), clock, knots=table.levels[column].to_numpy()[1:])
        elif _is_own_function(node, formulas):
            yield OwnFunction(formulas, _part(factor, node), node)
        elif name in STEPPED:
            yield Switch(formulas, _part(factor, node), _unscaled(given[0]))
        elif name in SPLINES and node.args:
            learned = factor.memory.calls.get(ast.unparse(node), {})
            knots = np.unique(learned.get("knots", ()))
            yield Switch(formulas, _part(factor, node.args[0]), _unscaled(node.args[0]), knots)
        elif name in BENT:
            # It bends where two of its arguments cross, or where its only one crosses zero.
            crossing = given if len(given) > 1 else [*given, ast.Constant(0)]
            for left, right in combinations(crossing, 2):
                yield from _comparison(formulas, factor, left, ast.Gt(), right)


def _comparison(
    formulas: Formulas, factor: Expression, left: ast.expr, operator: ast.cmpop, right: ast.expr
) -> Iterator[Switch]:
    """The switch of a comparison, unless both of its sides only change at other switches."""
    moving = [side for side in (left, right) if not is_stepwise(side, formulas.time)]
    comparison = ast.Compare(left, [operator], [right])
    if len(moving) == 1:
        yield Switch(formulas, _part(factor, comparison), _unscaled(moving[0]))
    elif len(moving) == 2:
        yield Switch(formulas, _part(factor, comparison), ast.BinOp(left, ast.Sub(), right))


def _unscaled(node: ast.expr) -> ast.expr:
    """An expression less any centring and scaling around it, which move none of its turns."""
    while isinstance(node, ast.Call) and called(node) in RESCALING and node.args:
        node = node.args[0]
    return node


def _part(factor: Expression, node: ast.expr) -> Expression:
    """A part of an expression, with the knots and centres that the whole has learned."""
    return Expression(factor.text, node, factor.memory)


def _is_own_function(call: ast.Call, formulas: Formulas) -> bool:
    """Whether a call is of a function in `context`, or of another that is not on the fixed list."""
    if isinstance(call.func, ast.Attribute):
        return call.func.attr not in MEMBERS.get(module_of(call.func), METHODS)
    return called(call) in formulas.context


def _calls_own_function(node: ast.expr, formulas: Formulas) -> bool:
    """Whether time passes through a function of the user's own."""
    calls = (part for part in ast.walk(node) if isinstance(part, ast.Call))
    return any(formulas.time in names_in(call) and _is_own_function(call, formulas) for call in calls)


def _probes(pieces: Spells, count: int) -> Iterator[Spells]:
    """Each piece in equal parts, of which `count` would reach across all pieces."""
    span = pieces.stop.max() - pieces.start.min()
    for batch in batches(pieces):
        length = batch.stop - batch.start
        parts = 1 + (count * length / (span or 1.0)).astype(int)
        piece, place = expand(parts)
        width = (length / parts)[piece]
        start = batch.start[piece] + width * place
        stop = np.where(place == parts[piece] - 1, batch.stop[piece], np.roll(start, -1))
        yield Spells(batch.subject[piece], start, stop)
