"""Covariates that are the time of the event itself, which a drawn cohort must take from its own events."""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.echoes import by_subject, first_events, timed_cause
from ltrc_pp.inference.fitted import FittedModel


class Onsets:
    """A fitted cohort's covariates that are the time of an event, each with the cause whose time it is."""

    def __init__(self, fitted: FittedModel, cohort: Cohort) -> None:
        self.cohort = cohort
        self.diagram = fitted.design.formulas.diagram
        self.causes: dict[str, int] = {}
        # The value for someone who never has the event, as the data write it, since a formula may not bear infinity.
        self.never: dict[str, float] = {}
        for name in fitted.follow_up.echoes.onsets:
            values = by_subject(cohort, name)
            cause = timed_cause(cohort, values)
            if cause is not None:
                self.causes[name] = cause
                self.never[name] = max(values.max(), cohort.exit.max(), cohort.visit_time.max(initial=-np.inf))

    def before_any(self) -> Cohort:
        """The real cohort, had nobody had the event yet."""
        never = {name: np.full(len(self.cohort), time) for name, time in self.never.items()}
        return _with_covariates(self.cohort, never)

    def as_drawn(self, cohort: Cohort, drawn: Cohort) -> Cohort:
        """A cohort of the same subjects, with the times of the events that were drawn."""
        times = {}
        for name, cause in self.causes.items():
            first = np.min([first_events(drawn.processes[alike], len(drawn)) for alike in self._alike(cause)], axis=0)
            times[name] = np.minimum(first, self.never[name])
        return _with_covariates(cohort, times)

    def _alike(self, cause: int) -> list[int]:
        """The causes whose events the data cannot tell from this one's: the moves that lead to the same state."""
        if not self.diagram.panel:
            return [cause]
        _, target = self.diagram.transitions[cause]
        return [other for other, (_, state) in self.diagram.transitions.items() if state == target]


def _with_covariates(cohort: Cohort, values: dict[str, Array]) -> Cohort:
    """The cohort with these values for each subject, in both tables."""
    if not values:
        return cohort
    on_rows = {name: times[cohort.spells.subject] for name, times in values.items()}
    at_visits = {name: times[cohort.visit_subject] for name, times in values.items() if name in cohort.visit_columns}
    return replace(
        cohort,
        spell_columns=cohort.spell_columns.assign(**on_rows),
        visit_columns=cohort.visit_columns.assign(**at_visits),
    )
