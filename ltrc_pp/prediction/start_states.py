"""The states that the people of a standardized quantity start in."""

from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import columns
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.panel import Routes
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.fitted import FittedModel

# The column of a result that says where its people start.
START_STATE = "start_state"


def read_start_states(diagram: StateDiagram, labels: Any, argument: str) -> Array:
    """The places of some labels among the recorded states, none of which may be final."""
    written = pd.Index([columns.plain(label) for label in labels], dtype=object)
    states = columns.match_ids(written, pd.Index(diagram.recorded, dtype=object))
    is_unfit = ~np.isin(states, diagram.living)
    if is_unfit.any():
        living = [diagram.recorded[state] for state in diagram.living]
        raise DataError(
            f"`{argument}`, column '{diagram.column}', is the state that people start in, and must be one of "
            f"{some(map(repr, living))}. It has {some(map(repr, written[is_unfit].unique()))}."
        )
    return states


def require_chance_of_entry(fitted: FittedModel, newcomers: Cohort) -> None:
    """Refuse a start in a state whose chance, from the first state at the origin, the likelihood needs and lacks."""
    diagram = fitted.design.formulas.diagram
    late = fitted.truncation.before_entry(newcomers).subject
    for state in np.setdiff1d(newcomers.history.state[late], [diagram.first]):
        if not (diagram.panel and np.isfinite(Routes(diagram).length[diagram.first, state])):
            raise DataError(
                f"The conditional likelihood follows everyone from {diagram.recorded[diagram.first]!r} at the origin, "
                f"and does not give the random effects of those who are in {diagram.recorded[state]!r} later. Choose "
                f"another '{diagram.column}' in `at`, or fit with likelihood='adjusted'."
            )
