"""Reading the factors of a formula that hold a marker term or a curve, which the tables alone do not give."""

import ast
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.errors import FormulaError, closest, some
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.bases import BASES
from ltrc_pp.formulas.evaluation import evaluate
from ltrc_pp.formulas.expressions import Expression, called, module_of
from ltrc_pp.formulas.functions import SMOOTH
from ltrc_pp.formulas.nodes import (
    PATHS,
    WINDOWED,
    Column,
    Constant,
    CurveCall,
    Learned,
    MarkerTerm,
    Mean,
    Needs,
    Node,
    Operation,
    RandomTerm,
)
from ltrc_pp.formulas.smooths import check_spellings, with_margins
from ltrc_pp.formulas.terms import Term

ARGUMENT = "(the marker term)"  # the column that a `Learned` function's expression reads
_OPERATORS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "power", ast.USub: "neg"}


class Signature(NamedTuple):
    """What a formula must know of a curve."""

    arguments: tuple[str, ...]
    bends_at_zero: bool = False  # in its first argument


@dataclass(frozen=True)
class Reads:
    """What one formula takes from trajectories and curves. Keys are texts."""

    factors: Mapping[str, Node] = field(default_factory=dict)  # each multiplies a column, and has its coefficient
    offsets: Mapping[str, Node] = field(default_factory=dict)  # each has the coefficient 1
    terms: Mapping[str, Node] = field(default_factory=dict)  # the marker terms in those, wherever they stand
    columns: tuple[Expression, ...] = ()
    learned: tuple[Expression, ...] = ()

    @property
    def nodes(self) -> list[Node]:
        """The factors and the offsets."""
        return [*self.factors.values(), *self.offsets.values()]


class Scope(NamedTuple):
    """The names that a model's formulas may use."""

    markers: Sequence[str]  # all trajectories
    modelled: Mapping[int, Mapping[str, int]]  # for each measured marker, the trajectories of its family's parameters
    needs: Needs
    curves: Mapping[str, Signature]
    context: Mapping[str, Any]

    @property
    def own(self) -> set[str]:
        """The functions that come before the listed ones."""
        return {*self.needs, *self.curves, *(name for name, value in self.context.items() if callable(value))}


def curve_parameters(
    terms: Sequence[Term], offsets: Sequence[Expression], curves: Mapping[str, Signature], taken: Sequence[str] = ()
) -> dict[tuple[str, str], str]:
    """The name of each parameter of a formula's curves, by the call and the argument. Later ones get numbers."""
    names: dict[tuple[str, str], str] = {}
    used = set(taken)
    last_number: Counter[str] = Counter()  # by argument
    for factor in dict.fromkeys([*(factor for term in terms for factor in term), *offsets]):
        calls = [call for call in factor.calls if ast.unparse(call.func) in curves]
        for call in calls:
            signature = curves[called(call)]
            given = _given(call, signature, factor.text)
            key = ast.unparse(call)
            for argument in signature.arguments:
                if argument in given or (key, argument) in names:
                    continue
                name = argument
                while name in used:
                    last_number[argument] = max(last_number[argument], 1) + 1
                    name = f"{argument}{last_number[argument]}"
                names[key, argument] = name
                used.add(name)
    return names


def _given(call: ast.Call, signature: Signature, text: str) -> dict[str, ast.expr]:
    known, named = signature.arguments, {str(each.arg): each.value for each in call.keywords}
    given = dict(zip(known, call.args))
    if len(call.args) > len(known) or not set(named) <= set(known) - set(given) or not (given or named):
        raise FormulaError(
            f"In '{text}', {called(call)}() takes the arguments ({', '.join(known)}). Give at least one, and each "
            "only once; the others are estimated."
        )
    return given | named


@dataclass
class FormulaReader:
    """Reads one formula."""

    scope: Scope
    parameters: Mapping[tuple[str, str], int]  # the trajectory of each parameter of its curves
    of_event: Callable[[str, ast.Call], RandomTerm] | None = None  # reads frailty(), if it is a hazard's formula
    absorbed: Collection[str] = ()  # the columns that its baseline is a function of
    terms: dict[str, Node] = field(default_factory=dict)
    columns: list[Expression] = field(default_factory=list)
    learned: list[Expression] = field(default_factory=list)

    def read(
        self, terms: Sequence[Term], offsets: Sequence[Expression]
    ) -> tuple[tuple[Term, ...], tuple[Expression, ...], Reads]:
        """The terms that have coefficients, the offsets of the tables alone, and what the rest depends on."""
        check_spellings([*(factor for term in terms for factor in term), *offsets], self.scope.own)
        curves = [term for term in terms if len(term) == 1 and self._name(term[0].tree) in self.scope.curves]
        kept = with_margins([term for term in terms if term not in curves], self.scope.own, self._is_absorbed)
        factors = self._nodes([factor for term in kept for factor in term])
        shapes = self._nodes([*(term[0] for term in curves), *offsets])
        plain = tuple(each for each in offsets if each.text not in shapes)
        return kept, plain, Reads(factors, shapes, self.terms, tuple(self.columns), tuple(self.learned))

    def _is_absorbed(self, term: Term) -> bool:
        return all(name in self.absorbed or name in self.scope.context for factor in term for name in factor.names)

    def _nodes(self, parts: Sequence[Expression]) -> dict[str, Node]:
        return {
            each.text: self._node(each.tree, each.text, each.text)
            for each in dict.fromkeys(parts)
            if self._depends(each.tree)
        }

    def _name(self, node: ast.AST) -> str:
        return ast.unparse(node.func) if isinstance(node, ast.Call) else ""

    def _depends(self, tree: ast.AST) -> bool:
        names = {name for name, paths in self.scope.needs.items() if paths != ("after",)} | set(self.scope.curves)
        return any(self._name(node) in names for node in ast.walk(tree))

    def _node(self, node: ast.expr, text: str, label: str = "") -> Node:
        """`text` is that of the whole factor, and `label` that of this node if it is the whole."""
        if not self._depends(node):
            return self._of_tables(node)
        if self._name(node) in self.scope.curves and isinstance(node, ast.Call):
            return self._curve(node, text)
        if self._name(node) in self.scope.needs and isinstance(node, ast.Call):
            label = label or expressions.spelled(node)
            return self.terms.setdefault(label, self._term(label, node))
        match node:
            case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
                return Operation(_OPERATORS[type(op)], (self._node(left, text), self._node(right, text)))
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return Operation("neg", (self._node(operand, text),))
            case ast.Call(func=function) if isinstance(function, ast.Name) or (
                isinstance(function, ast.Attribute) and module_of(function) == "np"
            ):
                return self._call(node, text)
        raise FormulaError(
            f"'{text}': a marker term or a curve can only stand in arithmetic and in smooth functions. A comparison "
            "has no derivative to follow: write a steep curve such as tanh(5 * (value(y) - 2)) in its place."
        )

    def _of_tables(self, node: ast.expr) -> Node:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return Constant(float(node.value))
        if (own := expressions.part(node)) not in self.columns:
            self.columns.append(own)
        return Column(self.columns.index(own))

    def _curve(self, call: ast.Call, text: str) -> Node:
        signature, key = self.scope.curves[called(call)], ast.unparse(call)
        given = _given(call, signature, text)
        if signature.bends_at_zero and (first := given.get(signature.arguments[0])) and not self._depends(first):
            self._of_tables(ast.Compare(first, [ast.Gt()], [ast.Constant(0)]))  # so that time is cut there
        parts = (
            self._node(given[name], text) if name in given else MarkerTerm("value", self.parameters[key, name])
            for name in signature.arguments
        )
        return CurveCall(called(call), tuple(parts), tuple(name for name in signature.arguments if name not in given))

    def _call(self, call: ast.Call, text: str) -> Node:
        name, settings = called(call), [*call.args[1:], *(each.value for each in call.keywords)]
        if isinstance(call.func, ast.Name) and name in self.scope.context:
            raise FormulaError(
                f"'{text}': {name}() is a NumPy function from `context`, and a marker term needs a PyTensor one. Pass "
                "it in `curves` instead."
            )
        if name == "I" and len(call.args) == 1 and not settings:
            return self._node(call.args[0], text)
        if name in BASES and call.args and not any(map(self._depends, settings)):
            if self.of_event is None:
                raise FormulaError(f"'{text}': {name}() of a marker term belongs in a hazard. Here, write a curve.")
            tree = ast.Call(call.func, [ast.Name(ARGUMENT, ast.Load()), *call.args[1:]], call.keywords)
            if (own := Expression(ast.unparse(call), tree)) not in self.learned:
                self.learned.append(own)
            return Learned(self.learned.index(own), (self._node(call.args[0], text),))
        if name not in SMOOTH:
            raise FormulaError(
                f"'{text}': a marker term or a curve cannot stand inside {name}(). It can in arithmetic, in splines "
                f"and in {some(sorted(SMOOTH, key=len))}. For others, pass a PyTensor function in `curves`."
            )
        if call.keywords or len(call.args) != SMOOTH[name]:
            raise FormulaError(f"'{text}': around a marker term, {name}() takes {SMOOTH[name]} unnamed arguments.")
        return Operation(name, tuple(self._node(each, text) for each in call.args))

    def _term(self, text: str, call: ast.Call) -> Node:
        paths = self.scope.needs[name := called(call)]
        if self.of_event is None and (paths != (name,) or name not in (*PATHS, "mean")):
            raise FormulaError(
                f"'{text}': {name}() belongs in `survival`. A marker's formula may read another's value(), slope(), "
                "area() or mean()."
            )
        if paths == ("frailty",) and self.of_event:
            return self.of_event(text, call)
        term = _marker_term(text, call, self.scope.markers, paths, self.scope.context)
        if paths != ("mean",):
            return term
        if term.marker not in self.scope.modelled:
            raise FormulaError(f"'{text}': '{self.scope.markers[term.marker]}' is never measured. Use its value().")
        modelled = self.scope.modelled[term.marker]
        parts = (term._replace(function="value", marker=each) for each in (term.marker, *modelled.values()))
        return Mean(term.marker, tuple(parts), tuple(modelled))


def _marker_term(
    text: str, call: ast.Call, markers: Sequence[str], paths: tuple[str, ...], context: Mapping[str, Any]
) -> MarkerTerm:
    name = ast.unparse(call.args[0]) if call.args else ""
    if name not in markers:
        dotted = any(isinstance(arg, ast.Attribute) for arg in call.args)
        advice = (
            f"A name with a dot needs backticks wherever it stands: `{name}`." if dotted else closest(name, markers)
        )
        advice = advice if markers else "The model has no marker, since `longitudinal` is None."
        raise FormulaError(f"'{text}' names the unknown marker '{name}'. {advice}")
    term = MarkerTerm(called(call), markers.index(name))
    if paths == ("effect",):
        if len(call.args) != 2 or call.keywords:
            raise FormulaError(f"'{text}' must say which random effect, by place or by name: effect({name}, 0).")
        which = getattr(call.args[1], "value", None)
        return term._replace(effect=which if type(which) in (int, str) else ast.unparse(call.args[1]))  # type: ignore[arg-type]
    allowed = ["lag", "window"] if WINDOWED & set(paths) else ["lag"]
    if len(call.args) > 1 or any(keyword.arg not in allowed for keyword in call.keywords):
        raise FormulaError(f"'{text}': after its marker, {term.function}() takes only {'= and '.join(allowed)}=.")
    lengths = {str(each.arg): _length(text, str(each.arg), each.value, context) for each in call.keywords}
    return term._replace(lag=lengths.get("lag", 0.0), window=lengths.get("window", 0.0))


def _length(text: str, setting: str, node: ast.expr, context: Mapping[str, Any]) -> float:
    own = expressions.part(node)
    value = evaluate(own, {}, context) if own.is_listed and not own.calls and set(own.names) <= set(context) else None
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise FormulaError(f"In '{text}', `{setting}` must be a length of time: one number that is not negative.")
    if setting == "window" and value == 0:
        raise FormulaError(f"In '{text}', `window` must be above zero.")
    return float(value)
