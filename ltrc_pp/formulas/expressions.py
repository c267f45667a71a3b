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
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.operators import OPERATORS

QUOTED = r"""`[^`]*`|'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\""""
_PLAIN = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.List, ast.Tuple, ast.Set, ast.Name, ast.Load, *OPERATORS)
_FROM_R = {
    "factor": "R's factor(x) is C(x).",
    "c": "R's c(1, 2) is [1, 2].",
    "ifelse": "R's ifelse() is where().",
    "pmax": "R's pmax() is maximum().",
    "pmin": "R's pmin() is minimum().",
    "cluster": "R's cluster(site) is an argument of JointModel: cluster='site'.",
    "cbind": "R's cbind(y, n - y) is p(y, n).",
    "tt": "For an effect that changes, multiply by a function of the running time, as in x:log(time).",
    **dict.fromkeys(("pspline", "rcs"), "For a smooth term, write s(x) or ns(x, df=3)."),
}


@dataclass
class Memory:
    """What an expression learned from the fitted data, so that it means the same on every other table."""

    calls: dict[str, Any] = field(default_factory=dict)  # the knots or centre of each call, by its text
    summaries: dict[str, Any] | None = None  # such as x.mean(), by text; None in a term, which may have none
    by_row: bool = True  # False if its value on a row depends on the other rows in some further way
    numpy_rules: bool = False  # as in format 1: True + True is True, and maximum() reads two arguments
    levels: list[Any] | None = None  # of an ordinal response, from the lowest; the occupied states; or a range
    places: list[int] | None = None  # of those levels among a categorical's, some of which nobody may have had

    def remember_order(self, column: str, labels: list[Any]) -> None:
        """Keep all the labels of an ordered column that is compared by `<` or the like, from the lowest."""
        self.calls[f"order of {column}"] = {"labels": labels}

    def order_of(self, column: str) -> list[Any]:
        """Those labels; none if the column has no such order."""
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

    def compares(self, name: str) -> bool:
        """Whether it has a comparison that reads this variable."""
        return any(isinstance(node, ast.Compare) and name in names_in(node) for node in ast.walk(self.tree))


def parse(text: str, tidy: bool = False) -> Expression:
    """Read an expression. With `tidy` its label is spaced as Python would write it, and not as the user did."""
    text, spellings, stem = text.strip(), dict[str, str](), "_name"
    while stem in text:
        stem += "_"

    def disguise(match: re.Match[str]) -> str:
        # Python would respell a name such as µg, and cannot read one with a dot as a keyword.
        if match[0][0] in "'\"" or re.fullmatch(r"\w+", match[0], re.A):
            return match[0]
        spellings[alias := f"{stem}{len(spellings)}_"] = match[0]
        return f" {alias} "

    try:
        tree = ast.parse(re.sub(rf"{QUOTED}|Boundary\.knots(?=\s*=)|\w+", disguise, text).strip(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise FormulaError(
            f"'{text[:200]}' is not a valid expression. Put column names with spaces or symbols in backticks."
        ) from error
    require_within(_depth(tree), "levels of nesting", text)
    label = re.sub(rf"{stem}\d+_", lambda match: spellings.get(match[0], match[0]), ast.unparse(tree)) if tidy else text
    for node in ast.walk(tree):
        if isinstance(node, ast.Name):
            node.id = spellings.get(node.id, node.id).strip("`")
        elif isinstance(node, ast.keyword) and node.arg in spellings:
            node.arg = spellings[node.arg].strip("`").replace(".", "_")
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor) and not names_in(node.right):
            raise FormulaError(f"'{text}' uses '^', which is not a power in Python. Write '**'.")
    return Expression(
        tree.id if isinstance(tree, ast.Name) else label, tree, written="" if isinstance(tree, ast.Name) else text
    )


def _depth(tree: ast.AST) -> int:
    depth, level = 0, [tree]
    while level:
        depth, level = depth + 1, [child for node in level for child in ast.iter_child_nodes(node)]
    return depth


def column(name: str) -> Expression:
    """The expression that reads one column."""
    return Expression(name, ast.Name(name, ast.Load()))


def part(node: ast.expr) -> Expression:
    """An argument of a call, as an expression of its own."""
    return Expression(ast.unparse(node), node)


def spelled(node: ast.expr) -> str:
    """A node's text, with backticks around the names that need them."""
    node = copy.deepcopy(node)
    for each in ast.walk(node):
        if isinstance(each, ast.Name) and not each.id.isidentifier():
            each.id = f"`{each.id}`"
    return ast.unparse(node)


def names_in(tree: ast.AST) -> list[str]:
    """The variables under a node, less the functions, modules and contrasts."""
    return list(dict.fromkeys(node.id for node in _variables(tree)))


def _variables(tree: ast.AST) -> list[ast.Name]:
    nodes, skipped = list(ast.walk(tree)), list[ast.AST]()
    for node in nodes:
        if isinstance(node, ast.Call):
            settings = [*node.args[1:], *(each.value for each in node.keywords)] if called(node) == "C" else []
            skipped += [node.func, *(each for each in settings if getattr(each, "id", "") in FUNCTIONS)]
        elif isinstance(node, ast.Attribute) and module_of(node):
            skipped.append(node.value)
    places = set(map(id, skipped))
    return [node for node in nodes if isinstance(node, ast.Name) and id(node) not in places]


def called(call: ast.Call) -> str:
    """The name of the function in a call, without its module."""
    return call.func.attr if isinstance(call.func, ast.Attribute) else getattr(call.func, "id", "")


def module_of(node: ast.Attribute) -> str:
    """`np` or `contr`, if the attribute is one of theirs."""
    return node.value.id if isinstance(node.value, ast.Name) and node.value.id in MEMBERS else ""


def arguments(call: ast.Call) -> list[ast.expr]:
    """All that a call is given, with the object of a method first."""
    own = [call.func.value] if isinstance(call.func, ast.Attribute) and not module_of(call.func) else []
    return [*own, *call.args, *(keyword.value for keyword in call.keywords)]


def label_columns(parts: Iterable[Expression], strata: Iterable[Expression] = ()) -> set[str]:
    """The columns that are used as labels and in no other way: in `C()`, as strata, or compared with text.

    A column that is also used in another way keeps the type that it has in the table.
    """
    labels, others = {each.column for each in strata if each.column}, set[str]()
    for part in [*parts, *(each for each in strata if not each.column)]:
        places = set(map(id, _label_uses(part.tree)))
        for node in _variables(part.tree):
            (labels if id(node) in places else others).add(node.id)
    return labels - others


def _label_uses(tree: ast.expr) -> Iterator[ast.expr]:
    def has_text(node: ast.AST) -> bool:
        return any(isinstance(getattr(each, "value", None), str) for each in [node, *getattr(node, "elts", ())])

    for node in ast.walk(tree):
        if isinstance(node, ast.Compare) and any(map(has_text, sides := [node.left, *node.comparators])):
            yield from sides
        elif isinstance(node, ast.Call) and called(node) in ("C", "isin"):
            own = arguments(node)
            yield from own[:1] if called(node) == "C" or any(map(has_text, own)) else ()


def check_calls(expression: Expression, known: Collection[str], constants: Collection[str]) -> None:
    """Refuse a call of a function that does not exist, and a column where a function takes a setting."""
    for call in expression.calls:
        name = called(call)
        if isinstance(call.func, ast.Name) and name not in known and name not in FUNCTIONS:
            advice = _FROM_R.get(name) or closest(name, [*sorted(known), *FUNCTIONS])
            raise FormulaError(
                f"'{expression.text}' calls the unknown function '{name}'. "
                f"{advice} Pass functions of your own in `context`."
            )
        settings = filter(keeps_to_list, arguments(call)[1:] if name in TAKE_SETTINGS and name not in known else [])
        if unknown := [own for each in settings for own in names_in(each) if own not in {*constants, *FUNCTIONS}]:
            raise FormulaError(
                f"'{expression.text}': after its first argument {name}() takes constants, and '{unknown[0]}' is none. "
                "Write its value (True, not TRUE), or pass it in `context`."
            )


def keeps_to_list(tree: ast.AST, known: Collection[str] = ()) -> bool:
    """Whether all that a tree does is on the fixed list, or is a call of a `known` function."""
    callees = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}

    def is_listed(node: ast.AST) -> bool:
        if isinstance(node, ast.Call):
            return isinstance(node.func, ast.Attribute) or called(node) in known or called(node) in FUNCTIONS
        if isinstance(node, ast.Attribute):
            return node.attr in MEMBERS.get(module_of(node), METHODS if id(node) in callees else ())
        if isinstance(node, ast.keyword):
            return node.arg is not None and not node.arg.startswith("_")
        if isinstance(node, ast.Constant):
            return isinstance(node.value, int | float | str | None)
        return isinstance(node, _PLAIN)

    return all(map(is_listed, ast.walk(tree)))
