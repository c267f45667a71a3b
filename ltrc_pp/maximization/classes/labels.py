"""Which latent class has which label. The likelihood is the same under any exchange of labels that have no meaning."""

import numpy as np
from scipy import optimize

from ltrc_pp.arrays import Array
from ltrc_pp.integration.objective import Objective
from ltrc_pp.maximization.classes.steps import climb, shares_at, with_held
from ltrc_pp.maximization.start import with_jumps
from ltrc_pp.models.numeric import class_chances_at
from ltrc_pp.models.study import Study

_CLOSE = 0.005  # standard errors
_SAME = 0.05  # the share of the subjects who may change class, as under a penalty that depends on the labels


def exchangeable(study: Study) -> Array:
    """Marks the classes that no formula singles out, and that no subject is known to be in: (G,)."""
    formulas, classes = study.design.formulas, np.arange(study.structure.classes)
    if formulas.classes is None or not formulas.classes.treats_levels_alike(formulas.factors):
        return np.zeros(len(classes), bool)
    return ~np.isin(classes, study.cohort.known_classes)


def class_chances(study: Study, theta: Array) -> Array:
    """Each subject's p_g, given their covariates alone: (n, G)."""
    chances = [
        class_chances_at(study.structure, theta, each) for each in study.membership(np.arange(len(study.cohort)))
    ]
    return chances[0] if chances else np.ones((len(study.cohort), 1))


def mean_chances(study: Study, theta: Array) -> Array:
    """The mean of those: (G,)."""
    return np.average(class_chances(study, theta), axis=0, weights=study.cohort.weights)


def order_by_size(study: Study, theta: Array) -> Array:
    """For each label, the class that has it once the exchangeable ones are in order of falling mean p_g."""
    order, free = np.arange(study.structure.classes), exchangeable(study)
    order[free] = order[free][np.argsort(-mean_chances(study, theta)[free], kind="stable")]
    return order


def order_like(reference: Array, shares: Array, weights: Array, free: Array) -> Array:
    """The order of the `free` classes under which the subjects' shares (n, G) agree best with a reference's."""
    order, agreement = np.arange(len(free)), reference.T * weights @ shares
    order[free] = order[free][optimize.linear_sum_assignment(agreement[np.ix_(free, free)], maximize=True)[1]]
    return order


def is_unchanged(order: Array) -> bool:
    """Whether an order leaves every label where it is."""
    return bool((order == np.arange(len(order))).all())


def relabelled(objective: Objective, x: Array, order: Array) -> Array | None:
    """The same maximum with its classes in another order; None if that order gives another maximum.

    A maximum is a fixed point of EM, so the M-step for its shares in the new order leads to it.
    """
    if is_unchanged(order):
        return x
    shares, scaled = shares_at(objective, x)[:, order], x[: objective.scaling.size].copy()
    scaled[: len(objective.scaling.sizes)] = 0  # where all classes are alike
    found = climb(objective, climb(with_held(objective, shares), with_jumps(objective, scaled)).x, _CLOSE).x
    moved = np.abs(shares_at(objective, found) - shares).sum(axis=1) / 2
    return found if np.average(moved, weights=objective.case) < _SAME else None
