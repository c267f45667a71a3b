"""Limits on a model's size. They are far above real use, and keep a formula from a file cheap to read."""

from ltrc_pp.errors import FormulaError

LIMITS = {
    "characters": 20_000,  # in all of a model's formulas together
    "levels of nesting": 120,
    "terms": 1000,
    "factors in one term": 8,
    "columns": 2000,
    "random effects": 100,
    "markers and causes": 100,
    "interval-censored causes": 6,
    "knots": 200,
    "knots of a smooth": 50,
    "levels of a response": 100,
    "degrees": 30,
    "values in a constant": 10_000,
}


def require_within(count: float, what: str, where: str) -> None:
    """Refuse more of something than its limit."""
    if count > LIMITS[what]:
        shown = where if len(where) < 80 else where[:76] + " …"
        raise FormulaError(f"'{shown}' is too large: the limit is {LIMITS[what]:,} {what}.")
