"""Expanding one side of a formula into terms.

formulaic does the algebra of `+`, `*` and `:`. It would also run the code between them as it reads, so it is shown an
outline in which each factor is a plain name: x0, x1 and so on.
"""

import ast
import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import formulaic
from formulaic.parser import DefaultFormulaParser

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import QUOTED, Expression, callee
from ltrc_pp.formulas.limits import require_within, shortened

Term = tuple[Expression, ...]  # factors that multiply
INTERCEPT: Term = ()

_TOKEN = re.compile(r"\s*(?:(?P<operator>%in%|[-+*/:^()\[\]])|(?P<name>`[^`]*`)|(?P<word>[\w.]+)|(?P<other>\S))")
_MARK = re.compile(rf"{QUOTED}|(?P<mark>[()\[\]{{}}|~])")
_SINGLE_STAR = re.compile(r"(?<!\*)\*(?!\*)")
_SQUARE_TO_ROUND = str.maketrans("[]", "()")
# A column with one of these names keeps its backticks in its label.
_RESERVED_LABELS = ("", "1", "Intercept")

# In the bound on the number of terms, a higher power than this counts as this one.
_HIGHEST_POWER = 20
# formulaic forms every ordered product before it drops the repeats. So many of those cost as much as one term.
_PRODUCTS_PER_TERM = 10
# The bound stops growing here, far above the limit on terms.
_COUNTLESS = 1e6


class Punctuation(NamedTuple):
    """A bracket, a bar or a tilde in a formula."""

    place: int
    mark: str
    depth: int  # the number of brackets around it


def factors_in(terms: Iterable[Term]) -> list[Expression]:
    """The factors of some terms, in order and with any repeats."""
    return [factor for term in terms for factor in term]


def label_of(term: Term) -> str:
    """A term as a formula writes it, such as `x:time`."""
    return ":".join(factor.text for factor in term)


def read_terms(text: str) -> tuple[Term, ...]:
    """The terms that some text stands for, with the intercept first."""
    outline, factors = _outline(text)
    terms = []
    for term in _expand(outline, text):
        require_within(len(term.factors), "factors in one term", text.strip())
        names = [factor.expr for factor in term.factors if factor.expr != "1"]
        for name in names:
            if name not in factors:
                raise FormulaError(f"The constant {name} cannot be a term. Put arithmetic inside I(...).")
        terms.append(tuple(factors[name] for name in names))
    return tuple(terms)


def _outline(text: str) -> tuple[str, dict[str, Expression]]:
    """Some terms with a plain name for each factor, and the factors by those names. Equal factors share a name."""
    factors: dict[str, Expression] = {}
    name_by_text: dict[str, str] = {}
    outline = []
    for token in _tokens(text):
        if not isinstance(token, Expression):
            outline.append(token)
            continue
        name = name_by_text.setdefault(token.text, f"x{len(name_by_text)}")
        first_use = factors.setdefault(name, token)
        if first_use.column != token.column:
            raise FormulaError(f"'{token.text}' is both a column and an expression here. Rename the column.")
        outline.append(f" {name} ")
    return "".join(outline), factors


def _expand(outline: str, text: str) -> Any:
    """formulaic's terms for the outline of some text, unless there would be too many."""
    try:
        require_within(_most_terms_in(outline), "terms", text.strip())
        return _formula_of(outline)
    except FormulaError:
        raise
    except Exception as error:
        raise FormulaError(
            f"The terms '{shortened(text.strip())}' could not be read. Join them with +, -, * or :, put arithmetic "
            "inside I(...), and put column names with spaces or symbols in backticks."
        ) from error


@lru_cache(maxsize=64)  # most markers' formulas have the same outline
def _most_terms_in(outline: str) -> float:
    return _most_terms(DefaultFormulaParser().get_ast(outline))


@lru_cache(maxsize=64)
def _formula_of(outline: str) -> Any:
    return formulaic.Formula(outline)


def products_as_written(text: str) -> list[Term]:
    """The products that some terms spell out, with any repeats, and without the margins that `*` brings."""
    factors: dict[str, Expression] = {}
    outline = []
    for token in _tokens(text):
        if isinstance(token, Expression):
            name = f"x{len(factors)}"  # a new one each time, so that formulaic sees no repeats to drop
            factors[name] = token
            outline.append(f" {name} ")
        else:
            outline.append(token)
    products = []
    for term in formulaic.Formula(_SINGLE_STAR.sub(":", "".join(outline))):
        names = [factor.expr for factor in term.factors]
        products.append(tuple(factors[name] for name in names if name in factors))
    return products


def without_offsets(
    terms: Sequence[Term], user_names: Collection[str]
) -> tuple[tuple[Term, ...], tuple[Expression, ...]]:
    """The terms that are no `offset()`, and what stands inside the others. A user's own `offset` is none."""
    if "offset" in user_names:
        return tuple(terms), ()
    kept = []
    offsets = []
    for term in terms:
        call = lone_call(term)
        if call is None or callee(call) != "offset":
            kept.append(term)
        elif len(call.args) == 1 and not call.keywords:
            offsets.append(expressions.part(call.args[0]))
        else:
            raise FormulaError(f"'{term[0].text}' must hold one expression, as in offset(log(weeks)).")
    return tuple(kept), tuple(offsets)


def lone_call(term: Term) -> ast.Call | None:
    """The call that a term consists of, if it is one call that multiplies nothing."""
    if len(term) == 1 and isinstance(term[0].tree, ast.Call):
        return term[0].tree
    return None


def sides(text: str, example: str) -> tuple[str, str]:
    """The text before a formula's tilde, and the text after it."""
    places = tildes(text)
    if len(places) != 1 or not text[: places[0]].strip():
        raise FormulaError(f"{text!r} is not a formula with balanced brackets and one '~', such as '{example}'.")
    (tilde,) = places
    return text[:tilde], text[tilde + 1 :]


def tildes(text: str) -> list[int]:
    """The places of the tildes that stand outside all brackets and quotes."""
    return [place for place, mark, depth in marks(text) if mark == "~" and depth == 0]


def marks(text: str, start: int = 0) -> Iterator[Punctuation]:
    """Yield each bracket, bar and tilde outside quotes."""
    depth = 0
    for match in _MARK.finditer(text, start):
        mark = match["mark"]
        if not mark:
            continue
        if mark in ")]}":
            depth -= 1
        yield Punctuation(match.start(), mark, depth)
        if mark in "([{":
            depth += 1


def _tokens(text: str) -> Iterator[str | Expression]:
    """Yield each factor, and the operators and numbers between them."""
    place = 0
    while match := _TOKEN.match(text, place):
        token = match[0].strip()
        place = match.end()
        if match["operator"]:
            yield token.translate(_SQUARE_TO_ROUND)
        elif match["name"]:
            column = expressions.column(token.strip("`"))
            yield Expression(token, column.tree) if column.text in _RESERVED_LABELS else column
        elif token == "{":
            start = place
            place = _past_bracket(text, start - 1)
            yield expressions.parse(text[start : place - 1], tidy=True)
        elif token == ".":
            raise FormulaError(f"'{text.strip()}' uses '.' for all other columns. Name the terms instead.")
        elif re.fullmatch(r"[0-9.]+", token):
            yield f" {token} "
        elif match["word"] and text.startswith(("(", "["), place):
            while text.startswith(("(", "["), place):
                place = _past_bracket(text, place)
            yield expressions.parse(text[match.start() : place], tidy=True)
        elif match["word"]:
            yield expressions.column(token)
        elif token == "|":
            raise FormulaError(f"'{text.strip()}' has a '|' outside the brackets of a random effect, '(terms | id)'.")
        else:
            raise FormulaError(
                f"The terms '{shortened(text.strip())}' have a stray {token!r}. Put comparisons and arithmetic inside "
                "I(...), and column names with symbols in backticks."
            )


def _past_bracket(text: str, start: int) -> int:
    """The place just after the bracket that closes the one at `start`."""
    for place, mark, depth in marks(text, start):
        if depth == 0 and mark in ")]}":
            return place + 1
    raise FormulaError(f"'{shortened(text.strip())}' has a bracket that is never closed.")


def _most_terms(tree: Any) -> float:
    """A bound on the number of terms in formulaic's tree, and on the work of expanding them, without doing so."""
    nodes = [tree]
    for node in nodes:  # the list grows as it is read, so that each node comes before its operands
        nodes += getattr(node, "args", ())
    counts: dict[int, float] = {}  # by the id of a node
    for node in reversed(nodes):
        operand_counts = [counts[id(operand)] for operand in getattr(node, "args", ())]
        counts[id(node)] = min(_most_terms_of(node, operand_counts or [1.0]), _COUNTLESS)
    return max(counts.values())


def _most_terms_of(node: Any, operand_counts: list[float]) -> float:
    """That bound for one node, given those of its operands."""
    symbol = node.operator.symbol if hasattr(node, "operator") else ""
    if symbol == ":":
        return math.prod(operand_counts)
    if symbol == "*":
        return math.prod(operand_counts) + sum(operand_counts)
    if symbol in ("**", "^"):
        base_count = operand_counts[0]
        power = int(node.args[1].token)
        highest_order = min(power, _HIGHEST_POWER)
        distinct_products = sum(math.comb(int(base_count), order) for order in range(1, highest_order + 1))
        ordered_products = base_count**highest_order
        return max(distinct_products, ordered_products / _PRODUCTS_PER_TERM, power)
    return sum(operand_counts)
