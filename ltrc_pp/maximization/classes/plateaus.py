"""First guesses at who is cured, from how long each subject has lasted.

A baseline that falls can stand in for a cure, so the likelihood often has a second maximum with few or no cured. A
start at the crude rate of events leads there. These start from the other side, with a survival curve that levels off.
"""

from collections.abc import Iterator

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.cure import cured_classes
from ltrc_pp.models.study import Study

# Survival is taken to have levelled off once these shares of the events have come. The earlier allows for a background.
_LEVELLED_OFF = (1.0, 0.5)
# No guess is surer than this, so that both kinds of class have members at all times.
_SUREST = 0.99


def plateau_shares(study: Study, shares: Array) -> Iterator[Array]:
    """Shares of the classes (n, G) for each guess. A class in which a subject has no share so far stays closed."""
    for levelled_off in _LEVELLED_OFF:
        guess = shares
        for cause, process in zip(study.design.causes, study.cohort.processes):
            if cause.formula.cure and len(process.subject):
                last_time = study.cohort.exit.copy()
                np.minimum.at(last_time, process.subject, process.seen_at)
                chance = _chance_of_cure(last_time, np.unique(process.subject), levelled_off)
                guess = _with_share(guess, cured_classes(study.design, cause), chance)
        yield guess


def _chance_of_cure(last_time: Array, cases: Array, levelled_off: float) -> Array:
    """π / (π + (1 − π)·S(t)) at each subject's first event or exit, where S is that of the earlier events' times."""
    plateau_start = np.quantile(last_time[cases], levelled_off)
    early_cases = cases[last_time[cases] <= plateau_start]
    fraction = max(1 - len(early_cases) / len(last_time), 1 - _SUREST)
    uncured_survival = 1 - np.searchsorted(np.sort(last_time[early_cases]), last_time) / len(early_cases)
    chance = fraction / (fraction + (1 - fraction) * uncured_survival)
    chance[early_cases] = 0.0
    return chance.clip(1 - _SUREST, _SUREST)


def _with_share(shares: Array, is_marked: Array, total: Array) -> Array:
    """The shares (n, G), scaled so that the marked classes have a total (n,) wherever both kinds are open."""
    of_marked = shares[:, is_marked].sum(axis=1)
    of_others = shares[:, ~is_marked].sum(axis=1)
    is_free = (of_marked > 0) & (of_others > 0)
    scaled = shares.copy()
    for classes, old, new in ((is_marked, of_marked, total), (~is_marked, of_others, 1 - total)):
        block = np.ix_(is_free, classes)
        scaled[block] = shares[block] / old[is_free, None] * new[is_free, None]
    return scaled
