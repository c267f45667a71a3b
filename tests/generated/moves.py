"""States that are seen only at examinations, in plain NumPy: lives, what is recorded of them, and their chances."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import ltrc_pp as lp

STEP = 0.01  # of the grid on which lives are drawn, with one move at most in each
EXAMINED = 0.5  # the share of the visits after the first at which the state is looked at
CODED = 0.2  # the share of those examinations that find no more than a code
MISREAD = {("ill", "well"): 0.15, ("well", "ill"): 0.08}  # by the true state and the one that it is taken for
CODE = "either"
CODED_STATES = ["well", "ill"]


class Recording(NamedTuple):
    """How a diagram's states are recorded."""

    living: set  # the states that can be left
    exact: list
    has_code: bool
    mistakes: dict  # like `MISREAD`

    @property
    def argument(self):
        """The model's `states`."""
        return lp.States(
            "state",
            exact=self.exact,
            one_of={CODE: CODED_STATES} if self.has_code else {},
            misread={true: [read] for true, read in self.mistakes},
        )

    def fitted(self, fit):
        return self._replace(mistakes={pair: fit.params[label_of(pair)] for pair in self.mistakes})

    def chance_of(self, reading, state):
        """That of a reading, given the true state."""
        if reading == CODE:
            return float(state in CODED_STATES)
        if reading == state:
            return 1 - sum(chance for (true, _), chance in self.mistakes.items() if true == state)
        return self.mistakes.get((state, reading), 0.0)

    def read(self, rng, state):
        """What an examination after the first finds."""
        if self.has_code and state in CODED_STATES and rng.random() < CODED:
            return CODE
        readings = [state, *(read for true, read in self.mistakes if true == state)]
        return str(rng.choice(readings, p=[self.chance_of(reading, state) for reading in readings]))

    def examinations(self, rng, life, times):
        """One person's times and readings. The first time is their entry, and the last the end of the study."""
        is_examined = rng.random(len(times)) < EXAMINED
        is_examined[[0, -1]] = True
        exact_entries = [time for time, state in life if state in self.exact and time > times[0]]
        records = [(times[0], state_at(life, times[0]))]
        for time in sorted([*times[is_examined][1:], *exact_entries]):
            state = state_at(life, time)
            records.append((time, self.read(rng, state)))
            if state not in self.living:
                break
        return pd.DataFrame(records, columns=["time", "state"])


def label_of(mistake):
    return "misread[{} as {}]".format(*mistake)


def state_at(life, time):
    return [state for since, state in life if since <= time][-1]


def draw_lives(rng, events, log_ratios, people, first_state, end):
    """Each person's states from time 0, as pairs of a time and the state that was entered then."""
    starts = np.arange(0, end, STEP)
    shape = (len(people), len(starts))
    rates = {
        name: np.broadcast_to(event.rate * np.exp(log_ratios[name](starts + STEP / 2, people)), shape)
        for name, event in events.items()
    }
    lives = [[(0.0, first_state)] for _ in range(len(people))]
    states = np.full(len(people), first_state, object)
    for step, start in enumerate(starts):
        waits = np.full((len(people), len(events)), np.inf)
        for place, (name, event) in enumerate(events.items()):
            at_risk = np.isin(states, list(event.moves))
            waits[at_risk, place] = rng.exponential(1 / rates[name][at_risk, step])
        for who in np.flatnonzero(waits.min(axis=1) < STEP):
            event = list(events.values())[waits[who].argmin()]
            states[who] = event.moves[states[who]]
            lives[who].append((start + waits[who].min(), states[who]))
    return lives


def carried_on(chances, events, hazards, exact):
    """The chances (n,) by state after some cells of time, in which no exact state was entered.

    `hazards` has each cause's in each cell: (n, cells). The moves take turns, with half of a cell's hazard in one order
    and half in the other. That is Strang's splitting, which is of the second order and stable at any rate.
    """
    chances = dict(chances)
    moves = [(name, source, target) for name, event in events.items() for source, target in event.moves.items()]
    shares = {name: -np.expm1(-parts.T / 2) for name, parts in hazards.items()}
    for cell in range(len(shares[moves[0][0]])):
        for name, source, target in [*moves, *reversed(moves)]:
            leaving = chances[source] * shares[name][cell]
            chances[source] = chances[source] - leaving
            if target not in exact:
                chances[target] = chances[target] + leaving
    return chances
