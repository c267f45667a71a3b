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
        """The penalty on each of the penalized columns, at a weight of 1."""
        return np.array(self.state["roughness"])

    def penalty(self, owner: str) -> Smoothness:
        """Its penalty, in the formula of this name."""
        root = np.eye(len(self.columns))[1:] * np.sqrt(self.roughness)[:, None]
        penalty = Smoothness.of(root, self.weighting.weight, label=f"{owner}: {self.label}")
        return penalty.at(np.array(self.columns))

    def basis(self, values: Array) -> Array:
        """Its columns at some values of its argument."""
        columns = s(values, _state=dict(self.state))
        return np.column_stack(list(columns.values()))


def smooths_of(matrix: Matrix, reads: Reads, skipped: int = 0) -> tuple[Smooth, ...]:
    """The smooths of a matrix whose first `skipped` columns have no coefficient. Each has the weight 1."""
    names = matrix.names[skipped:]
    smooths = []
    for text, expression, argument in _smooth_factors(matrix, reads):
        for label, columns in _columns_by_smooth(text, names, matrix.column_factors[skipped:]).items():
            other_factors = f":{label}:".replace(f":{text}:", ":").strip(":")
            smooth = Smooth(
                label=label,
                argument=argument,
                state=expression.memory.calls[ast.unparse(expression.tree)],
                columns=tuple(columns),
                margin=_place(names, other_factors),
                weighting=Weighting(weight=1.0, df=0.0),
            )
            smooths.append(smooth)
    return tuple(smooths)


def with_first_weights(smooths: Sequence[Smooth], values: Array, information: float) -> tuple[Smooth, ...]:
    """The smooths with weights that suit the columns' `values`, and the data's information on a column of ones."""
    weighted = []
    for smooth in smooths:
        mean_square = np.nanmean(values[:, smooth.columns] ** 2)
        if not 0 < mean_square < np.inf:
            mean_square = 1.0
        weight = float(_FIRST_SHARE * information * mean_square)
        weighted.append(replace(smooth, weighting=Weighting(weight, df=0.0)))
    return tuple(weighted)


def reweighted(smooths: Sequence[Smooth], owner: str, weightings: Mapping[str, Weighting]) -> tuple[Smooth, ...]:
    """The smooths with the weightings that their penalties' labels have."""
    return tuple(replace(smooth, weighting=weightings[smooth.penalty(owner).label]) for smooth in smooths)


def _smooth_factors(matrix: Matrix, reads: Reads) -> Iterator[tuple[str, Expression, str]]:
    """Each factor that is a smooth: its text, the expression that has learned it, and the text of its argument."""
    users_functions = [name for name, value in matrix.context.items() if callable(value)]
    for factor in dict.fromkeys(factor for term in matrix.terms for factor in term):
        call = factor.tree
        if not (is_smooth(call, users_functions) and isinstance(call, ast.Call)):
            continue
        node = reads.factors.get(factor.text)
        if node is None:  # a smooth of covariates
            yield factor.text, factor, ast.unparse(call.args[0])
        elif isinstance(node, Learned):  # a smooth of a marker term
            yield factor.text, reads.learned[node.place], ast.unparse(call.args[0])


def _columns_by_smooth(text: str, names: Sequence[str], column_factors: Sequence[list[str]]) -> dict[str, list[int]]:
    """The places of the columns that hold a factor, by their label less its number: `s(x)[2]:trt` is of `s(x):trt`."""
    numbered_factor = re.compile(rf"(?<![^:]){re.escape(text)}\[\d+\]")  # at the start, or after a colon
    columns: dict[str, list[int]] = {}
    for place, (name, factors) in enumerate(zip(names, column_factors)):
        match = numbered_factor.search(name)
        if match and text in factors:
            label = name[: match.start()] + text + name[match.end() :]
            columns.setdefault(label, []).append(place)
    return columns


def _place(names: Sequence[str], label: str) -> int | None:
    """The column of that label, in whichever order it names its factors."""
    wanted = sorted(label.split(":"))
    for place, name in enumerate(names):
        if sorted(name.split(":")) == wanted:
            return place
    return None
