"""An illness that is only seen at examinations, so that its onset is known to lie in a window."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import computing
from ltrc_pp.data.counting import CountingProcess, History, WindowedProcess
from ltrc_pp.data.events.base import EventKind, EventReader, Fault, Record
from ltrc_pp.data.spells import Spells
from ltrc_pp.errors import DataError
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.states import StateDiagram


class IntervalKind(EventKind):
    """`exit` is when it was last known not to have begun, and `event` when it was first seen."""

    kind = "Interval"
    usage = "Interval(entry, last_free, first_seen) or Interval(last_free, first_seen)"

    def join(self, diagram: StateDiagram, cause: int) -> None:
        diagram.illnesses.append(cause)

    @property
    def rows(self) -> list[tuple[Expression, Expression]]:
        return []

    @property
    def absence(self) -> str:
        return f"'{self.event.text}' never has a time"

    def method(self, label: str) -> list[str]:
        return [f"The onset of {label} was taken as interval-censored between examinations."]

    def require_known_times(self, error: Exception) -> None:
        raise error

    def recorded_times(self, times: Array) -> Array:
        return times[:0]

    def read(self, reader: EventReader, cause: int) -> None:
        """A value on one of a subject's rows holds for all of them."""
        table, subject, record, diagram = reader.table, reader.subject, reader.record, reader.formulas.diagram
        if diagram.ends(cause) and not reader.fitting:
            return
        entry, free, seen = (
            self._column(reader, self.entry),
            self._column(reader, self.exit),
            self._column(reader, self.event, np.inf),
        )
        for part, own in ((self.exit, free), (self.event, seen)):
            if (differ := (own.transform("nunique").to_numpy() > 1) & (subject >= 0)).any():
                raise DataError(
                    f"{table.where(part.text, differ)} differs between a subject's rows. Give each subject one."
                )
        place = diagram.illnesses.index(cause)
        record.entries[:, place] = reader.noted(self.entry, entry.transform("min").to_numpy())
        record.history.last_free[:, place] = reader.noted(self.exit, free.transform("first").to_numpy())
        record.history.first_seen[:, place] = seen.transform("first").fillna(np.inf)

    def read_stops(self, reader: EventReader) -> None:
        if reader.fitting:
            reader.record.stop[:] = self.watched_until(reader.record.history)

    def watched_until(self, history: History) -> Array:
        """With no other kind of event, follow-up ends at the last examination."""
        free, seen = history.last_free, history.first_seen
        return np.where(np.isfinite(seen), np.maximum(seen, free), free).max(axis=1)

    def ending(self, diagram: StateDiagram, last: History) -> Array:
        """With no other kind of event, there is no more to see once every illness has been found."""
        return np.where(np.isfinite(last.first_seen).all(axis=1), 0, -1)

    def visits_until(self, exit: Array) -> Array:
        """With no other kind of event, nothing ends the visits."""
        return np.full(len(exit), np.inf)

    def faults(self, spells: Spells, record: Record, formulas: Formulas, cause: int, closed: bool) -> list[Fault]:
        entry, exit = (each[spells.subject] for each in (spells.start[spells.is_first], spells.stop[spells.is_last]))
        place, history = formulas.diagram.illnesses.index(cause), record.history
        own, free, seen = (each[:, place] for each in (record.entries, history.last_free, history.first_seen))
        first, last, found = (f"'{part.text}'" for part in self.parts)
        inside = (spells.start < seen) & ((spells.stop > free) | ((spells.stop == free) & (free == seen)))
        unwatched = np.isfinite(seen) & (np.bincount(spells.subject, inside) == 0)[spells.subject]
        known = np.isfinite(free)  # as it is unless it was not read
        return [
            (
                seen < entry,
                f"an illness was found before entry, as {found} is before {first}",
                "Leave out those who were ill at entry, or correct the times",
            ),
            (seen < free, f"an interval ends before it starts: {found} is before {last}", "Correct the two times"),
            (free < entry, f"{last} is before {first}", "Someone never seen after entry was last free at entry"),
            (known & (own != entry), f"{first} is not the start of the id's first row", "Give both one entry"),
            (known & (free > exit) & closed, f"{last} is after '{formulas.rows.exit.text}'", "Put both on one clock"),
            (
                unwatched & closed,
                f"there is no time at risk between {last} and {found}",
                "Leave out those who were ill at entry, or correct the times",
            ),
        ]

    def process(self, diagram: StateDiagram, cause: int, spells: Spells, history: History) -> CountingProcess:
        return onset_process(diagram, cause, spells, history)

    def written(self, diagram: StateDiagram, cause: int, spells: Spells, history: History) -> dict[Expression, Any]:
        free, seen = (each[:, diagram.illnesses.index(cause)] for each in (history.last_free, history.first_seen))
        entry = spells.start[spells.is_first][spells.subject]
        return {self.entry: entry, self.exit: free, self.event: np.where(np.isinf(seen), np.nan, seen)}

    @staticmethod
    def _column(reader: EventReader, part: Expression, *allowed: float) -> Any:
        """A column by subject, in which a time that never comes is missing."""
        values = computing.compute(reader.table, part, reader.formulas, reader.fitting, list(allowed))
        return pd.Series(np.where(values == np.inf, np.nan, values)).groupby(reader.subject)


@dataclass(frozen=True)
class OnsetProcess(WindowedProcess):
    """The illness's own process."""

    first_seen: Array  # (n,)

    @property
    def known_at_risk(self) -> Spells:
        return self.sure

    @property
    def bounds(self) -> tuple[Array, Array]:
        return self.onset_window.start[self.subject], self.onset_window.stop[self.subject]

    @property
    def seen_at(self) -> Array:
        return self.first_seen[self.subject]

    @property
    def last_free(self) -> float:
        return np.inf if self.exact.all() else float(self.onset_window.start.max())

    def expected_counts(self, unseen: Array) -> Array:
        return np.where(self.counts(len(unseen)) > 0, 1.0, unseen * (unseen > 1e-50))


def onset_process(diagram: StateDiagram, illness: int, spells: Spells, history: History) -> OnsetProcess:
    """Read an illness's process off the rows."""
    place = diagram.illnesses.index(illness)
    free, seen = (each[spells.is_first, place] for each in (history.last_free, history.first_seen))
    found = np.isfinite(seen)
    # What became of someone after their last visit only matters if it changes another hazard.
    matters = found | bool(diagram.dependents[illness])
    until = np.where(matters, np.maximum(np.minimum(seen, spells.stop[spells.is_last]), free), free)
    cases = np.flatnonzero(found)
    return OnsetProcess(
        spells.within(-np.inf, until[spells.subject]),
        cases,
        (free + until)[cases] / 2,
        (free == seen)[cases],
        np.empty(0, complex),
        Spells(np.arange(len(free)), free, until),
        np.where(found, free, np.inf),
        seen,
    )
