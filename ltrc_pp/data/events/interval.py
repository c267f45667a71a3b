"""An illness that is only seen at examinations, so that its onset is known to lie in a window."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import columns, computing
from ltrc_pp.data.counting import CountingProcess, History, WindowedProcess
from ltrc_pp.data.events.base import EventKind, EventReader, Fault, Record
from ltrc_pp.data.spells import Spells
from ltrc_pp.errors import DataError
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.states import StateDiagram

# A chance of an unseen onset that is no greater than this counts as zero.
_NEGLIGIBLE_CHANCE = 1e-50


class IntervalKind(EventKind):
    """An interval-censored onset. `exit` is when the subject was last free of it, and `event` when it was found."""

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
        diagram = reader.formulas.diagram
        if diagram.ends(cause) and not reader.fitting:
            return
        entry = _times(reader, self.entry)
        last_free = _times(reader, self.exit)
        first_seen = _times(reader, self.event, ends=[np.inf])
        _require_one_per_subject(reader, self.exit, last_free)
        _require_one_per_subject(reader, self.event, first_seen)

        def for_all_rows(times: Array, summary: str) -> pd.Series:
            return pd.Series(times).groupby(reader.subject).transform(summary)

        record = reader.record
        illness = diagram.illnesses.index(cause)
        record.entries[:, illness] = reader.noted(self.entry, for_all_rows(entry, "min").to_numpy())
        record.history.last_free[:, illness] = reader.noted(self.exit, for_all_rows(last_free, "first").to_numpy())
        record.history.first_seen[:, illness] = for_all_rows(first_seen, "first").fillna(np.inf)

    def read_stops(self, reader: EventReader) -> None:
        if reader.fitting:
            reader.record.stop[:] = self.watched_until(reader.record.history)

    def watched_until(self, history: History) -> Array:
        """With no other kind of event, follow-up ends at the last examination."""
        later = np.maximum(history.first_seen, history.last_free)
        last_examination = np.where(np.isfinite(history.first_seen), later, history.last_free)
        return last_examination.max(axis=1)

    def ending(self, diagram: StateDiagram, last: History) -> Array:
        """With no other kind of event, there is no more to see once every illness has been found."""
        return np.where(np.isfinite(last.first_seen).all(axis=1), 0, -1)

    def visits_until(self, exit: Array) -> Array:
        """With no other kind of event, nothing ends the visits."""
        return np.full(len(exit), np.inf)

    def faults(self, spells: Spells, record: Record, formulas: Formulas, cause: int, closed: bool) -> list[Fault]:
        # Each of these has the subject's value on all of their rows.
        entry = spells.start[spells.is_first][spells.subject]
        exit = spells.stop[spells.is_last][spells.subject]
        illness = formulas.diagram.illnesses.index(cause)
        illness_entry = record.entries[:, illness]
        last_free = record.history.last_free[:, illness]
        first_seen = record.history.first_seen[:, illness]
        was_read = np.isfinite(last_free)

        ends_at_exact_onset = (spells.stop == last_free) & (last_free == first_seen)
        meets_window = (spells.start < first_seen) & ((spells.stop > last_free) | ends_at_exact_onset)
        is_at_risk_in_window = np.bincount(spells.subject, meets_window)[spells.subject] > 0
        unwatched = np.isfinite(first_seen) & ~is_at_risk_in_window

        entry_name, free_name, seen_name = (f"'{part.text}'" for part in self.parts)
        return [
            Fault(
                first_seen < entry,
                f"an illness was found before entry, as {seen_name} is before {entry_name}",
                "Leave out those who were ill at entry, or correct the times",
            ),
            Fault(
                first_seen < last_free,
                f"an interval ends before it starts: {seen_name} is before {free_name}",
                "Correct the two times",
            ),
            Fault(
                last_free < entry,
                f"{free_name} is before {entry_name}",
                "Someone never seen after entry was last free at entry",
            ),
            Fault(
                was_read & (illness_entry != entry),
                f"{entry_name} is not the start of the id's first row",
                "Give both one entry",
            ),
            Fault(
                was_read & (last_free > exit) & closed,
                f"{free_name} is after '{formulas.rows.exit.text}'",
                "Put both on one clock",
            ),
            Fault(
                unwatched & closed,
                f"there is no time at risk between {free_name} and {seen_name}",
                "Leave out those who were ill at entry, or correct the times",
            ),
        ]

    def process(self, diagram: StateDiagram, cause: int, spells: Spells, history: History) -> CountingProcess:
        return onset_process(diagram, cause, spells, history)

    def written(self, diagram: StateDiagram, cause: int, spells: Spells, history: History) -> dict[Expression, Any]:
        illness = diagram.illnesses.index(cause)
        first_seen = history.first_seen[:, illness]
        return {
            self.entry: spells.start[spells.is_first][spells.subject],
            self.exit: history.last_free[:, illness],
            self.event: np.where(np.isinf(first_seen), np.nan, first_seen),
        }


def _times(reader: EventReader, part: Expression, ends: Sequence[float] = ()) -> Array:
    """A column of times, in which one that never comes is missing. Only `ends` may be infinite."""
    values = computing.compute(reader.table, part, reader.formulas, reader.fitting, ends=ends)
    return np.where(values == np.inf, np.nan, values)


def _require_one_per_subject(reader: EventReader, part: Expression, times: Array) -> None:
    differ = columns.varies_within(times, reader.subject) & (reader.subject >= 0)
    if differ.any():
        where = reader.table.where(part.text, differ)
        raise DataError(f"{where} differs between a subject's rows. Give each subject one.")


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
        was_seen = self.counts(len(unseen)) > 0
        chance = np.where(unseen <= _NEGLIGIBLE_CHANCE, 0.0, unseen)
        return np.where(was_seen, 1.0, chance)


def onset_process(diagram: StateDiagram, illness: int, spells: Spells, history: History) -> OnsetProcess:
    """Read an illness's process off the rows."""
    place = diagram.illnesses.index(illness)
    last_free = history.last_free[spells.is_first, place]
    first_seen = history.first_seen[spells.is_first, place]
    exit = spells.stop[spells.is_last]
    was_seen = np.isfinite(first_seen)
    # What became of someone after their last visit only matters if it changes another hazard.
    window_matters = was_seen | bool(diagram.dependents[illness])
    latest_onset = np.maximum(np.minimum(first_seen, exit), last_free)
    window_stop = np.where(window_matters, latest_onset, last_free)
    cases = np.flatnonzero(was_seen)
    return OnsetProcess(
        at_risk=spells.within(-np.inf, window_stop[spells.subject]),
        subject=cases,
        time=(last_free + window_stop)[cases] / 2,
        exact=(last_free == first_seen)[cases],
        resets=np.empty(0, complex),
        onset_window=Spells(np.arange(len(last_free)), last_free, window_stop),
        ill_from=np.where(was_seen, last_free, np.inf),
        first_seen=first_seen,
    )
