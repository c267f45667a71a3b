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
from ltrc_pp.design.design import Design
from ltrc_pp.errors import DataError, closest, require_size, some
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction.new_subjects import conform
from ltrc_pp.prediction.term_names import Measured, measured_terms, spellings_of, term_named

# The column that numbers the rows of a table which has no ids.
_ROW = "(row)"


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
        measured_columns = {text: term.key for text, term in self.measured.items()}
        plain_columns = {name: name for name in self.written if name not in measured_columns.values()}
        return plain_columns | measured_columns

    def require(self, names: Collection[str]) -> None:
        """Refuse to go on without these covariates or marker terms."""
        lacking = [name for name in names if name not in self.given]
        if lacking:
            raise DataError(f"`{self.argument}` needs a value for {some(map(repr, lacking))}.")

    def term(self, text: str, fitted: FittedModel, theta: Array) -> Array:
        """A marker term's value in each profile, on the model's scale, or a stand-in."""
        if text not in self.given:
            return np.ones(len(self.written))
        values = self.written[self.given[text]].to_numpy(float)
        if text in self.measured:
            return self.measured[text].values(fitted, theta, values)
        return values


def read_profiles(fitted: FittedModel, given: Any, argument: str) -> Profiles:
    """Read a dict of values or of lists, or a table."""
    design = fitted.design
    formulas = design.formulas
    frame = as_frame(argument, profile_frame(given, argument), list(design.kinds))
    spelled_out = {key: term_named(fitted, str(key), argument) for key in frame if key not in design.kinds}
    frame = frame.rename(columns=spelled_out)

    measured = measured_terms(formulas, [key for key in frame if key not in design.kinds])
    set_twice = list(frame.columns[frame.columns.duplicated()])
    set_twice += [text for text in measured if text in frame]
    if set_twice:
        raise DataError(f"`{argument}` sets '{set_twice[0]}' twice. Keep one.")
    measured_keys = [term.key for term in measured.values()]
    terms = list(dict.fromkeys([*spellings_of(formulas).values(), *measured_keys]))
    _require_known_keys(formulas, frame, known=[*design.kinds, *terms], argument=argument)

    table = numbered_table(argument, frame)
    for name in frame:
        is_missing = columns.is_missing(table[name])
        if is_missing.any():
            raise DataError(f"{table.where(name, is_missing)} has a missing value.")
    frame = frame.assign(**{text: columns.numbers(table, text) for text in terms if text in frame})
    if not np.isfinite(frame.filter(terms).to_numpy(float)).all():
        raise DataError(f"The marker terms in `{argument}` must be finite.")
    return Profiles(argument, frame, _imagined_cohort(design, table, frame), measured)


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
    rows = np.arange(count) % len(second.written)
    changes = second.written.iloc[rows].reset_index(drop=True)
    kept = first.written.drop(columns=[first.given[name] for name in second.given])
    return first, read_profiles(fitted, kept.join(changes), "versus")


def times_of(times: Any) -> Array:
    """The times that a curve is asked for."""
    values = np.atleast_1d(read_times("times", times))
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise DataError("`times` takes one finite number or a flat list of them.")
    require_size(len(values), "times")
    return values


def numbered_table(argument: str, frame: pd.DataFrame) -> Table:
    """A table whose messages name its rows by their numbers."""
    return Table(argument, frame.assign(**{_ROW: np.arange(len(frame))}), _ROW)


def profile_frame(given: Any, argument: str) -> pd.DataFrame:
    """A row for each profile. Nothing at all is one profile that sets nothing."""
    if given is None:
        given = {}
    elif isinstance(given, pd.Series):
        given = given.to_dict()
    frame = _frame_of_dict(given, argument) if isinstance(given, Mapping) else as_frame(argument, given)
    if not len(frame):
        raise DataError(f"`{argument}` has no rows.")
    return frame.reset_index(drop=True)


def _frame_of_dict(given: Mapping[Any, Any], argument: str) -> pd.DataFrame:
    """A list has a value for each profile, and a single value serves for all."""
    lists = {key: list(value) for key, value in given.items() if np.ndim(value)}
    lengths = {len(values) for values in lists.values()}
    if len(lengths) > 1:
        raise DataError(f"The lists in `{argument}` must have one length, with a value for each profile.")
    count = lengths.pop() if lengths else 1
    return pd.DataFrame({**given, **lists}, index=range(count))


def _require_known_keys(formulas: Formulas, frame: pd.DataFrame, known: list[str], argument: str) -> None:
    unknown = [str(key) for key in frame if key not in known]
    if not unknown:
        return
    name = unknown[0]
    if any(name in grouping for grouping in formulas.groupings):
        advice = "A group's own effects count in predictions, and for the subjects of standardize(over=…)."
    elif name == formulas.time:
        advice = "Pass it in `times`."
    else:
        advice = closest(name, known)
    raise DataError(f"`{argument}` has '{name}', which is no covariate or marker term of the model. {advice}")


def _imagined_cohort(design: Design, table: Table, frame: pd.DataFrame) -> Cohort:
    """A subject with no follow-up for each profile. A covariate that is not given is 1, or has its first level."""
    formulas = design.formulas
    count = len(frame)
    values = {}
    for name, kind in design.kinds.items():
        if name in frame:
            values[name] = frame[name]
        else:
            stand_in = kind[0] if isinstance(kind, list) else 1.0
            values[name] = [stand_in] * count
    return Cohort(
        ids=pd.RangeIndex(count),
        weights=np.ones(count),
        causes=formulas.causes,
        spells=Spells(np.arange(count), start=np.zeros(count), stop=np.zeros(count)),
        history=single_events(np.zeros((count, len(formulas.causes)), bool), len(formulas.diagram.illnesses)),
        spell_columns=conform(design, table, pd.DataFrame(values, frame.index), rows=np.ones(count, bool)),
    )
