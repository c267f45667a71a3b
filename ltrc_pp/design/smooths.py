"""The smooth terms of a formula: which columns each has, and how strongly they are penalized."""

import ast
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.matrices import Matrix
from ltrc_pp.design.penalties import Smoothness, Weighting
from ltrc_pp.formulas.bases import s
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.nodes import Learned
from ltrc_pp.formulas.reads import Reads
from ltrc_pp.formulas.smooths import is_smooth

_FIRST_SHARE = 1 / 30  # of the data's information; a weight of that size leaves about four effective coefficients


@dataclass(frozen=True)
class Smooth:
    """One penalized spline. A smooth that multiplies a factor is one for each of the factor's columns."""

    label: str
    argument: str  # the text of what it is a function of
    state: Mapping[str, Any]  # what `s()` has learned
    columns: tuple[int, ...]  # among the formula's coefficients: the straight line, then ever rougher shapes
    margin: int | None  # the coefficient of what it multiplies
    weighting: Weighting

    @property
    def penalized(self) -> Array:
        """The columns but for the line."""
        return np.array(self.columns[1:])

    @property
    def df_removed(self) -> float:
        """How many effective coefficients its penalty takes away."""
        return len(self.columns) - self.weighting.df

    @property
    def roughness(self) -> Array:
        """The penalty on each of those, at a weight of 1."""
        return np.array(self.state["roughness"])

    def penalty(self, owner: str) -> Smoothness:
        """Its penalty, in the formula of this name."""
        root = np.eye(len(self.columns))[1:] * np.sqrt(self.roughness)[:, None]
        return Smoothness.of(root, self.weighting.weight, f"{owner}: {self.label}").at(np.array(self.columns))

    def basis(self, values: Array) -> Array:
        """Its columns at some values of its argument."""
        return np.column_stack(list(s(values, _state=dict(self.state)).values()))


def smooths_of(matrix: Matrix, reads: Reads, skipped: int = 0) -> tuple[Smooth, ...]:
    """Those of a matrix, of which so many leading columns have no coefficient. Each has the weight 1."""
    names, smooths = matrix.names[skipped:], []
    for text, expression, argument in _calls(matrix, reads):
        found, pattern = dict[str, list[int]](), re.compile(rf"(?<![^:]){re.escape(text)}\[\d+\]")
        for place, (name, texts) in enumerate(zip(names, matrix.column_factors[skipped:])):
            if text in texts and (match := pattern.search(name)):
                found.setdefault(name[: match.start()] + text + name[match.end() :], []).append(place)
        for label, columns in found.items():
            margin = f":{label}:".replace(f":{text}:", ":").strip(":")
            state = expression.memory.calls[ast.unparse(expression.tree)]
            smooths.append(Smooth(label, argument, state, tuple(columns), _place(names, margin), Weighting(1.0, 0.0)))
    return tuple(smooths)


def with_first_weights(smooths: Sequence[Smooth], values: Array, information: float) -> tuple[Smooth, ...]:
    """With weights that suit the columns' `values`, and the data's information on a column of ones."""
    squares = (np.nanmean(values[:, each.columns] ** 2) for each in smooths)
    weights = (_FIRST_SHARE * information * (own if 0 < own < np.inf else 1.0) for own in squares)
    return tuple(replace(each, weighting=Weighting(float(own), 0.0)) for each, own in zip(smooths, weights))


def reweighted(smooths: Sequence[Smooth], owner: str, weightings: Mapping[str, Weighting]) -> tuple[Smooth, ...]:
    """With the weightings that their penalties' labels have."""
    return tuple(replace(each, weighting=weightings[each.penalty(owner).label]) for each in smooths)


def _calls(matrix: Matrix, reads: Reads) -> Iterator[tuple[str, Expression, str]]:
    """Each factor that is a smooth: its text, the expression that has learned it, and its argument."""
    own = [name for name, value in matrix.context.items() if callable(value)]
    for factor in dict.fromkeys(factor for term in matrix.terms for factor in term):
        if is_smooth(tree := factor.tree, own) and isinstance(tree, ast.Call):
            if factor.text not in reads.factors:
                yield factor.text, next(each for each in matrix.factors if each == factor), ast.unparse(tree.args[0])
            elif isinstance(node := reads.factors[factor.text], Learned):
                yield factor.text, reads.learned[node.place], ast.unparse(tree.args[0])


def _place(names: Sequence[str], label: str) -> int | None:
    """The column of that label, in whichever order it names its factors."""
    return next(
        (place for place, name in enumerate(names) if sorted(name.split(":")) == sorted(label.split(":"))), None
    )
