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
_NOBODY, _FEW = 1.0, 5.0  # subjects: with fewer than the second, a class describes them and no population
_COLLAPSED = 1e-3  # a class's largest variance of the random effects, as a share of the first class's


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
        shares, weights = np.nan_to_num(maximum.likelihood.by_class(maximum.x)[0]), study.cohort.weights
    entropy = float(weights @ special.entr(shares).sum(axis=1))
    return ClassRecord(
        mean_chances(study, maximum.theta).tolist(), ((weights > 0) @ shares).tolist(), entropy, maximum.maxima
    )


def poor_classes(fitted: FittedModel, record: ClassRecord) -> list[str]:
    """Name each class that is empty, or has shrunk onto a few subjects or onto one trajectory."""
    if not record.members or (classes := fitted.design.classes) is None:
        return []
    factors = fitted.structure.class_factors(fitted.parameters)
    spreads = [np.sum(np.linalg.solve(fitted.scaling.mixing, own) ** 2) for own in factors]
    doubts = []
    for level, members, spread in zip(classes.levels, record.members, spreads):
        which = f"Class {level!r} of '{classes.formula.name}'"
        if members < _NOBODY:
            doubts.append(f"{which} is empty.")
        elif members < _FEW:
            doubts.append(f"{which} has collapsed onto about {counted(round(members), 'subject')}.")
        elif spread < _COLLAPSED * max(spreads):
            doubts.append(f"{which} has collapsed onto one trajectory: its random effects do not vary.")
    return doubts
