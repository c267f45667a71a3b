"""The flow of chances through a state diagram, given the parameters and the random effects."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.formulas.states import Move
from ltrc_pp.prediction.arithmetic import sum_of
from ltrc_pp.prediction.exponential import Arc, evolve
from ltrc_pp.prediction.periods import Periods
from ltrc_pp.prediction.sojourns import Markov, Outlook


class Flow(NamedTuple):
    """What each period brings."""

    chances: Array  # (states, n, periods, Q) the chance of each state at the period's end
    means: Array  # (states, n, periods, Q) the mean of that chance over the period
    moves: Array  # (moves, n, periods, Q) the expected number of each move in the period


class _Compartments:
    """The chain that is solved over some periods that start at one edge.

    Each state is a compartment. If its newcomers have other hazards than its occupants, they have a second one.
    """

    def __init__(self, moves: Sequence[Move], outlooks: Sequence[Outlook]) -> None:
        self.outlooks = outlooks
        self.masses = [outlook.mass for outlook in outlooks]
        self.entrances: list[int] = []  # the compartment in which each state's newcomers arrive
        for state, outlook in enumerate(outlooks):
            if outlook.arriving is None:
                self.entrances.append(state)
            else:
                self.entrances.append(len(self.masses))
                self.masses.append(np.zeros(outlook.mass.shape))

        self.arcs: list[Arc] = []
        self.arcs_of_move: list[list[Arc]] = [[] for _ in moves]
        for state, outlook in enumerate(outlooks):
            exits = [place for place, move in enumerate(moves) if move.source == state]
            sources = [(state, outlook.hazards)]
            if outlook.arriving is not None:
                sources.append((self.entrances[state], outlook.arriving))
            for source, hazards in sources:
                for place, hazard in zip(exits, hazards):
                    arc = Arc(source, self.entrances[moves[place].target], hazard)
                    self.arcs.append(arc)
                    self.arcs_of_move[place].append(arc)

    def chance_of(self, state: int, masses: Sequence[Array]) -> Array:
        """A state's chance, from the masses of the compartments."""
        outlook = self.outlooks[state]
        chance = masses[state]
        if outlook.arriving is not None:
            chance = chance + masses[self.entrances[state]]
        if outlook.idle is not None:
            chance = np.maximum(chance + outlook.idle, 0)
        return chance


def flow(moves: Sequence[Move], stays: Sequence[Markov], start: Array, periods: Periods) -> Flow:
    """Carry the chances (states, n, Q) over the periods. Each state's exits are its `moves`, in their order."""
    state_count, subject_count, point_count = start.shape
    shape = (*periods.origin.shape, point_count)
    result = Flow(
        chances=np.empty((state_count, *shape)),
        means=np.empty((state_count, *shape)),
        moves=np.empty((len(moves), *shape)),
    )
    at_edge = start
    for edge, (subjects, places) in enumerate(periods.by_edge):
        outlooks = [stay.outlook(subjects, places, chance[subjects]) for stay, chance in zip(stays, at_edge)]
        compartments = _Compartments(moves, outlooks)
        end, mean = evolve(compartments.masses, compartments.arcs)
        for state in range(state_count):
            result.chances[state, subjects, places] = compartments.chance_of(state, end)
            result.means[state, subjects, places] = compartments.chance_of(state, mean)
        for move, arcs in enumerate(compartments.arcs_of_move):
            result.moves[move, subjects, places] = sum_of([mean[arc.source] * arc.hazard for arc in arcs])

        if edge < periods.count:
            at_edge = result.chances[:, :, edge]
            for stay, entrance in zip(stays, compartments.entrances):
                stay.advance(edge, newcomers=end[entrance][:subject_count])
    return result
