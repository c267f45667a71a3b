"""The checked tables, and each subject's covariates at any time."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, latest_before, pairs
from ltrc_pp.errors import DataError, some


@dataclass(frozen=True)
class Spells:
    """Intervals (start, stop], in order of subject and time."""

    subject: Array
    start: Array
    stop: Array

    def select(self, rows: Array) -> "Spells":
        """Some of the intervals."""
        return Spells(self.subject[rows], self.start[rows], self.stop[rows])

    @property
    def is_first(self) -> Array:
        """Marks each subject's first interval."""
        return np.diff(self.subject, prepend=-1) != 0

    @property
    def is_last(self) -> Array:
        """Marks each subject's last interval."""
        return np.diff(self.subject, append=-1) != 0


@dataclass(frozen=True)
class Cohort:
    """Subjects and visits that have passed every check. Subjects are numbered by their place in `ids`."""

    ids: pd.Index  # (n,)
    cause: Array  # (n,) which cause ended follow-up; −1 if none did
    weights: Array  # (n,)
    spells: Spells
    spell_columns: pd.DataFrame  # one row per spell
    visit_subject: Array = field(default_factory=lambda: np.empty(0, int))  # (visits,) in order of subject and time
    visit_time: Array = field(default_factory=lambda: np.empty(0))  # (visits,)
    visit_columns: pd.DataFrame = field(default_factory=pd.DataFrame)  # covariates as each visit has them, with gaps
    responses: tuple[Array, ...] = ()  # (visits,) per marker; NaN where a visit does not count for that marker
    left_out: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def entry(self) -> Array:
        """When each subject's follow-up starts."""
        return self.spells.start[self.spells.is_first]

    @cached_property
    def exit(self) -> Array:
        """When it ends."""
        return self.spells.stop[self.spells.is_last]

    @property
    def origin(self) -> float:
        """Where the clock starts: zero, unless someone enters before that."""
        return min(0.0, float(self.entry.min()))

    def changing(self, name: str) -> Array:
        """The subjects during whose follow-up a covariate changes, once for each change."""
        if name in self.carried:
            subject = self.carried[name][0].real.astype(int)
            return subject[np.diff(subject, prepend=-1) == 0]
        differs = np.diff(pd.factorize(self.spell_columns[name])[0], prepend=-1) != 0
        return self.spells.subject[differs & ~self.spells.is_first]

    @cached_property
    def carried(self) -> dict[str, tuple[Array, Any]]:
        """For each covariate that only visits have, the (subject, time) keys where it changes, and its new values."""
        changes = {}
        for name, values in self.visit_columns.drop(columns=list(self.spell_columns), errors="ignore").items():
            codes = pd.factorize(values, sort=True)[0]
            rows = np.lexsort((codes, self.visit_time, self.visit_subject))
            rows = rows[codes[rows] >= 0]
            rows = rows[(np.diff(codes[rows], prepend=-1) != 0) | (np.diff(self.visit_subject[rows], prepend=-1) != 0)]
            changes[name] = pairs(self.visit_subject[rows], self.visit_time[rows]), values.array[rows]
        return changes

    @cached_property
    def _spell_keys(self) -> Array:
        return pairs(self.spells.subject, self.spells.start)

    def changes(self, names: Sequence[str]) -> Array:
        """The sorted (subject, time) keys just after which one of these covariates may change."""
        tracks = [self._spell_keys, *(self.carried[name][0] for name in names if name in self.carried)]
        return np.unique(np.concatenate([keys[np.diff(keys.real, prepend=-1) == 0] for keys in tracks]))

    def at(self, names: Sequence[str], subject: Array, time: Array) -> dict[str, Any]:
        """Covariates as they stood just before `time`. Before a subject's first record they have its values."""
        one_each = len(self.spells.subject) == len(self)
        spell = subject if one_each else latest_before(self._spell_keys, subject, time)
        columns = {}
        for name in names:
            if name in self.carried:
                keys, values = self.carried[name]
                if (lacking := np.bincount(keys.real.astype(int), minlength=len(self))[subject] == 0).any():
                    raise DataError(
                        f"`visits`, column '{name}' (ids {some(self.ids[subject[lacking]])}) has no value up to the "
                        "exit or the landmark, and the model needs one. Add one, or leave these subjects out."
                    )
                columns[name] = _complete(values[latest_before(keys, subject, time)])
            else:
                columns[name] = _complete(self.spell_columns[name].array[spell])
        return columns

    def at_visits(self, names: Sequence[str], rows: Array) -> dict[str, Any]:
        """Covariates at some of the visits."""
        own = {name: _complete(self.visit_columns[name].array[rows]) for name in names if name in self.visit_columns}
        others = [name for name in names if name not in own]
        return own | self.at(others, self.visit_subject[rows], self.visit_time[rows])


def _complete(values: Any) -> Any:
    if isinstance(values, pd.Categorical):
        return values
    return np.asarray(values, dtype=bool if isinstance(values.dtype, pd.BooleanDtype) else float)
