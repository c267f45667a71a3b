"""Averaging over the effects of groups that a fit has not seen.

Each subject of such a group is predicted for by themselves, so their group's effects are like further random effects
of their own. They are summed over a rule, with each point weighted by the likelihood of the subject's history.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.integration.rules import Rule, even_rule, gauss_hermite
from ltrc_pp.models.parameters.groups import group_factor

_NODES = {1: (3, 5, 7, 11, 17, 25, 41), 2: (3, 5, 7, 11, 17, 25), 3: (3, 4, 5, 7, 11), 4: (3, 4, 5, 7)}
_POINTS = (128, 512, 2048)  # for more effects than that


@dataclass(frozen=True)
class NewGroups:
    """A rule for the standardized effects that some subject lacks. It has one point if nobody lacks any."""

    fitted: FittedModel
    nodes: Array  # (m, Q)
    log_weights: Array  # (Q,)

    def mean(self, x: Array, count: int, function: Callable[[Array], tuple[Array, Array]]) -> Array:
        """The posterior mean of what `function` gives for so many subjects (n, …) after their log-likelihoods (n,)."""
        if len(self.log_weights) == 1:
            return function(x)[1]
        logs, values = map(np.array, zip(*(function(self._with(x, np.tile(own, (count, 1)))) for own in self.nodes.T)))
        return np.einsum("qn,qn...->n...", self._posterior(logs), values)

    def drawn(
        self, xs: Sequence[Array], log_likelihoods: Callable[[Array], Array], count: int, rng: np.random.Generator
    ) -> Iterator[Array]:
        """Each x with each subject's own effects, from a normal distribution with the moments of their posterior."""
        if len(self.log_weights) == 1:
            yield from xs
            return
        at_nodes = (self._with(self.fitted.x, np.tile(own, (count, 1))) for own in self.nodes.T)
        mass = self._posterior(np.array(list(map(log_likelihoods, at_nodes))))
        mean = mass.T @ self.nodes.T
        spectrum, vectors = np.linalg.eigh(
            np.einsum("qn,iq,jq->nij", mass, self.nodes, self.nodes) - mean[:, :, None] * mean[:, None]
        )
        root = vectors * np.sqrt(np.maximum(spectrum, 0))[:, None]
        for x in xs:
            yield self._with(x, mean + (root @ rng.standard_normal((*mean.shape, 1)))[:, :, 0])

    def _posterior(self, log_likelihoods: Array) -> Array:
        return special.softmax(log_likelihoods + self.log_weights[:, None], axis=0)

    def _with(self, x: Array, standardized: Array) -> Array:
        """x with u, and then each subject's own effects (n, m)."""
        fitted = self.fitted
        factor = group_factor(
            fitted.design.groups.triangle, fitted.structure.unpack(fitted.scaling.theta(x)).group_factor
        )
        own = np.repeat(standardized @ factor.T, fitted.structure.classes, axis=0)
        return fitted.with_groups(x, np.append(fitted.group_effects(x), own))


def lacking(fitted: FittedModel, cohort: Cohort) -> Array:
    """Marks the effects that the fit has no value of for some subject: (m,)."""
    return (fitted.design.groups.codes(cohort.memberships, len(cohort)) < 0).any(axis=0)


def pilot_of(cohort: Cohort, difficulty: Array, most: int) -> Array:
    """Up to so many subjects, of whom half are the most difficult; and as many again of those in a new group."""
    hardest = np.argsort(-difficulty, kind="stable")[: most // 2]
    new = np.flatnonzero(cohort.memberships.isna().any(axis=1))
    return np.unique([*hardest, *spaced(len(cohort), most // 2), *new[spaced(len(new), min(most, len(new)))]])


def rules_for(fitted: FittedModel, unknown: Array) -> list[NewGroups]:
    """Ever finer rules over the marked effects."""
    if not (size := int(unknown.sum())):
        return [NewGroups(fitted, np.zeros((len(unknown), 1)), np.zeros(1))]
    rules: list[Rule] = [gauss_hermite([each] * size) for each in _NODES.get(size, ())]
    rules = rules or [even_rule(size, each) for each in _POINTS]
    return [NewGroups(fitted, np.eye(len(unknown))[:, unknown] @ each.nodes, each.log_weights) for each in rules]
