"""The Python expressions inside formulas: their text, what they name and whether they are safe. Nothing is run."""

import ast
import copy
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ltrc_pp.errors import FormulaError, closest
from ltrc_pp.formulas.functions import FUNCTIONS, MEMBERS, METHODS, TAKE_SETTINGS
from ltrc_pp.formulas.limits import require_within, shortened
from ltrc_pp.formulas.operators import OPERATORS

# A name in backticks, or text in single or double quotes.
QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
# One of those, R's keyword Boundary.knots, or a word.
_QUOTED_OR_WORD = rf"{QUOTED}|Boundary\.knots(?=\s*=)|\w+"

# The kinds of node that are on the fixed list whatever they hold.
_ALWAYS_LISTED = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Set, ast.Name, ast.Load, *OPERATORS)

_ADVICE_FOR_R_FUNCTIONS = {
    "factor": "R's factor(x) is C(x).",
    "c": "R's c(1, 2) is [1, 2].",
    "ifelse": "R's ifelse() is where().",
    "pmax": "R's pmax() is maximum().",
    "pmin": "R's pmin() is minimum().",
    "cluster": "R's cluster(site) is an argument of JointModel: cluster='site'.",
    "cbind": "R's cbind(y, n - y) is p(y, n).",
    "tt": "For an effect that changes, multiply by a function of the running time, as in x:log(time).",
    "pspline": "For a smooth term, write s(x) or ns(x, df=3).",
    "rcs": "For a smooth term, write s(x) or ns(x, df=3).",
}


@dataclass
class Memory:
    """What an expression learned from the fitted data, so that it means the same on every other table."""

    calls: dict[str, Any] = field(default_factory=dict)  # the knots or centre of each call, by its text
    summaries: dict[str, Any] | None = None  # such as x.mean(), by text; None in a term, which may have none
    by_row: bool = True  # False if its value on a row depends on the other rows in some further way
    numpy_rules: bool = False  # marks an expression from a file of format 1, for `storage.migrations.restate`
    levels: list[Any] | None = None  # of an ordinal response, from the lowest; the occupied states; or a range
    places: list[int] | None = None  # of those levels among a categorical's, some of which nobody may have had

    def remember_order(self, column: str, labels: list[Any]) -> None:
        """Keep all the labels of an ordered column that is compared by `<` or the like, from the lowest."""
        self.calls[f"order of {column}"] = {"labels": labels}

    def order_of(self, column: str) -> list[Any]:
        """The labels that were kept for a column, from the lowest; none if it has no such order."""
        return self.calls.get(f"order of {column}", {}).get("labels", [])


@dataclass(frozen=True)
class Expression:
    """An expression's label, and its syntax tree, in which backticked names are plain names."""

    text: str
    tree: ast.expr = field(compare=False, repr=False)
    memory: Memory = field(default_factory=Memory, compare=False, repr=False)
    written: str = field(default="", compare=False, repr=False)  # by the user, where `text` may be spaced otherwise

    @cached_property
    def names(self) -> list[str]:
        """The variables that it reads."""
        return names_in(self.tree)

    @cached_property
    def calls(self) -> list[ast.Call]:
        """The calls that it makes."""
        return [node for node in ast.walk(self.tree) if isinstance(node, ast.Call)]

    @cached_property
    def is_listed(self) -> bool:
        """Whether it keeps to the fixed list of operators and functions."""
        return keeps_to_list(self.tree)

    @property
    def column(self) -> str | None:
        """The column that it consists of, if it is no more than that."""
        return self.tree.id if isinstance(self.tree, ast.Name) else None

    def calls_any(self, functions: Collection[str]) -> bool:
        """Whether it calls one of these functions by its bare name."""
        return any(callee(call) in functions for call in self.calls)

    def compares(self, name: str) -> bool:
        """Whether it has a comparison that reads this variable."""
        return any(isinstance(node, ast.Compare) and name in names_in(node) for node in ast.walk(self.tree))

    def is_among(self, others: Iterable["Expression"]) -> bool:
        """Whether it is one of these very objects. Two with the same text are equal, but each has its own memory."""
        return any(self is other for other in others)


def parse(text: str, tidy: bool = False) -> Expression:
    """Read an expression. With `tidy` its label is spaced as Python would write it, and not as the user did."""
    text = text.strip()
    aliases = _Aliases(text)
    try:
        tree = ast.parse(aliases.python_text, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise FormulaError(
            f"'{shortened(text)}' is not a valid expression. Put column names with spaces or symbols in backticks."
        ) from error
    require_within(_depth(tree), "levels of nesting", text)
    label = aliases.restored(ast.unparse(tree)) if tidy else text
    for node in ast.walk(tree):
        aliases.restore_name(node)
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and not names_in(node.right):
            raise FormulaError(f"'{text}' uses '^', which is not a power in Python. Write '**'.")
    if isinstance(tree, ast.Name):
        return Expression(tree.id, tree)
    return Expression(label, tree, written=text)


class _Aliases:
    """Plain names that stand, while Python reads a text, for those that it could not read or would respell.

    They are the names in backticks, those such as µg that are not ASCII, and the keyword `Boundary.knots`.
    """

    def __init__(self, text: str) -> None:
        self._stem = "_name"
        while self._stem in text:
            self._stem += "_"
        self._spellings: dict[str, str] = {}  # the user's, by alias
        self.python_text = re.sub(_QUOTED_OR_WORD, self._for_python, text).strip()

    def _for_python(self, match: re.Match[str]) -> str:
        token = match[0]
        if token[0] in "'\"" or re.fullmatch(r"\w+", token, re.ASCII):
            return token
        alias = f"{self._stem}{len(self._spellings)}_"
        self._spellings[alias] = token
        return f" {alias} "

    def restored(self, text: str) -> str:
        """A text with the user's spelling in place of each alias."""
        return re.sub(rf"{self._stem}\d+_", lambda match: self._spellings.get(match[0], match[0]), text)

    def restore_name(self, node: ast.AST) -> None:
        """Give a variable or a keyword the name that its alias stands for, without backticks."""
        if isinstance(node, ast.Name):
            node.id = self._spellings.get(node.id, node.id).strip("`")
        elif isinstance(node, ast.keyword) and node.arg in self._spellings:
            node.arg = self._spellings[node.arg].strip("`").replace(".", "_")


def _depth(tree: ast.AST) -> int:
    """The number of levels in a tree, counted without recursion."""
    depth = 0
    level = [tree]
    while level:
        depth += 1
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    return depth


def column(name: str) -> Expression:
    """The expression that reads one column."""
    return Expression(name, ast.Name(name, ast.Load()))


def part(node: ast.expr) -> Expression:
    """An argument of a call, as an expression of its own."""
    return Expression(ast.unparse(node), node)


def spelled(node: ast.expr) -> str:
    """A node's text, with backticks around the names that need them."""
    tree = copy.deepcopy(node)
    for inner in ast.walk(tree):
        if isinstance(inner, ast.Name) and not inner.id.isidentifier():
            inner.id = f"`{inner.id}`"
    return ast.unparse(tree)


def names_in(tree: ast.AST) -> list[str]:
    """The variables under a node, less the functions, modules and contrasts."""
    return list(dict.fromkeys(node.id for node in _variables(tree)))


def _variables(tree: ast.AST) -> list[ast.Name]:
    """Each place under a node at which a variable is read."""
    nodes = list(ast.walk(tree))
    not_variables: set[ast.AST] = set()
    for node in nodes:
        if isinstance(node, ast.Call):
            not_variables.add(node.func)
            if called(node) == "C":  # a contrast may be given without being called, as in C(x, Sum)
                names = [setting for setting in settings_of(node) if isinstance(setting, ast.Name)]
                not_variables.update(name for name in names if name.id in FUNCTIONS)
        elif isinstance(node, ast.Attribute) and module_of(node):
            not_variables.add(node.value)
    return [node for node in nodes if isinstance(node, ast.Name) and node not in not_variables]


def called(call: ast.Call) -> str:
    """The name of the function in a call, without its module: `log` for `np.log(x)`."""
    if isinstance(call.func, ast.Attribute):
        return call.func.attr
    return call.func.id if isinstance(call.func, ast.Name) else ""


def callee(node: ast.AST) -> str:
    """The function in a call as it is written, `np.log` for `np.log(x)`; empty if the node is no call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else ""


def module_of(node: ast.Attribute) -> str:
    """`np` or `contr`, if the attribute is one of theirs."""
    if isinstance(node.value, ast.Name) and node.value.id in MEMBERS:
        return node.value.id
    return ""


def arguments(call: ast.Call) -> list[ast.expr]:
    """All that a call is given, with the object of a method first."""
    given = [*call.args, *(keyword.value for keyword in call.keywords)]
    if isinstance(call.func, ast.Attribute) and not module_of(call.func):
        return [call.func.value, *given]
    return given


def keywords_of(call: ast.Call) -> dict[str, ast.expr]:
    """The arguments that a call is given by name."""
    return {str(keyword.arg): keyword.value for keyword in call.keywords}


def settings_of(call: ast.Call) -> list[ast.expr]:
    """All of a call's arguments but the first that is given by position."""
    return [*call.args[1:], *(keyword.value for keyword in call.keywords)]


def label_columns(parts: Iterable[Expression], strata: Iterable[Expression] = ()) -> set[str]:
    """The columns that are used as labels and in no other way: in `C()`, as strata, or compared with text.

    A column that is also used in another way keeps the type that it has in the table.
    """
    used_as_labels = {stratum.column for stratum in strata if stratum.column}
    used_otherwise: set[str] = set()
    computed_strata = [stratum for stratum in strata if not stratum.column]
    for expression in [*parts, *computed_strata]:
        label_uses = set(_label_uses(expression.tree))
        for variable in _variables(expression.tree):
            if variable in label_uses:
                used_as_labels.add(variable.id)
            else:
                used_otherwise.add(variable.id)
    return used_as_labels - used_otherwise


def _label_uses(tree: ast.expr) -> Iterator[ast.expr]:
    """Yield the nodes that stand first in `C()`, or that are compared with text, by an operator or by `isin`."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Compare):
            sides = [node.left, *node.comparators]
            if any(map(_has_text, sides)):
                yield from sides
        elif isinstance(node, ast.Call):
            given = arguments(node)
            if called(node) == "C" or (called(node) == "isin" and any(map(_has_text, given))):
                yield from given[:1]


def _has_text(node: ast.AST) -> bool:
    """Whether a node is text in quotes, or a list with some."""
    candidates = [node, *getattr(node, "elts", ())]
    return any(isinstance(candidate, ast.Constant) and isinstance(candidate.value, str) for candidate in candidates)


def check_calls(expression: Expression, known: Collection[str], constants: Collection[str]) -> None:
    """Refuse a call of a function that does not exist, and a column where a function takes a setting.

    The `known` functions come before those of the fixed list, and `constants` are the names in `context`.
    """
    for call in expression.calls:
        name = called(call)
        if name in known:
            continue
        if isinstance(call.func, ast.Name) and name not in FUNCTIONS:
            advice = _ADVICE_FOR_R_FUNCTIONS.get(name) or closest(name, [*sorted(known), *FUNCTIONS])
            raise FormulaError(
                f"'{expression.text}' calls the unknown function '{name}'. "
                f"{advice} Pass functions of your own in `context`."
            )
        if name in TAKE_SETTINGS:
            _check_settings(expression, call, constants)


def _check_settings(expression: Expression, call: ast.Call, constants: Collection[str]) -> None:
    listed_settings = filter(keeps_to_list, arguments(call)[1:])
    for setting in listed_settings:
        for variable in names_in(setting):
            if variable not in constants and variable not in FUNCTIONS:
                raise FormulaError(
                    f"'{expression.text}': after its first argument {called(call)}() takes constants, and "
                    f"'{variable}' is none. Write its value (True, not TRUE), or pass it in `context`."
                )


def keeps_to_list(tree: ast.AST, known: Collection[str] = ()) -> bool:
    """Whether all that a tree does is on the fixed list, or is a call of a `known` function."""
    callees = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}

    def is_listed(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            # An attribute is judged when the walk comes to it.
            return isinstance(node.func, ast.Attribute) or called(node) in known or called(node) in FUNCTIONS
        if isinstance(node, ast.Attribute):
            if module := module_of(node):
                return node.attr in MEMBERS[module]
            return node in callees and node.attr in METHODS
        if isinstance(node, ast.keyword):
            return node.arg is not None and not node.arg.startswith("_")
        if isinstance(node, ast.Constant):
            return isinstance(node.value, int | float | str | None)
        return isinstance(node, _ALWAYS_LISTED)

    return all(map(is_listed, ast.walk(tree)))
