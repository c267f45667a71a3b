"""The events that the data record, as figures mark and count them."""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.panel import SeenStates
from ltrc_pp.formulas.hazards import diagram_of
from ltrc_pp.formulas.states import StateDiagram


class SeenEvents(NamedTuple):
    """Those of one cause, or the changes of the reading to one state."""

    name: str  # empty for a cause that the user has not named
    subject: Array
    time: Array  # where a figure marks each
    seen_at: Array  # when it became known
    are_midway: bool  # whether some of those marks only stand for a window between two examinations


def seen_events(cohort: Cohort) -> list[SeenEvents]:
    """Each cause's events. Moves are never seen, so the changes from one reading to the next take their place."""
    if cohort.seen_states is not None:
        return _changes_of_reading(diagram_of(cohort.causes), cohort.seen_states)
    events = []
    for cause, process in zip(cohort.causes, cohort.processes):
        name = "" if cause.name == "hazard" else cause.name
        events.append(SeenEvents(name, process.subject, process.time, process.seen_at, not process.exact.all()))
    return events


def _changes_of_reading(diagram: StateDiagram, seen: SeenStates) -> list[SeenEvents]:
    """By the new state. A code for several states is passed over."""
    seen = seen.select(seen.code < len(diagram.names))
    changes = seen.select(~seen.is_first & (seen.code != np.roll(seen.code, 1)))
    events = []
    for state in sorted({*changes.code, *(move.target for move in diagram.moves)}):
        subject, time, _ = changes.select(changes.code == state)
        events.append(SeenEvents(f"To {diagram.names[state]}", subject, time, seen_at=time, are_midway=False))
    return events
