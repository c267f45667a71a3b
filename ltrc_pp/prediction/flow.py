"""The flow of chances through a state diagram, given the parameters and the random effects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.formulas.states import Move
from ltrc_pp.prediction.exponential import Arc, evolve
from ltrc_pp.prediction.periods import Periods
from ltrc_pp.prediction.sojourns import Markov


class Flow(NamedTuple):
    """What each period brings: (·, n, periods, Q)."""

    chances: Array  # of each state at its end
    means: Array  # of those chances over the period
    moves: Array  # the expected number of each


def flow(moves: Sequence[Move], stays: Sequence[Markov], start: Array, periods: Periods) -> Flow:
    """Carry the chances (states, n, Q) over the periods. Each state's exits are its `moves`, in their order."""
    states, count, points = start.shape
    result = Flow(*(np.empty((size, *periods.origin.shape, points)) for size in (states, states, len(moves))))
    exits = [[place for place, move in enumerate(moves) if move.source == state] for state in range(states)]
    for edge, (subjects, places) in enumerate(periods.rounds):
        outlooks = [stay.outlook(subjects, places, mass[subjects]) for stay, mass in zip(stays, start)]
        # Newcomers with hazards of their own get a compartment of their own.
        apart = [state for state, own in enumerate(outlooks) if own.arriving is not None]
        doors = [states + apart.index(state) if state in apart else state for state in range(states)]
        arcs = [
            (place, Arc(source, doors[moves[place].target], hazard))
            for state, own in enumerate(outlooks)
            for source, hazards in ((state, own.hazards), (doors[state], own.arriving or ()))
            for place, hazard in zip(exits[state], hazards)
        ]
        masses = [own.mass for own in outlooks] + [np.zeros((len(subjects), points)) for _ in apart]
        end, mean = evolve(masses, [arc for _, arc in arcs])
        for state, own in enumerate(outlooks):
            for whole, parts in ((result.chances, end), (result.means, mean)):
                value = parts[state] + parts[doors[state]] if state in apart else parts[state]
                whole[state, subjects, places] = value if own.idle is None else np.maximum(value + own.idle, 0)
        for index, moved in enumerate(result.moves):
            first, *others = (mean[arc.source] * arc.hazard for place, arc in arcs if place == index)
            moved[subjects, places] = sum(others, first)
        if edge < periods.count:
            start = result.chances[:, :, edge]
            for stay, door in zip(stays, doors):
                stay.advance(edge, end[door][:count])
    return result
