"""What the PyMC model names of each hazard, for a user to read or to build on."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import map_leaves
from ltrc_pp.design.paths import rows_at
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.expressions import Graph
from ltrc_pp.models.names import stems
from ltrc_pp.models.study import Study
from ltrc_pp.models.trajectory import GivenEffects


def named_hazards(
    study: Study, graph: Graph, effects: Tensor, cumulative_hazards: Mapping[int, Tensor]
) -> dict[str, Tensor]:
    """Each cause's linear predictor at b = `effects`, and its H if the likelihood has that, by name: (n,) each."""
    stem_of = stems(study.design)
    named = {}
    for index, cause in enumerate(study.design.formulas.causes):
        stem = stem_of[cause.name]
        named[f"{stem}_linear_predictor"] = _linear_predictor(study, graph, index, effects)
        if index in cumulative_hazards:
            named[f"{stem}_cumulative_hazard"] = cumulative_hazards[index]
    return named


def _linear_predictor(study: Study, graph: Graph, cause: int, effects: Tensor) -> Tensor:
    """The right side of a hazard's formula at the end of each subject's time at risk; NaN for one who has none."""
    cohort = study.cohort
    spells = cohort.processes[cause].at_risk.within(-np.inf, np.inf)
    last = spells.select(spells.is_last)
    # A subject who is never at risk stands in with another's row, since they may have no stratum.
    row = np.zeros(len(cohort), int)
    row[last.subject] = np.arange(len(last))
    rows = rows_at(study.design, study.design.causes[cause], cohort, last.subject[row, None], last.stop[row, None])
    with_level = graph.relative_risk(cause, map_leaves(pt.as_tensor, rows), GivenEffects(effects))[:, 0, 0]
    is_at_risk = np.isin(np.arange(len(cohort)), last.subject)
    return pt.switch(is_at_risk, with_level - graph.parameters.levels[cause], np.nan)
