"""How often each reading of the state was followed by each other: in the data, and in cohorts drawn from the fit."""

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.panel import SeenStates
from ltrc_pp.diagnostics.replicated import Simulation, beside_replicates
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.prediction.replicates import Replicate


def examinations_of(cohort: Cohort) -> SeenStates:
    """A cohort's examinations, for a check that has no meaning without them."""
    if cohort.seen_states is None:
        raise ValueError(
            "This check is of states that are seen at examinations, and the model has no `states`. For other events, "
            "use plots.survival_check()."
        )
    return cohort.seen_states


class StatePairs:
    """The weighted number of each pair of a subject's consecutive readings: (earlier codes, later codes).

    Nothing follows a fatal state, which therefore has no row.
    """

    def __init__(self, diagram: StateDiagram, cohort: Cohort) -> None:
        self.seen = examinations_of(cohort)
        self.cohort = cohort
        self.labels = [str(code) for code in diagram.codes]
        self.earlier = [code for code in range(len(self.labels)) if code not in diagram.fatal]

    @property
    def needed(self) -> list[Expression]:
        """They depend on nothing but the moves."""
        return []

    def observed(self) -> pd.DataFrame:
        """Those of the data, which are whole numbers unless the weights are not."""
        counts = self._counts(self.seen, self.cohort.weights)
        if (counts == counts.round()).all():
            counts = counts.astype(int)
        index = pd.Index([self.labels[code] for code in self.earlier], name="from")
        return pd.DataFrame(counts, index=index, columns=pd.Index(self.labels, name="to"))

    def of_replicate(self, drawn: Replicate) -> Array:
        """Those of one drawn cohort."""
        return self._counts(examinations_of(drawn.cohort), drawn.cohort.weights)

    def table(self, simulation: Simulation, level: float) -> pd.DataFrame:
        """Those of the data beside those of the drawn cohorts, with a row for each pair."""
        observed = self.observed()
        index = pd.MultiIndex.from_product([observed.index, observed.columns])
        return beside_replicates(observed.to_numpy(), simulation.values(self), level).set_axis(index)

    def _counts(self, seen: SeenStates, weights: Array) -> Array:
        later = np.flatnonzero(~seen.is_first)
        counts = np.zeros((len(self.labels), len(self.labels)))
        np.add.at(counts, (seen.code[later - 1], seen.code[later]), weights[seen.subject[later]])
        return counts[self.earlier]
