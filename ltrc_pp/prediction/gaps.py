"""The gaps between a cohort's examinations, and whether they depend on what the last one read."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ltrc_pp.arrays import TINY, Array, take
from ltrc_pp.data.panel import SeenStates
from ltrc_pp.data.times import rounding, tie
from ltrc_pp.formulas.states import StateDiagram

# A state or a code is taken to end follow-up if this share of those who had it were never examined again.
SHARE_NOT_SEEN_AGAIN = 0.9
# Under this p-value, for all readings together, a schedule is taken to depend on them.
_PLAIN_DEPENDENCE = 0.001


class Gaps(NamedTuple):
    """What followed each record of a state, unless that state ends follow-up."""

    row: Array  # of the record, among the examinations
    length: Array  # until the next record; 0 if there was none
    is_last: Array  # whether there was none
    is_cut: Array  # whether an exact state was entered before the next examination, which was thus due later


def gaps_of(diagram: StateDiagram, seen: SeenStates, ending_states: list[int], weights: Array) -> Gaps:
    """Those of the subjects who have any weight."""
    is_last = seen.is_last
    length = np.where(is_last, 0.0, np.roll(seen.time, -1) - seen.time)
    is_cut = ~is_last & (np.roll(seen.is_entry(diagram), -1) | (length <= rounding(seen.time)))
    gaps = Gaps(np.arange(len(length)), length, is_last, is_cut)
    return take(gaps, ~np.isin(seen.code, ending_states) & (weights[seen.subject] > 0))


def depend_on_readings(diagram: StateDiagram, seen: SeenStates, gaps: Gaps) -> bool:
    """Whether the state that was read plainly bears on the time to the next examination, or on there being one.

    These are a log-rank and a Mantel-Haenszel test, among the subjects' first examinations, their second, and so on.
    """
    is_examination = ~seen.is_entry(diagram)
    turn = pd.Series(is_examination).groupby(seen.subject).cumsum().to_numpy()
    gaps = take(gaps, (is_examination & (seen.code < len(diagram.recorded)))[gaps.row])
    table = pd.DataFrame(gaps._asdict()).assign(
        subject=seen.subject[gaps.row], state=seen.code[gaps.row], turn=turn[gaps.row]
    )

    followed = table[~table["is_last"]]
    of_lengths = _z_scores(followed, _log_rank_residuals(followed), strata=["turn"])
    # A state is never the last reading if a code such as "alive" stands in for it then.
    table["has_stand_in"] = _has_closing_code(diagram, seen)[table["state"]]
    strata = ["turn", "has_stand_in"]
    of_endings = _z_scores(table, table["is_last"] - table.groupby(strata)["is_last"].transform("mean"), strata)

    z = np.abs(np.concatenate([of_lengths, of_endings]))
    return bool((2 * special.ndtr(-z) * len(z) < _PLAIN_DEPENDENCE).any())


def _has_closing_code(diagram: StateDiagram, seen: SeenStates) -> Array:
    """Marks the states of any code for several that ends follow-up."""
    share_last = pd.Series(seen.is_last).groupby(seen.code).mean()
    closing = share_last.index[(share_last >= SHARE_NOT_SEEN_AGAIN) & (share_last.index >= len(diagram.recorded))]
    return diagram.meanings[closing].any(axis=0)


def _log_rank_residuals(gaps: pd.DataFrame) -> pd.Series:
    """Whether each gap ended in an examination, less the Nelson-Aalen estimate at its length for its turn."""
    gaps = gaps.assign(length=tie(gaps["length"].to_numpy()), is_complete=~gaps["is_cut"])
    counts = gaps.groupby(["turn", "length"])["is_complete"].agg(["sum", "size"])
    at_risk = counts["size"].iloc[::-1].groupby("turn").cumsum().iloc[::-1]
    expected = (counts["sum"] / at_risk).groupby("turn").cumsum().rename("expected")
    return gaps["is_complete"] - gaps.join(expected, on=["turn", "length"])["expected"]


def _z_scores(gaps: pd.DataFrame, residuals: pd.Series, strata: list[str]) -> Array:
    """For each state, the score of having read it over its standard error, with the subjects as clusters."""
    was_read = pd.get_dummies(gaps["state"], dtype=float)
    centred = was_read - was_read.groupby([gaps[name] for name in strata]).transform("mean")
    by_subject = centred.mul(residuals, axis=0).groupby(gaps["subject"]).sum().to_numpy(float)
    return by_subject.sum(axis=0) / np.sqrt(np.maximum(np.sum(by_subject**2, axis=0), TINY))
