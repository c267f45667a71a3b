"""Imagined subjects, whose covariates and marker terms are held at values that the user chooses."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data import columns
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.columns import Table
from ltrc_pp.data.counting import single_events
from ltrc_pp.data.frames import as_frame
from ltrc_pp.data.spells import Spells
from ltrc_pp.data.times import read_times
from ltrc_pp.errors import DataError, closest, require_size, some
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.new_subjects import conform
from ltrc_pp.prediction.term_names import Measured, measured_terms, spellings_of, term_named


@dataclass(frozen=True)
class Profiles:
    """The rows of `at` or `versus`."""

    argument: str
    written: pd.DataFrame  # as the user gave them, with any marker's name spelled as its value()
    cohort: Cohort  # a covariate that was not given has a stand-in, which no result may depend on
    measured: Mapping[str, Measured]  # the marker terms that are given in the units of a column, by their text

    @property
    def given(self) -> dict[str, str]:
        """The covariates and the marker terms that have values, each with the column of `written` that holds them."""
        keys = {text: term.key for text, term in self.measured.items()}
        return {name: name for name in self.written if name not in keys.values()} | keys

    def require(self, names: Collection[str]) -> None:
        """Refuse to go on without these covariates or marker terms."""
        if lacking := [name for name in names if name not in self.given]:
            raise DataError(f"`{self.argument}` needs a value for {some(map(repr, lacking))}.")

    def term(self, text: str, fitted: FittedModel, theta: Array) -> Array:
        """A marker term's value in each profile, on the model's scale, or a stand-in."""
        if text not in self.given:
            return np.ones(len(self.written))
        values = self.written[self.given[text]].to_numpy(float)
        return self.measured[text].values(fitted, theta, values) if text in self.measured else values


def read_profiles(fitted: FittedModel, given: Any, argument: str) -> Profiles:
    """Read a dict of values or of lists, or a table."""
    design = fitted.design
    formulas = design.formulas
    frame = as_frame(argument, _as_frame(given, argument), list(design.kinds))
    frame = frame.rename(
        columns={key: term_named(fitted, str(key), argument) for key in frame if key not in design.kinds}
    )
    measured = measured_terms(formulas, [key for key in frame if key not in design.kinds])
    if twice := [*frame.columns[frame.columns.duplicated()], *(text for text in measured if text in frame)]:
        raise DataError(f"`{argument}` sets '{twice[0]}' twice. Keep one.")
    terms = list(dict.fromkeys([*spellings_of(formulas).values(), *(term.key for term in measured.values())]))
    if unknown := [str(key) for key in frame if key not in (*design.kinds, *terms)]:
        advice = "Pass it in `times`." if unknown[0] == formulas.time else closest(unknown[0], [*design.kinds, *terms])
        if any(unknown[0] in grouping for grouping in formulas.groupings):
            advice = "A group's own effects count in predictions, and for the subjects of standardize(over=…)."
        raise DataError(f"`{argument}` has '{unknown[0]}', which is no covariate or marker term of the model. {advice}")
    count = len(frame)
    table = Table(argument, frame.assign(**{"(row)": np.arange(count)}), "(row)")
    for name in frame:
        if (gaps := columns.is_missing(table[name])).any():
            raise DataError(f"{table.where(name, gaps)} has a missing value.")
    frame = frame.assign(**{text: columns.numbers(table, text) for text in terms if text in frame})
    if not np.isfinite(frame.filter(terms).to_numpy(float)).all():
        raise DataError(f"The marker terms in `{argument}` must be finite.")
    values = {name: frame[name] if name in frame else _stand_in(kind, count) for name, kind in design.kinds.items()}
    covariates = conform(design, table, pd.DataFrame(values, frame.index), np.ones(count, bool))
    spells = Spells(np.arange(count), np.zeros(count), np.zeros(count))
    history = single_events(np.zeros((count, len(formulas.causes)), bool), len(formulas.diagram.illnesses))
    cohort = Cohort(pd.RangeIndex(count), np.ones(count), formulas.causes, spells, history, covariates)
    return Profiles(argument, frame, cohort, measured)


def read_both(fitted: FittedModel, at: Any, versus: Any) -> tuple[Profiles, Profiles]:
    """`at`, and `versus` with the same rows, and with the values of `at` wherever it has none of its own."""
    first = read_profiles(fitted, at, "at")
    second = read_profiles(fitted, versus, "versus")
    count = len(first.written)
    if len(second.written) not in (1, count):
        raise DataError(
            f"`versus` has {len(second.written)} rows, and needs one, or one for each of the {count} of `at`."
        )
    first.require(second.given)
    changes = second.written.iloc[np.arange(count) % len(second.written)].reset_index(drop=True)
    kept = first.written.drop(columns=[first.given[name] for name in second.given])
    return first, read_profiles(fitted, kept.join(changes), "versus")


def times_of(times: Any) -> Array:
    """The times that a curve is asked for."""
    values = np.atleast_1d(read_times("times", times))
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise DataError("`times` takes one finite number or a flat list of them.")
    require_size(len(values), "times")
    return values


def _as_frame(given: Any, argument: str) -> pd.DataFrame:
    given = given.to_dict() if isinstance(given, pd.Series) else {} if given is None else given
    if isinstance(given, Mapping):
        if len(lengths := {len(value) for value in given.values() if np.ndim(value)} or {1}) > 1:
            raise DataError(f"The lists in `{argument}` must have one length, with a value for each profile.")
        values = {key: list(value) if np.ndim(value) else value for key, value in given.items()}
        frame = pd.DataFrame(values, index=range(lengths.pop()))
    else:
        frame = as_frame(argument, given)
    if not len(frame):
        raise DataError(f"`{argument}` has no rows.")
    return frame.reset_index(drop=True)


def _stand_in(kind: str | list[Any], count: int) -> list[Any]:
    return [kind[0] if isinstance(kind, list) else 1.0] * count
