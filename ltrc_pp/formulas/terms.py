"""Expanding one side of a formula into terms.

formulaic does the algebra of `+`, `*` and `:`. It would also run the code between them as it reads, so it is shown an
outline in which each factor is a plain name of ours.
"""

import ast
import math
import re
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import formulaic
from formulaic.parser import DefaultFormulaParser

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas import expressions
from ltrc_pp.formulas.expressions import QUOTED, Expression
from ltrc_pp.formulas.limits import require_within

Term = tuple[Expression, ...]  # factors that multiply; none for the intercept

_TOKEN = re.compile(r"\s*(?:(?P<operator>%in%|[-+*/:^()\[\]])|(?P<name>`[^`]*`)|(?P<word>[\w.]+)|(?P<other>\S))")
_SQUARE_TO_ROUND = str.maketrans("[]", "()")


def read_terms(text: str) -> tuple[Term, ...]:
    """The terms that some text stands for, with the intercept first."""
    factors: dict[str, Expression] = {}
    outline = []
    for token in _tokens(text):
        if isinstance(token, Expression):
            if factors.setdefault(token.text, token).column != token.column:
                raise FormulaError(f"'{token.text}' is both a column and an expression here. Rename the column.")
            token = f" x{list(factors).index(token.text)} "
        outline.append(token)
    try:
        require_within(_most_terms(DefaultFormulaParser().get_ast("".join(outline))), "terms", text.strip())
        formula = formulaic.Formula("".join(outline))
    except FormulaError:
        raise
    except Exception as error:
        raise FormulaError(
            f"The terms '{text.strip()[:200]}' could not be read. Join them with +, -, * or :, put arithmetic inside "
            "I(...), and put column names with spaces or symbols in backticks."
        ) from error
    names = {f"x{index}": factor for index, factor in enumerate(factors.values())}
    for term in formula:
        require_within(len(term.factors), "factors in one term", text.strip())
        if constants := [factor.expr for factor in term.factors if factor.expr not in {*names, "1"}]:
            raise FormulaError(f"The constant {constants[0]} cannot be a term. Put arithmetic inside I(...).")
    return tuple(tuple(names[factor.expr] for factor in term.factors if factor.expr != "1") for term in formula)


def products_as_written(text: str) -> list[Term]:
    """The products that some terms spell out, with any repeats, and without the margins that `*` brings."""
    factors: dict[str, Expression] = {}
    outline = []
    for token in _tokens(text):
        if isinstance(token, Expression):
            name = f"x{len(factors)}"
            factors[name] = token
            outline.append(f" {name} ")
        else:
            outline.append(token)
    formula = formulaic.Formula(re.sub(r"(?<!\*)\*(?!\*)", ":", "".join(outline)))
    return [tuple(factors[factor.expr] for factor in term.factors if factor.expr in factors) for term in formula]


def without_offsets(terms: Sequence[Term], own: Collection[str]) -> tuple[tuple[Term, ...], tuple[Expression, ...]]:
    """The terms that are no `offset()`, and what stands inside the others. The user's `own` names come first."""
    kept, offsets = [], []
    for term in terms:
        call = term[0].tree if len(term) == 1 and "offset" not in own else None
        if not isinstance(call, ast.Call) or ast.unparse(call.func) != "offset":
            kept.append(term)
        elif len(call.args) == 1 and not call.keywords:
            offsets.append(expressions.part(call.args[0]))
        else:
            raise FormulaError(f"'{term[0].text}' must hold one expression, as in offset(log(weeks)).")
    return tuple(kept), tuple(offsets)


def sides(text: str, example: str) -> tuple[str, str]:
    """The text before a formula's tilde, and the text after it."""
    tildes = [place for place, mark, depth in marks(text) if mark == "~" and depth == 0]
    if len(tildes) != 1 or not text[: tildes[0]].strip():
        raise FormulaError(f"{text!r} is not a formula with balanced brackets and one '~', such as '{example}'.")
    return text[: tildes[0]], text[tildes[0] + 1 :]


def marks(text: str, start: int = 0) -> Iterator[tuple[int, str, int]]:
    """Yield the place and the depth of each bracket, bar and tilde outside quotes."""
    depth = 0
    for match in re.compile(rf"{QUOTED}|([()\[\]{{}}|~])").finditer(text, start):
        if mark := match[1]:
            depth -= mark in ")]}"
            yield match.start(), mark, depth
            depth += mark in "([{"


def _tokens(text: str) -> Iterator[str | Expression]:
    """Yield each factor, and the operators and numbers between them."""
    place = 0
    while match := _TOKEN.match(text, place):
        token, place = match[0].strip(), match.end()
        if match["operator"]:
            yield token.translate(_SQUARE_TO_ROUND)
        elif match["name"]:
            own = expressions.column(token[1:-1])
            yield Expression(token, own.tree) if own.text in ("", "1", "Intercept") else own
        elif token == "{":
            yield expressions.parse(text[place : (place := _past_bracket(text, place - 1)) - 1], tidy=True)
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
                f"The terms '{text.strip()[:200]}' have a stray {token!r}. Put comparisons and arithmetic inside "
                "I(...), and column names with symbols in backticks."
            )


def _past_bracket(text: str, start: int) -> int:
    for place, mark, depth in marks(text, start):
        if depth == 0 and mark in ")]}":
            return place + 1
    raise FormulaError(f"'{text.strip()[:200]}' has a bracket that is never closed.")


def _most_terms(tree: Any) -> float:
    """A bound on the number of terms, and on the work of expanding them, found without doing so."""
    nodes, counts = [tree], dict[int, float]()
    for node in nodes:
        nodes += getattr(node, "args", ())
    for node in reversed(nodes):
        symbol = node.operator.symbol if hasattr(node, "operator") else ""
        sides = [counts[id(each)] for each in getattr(node, "args", ())] or [1.0]
        if symbol in ("**", "^"):
            # formulaic forms every ordered product before it drops the repeats, at a tenth of the cost of a term.
            power = int(node.args[1].token)
            distinct = sum(math.comb(int(sides[0]), order + 1) for order in range(min(power, 20)))
            count = max(distinct, sides[0] ** min(power, 20) / 10, power)
        else:
            count = math.prod(sides) * (symbol in ("*", ":")) + sum(sides) * (symbol != ":")
        counts[id(node)] = min(count, 1e6)
    return max(counts.values())
