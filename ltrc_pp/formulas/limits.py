"""Limits on a model's size. They are above real use, and keep a formula from a file cheap to read.

"Sizes" in docs/limits.md states them.
"""

from ltrc_pp.errors import FormulaError

LIMITS = {
    "characters": 20_000,  # in all of a model's formulas together
    "levels of nesting": 200,  # a sum of n columns has n + 2; at 250, copying the tree would exhaust Python's stack
    "curves in one formula": 20,  # finding their starts takes a time that grows with the square of their number
    "entries in a curve's vector": 200,
    "terms": 1000,
    "factors in one term": 8,
    "columns": 2000,
    "random effects": 100,
    "markers and causes": 100,
    "interval-censored causes": 6,
    "states and codes": 30,  # the work grows with the square of the states' number
    "knots": 200,
    "knots of a smooth": 200,
    "levels of a response": 200,  # a visual analogue scale has 101
    "degrees": 30,
    "values in a constant": 10_000,
    "values that a term learns": 50_000,  # a smooth learns about the square of its knots
}
_ADVICE = {"levels of nesting": " Compute a long sum as a column beforehand."}

_LONGEST_QUOTE = 200  # characters of a user's text in a message
_LINE = 80  # characters; a text that is refused for its size is cut to less than this


def require_within(count: float, what: str, where: str) -> None:
    """Refuse a `count` of `what` that is above its limit. `where` is the text that has it."""
    if count > LIMITS[what]:
        shown = where if len(where) < _LINE else where[: _LINE - 4] + " …"
        raise FormulaError(f"'{shown}' is too large: the limit is {LIMITS[what]:,} {what}.{_ADVICE.get(what, '')}")


def shortened(text: str) -> str:
    """As much of a user's text as a message quotes."""
    return text[:_LONGEST_QUOTE]
