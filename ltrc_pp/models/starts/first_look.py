"""A first look at a study's data, from which its parameters get their starts, scales and default priors."""

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.design.measurements import root_mean_square
from ltrc_pp.design.paths import rows_at
from ltrc_pp.models.numeric import as_points, features_at
from ltrc_pp.models.parameters.base import FirstLook
from ltrc_pp.models.starts.nonlinear import with_frailties
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.study import Study

_TYPICAL_ROWS = 20_000


def first_look(study: Study) -> FirstLook:
    """The look without its features, which need values of the random effects."""
    cohort, events, log_rates = study.cohort.augmented, [], []
    case = cohort.weights / cohort.weights.mean() / study.structure.classes
    for cause, process in zip(study.design.causes, cohort.processes):
        spells = process.at_risk.within(-np.inf, np.inf)
        exposure = case[spells.subject] * (spells.stop - spells.start)
        if cause.formula.offsets:
            exposure *= np.exp(sum(rows_at(study.design, cause, cohort, spells.subject, spells.stop).offsets))
        events.append(case[process.subject].sum())
        log_rates.append(np.log(events[-1] / exposure.sum()))
    class_root = root_mean_square(study.class_columns)
    return FirstLook(study.design, study.bases, study.first_fits, events, log_rates, study.group_moments, class_root)


def with_features(study: Study, look: FirstLook, theta: Array, effects: Array) -> FirstLook:
    """With each cause's columns when some subjects were last at risk, given the random effects of their markers.

    Those are of the augmented cohort.
    """
    cohort, structure, features = study.cohort.augmented, study.structure, []
    effects = with_frailties(structure, effects)
    for index, (cause, process) in enumerate(zip(study.design.causes, cohort.processes)):
        spells = process.at_risk.within(-np.inf, np.inf)
        spells = spells.select(np.flatnonzero(last := spells.is_last)[spaced(last.sum(), _TYPICAL_ROWS)])
        rows = rows_at(study.design, cause, cohort, spells.subject[:, None], spells.stop[:, None])
        terms = features_at(structure, index, theta, rows, *as_points(effects[spells.subject]))[:, 0, :, 0]
        features.append(
            np.hstack([terms, cause.baseline_gradient(rows.baseline[:, 0], structure.unpack(theta).hazards[index])])
        )
    return look._replace(features=features)


def even_shares(structure: Structure) -> Array:
    """SDs of the orthonormal random terms that share each marker's variance evenly."""
    counts = [marker.random for marker in structure.markers]
    return np.repeat(counts, counts) ** -0.5
