"""Cross-validation where states are seen at examinations. Only the entry into an exact state is an observed outcome."""

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import columns
from ltrc_pp.errors import some
from ltrc_pp.formulas.panel import State
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.forecast import forecast_entry
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.validation import HeldOut, HeldOutOutcomes, Window


def held_out(results: Results, cause: str | None, fold: Array, n_jobs: int | None) -> HeldOut:
    """The fits without each fold, for the cause that the user has named, or for an exact state."""
    diagram = results.fitted.design.formulas.diagram
    if diagram.panel:
        return HeldOutEntries(results, _exact_state(diagram, cause), fold, n_jobs)
    return HeldOut(results, results.fitted.cause_index(cause), fold, n_jobs)


class HeldOutEntries(HeldOut):
    """What the fits predict of the entry into one exact state, by any move."""

    def __init__(self, results: Results, state: int, fold: Array, n_jobs: int | None) -> None:
        moves = results.fitted.design.formulas.diagram.moves
        super().__init__(results, next(move.cause for move in moves if move.target == state), fold, n_jobs)
        self.state = state
        seen = self.cohort.seen_states
        assert seen is not None
        is_record = seen.code == state
        self.entered_at = np.full(len(self.cohort), np.inf)
        np.minimum.at(self.entered_at, seen.subject[is_record], seen.time[is_record])

    def _at_risk(self, window: Window) -> Array:
        """The subjects who are followed at their landmark, and have not entered the state by then."""
        cohort = self.cohort
        end = np.minimum(cohort.exit, self.entered_at)
        return np.flatnonzero((cohort.entry <= window.landmark) & (end > window.landmark))

    def _forecast(self, request: Request) -> Array:
        return forecast_entry(request, self.state).estimate

    def _outcomes(self, landmark: Array) -> HeldOutOutcomes:
        """Follow-up that ends in another final state competes."""
        cohort = self.cohort
        has_entered = np.isfinite(self.entered_at)
        return HeldOutOutcomes(
            exit=np.minimum(cohort.exit, self.entered_at),
            event=has_entered,
            competing=np.isin(cohort.history.reached, self.diagram.final) & ~has_entered,
        )


def _exact_state(diagram: StateDiagram, name: State | None) -> int:
    """The exact state that is named, or that a named move is the only way into; or else the only one, or final one."""
    if not diagram.exact:
        raise ValueError(
            "A held-out risk is set against an event whose time is known, and this model has no `exact` state. Check "
            "it by the observed and expected numbers in each state instead."
        )
    if name is None:
        candidates = diagram.fatal or diagram.exact
    elif name in diagram.causes:
        state = diagram.ways(diagram.causes.index(str(name)))[0].target
        causes = {diagram.causes[move.cause] for move in diagram.moves if move.target == state}
        candidates = [state] if causes == {name} else []
    else:
        candidates = list(columns.match_ids(pd.Index([name], dtype=object), pd.Index(diagram.recorded, dtype=object)))
    if len(candidates) != 1 or candidates[0] not in diagram.exact:
        raise ValueError(
            "Which move was made, and when, is not seen, so a held-out risk is that of entering an exact state by any "
            f"move. Give one as `cause`: {some(repr(diagram.names[state]) for state in diagram.exact)}."
        )
    return int(candidates[0])
