"""Reading the brackets of random effects, `(terms | group)`: a subject's own, and those that groups share."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.limits import require_within, shortened
from ltrc_pp.formulas.terms import Term, factors_in, marks, read_terms, sides, tildes

Grouping = tuple[str, ...]  # the columns whose values together tell a subject's group

# In the text after the bar: a name in backticks, a `/` or a `:`, a bare name, or a stray backtick.
_GROUPING_TOKEN = r"`[^`]*`|[/:]|[^`/:\s][^`/:]*|`"
_COLUMN_NAME = r"`[^`]+`|[^`/:*+]+"


@dataclass(frozen=True)
class RandomTerms:
    """One bracket of random effects."""

    terms: tuple[Term, ...]
    correlated: bool
    grouping: Grouping

    @property
    def factors(self) -> list[Expression]:
        """The expressions in its terms."""
        return factors_in(self.terms)


class SplitRightSide(NamedTuple):
    """A formula's right side, with the brackets of random effects taken out of its text."""

    fixed_text: str
    subject_brackets: tuple[RandomTerms, ...]
    group_brackets: tuple[RandomTerms, ...]


class _BracketSpan(NamedTuple):
    """The places in a text at which a `(terms | group)` opens, has its first bar, and closes."""

    opening: int
    bar: int
    closing: int


def split_right_side(text: str, id: str) -> SplitRightSide:
    """Take the brackets out of a formula's right side. Those that are grouped by `id` are the subject's."""
    _, right = sides(text, example="")
    brackets: list[RandomTerms] = []
    # From the last to the first, so that cutting one out does not move the others.
    for span in reversed(list(_bracket_spans(right))):
        before = right[: span.opening]
        after = right[span.closing + 1 :]
        if after.lstrip()[:1] not in ("", "+", "-"):
            raise FormulaError(f"In '{text}', a bracket of random effects can only be added to the other terms.")
        terms = read_terms(right[span.opening + 1 : span.bar])
        if not terms:
            raise FormulaError(f"'{text}' needs random effects in each bracket, as in '+ (1 + time | id)'.")
        correlated = right[span.bar + 1] != "|"
        brackets = [RandomTerms(terms, correlated, grouping) for grouping in _groupings(right, span)] + brackets
        right = before.rstrip().removesuffix("+") + after
    if brackets:
        right = right.strip().removeprefix("+") or "1"
    return SplitRightSide(
        fixed_text=right,
        subject_brackets=tuple(bracket for bracket in brackets if id in bracket.grouping),
        group_brackets=tuple(bracket for bracket in brackets if id not in bracket.grouping),
    )


def grouping_columns(texts: Iterable[object]) -> list[str]:
    """The columns that some formulas' brackets are grouped by."""
    return list(dict.fromkeys(name for grouping in groupings_in(texts) for name in grouping))


def groupings_in(texts: Iterable[object]) -> list[Grouping]:
    """How some formulas' brackets are grouped. What is no formula is refused elsewhere."""
    groupings = []
    for text in texts:
        if not isinstance(text, str):
            continue
        for tilde in tildes(text):
            right = text[tilde + 1 :]
            for span in _bracket_spans(right):
                groupings += _groupings(right, span)
    return groupings


def _groupings(right: str, span: _BracketSpan) -> list[Grouping]:
    """What stands after a bracket's bar. `a:b` is one grouping by both columns, and `a/b` is that and one by `a`."""
    text = right[span.bar + 1 : span.closing].lstrip("|").strip()
    tokens = re.findall(_GROUPING_TOKEN, text)
    names = [token.strip() for token in tokens[::2]]
    joins = tokens[1::2]
    alternates = len(names) == len(joins) + 1 and set(joins) <= {"/", ":"}
    if not alternates or not all(re.fullmatch(_COLUMN_NAME, name) for name in names):
        raise FormulaError(
            f"Random effects are grouped by '{shortened(text)}', which is no column, `a:b` or `a/b`. For crossed "
            "groups, give each a bracket of its own."
        )
    require_within(len(names), "factors in one term", text)
    columns = tuple(name.strip("`") for name in names)
    outer_groupings = [columns[: place + 1] for place, join in enumerate(joins) if join == "/"]
    return [*outer_groupings, columns]


def _bracket_spans(text: str) -> Iterator[_BracketSpan]:
    """Yield each outermost bracket that comes first or after a `+`, and that has a bar."""
    opening = None
    bar = None
    for place, mark, depth in marks(text):
        if mark == "(" and depth == 0 and text[:place].rstrip()[-1:] in ("", "+"):
            opening = place
            bar = None
        elif mark == "|" and depth == 1 and bar is None:
            bar = place
        elif mark == ")" and depth == 0:
            if opening is not None and bar is not None:
                yield _BracketSpan(opening, bar, closing=place)
            opening = None
