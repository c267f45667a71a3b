"""Which latent class has which label. The likelihood is the same under any exchange of labels that have no meaning.

An order gives, for each label, the class that is to have it.
"""

import numpy as np
import scipy

from ltrc_pp.arrays import Array
from ltrc_pp.design.cure import cured_of_any
from ltrc_pp.integration.objective import Objective
from ltrc_pp.maximization.classes.steps import climb, shares_at, with_held
from ltrc_pp.maximization.start import with_jumps
from ltrc_pp.models.numeric import class_chances_at
from ltrc_pp.models.study import Study

# How near a relabelled maximum the steps get, in standard errors.
_TOLERANCE = 0.005
# The share of the subjects who may change class on the way, as under a penalty that depends on the labels.
_MOST_MOVED = 0.05


def exchangeable(study: Study) -> Array:
    """Marks the classes that no formula singles out, and that no subject is known to be in: (G,)."""
    formulas = study.design.formulas
    classes = np.arange(study.structure.classes)
    conditions = [cause.cure for cause in formulas.causes if cause.cure]  # these single out the cured alone
    readers = [factor for factor in formulas.factors if not factor.is_among(conditions)]
    if formulas.classes is None or not formulas.classes.treats_levels_alike(readers):
        return np.zeros(len(classes), bool)
    return ~np.isin(classes, study.cohort.known_classes) & ~cured_of_any(study.design)


def class_chances(study: Study, theta: Array) -> Array:
    """Each subject's p_g, given their covariates alone: (n, G)."""
    subjects = len(study.cohort)
    memberships = study.membership(np.arange(subjects))
    if not memberships:
        return np.ones((subjects, 1))
    return class_chances_at(study.structure, theta, memberships[0])


def mean_chances(study: Study, theta: Array) -> Array:
    """The mean of p_g over the subjects: (G,)."""
    return np.average(class_chances(study, theta), axis=0, weights=study.cohort.weights)


def order_by_size(study: Study, theta: Array) -> Array:
    """The order in which the exchangeable classes have falling mean p_g."""
    order = np.arange(study.structure.classes)
    is_free = exchangeable(study)
    largest_first = np.argsort(-mean_chances(study, theta)[is_free], kind="stable")
    order[is_free] = order[is_free][largest_first]
    return order


def order_like(reference: Array, shares: Array, weights: Array, is_free: Array) -> Array:
    """The order of the marked classes under which the subjects' shares (n, G) agree best with a reference's."""
    agreement = reference.T * weights @ shares
    _, best_matches = scipy.optimize.linear_sum_assignment(agreement[np.ix_(is_free, is_free)], maximize=True)
    order = np.arange(len(is_free))
    order[is_free] = order[is_free][best_matches]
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
    shares = shares_at(objective, x)[:, order]
    all_classes_alike = x[: objective.scaling.size].copy()
    all_classes_alike[: len(objective.scaling.sizes)] = 0
    after_m_step = climb(with_held(objective, shares), with_jumps(objective, all_classes_alike)).x
    reached = climb(objective, after_m_step, tolerance=_TOLERANCE).x
    share_moved = np.abs(shares_at(objective, reached) - shares).sum(axis=1) / 2
    return reached if np.average(share_moved, weights=objective.case) < _MOST_MOVED else None
