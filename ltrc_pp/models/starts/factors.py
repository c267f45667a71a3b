"""A first fit of each of the user's factors to its outcomes alone, with rough values of b taken as known."""

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.models.factor_values import terms_and_columns
from ltrc_pp.models.factors.own import OwnFactor
from ltrc_pp.models.families.own import finite_or_impossible
from ltrc_pp.models.parameters.base import DensityFit
from ltrc_pp.models.starts.density_alone import MOST_ROWS, fit_density
from ltrc_pp.models.study import Study


def first_factor_fit(study: Study, factor: OwnFactor, theta: Array, effects: Array) -> DensityFit:
    """A factor's start and scale. `effects` has all of b for each subject of the augmented cohort."""
    parameters = factor.code.parameters
    if not parameters:
        return DensityFit(np.empty(0), np.eye(0))
    cohort = study.cohort.augmented
    rows = cohort.rows_of_factor(factor.index, factor.formula)
    rows = rows.select(spaced(len(rows.time), MOST_ROWS))
    given = terms_and_columns(study.structure, study.design, cohort, factor, rows, theta=theta, effects=effects)
    probed = factor.probed()

    def log_densities(entries: Array) -> Array:
        probes = np.array(np.broadcast_arrays(rows.outcome, *given, *factor.values(entries)))
        return finite_or_impossible(probed.at(probes))

    return fit_density(log_densities, parameters, factor.code.first_entries)
