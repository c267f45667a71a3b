"""The labels of strata and groups that several columns define together."""

import json
import re
from collections import Counter
from collections.abc import Callable, Sequence, Set
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array

Combination = tuple[str, ...]  # each column's value, as text
_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*"')  # text in quotes, as JSON writes it
_WHOLE_NUMBER = re.compile(r"0*(\d+)(?:\.0*)?")  # 7, 007 or 7.0


def pasted_labels(combinations: Sequence[Combination], separator: str) -> list[str]:
    """Each combination's values, pasted together. They are quoted if other values would paste alike."""
    levels = [set(values) for values in zip(*combinations)]
    labels = []
    for combination in combinations:
        label = separator.join(combination)
        is_ambiguous = _count_readings(label, levels, separator) > 1
        labels.append(quoted_label(combination, separator) if is_ambiguous else label)
    return labels


def quoted_label(combination: Combination, separator: str) -> str:
    """Values pasted together, with quotes around any that holds the separator or a quote."""
    if len(combination) == 1:
        return combination[0]
    marks = {*separator.strip(), '"'}
    values = (value if marks.isdisjoint(value) else json.dumps(value, ensure_ascii=False) for value in combination)
    return separator.join(values)


def values_in(label: str, count: int, separator: str) -> Combination | None:
    """The values that `quoted_label` pasted together, if a label can be read as so many."""
    mark = re.escape(separator)
    value = f"({_QUOTED.pattern}|[^{mark}]*)"
    match = re.fullmatch(mark.join([value] * count), label)
    if match is None:
        return None
    return tuple(json.loads(text) if _QUOTED.fullmatch(text) else text for text in match.groups())


def find_labels(combinations: Sequence[Combination], labels: Sequence[Any], separator: str) -> Array:
    """The place of each combination among a fit's labels; −1 where there is none."""
    return _find(combinations, labels, separator, key=str)


def find_codes(combinations: Sequence[Combination], labels: Sequence[Any], separator: str) -> Array:
    """`find_labels`, however the values are stored: with spaces at their ends or without, and as 7, 7.0 or "007"."""

    def without_spaces(label: str) -> str:
        return separator.join(piece.strip() for piece in label.split(separator))

    def without_zeros(label: str) -> str:
        return separator.join(_as_code(piece) for piece in label.split(separator))

    places = find_labels(combinations, labels, separator)
    bare = [tuple(map(str.strip, combination)) for combination in combinations]
    for key in (without_spaces, without_zeros):
        places = np.where(places < 0, _find(bare, labels, separator, key), places)
    return places


def _find(
    combinations: Sequence[Combination], labels: Sequence[Any], separator: str, key: Callable[[str], str]
) -> Array:
    """Match by a key of the labels. One that several of the fit's labels have matches none of them."""
    keys = [key(str(label)) for label in labels]
    counts = Counter(keys)
    place_of = {text: place for place, text in enumerate(keys) if counts[text] == 1}
    places = []
    for combination in combinations:
        quoted = key(quoted_label(combination, separator))
        unquoted = key(separator.join(combination))
        places.append(place_of[quoted] if quoted in place_of else place_of.get(unquoted, -1))
    return np.array(places, dtype=int)


def _as_code(text: str) -> str:
    """Text without spaces at its ends, and a whole number without needless zeros."""
    number = _WHOLE_NUMBER.fullmatch(text.strip())
    return number[1] if number else text.strip()


def _count_readings(label: str, levels: Sequence[Set[str]], separator: str) -> int:
    """In how many ways a label can be cut into one level of each column."""
    if len(levels) <= 1:
        return sum(label in values for values in levels)
    readings = 0
    for cut in re.finditer(re.escape(separator), label):
        if label[: cut.start()] in levels[0]:
            readings += _count_readings(label[cut.end() :], levels[1:], separator)
    return readings
