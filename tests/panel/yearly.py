"""Small cohorts of a chain with constant rates, examined once a year."""

from functools import cache

import numpy as np
import pandas as pd

import ltrc_pp as lp

RATES = {(1, 2): 0.3, (2, 1): 0.2, (1, 3): 0.05, (2, 3): 0.3}
MOVES = {f"q{source}{target}": f"Move({source}, {target}) ~ 1" for source, target in RATES}


def path(rng, state, years, growth):
    """The times and states of one life. Death comes `growth` times as fast from the third year on."""
    time = 0.0
    stays = [(time, state)]
    while time < years and state != 3:
        waits = {target: rng.exponential(1 / rate) for (source, target), rate in RATES.items() if source == state}
        slow = max(3 - time, 0)
        waits[3] = min(waits[3], slow) + max(waits[3] - slow, 0) / growth
        state = min(waits, key=waits.get)
        time += waits[state]
        stays.append((time, state))
    return np.transpose(stays)


@cache
def visits(count=300, seed=0, *, latest_entry=0, mistakes=0.0, growth=1.0):
    """A third enter in state 2. Each is followed for 2 to 6 years, and a death has its own time."""
    rng = np.random.default_rng(seed)
    rows = []
    for id in range(count):
        entry = rng.uniform(0, latest_entry)
        years = rng.integers(2, 7)
        times, states = path(rng, 1 + (id % 3 == 0), years, growth)
        for year in range(years + 1):
            state = int(states[np.searchsorted(times, year, side="right") - 1])
            if state == 3:
                rows.append((id, entry + times[-1], 3, id % 2))
                break
            is_mistaken = year > 0 and state == 2 and rng.random() < mistakes
            rows.append((id, entry + year, 1 if is_mistaken else state, id % 2))
    return pd.DataFrame(rows, columns=["id", "time", "state", "x"])


def model(table, moves=MOVES, *, exact=(3,), one_of=None, misread=None, **options):
    states = lp.States("state", exact=exact, one_of=one_of or {}, misread=misread or {})
    options = {"baseline": "constant"} | options
    return lp.JointModel(None, moves, table, time="time", states=states, **options)


def fit(table, moves=MOVES, **options):
    return model(table, moves, **options).fit(progressbar=False)


@cache
def fitted():
    return fit(visits())


def generator(params):
    rates = np.zeros((3, 3))
    for source, target in RATES:
        rates[source - 1, target - 1] = np.exp(params[f"q{source}{target}_baseline[Intercept]"])
    return rates - np.diag(rates.sum(axis=1))


def as_one(table):
    """Several replicates' rows as those of one cohort."""
    return table.assign(id=table["id"] + 100_000 * table["replicate"]).drop(columns="replicate")
