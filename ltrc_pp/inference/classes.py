"""What a fit has found of its latent classes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ltrc_pp.errors import counted
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.maximization.classes.labels import mean_chances
from ltrc_pp.maximization.estimate import Maximum, Met
from ltrc_pp.parallel.threads import one_blas_thread

AGAINST_POOR_CLASSES = "Use fewer classes, let less differ between them, or fit with `priors`."
_NOBODY = 1.0  # expected subjects, under which a class is empty
_FEW = 5.0  # expected subjects, under which a class describes them and no population
_COLLAPSED = 1e-3  # a class's total variance of the random effects, as a share of the largest class variance


class ClassRecord(NamedTuple):
    """The facts about the classes that outlast a fit's data."""

    shares: Sequence[float] = ()  # the mean p_g of each
    members: Sequence[float] = ()  # the expected number of subjects in each, whatever their weights
    entropy: float = 0.0  # −Σ π·log π over the subjects and classes, with their weights
    maxima: Sequence[Met] = ()


def record_of(maximum: Maximum) -> ClassRecord:
    """Sum up the classes of a fit that has just ended."""
    study = maximum.study
    if study.structure.classes == 1:
        return ClassRecord()
    with one_blas_thread():
        chances, _ = maximum.likelihood.by_class(maximum.x)
    chances = np.nan_to_num(chances)
    weights = study.cohort.weights
    is_counted = weights > 0
    return ClassRecord(
        shares=mean_chances(study, maximum.theta).tolist(),
        members=(is_counted @ chances).tolist(),
        entropy=float(weights @ special.entr(chances).sum(axis=1)),
        maxima=maximum.maxima,
    )


def poor_classes(fitted: FittedModel, record: ClassRecord) -> list[str]:
    """Name each class that is empty, or has shrunk onto a few subjects or onto one trajectory."""
    classes = fitted.design.classes
    if not record.members or classes is None:
        return []
    factors = fitted.structure.class_factors(fitted.parameters)
    variances = [np.sum(np.linalg.solve(fitted.scaling.mixing, factor) ** 2) for factor in factors]
    doubts = []
    for level, members, variance in zip(classes.levels, record.members, variances):
        which = f"Class {level!r} of '{classes.formula.name}'"
        if members < _NOBODY:
            doubts.append(f"{which} is empty.")
        elif members < _FEW:
            doubts.append(f"{which} has collapsed onto about {counted(round(members), 'subject')}.")
        elif variance < _COLLAPSED * max(variances):
            doubts.append(f"{which} has collapsed onto one trajectory: its random effects do not vary.")
    return doubts
