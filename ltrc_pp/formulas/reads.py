"""Reading the factors of a formula that hold a marker term or a curve, which the tables alone do not give."""

import ast
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from ltrc_pp.errors import FormulaError, closest, some
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.bases import BASES
from ltrc_pp.formulas.expressions import Expression, called, callee, module_of, settings_of
from ltrc_pp.formulas.functions import SMOOTH
from ltrc_pp.formulas.global_parameters import GlobalParameter, GlobalsOfFormula
from ltrc_pp.formulas.nodes import (
    PATHS,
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
from ltrc_pp.formulas.past import PastReader, weights_in
from ltrc_pp.formulas.signatures import Signature
from ltrc_pp.formulas.smooths import check_spellings, with_margins
from ltrc_pp.formulas.terms import Term, factors_in
from ltrc_pp.formulas.within import read_across

ARGUMENT = "(the marker term)"  # the column that a `Learned` function's expression reads
_BINARY_OPERATIONS = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "truediv", ast.Pow: "power"}


class CurveArgument(NamedTuple):
    """An argument that a call of a curve leaves out, and that is therefore estimated."""

    call: str  # its text
    name: str


@dataclass(frozen=True)
class Reads:
    """What one formula takes from trajectories and curves. Keys are texts."""

    factors: Mapping[str, Node] = field(default_factory=dict)  # each multiplies a column, and has its coefficient
    offsets: Mapping[str, Node] = field(default_factory=dict)  # each has the coefficient 1
    terms: Mapping[str, Node] = field(default_factory=dict)  # the marker terms in those, wherever they stand
    columns: tuple[Expression, ...] = ()  # the expression of each `Column` in those
    learned: tuple[Expression, ...] = ()  # the expression of each `Learned` in those
    jumps: tuple[Expression, ...] = ()  # comparisons that change where a user's curve jumps in time
    bends: tuple[Expression, ...] = ()  # and where one bends

    @property
    def nodes(self) -> list[Node]:
        """The factors and the offsets."""
        return [*self.factors.values(), *self.offsets.values()]

    @property
    def turns(self) -> list[Expression]:
        """The jumps and the bends."""
        return [*self.jumps, *self.bends]


class Scope(NamedTuple):
    """The names that a model's formulas may use."""

    markers: Sequence[str]  # all trajectories
    modelled: Mapping[int, Mapping[str, int]]  # for each measured marker, the trajectories of its family's parameters
    needs: Needs
    curves: Mapping[str, Signature]
    context: Mapping[str, Any]
    time: str

    @property
    def model_functions(self) -> set[str]:
        """The marker terms, the curves and the user's functions, all of which come before the listed functions."""
        return {*self.needs, *self.curves, *functions_in(self.context)}


def functions_in(context: Mapping[str, Any]) -> set[str]:
    """The names of the user's functions, as opposed to their constants."""
    return {name for name, value in context.items() if callable(value)}


def curve_parameters(
    terms: Sequence[Term], offsets: Sequence[Expression], curves: Mapping[str, Signature], taken: Sequence[str] = ()
) -> dict[CurveArgument, str]:
    """The name of each parameter of a formula's curves: `rate`, or `rate2` and so on if that is taken."""
    names: dict[CurveArgument, str] = {}
    used = set(taken)
    last_number: Counter[str] = Counter()  # by the argument's name
    for argument in _estimated_arguments([*factors_in(terms), *offsets], curves):
        name = argument.name
        while name in used:
            last_number[argument.name] = max(last_number[argument.name], 1) + 1
            name = f"{argument.name}{last_number[argument.name]}"
        names[argument] = name
        used.add(name)
    return names


def _estimated_arguments(factors: Sequence[Expression], curves: Mapping[str, Signature]) -> list[CurveArgument]:
    """The numbers that the curves in some factors leave out. Calls that are written alike share theirs."""
    arguments = []
    for factor in dict.fromkeys(factors):
        weights = weights_in(factor, curves)
        for call in factor.calls:
            if callee(call) not in curves or call in weights:
                continue
            signature = curves[called(call)]
            others = {*signature.given_in(call, factor.text), *signature.vectors}
            call_text = ast.unparse(call)
            arguments += [CurveArgument(call_text, name) for name in signature.arguments if name not in others]
    return list(dict.fromkeys(arguments))


@dataclass
class FormulaReader:
    """Turns one formula's marker terms and curves into nodes.

    The `text` that its methods take is that of the whole factor, for messages.
    """

    scope: Scope
    parameters: Mapping[CurveArgument, int]  # the trajectory of each parameter of its curves
    estimated: GlobalsOfFormula  # those that are no trajectories
    read_frailty: Callable[[str, ast.Call], RandomTerm] | None = None  # given for a hazard's formula alone
    absorbed: Collection[str] = ()  # the columns that its baseline is a function of
    # These are filled in as it reads, and become those of `Reads`.
    terms: dict[str, Node] = field(default_factory=dict)
    columns: list[Expression] = field(default_factory=list)
    learned: list[Expression] = field(default_factory=list)
    jumps: list[Expression] = field(default_factory=list)
    bends: list[Expression] = field(default_factory=list)

    def read(
        self, terms: Sequence[Term], offsets: Sequence[Expression]
    ) -> tuple[tuple[Term, ...], tuple[Expression, ...], Reads]:
        """The terms that have coefficients, the offsets of the tables alone, and what the rest depends on."""
        model_functions = self.scope.model_functions
        check_spellings([*factors_in(terms), *offsets], model_functions)
        # A curve that multiplies nothing has no coefficient, and so is an offset.
        lone_curves = [term for term in terms if len(term) == 1 and callee(term[0].tree) in self.scope.curves]
        other_terms = [term for term in terms if term not in lone_curves]
        with_coefficients = with_margins(other_terms, model_functions, self._is_absorbed)
        factor_nodes = self._nodes(factors_in(with_coefficients))
        offset_nodes = self._nodes([*factors_in(lone_curves), *offsets])
        table_offsets = tuple(offset for offset in offsets if offset.text not in offset_nodes)
        reads = Reads(
            factors=factor_nodes,
            offsets=offset_nodes,
            terms=self.terms,
            columns=tuple(self.columns),
            learned=tuple(self.learned),
            jumps=tuple(self.jumps),
            bends=tuple(self.bends),
        )
        return with_coefficients, table_offsets, reads

    @property
    def _is_hazard(self) -> bool:
        return self.read_frailty is not None

    def _is_absorbed(self, term: Term) -> bool:
        """Whether a term reads no column but those that the baseline is a function of."""
        names = [name for factor in term for name in factor.names]
        return all(name in self.absorbed or name in self.scope.context for name in names)

    def _depends_on_model(self, tree: ast.AST) -> bool:
        """Whether a tree holds a marker term or a curve. `after()` is read elsewhere."""
        marker_terms = {name for name, paths in self.scope.needs.items() if paths != ("after",)}
        functions = marker_terms | set(self.scope.curves)
        return any(callee(node) in functions for node in ast.walk(tree))

    def _nodes(self, factors: Sequence[Expression]) -> dict[str, Node]:
        """The node of each factor that the tables alone do not give, by its text."""
        nodes = {}
        for factor in dict.fromkeys(factors):
            if self._depends_on_model(factor.tree):
                nodes[factor.text] = self._node(factor.tree, factor.text, label=factor.text)
        return nodes

    def _node(self, tree: ast.expr, text: str, label: str = "") -> Node:
        """The node of a part of a factor. It has a `label` if it is the whole."""
        if not self._depends_on_model(tree):
            return self._of_tables(tree)
        match tree:
            case ast.Call() if callee(tree) in self.scope.curves:
                return self._curve(tree, text)
            case ast.Call() if callee(tree) in self.scope.needs:
                label = label or expressions.spelled(tree)
                return self.terms.setdefault(label, self._marker_term(tree, label))
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _BINARY_OPERATIONS:
                operands = (self._node(left, text), self._node(right, text))
                return Operation(_BINARY_OPERATIONS[type(operator)], operands)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return Operation("neg", (self._node(operand, text),))
            case ast.Call(func=ast.Name()):
                return self._function(tree, text)
            case ast.Call(func=ast.Attribute() as function) if module_of(function) == "np":
                return self._function(tree, text)
        raise FormulaError(
            f"'{text}': a marker term or a curve can only stand in arithmetic and in smooth functions. A comparison "
            "has no derivative to follow: write a steep curve such as tanh(5 * (value(y) - 2)) in its place."
        )

    def _of_tables(self, tree: ast.expr) -> Node:
        """The node of a part that the tables alone give."""
        if isinstance(tree, ast.Constant) and isinstance(tree.value, int | float):
            return Constant(float(tree.value))
        return Column(_place_in(self.columns, expressions.part(tree)))

    def _curve(self, call: ast.Call, text: str) -> Node:
        signature = self.scope.curves[called(call)]
        given = signature.given_in(call, text)
        if signature.bends_at_zero:
            first = given.get(signature.arguments[0])
            if first is not None and not self._depends_on_model(first):
                self._of_tables(ast.Compare(first, [ast.Gt()], [ast.Constant(0)]))  # so that time is cut there
        call_text = ast.unparse(call)
        parts: list[Node] = []
        for name in signature.arguments:
            if name in given:
                parts.append(self._node(given[name], text))
                self._note_turns(parts[-1], name, signature)
            elif name in signature.vectors:
                vector = GlobalParameter(call_text, name, curve=called(call), size=signature.vectors[name])
                parts.append(self.estimated.node(vector))
            else:
                parts.append(MarkerTerm("value", self.parameters[CurveArgument(call_text, name)]))
        estimated = tuple(name for name in signature.arguments if name not in given)
        return CurveCall(called(call), tuple(parts), estimated)

    def _note_turns(self, node: Node, argument: str, signature: Signature) -> None:
        """Note where a curve jumps or bends in an argument, if that is an expression of the tables in time."""
        if not isinstance(node, Column) or self.scope.time not in self.columns[node.place].names:
            return
        column = self.columns[node.place]
        for turn in signature.turns_in(argument):
            comparison = turn.passed_by(column.tree)
            noted = self.jumps if turn.is_jump else self.bends
            noted.append(Expression(ast.unparse(comparison), comparison, column.memory))

    def _function(self, call: ast.Call, text: str) -> Node:
        """The node of a listed function of a marker term or a curve."""
        name = called(call)
        settings = settings_of(call)
        if isinstance(call.func, ast.Name) and name in self.scope.context:
            raise FormulaError(
                f"'{text}': {name}() is a NumPy function from `context`, and a marker term needs a PyTensor one. Pass "
                "it in `curves` instead."
            )
        if name == "I" and len(call.args) == 1 and not settings:
            return self._node(call.args[0], text)
        if name in BASES and call.args and not any(map(self._depends_on_model, settings)):
            return self._learned(call, text)
        if name not in SMOOTH:
            raise FormulaError(
                f"'{text}': a marker term or a curve cannot stand inside {name}(). It can in arithmetic, in splines "
                f"and in {some(sorted(SMOOTH, key=len))}. For others, pass a PyTensor function in `curves`."
            )
        if call.keywords or len(call.args) != SMOOTH[name]:
            raise FormulaError(f"'{text}': around a marker term, {name}() takes {SMOOTH[name]} unnamed arguments.")
        return Operation(name, tuple(self._node(argument, text) for argument in call.args))

    def _learned(self, call: ast.Call, text: str) -> Node:
        """The node of a spline, a polynomial or a scaling of a marker term."""
        if not self._is_hazard:
            raise FormulaError(f"'{text}': {called(call)}() of a marker term belongs in a hazard. Here, write a curve.")
        of_a_column = ast.Call(call.func, [ast.Name(ARGUMENT, ast.Load()), *call.args[1:]], call.keywords)
        place = _place_in(self.learned, Expression(ast.unparse(call), of_a_column))
        return Learned(place, (self._node(call.args[0], text),))

    def _marker_term(self, call: ast.Call, text: str) -> Node:
        """The node of `value(y)`, `frailty(cause)`, a user's association or the like."""
        name = called(call)
        paths = self.scope.needs[name]
        may_be_in_a_marker = name in (*PATHS, "mean", "trend") and paths == (name,)
        if not self._is_hazard and not may_be_in_a_marker:
            raise FormulaError(
                f"'{text}': {name}() belongs in `survival`. A marker's formula may read another's value(), slope(), "
                "area(), trend() or mean()."
            )
        if paths == ("frailty",) and self.read_frailty:
            return self.read_frailty(text, call)
        term = self._of_trajectory(call, text)._replace(across=read_across(call, text))
        if paths == ("effect",):
            return term._replace(effect=_named_effect(call, text))
        term = PastReader(call, text, self.scope.curves, self.scope.context, self.estimated).read(term, paths)
        return self._mean(term, text) if paths == ("mean",) else term

    def _of_trajectory(self, call: ast.Call, text: str) -> MarkerTerm:
        """The function and the trajectory of `value(y)`, of `trend(y)`, or of `slope(trend(y))`."""
        markers = self.scope.markers
        if self._is_trend(call):
            return MarkerTerm("value", _named_marker(call, text, markers), is_trend=True)
        match call.args:
            case [ast.Call(args=[_], keywords=[]) as inner, *_] if self._is_trend(inner):
                return MarkerTerm(called(call), _named_marker(inner, text, markers), is_trend=True)
        return MarkerTerm(called(call), _named_marker(call, text, markers))

    def _is_trend(self, call: ast.Call) -> bool:
        return self.scope.needs.get(callee(call)) == ("trend",)

    def _mean(self, term: MarkerTerm, text: str) -> Node:
        """The node of `mean(y)`, which reads the trajectories of y and of its family's parameters."""
        if term.marker not in self.scope.modelled:
            raise FormulaError(f"'{text}': '{self.scope.markers[term.marker]}' is never measured. Use its value().")
        modelled = self.scope.modelled[term.marker]
        trajectories = [term.marker, *modelled.values()]
        values = tuple(term._replace(function="value", marker=trajectory) for trajectory in trajectories)
        return Mean(term.marker, values, tuple(modelled))


def _place_in(listed: list[Expression], expression: Expression) -> int:
    """An expression's place in a list, to which it is added if it is new."""
    if expression not in listed:
        listed.append(expression)
    return listed.index(expression)


def _named_marker(call: ast.Call, text: str, markers: Sequence[str]) -> int:
    """The trajectory that a marker term names in its first argument."""
    name = ast.unparse(call.args[0]) if call.args else ""
    if name in markers:
        return markers.index(name)
    if not markers:
        advice = "The model has no marker, since `longitudinal` is None."
    elif any(isinstance(argument, ast.Attribute) for argument in call.args):
        advice = f"A name with a dot needs backticks wherever it stands: `{name}`."
    else:
        advice = closest(name, markers)
    raise FormulaError(f"'{text}' names the unknown marker '{name}'. {advice}")


def _named_effect(call: ast.Call, text: str) -> int | str:
    """The random effect that `effect(y, …)` takes, by place or by name. A name need not be in quotes."""
    if len(call.args) != 2 or call.keywords:
        marker = ast.unparse(call.args[0])
        raise FormulaError(f"'{text}' must say which random effect, by place or by name: effect({marker}, 0).")
    effect = call.args[1]
    value: Any = getattr(effect, "value", None)
    return value if type(value) in (int, str) else ast.unparse(effect)
