"""Reading the brackets of random effects, `(terms | group)`: a subject's own, and those that groups share."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.limits import require_within
from ltrc_pp.formulas.terms import Term, marks, read_terms, sides

Grouping = tuple[str, ...]  # the columns whose values together tell a subject's group


@dataclass(frozen=True)
class RandomTerms:
    """One bracket of random effects."""

    terms: tuple[Term, ...]
    correlated: bool
    grouping: Grouping

    @property
    def factors(self) -> list[Expression]:
        """The expressions in its terms."""
        return [factor for term in self.terms for factor in term]


def without_brackets(text: str, id: str) -> tuple[str, tuple[RandomTerms, ...], tuple[RandomTerms, ...]]:
    """A formula's right side less its brackets, the subject's own brackets, and those of groups."""
    right, brackets = sides(text, "")[1], list[RandomTerms]()
    for start, bar, stop in reversed(list(_random_brackets(right))):
        if right[stop + 1 :].lstrip()[:1] not in ("", "+", "-"):
            raise FormulaError(f"In '{text}', a bracket of random effects can only be added to the other terms.")
        if not (terms := read_terms(right[start + 1 : bar])):
            raise FormulaError(f"'{text}' needs random effects in each bracket, as in '+ (1 + time | id)'.")
        brackets[:0] = [RandomTerms(terms, right[bar + 1] != "|", own) for own in _groupings(right[bar + 1 : stop])]
        right = right[:start].rstrip().removesuffix("+") + right[stop + 1 :]
    own, shared = ([each for each in brackets if (id in each.grouping) == side] for side in (True, False))
    return right.strip().removeprefix("+") or "1" if brackets else right, tuple(own), tuple(shared)


def grouping_columns(texts: Iterable[object]) -> list[str]:
    """The columns that some formulas' brackets are grouped by. What is no formula is refused elsewhere."""
    formulas = (text for text in texts if isinstance(text, str))
    rights = (text[place + 1 :] for text in formulas for place, mark, depth in marks(text) if (mark, depth) == ("~", 0))
    found = (_groupings(right[bar + 1 : stop]) for right in rights for _, bar, stop in _random_brackets(right))
    return list(dict.fromkeys(column for groupings in found for grouping in groupings for column in grouping))


def _groupings(text: str) -> list[Grouping]:
    """`a:b` is one grouping by both columns, and `a/b` is that and the one by `a`."""
    tokens = re.findall(r"`[^`]*`|[/:]|[^`/:\s][^`/:]*|`", text := text.lstrip("|").strip())
    names, joins = [each.strip() for each in tokens[::2]], tokens[1::2]
    is_sound = len(names) == len(joins) + 1 and set(joins) <= {"/", ":"}
    if not is_sound or not all(re.fullmatch(r"`[^`]+`|[^`/:*+]+", each) for each in names):
        raise FormulaError(
            f"Random effects are grouped by '{text[:200]}', which is no column, `a:b` or `a/b`. For crossed groups, "
            "give each a bracket of its own."
        )
    require_within(len(names), "factors in one term", text)
    columns = tuple(each.strip("`") for each in names)
    return [columns[:end] for end, join in enumerate([*joins, "/"], 1) if join == "/"]


def _random_brackets(text: str) -> Iterator[tuple[int, int, int]]:
    """Yield where each `(terms | group)` opens, has its bar, and closes."""
    start = bar = None
    for place, mark, depth in marks(text):
        if mark == "(" and depth == 0 and text[:place].rstrip()[-1:] in ("", "+"):
            start, bar = place, None
        elif mark == "|" and depth == 1 and bar is None:
            bar = place
        elif mark == ")" and depth == 0:
            if start is not None and bar is not None:
                yield start, bar, place
            start = None
