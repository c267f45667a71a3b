"""Refusing `&` and `|` beside a bare comparison, which R and Python group differently."""

import re
from collections.abc import Iterator

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.expressions import QUOTED

_TOKEN = re.compile(rf"{QUOTED}|<<|>>|[<>=!]=|\w+|\s+|.")
_COMPARISONS = {"<", "<=", ">", ">=", "==", "!="}
_CONNECTIVES = {"&", "|"}
_SEPARATORS = {",", "=", ":", "and", "or", "if", "else"}  # all bind less tightly than a comparison


def check_precedence(formula: str) -> None:
    """R reads `a > 1 & b` as `(a > 1) & b`, and Python as `a > (1 & b)`. So brackets must say which is meant."""
    for clause in _clauses(formula):
        if _COMPARISONS.intersection(clause) and _CONNECTIVES.intersection(clause):
            raise FormulaError(
                f"In '{''.join(clause).strip()}', Python would work out & and | before it compares, and R after. "
                f"Put each comparison in brackets: {_bracketed(clause)}."
            )


def _clauses(formula: str) -> Iterator[list[str]]:
    """The tokens of each argument and of each bracket, in which an inner bracket is one token."""
    levels: list[list[str]] = [[]]  # the tokens so far: outside all brackets, and in each that is still open
    for token in _TOKEN.findall(formula):
        if token in ("(", "[", "{"):
            levels.append([token])
        elif token in (")", "]", "}") and len(levels) > 1:
            bracket = levels.pop()
            yield from _split(bracket[1:], _SEPARATORS)
            levels[-1].append("".join([*bracket, token]))
        else:
            levels[-1].append(token)
    yield from _split(levels[0], {"~"})


def _split(tokens: list[str], separators: set[str]) -> list[list[str]]:
    """The runs of tokens between separators."""
    runs: list[list[str]] = [[]]
    for token in tokens:
        if token in separators:
            runs.append([])
        else:
            runs[-1].append(token)
    return runs


def _bracketed(clause: list[str]) -> str:
    """A clause with the brackets that give it R's meaning."""
    operands = []
    for tokens in _split(clause, _CONNECTIVES):
        text = "".join(tokens).strip()
        operands.append(f"({text})" if _COMPARISONS.intersection(tokens) else text)
    connectives = [token for token in clause if token in _CONNECTIVES]
    bracketed = operands[0]
    for connective, operand in zip(connectives, operands[1:]):
        bracketed += f" {connective} {operand}"
    return bracketed
