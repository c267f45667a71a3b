"""What a kind of event must do with a table: read its columns, check them, and give its counting process."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, cast

import numpy as np

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data import computing
from ltrc_pp.data.columns import Table
from ltrc_pp.data.counting import CountingProcess, History
from ltrc_pp.data.spells import Spells
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.hazards import CauseFormula, naming_rows
from ltrc_pp.formulas.outcomes import Outcome
from ltrc_pp.formulas.states import StateDiagram

# Ends the note on subjects who lack a covariate, for a kind of event that is not always at risk.
NEEDED_ON_ALL_ROWS = ", as a covariate needs a value even on the rows where its hazard is not at risk"


class Fault(NamedTuple):
    """Something that cannot have happened."""

    rows: Array  # marks those that have it, which is usually none
    description: str
    advice: str


@dataclass(frozen=True)
class Record:
    """The rows as the table has them. States that no formula names are numbered after those that one does."""

    stop: Array
    history: History
    entries: Array  # (rows, illnesses) each illness's own entry
    gaps: dict[str, Array]  # by column, the rows that lack a value


@dataclass
class EventReader:
    """A table, and the record that the causes fill in from it, one after the other."""

    table: Table
    subject: Array  # of each row
    formulas: Formulas
    fitting: bool  # or else predicting, for which what only ends follow-up is not read
    record: Record = field(init=False)

    def __post_init__(self) -> None:
        rows = len(self.table.frame)
        by_cause = (rows, len(self.formulas.causes))
        by_illness = (rows, len(self.formulas.diagram.illnesses))
        history = History(
            events=np.zeros(by_cause, bool),
            paused=np.zeros(by_cause, bool),
            state=np.full(rows, -1),
            reached=np.full(rows, -1),
            last_free=np.full(by_illness, np.inf),
            first_seen=np.full(by_illness, np.inf),
        )
        self.record = Record(stop=np.full(rows, np.inf), history=history, entries=np.full(by_illness, np.inf), gaps={})

    def noted(self, part: Expression, values: Array) -> Array:
        """A column's values, once its missing ones have been noted."""
        self.record.gaps[part.text] = np.isnan(values)
        return values

    def flags(self, part: Expression) -> Array:
        """A column of 0 and 1, with NaN where it is missing."""
        return self.noted(part, computing.events(self.table, part, self.formulas))


@dataclass(frozen=True)
class EventKind(Outcome):
    """How one kind of event is read from a table, checked, and written back.

    The defaults are for events that end rows of `subjects`, as a column of 0 and 1 says.
    """

    at_risk_in_gaps: ClassVar[bool] = False  # whether a prediction counts the time between two rows as at risk
    on_missing: ClassVar[str] = ""  # what to add to the note on subjects who lack a covariate

    def read(self, reader: EventReader, cause: int) -> None:
        """Fill in the cause's share of the record."""
        history = reader.record.history
        history.events[:, cause] = reader.flags(self.event) > 0
        if self.at_risk is not None:
            history.paused[:, cause] = reader.flags(self.at_risk) == 0

    def read_stops(self, reader: EventReader) -> None:
        """Fill in when the rows stop. This is asked of `Formulas.rows` alone, after all causes have been read."""
        stops = [self.exit] if reader.fitting else reader.formulas.episode_stops
        for part in stops:
            values = computing.compute(reader.table, part, reader.formulas, reader.fitting)
            reader.record.stop[:] = reader.noted(part, values)

    def needed_to_predict(self, diagram: StateDiagram, cause: int) -> list[Expression]:
        """The columns that a prediction reads. Everyone is alive at the landmark, so a final event is not one."""
        return [] if diagram.ends(cause) else self.parts

    def faults(self, spells: Spells, record: Record, formulas: Formulas, cause: int, closed: bool) -> list[Fault]:
        """What is impossible in rows that are in order. They are not `closed` if more may follow."""
        if self.at_risk is None:
            return []
        rows = record.history.events[:, cause] & record.history.paused[:, cause]
        fault = f"'{self.event.text}' ends a row on which '{self.at_risk.text}' is false"
        return [Fault(rows, fault, "Put each event on the row at risk that it ends")]

    def rows_at_risk(self, diagram: StateDiagram, cause: int, history: History) -> Array:
        """Marks the rows on which the cause's event may come."""
        return ~history.paused[:, cause]

    def process(self, diagram: StateDiagram, cause: int, spells: Spells, history: History) -> CountingProcess:
        """Read the cause's counting process off the rows."""
        events = history.events[:, cause]
        exposed = self.rows_at_risk(diagram, cause, history)
        return self._on_rows(spells, exposed, events, restarts=events)

    def written(self, diagram: StateDiagram, cause: int, spells: Spells, history: History) -> dict[Expression, Any]:
        """The columns that `read` would read these rows from, less their start and stop."""
        flags = {self.event: history.events[:, cause].astype(int)}
        if self.at_risk is not None:
            flags[self.at_risk] = (~history.paused[:, cause]).astype(int)
        return flags

    def visits_until(self, exit: Array) -> Array:
        """The time up to which each subject's visits count. This is asked of `Formulas.rows` alone."""
        return exit

    def watched_until(self, history: History) -> Array:
        """The time past which each row's history shows that nobody looked. This is asked of `Formulas.rows` alone."""
        return np.full(len(history.events), np.inf)

    def ending(self, diagram: StateDiagram, last: History) -> Array:
        """The cause that ended each subject's `last` row for good, or −1. This is asked of `Formulas.rows` alone."""
        ends_follow_up = [diagram.ends(cause) for cause in range(len(diagram.causes))]
        final = last.events & ends_follow_up
        return np.where(final.any(axis=1), final.argmax(axis=1), -1)

    @property
    def absence(self) -> str:
        """How a message says that the event never happens."""
        return f"'{self.event.text}' is never true"

    def _on_rows(self, spells: Spells, exposed: Array, events: Array, restarts: Array) -> CountingProcess:
        """The process with these rows at risk, ending in an event, and ending in a new start of its clock."""
        resets = np.empty(0, complex)
        if self.resets:
            entries = pairs(spells.subject, spells.start)[spells.is_first]
            resets = np.union1d(entries, pairs(spells.subject, spells.stop)[restarts])
        return CountingProcess(
            at_risk=spells.select(exposed),
            subject=spells.subject[events],
            time=spells.stop[events],
            exact=np.ones(events.sum(), bool),
            resets=resets,
        )


def kind_of(outcome: Outcome) -> EventKind:
    """An outcome with its methods for tables. Formulas are only ever read as one of `KINDS`."""
    return cast(EventKind, outcome)


def kinds_of(causes: Sequence[CauseFormula]) -> list[EventKind]:
    """Each cause's kind of event."""
    return [kind_of(cause.outcome) for cause in causes]


def kind_of_rows(causes: Sequence[CauseFormula]) -> EventKind:
    """The kind that is `Formulas.rows`."""
    return kind_of(naming_rows(causes))
