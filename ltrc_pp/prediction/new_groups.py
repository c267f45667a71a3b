"""Averaging over the effects of groups that a fit has not seen.

Each subject of such a group is predicted for by themselves, so their group's effects are like further random effects
of their own. They are summed over a rule, with each point weighted by the likelihood of the subject's history.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.integration.rules import Rule, even_rule, gauss_hermite
from ltrc_pp.models.parameters.groups import group_factor

# By the number of unknown effects: the Gauss-Hermite nodes for each that are tried.
_NODE_COUNTS = {
    1: (3, 5, 7, 11, 17, 25, 41),
    2: (3, 5, 7, 11, 17, 25),
    3: (3, 4, 5, 7, 11),
    4: (3, 4, 5, 7),
}
# For more effects than that: the numbers of evenly weighted points that are tried.
_POINT_COUNTS = (128, 512, 2048)

Values = TypeVar("Values")


@dataclass(frozen=True)
class NewGroups:
    """A rule for the standardized effects that some subject lacks. It has one point if nobody lacks any."""

    fitted: FittedModel
    nodes: Array  # (m, Q)
    log_weights: Array  # (Q,)

    def mean(self, x: Array, count: int, function: Callable[[Array], tuple[Array, Array]]) -> Array:
        """The posterior mean of some values for `count` subjects.

        `function` takes x with the effects, and gives the subjects' log-likelihoods (n,) and their values (n, …).
        """
        if self._is_one_point:
            _, values = function(x)
            return values
        weights, by_node = self.at_nodes(x, count, function)
        return np.einsum("qn,qn...->n...", weights, np.array(by_node))

    def at_nodes(
        self, x: Array, count: int, function: Callable[[Array], tuple[Array, Values]]
    ) -> tuple[Array, Sequence[Values]]:
        """The posterior weight of each node for each subject (Q, n), and such a function's values at each."""
        xs = [x] if self._is_one_point else self._xs_at_nodes(x, count)
        log_likelihoods, by_node = zip(*map(function, xs))
        return self._posterior(np.array(log_likelihoods)), by_node

    def drawn(
        self, xs: Sequence[Array], log_likelihoods: Callable[[Array], Array], count: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Each x with each subject's own effects, from a normal distribution with the moments of their posterior."""
        if self._is_one_point:
            yield from xs
            return
        at_nodes = [log_likelihoods(with_effects) for with_effects in self._xs_at_nodes(self.fitted.x, count)]
        weights = self._posterior(np.array(at_nodes))
        mean = weights.T @ self.nodes.T
        second_moments = np.einsum("qn,iq,jq->nij", weights, self.nodes, self.nodes)
        variances, axes = np.linalg.eigh(second_moments - mean[:, :, None] * mean[:, None])
        root = axes * np.sqrt(np.maximum(variances, 0))[:, None]
        for x in xs:
            deviation = root @ rng.standard_normal((*mean.shape, 1))
            yield self._with_effects(x, mean + deviation[:, :, 0])

    @property
    def _is_one_point(self) -> bool:
        return len(self.log_weights) == 1

    def _posterior(self, log_likelihoods: Array) -> Array:
        """The weight of each node for each subject: (Q, n)."""
        return special.softmax(log_likelihoods + self.log_weights[:, None], axis=0)

    def _xs_at_nodes(self, x: Array, count: int) -> Iterator[Array]:
        """x with all subjects' effects at each node in turn."""
        for node in self.nodes.T:
            yield self._with_effects(x, np.tile(node, (count, 1)))

    def _with_effects(self, x: Array, standardized: Array) -> Array:
        """x with u, and then each subject's own effects, from their standardized values (n, m)."""
        fitted = self.fitted
        parameters = fitted.structure.unpack(fitted.scaling.theta(x))
        factor = group_factor(fitted.design.groups.triangle, parameters.group_factor)
        by_unit = np.repeat(standardized @ factor.T, fitted.structure.classes, axis=0)
        return fitted.with_groups(x, np.append(fitted.group_effects(x), by_unit))


def unknown_effects(fitted: FittedModel, cohort: Cohort) -> Array:
    """Marks the effects that the fit has no value of for some subject: (m,)."""
    codes = fitted.design.groups.codes(cohort.memberships, len(cohort))
    return (codes < 0).any(axis=0)


def pilot_of(cohort: Cohort, difficulty: Array, most: int) -> Array:
    """Up to so many subjects, of whom half are the most difficult; and as many again of those in a new group."""
    hardest = np.argsort(-difficulty, kind="stable")[: most // 2]
    evenly_spaced = spaced(len(cohort), most // 2)
    in_new_group = np.flatnonzero(cohort.memberships.isna().any(axis=1))
    some_new = in_new_group[spaced(len(in_new_group), min(most, len(in_new_group)))]
    return np.unique([*hardest, *evenly_spaced, *some_new])


def no_new_groups(fitted: FittedModel) -> NewGroups:
    """The rule of one point, at which any new group is a typical one."""
    effect_count = len(fitted.design.groups.effects)
    return NewGroups(fitted, nodes=np.zeros((effect_count, 1)), log_weights=np.zeros(1))


def rules_for(fitted: FittedModel, unknown: Array) -> list[NewGroups]:
    """Ever finer rules over the marked effects."""
    size = int(unknown.sum())
    if not size:
        return [no_new_groups(fitted)]
    rules: list[Rule]
    if size in _NODE_COUNTS:
        rules = [gauss_hermite([nodes] * size) for nodes in _NODE_COUNTS[size]]
    else:
        rules = [even_rule(size, points) for points in _POINT_COUNTS]
    among_all_effects = np.eye(len(unknown))[:, unknown]
    return [NewGroups(fitted, among_all_effects @ rule.nodes, rule.log_weights) for rule in rules]
