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
from ltrc_pp.errors import DataError, closest, some
from ltrc_pp.prediction.new_subjects import conform


@dataclass(frozen=True)
class Profiles:
    """The rows of `at` or `versus`."""

    argument: str
    written: pd.DataFrame  # as the user gave them, with any marker's name spelled as its value()
    cohort: Cohort  # a covariate that was not given has a stand-in, which no result may depend on

    def require(self, names: Collection[str]) -> None:
        """Refuse to go on without these covariates or marker terms."""
        if lacking := [name for name in names if name not in self.written]:
            raise DataError(f"`{self.argument}` needs a value for {some(map(repr, lacking))}.")

    def term(self, text: str) -> Array:
        """A marker term's value in each profile, or a stand-in."""
        return self.written[text].to_numpy(float) if text in self.written else np.ones(len(self.written))


def read_profiles(design: Design, given: Any, argument: str) -> Profiles:
    """Read a dict of values or of lists, or a table."""
    formulas, frame = design.formulas, _as_frame(given, argument)
    terms = {text.replace(" ", ""): text for cause in formulas.causes for text in cause.settable}
    spellings = {str(key): terms.get(f"value({key})", terms.get(str(key).replace(" ", ""), key)) for key in frame}
    frame = frame.rename(columns={key: text for key, text in spellings.items() if key not in design.kinds})
    if unknown := [str(key) for key in frame if key not in (*design.kinds, *terms.values())]:
        advice = (
            "Pass it in `times`."
            if unknown[0] == formulas.time
            else closest(unknown[0], [*design.kinds, *terms.values()])
        )
        if any(unknown[0] in grouping for grouping in formulas.groupings):
            advice = "A group's own effects count in predictions, and for the subjects of standardize(over=…)."
        raise DataError(f"`{argument}` has '{unknown[0]}', which is no covariate or marker term of the model. {advice}")
    count = len(frame)
    table = Table(argument, frame.assign(**{"(row)": np.arange(count)}), "(row)")
    for name in frame:
        if (gaps := columns.is_missing(table[name])).any():
            raise DataError(f"{table.where(name, gaps)} has a missing value.")
    frame = frame.assign(**{text: columns.numbers(table, text) for text in terms.values() if text in frame})
    if not np.isfinite(frame.filter(list(terms.values())).to_numpy(float)).all():
        raise DataError(f"The marker terms in `{argument}` must be finite.")
    values = {name: frame[name] if name in frame else _stand_in(kind, count) for name, kind in design.kinds.items()}
    covariates = conform(design, table, pd.DataFrame(values, frame.index), np.ones(count, bool))
    spells = Spells(np.arange(count), np.zeros(count), np.zeros(count))
    history = single_events(np.zeros((count, len(formulas.causes)), bool), len(formulas.diagram.illnesses))
    return Profiles(
        argument, frame, Cohort(pd.RangeIndex(count), np.ones(count), formulas.causes, spells, history, covariates)
    )


def read_both(design: Design, at: Any, versus: Any) -> tuple[Profiles, Profiles]:
    """`at`, and `versus` with the same rows, and with the values of `at` wherever it has none of its own."""
    first, changes = read_profiles(design, at, "at"), read_profiles(design, versus, "versus").written
    if len(changes) not in (1, count := len(first.written)):
        raise DataError(f"`versus` has {len(changes)} rows, and needs one, or one for each of the {count} of `at`.")
    first.require(changes.columns)
    changes = changes.iloc[np.arange(count) % len(changes)].reset_index(drop=True)
    return first, read_profiles(design, first.written.assign(**dict(changes.items())), "versus")


def times_of(times: Any) -> Array:
    """The times that a curve is asked for."""
    values = np.atleast_1d(read_times("times", times))
    if values.ndim != 1 or not len(values) or not np.isfinite(values).all():
        raise DataError("`times` takes one finite number or a flat list of them.")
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
