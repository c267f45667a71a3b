"""The effects that groups of subjects share: what they multiply, and where each group's are among all.

A model has m such effects, and u holds the first one's value in each of its groups, then the second one's, and so on.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.design.matrices import Matrix
from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.brackets import RandomTerms
from ltrc_pp.formulas.evaluation import Columns


class GroupEffect(NamedTuple):
    """One column of one bracket."""

    owner: str  # the marker or the cause
    grouping: str
    term: str
    bracket: int  # effects with the same number may correlate

    @property
    def label(self) -> str:
        """Its name in reports."""
        return f"{self.owner} | {self.grouping}: {self.term}"


@dataclass(frozen=True)
class GroupDesign:
    """All of a model's shared effects, with the groups that the fitted subjects are in."""

    effects: tuple[GroupEffect, ...]
    levels: Mapping[str, Sequence[Any]]  # by grouping

    @cached_property
    def counts(self) -> Array:
        """Each effect's number of groups: (m,)."""
        return np.array([len(self.levels[effect.grouping]) for effect in self.effects], dtype=int)

    @cached_property
    def starts(self) -> Array:
        """Where each effect begins in u."""
        return np.cumsum(self.counts) - self.counts

    @property
    def size(self) -> int:
        """The length of u."""
        return int(self.counts.sum())

    @cached_property
    def effect_of(self) -> Array:
        """The effect that each entry of u is a value of."""
        return np.repeat(np.arange(len(self.effects)), self.counts)

    @property
    def keys(self) -> list[tuple[str, Any]]:
        """For each entry of u, its effect's label and its group."""
        return [(effect.label, level) for effect in self.effects for level in self.levels[effect.grouping]]

    @property
    def labels(self) -> list[str]:
        """The label of each entry of u."""
        return [f"{effect} in {level}" for effect, level in self.keys]

    @cached_property
    def triangle(self) -> Array:
        """Marks the free entries of the factor of the effects' covariance: (m, m)."""
        brackets = [effect.bracket for effect in self.effects]
        return np.tril(np.equal.outer(brackets, brackets))

    @cached_property
    def is_leading(self) -> Array:
        """Marks the effects of the grouping that has the most entries of u."""
        groupings = np.array([effect.grouping for effect in self.effects])
        largest = max(self.levels, key=lambda name: self.counts[groupings == name].sum())
        return groupings == largest

    def owned_by(self, owner: str) -> tuple[int, ...]:
        """The effects in one formula."""
        return tuple(index for index, effect in enumerate(self.effects) if effect.owner == owner)

    def codes(self, memberships: pd.DataFrame, count: int) -> Array:
        """For so many subjects, the number of their group under each effect, or −1 if the fit has not seen it."""
        codes = np.full((count, len(self.effects)), -1)
        for index, effect in enumerate(self.effects):
            if effect.grouping in memberships:
                codes[:, index] = memberships[effect.grouping].cat.codes
        return codes

    def places(self, memberships: pd.DataFrame, count: int) -> Array:
        """Where some subjects' effects are in u: (n, m). Those of unseen groups follow u, with m for each subject."""
        codes = self.codes(memberships, count)
        past_the_end = self.size + np.arange(codes.size).reshape(codes.shape)
        return np.where(codes < 0, past_the_end, self.starts + codes)


def group_design(
    formulas: Sequence[tuple[str, Sequence[RandomTerms], Sequence[Matrix]]], levels: Mapping[str, Sequence[Any]]
) -> GroupDesign:
    """The shared effects, from each formula's name, its brackets of groups and their matrices."""
    effects: list[GroupEffect] = []
    for owner, brackets, matrices in formulas:
        for bracket, matrix in zip(brackets, matrices, strict=True):
            grouping = ":".join(bracket.grouping)
            first = len(effects)
            for place, term in enumerate(matrix.names):
                number = first if bracket.correlated else first + place
                effects.append(GroupEffect(owner, grouping, term, bracket=number))
    labels = [effect.label for effect in effects]
    repeated = [label for label in labels if labels.count(label) > 1]
    if repeated:
        raise FormulaError(f"Two brackets have the effect '{repeated[0]}'. Start one of them with '0 +'.")
    return GroupDesign(tuple(effects), levels)


def group_columns(matrices: Sequence[Matrix], columns: Columns, length: int) -> Array:
    """What one formula's shared effects multiply, on some rows."""
    blocks = [matrix.evaluate(columns, length) for matrix in matrices]
    return np.hstack([np.empty((length, 0)), *blocks])


def effects_at(effects: Array, places: Array) -> Array:
    """The entries of u at some places, with zero for any place past its end."""
    with_zero = np.append(effects, 0.0)
    return with_zero[np.minimum(places.astype(int), len(effects))]
