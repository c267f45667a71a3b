"""Reading `independent=`, which says which markers' random effects do not correlate."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.errors import FormulaError, some


def independent_pairs(given: str | Sequence[Sequence[str]], names: list[str]) -> tuple[tuple[str, str], ...]:
    """The pairs that are given, or "all", each once and in the order of the markers' `names`."""
    every_pair = list(combinations(names, 2))
    pairs = every_pair if given == "all" else [tuple(pair) for pair in given]
    for pair in pairs:
        if pair not in every_pair and pair[::-1] not in every_pair:
            raise FormulaError(f"`independent` takes 'all', or pairs of markers among {some(names)}; {pair} is none.")
    independent = np.zeros((len(names), len(names)), dtype=bool)
    for pair in pairs:
        first, second = map(names.index, pair)
        independent[first, second] = True
        independent[second, first] = True
    _check_blocks(independent, names)
    return tuple((names[first], names[second]) for first, second in np.argwhere(np.triu(independent)))


def _check_blocks(independent: Array, names: list[str]) -> None:
    """Refuse two independent markers that both correlate with a third, since Σ must be block diagonal."""
    correlated = ~independent
    for first, second in np.argwhere(independent):
        with_both = np.flatnonzero(correlated[first] & correlated[second])
        if len(with_both):
            raise FormulaError(
                f"`independent` must split the markers into groups, but '{names[first]}' and '{names[second]}' would "
                f"both correlate with '{names[with_both[0]]}'. Make it independent of one of them too."
            )
