"""The states that a model's causes move a subject between, and the flow through them over time, given b."""

from collections.abc import Callable, Sequence
from itertools import compress, product
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.errors import DataError, some
from ltrc_pp.formulas.formulas import Formulas


class Move(NamedTuple):
    """A way to leave a state."""

    cause: int
    source: int
    target: int
    ill: bool = False  # whether the cause's own illness has happened in the source


class Diagram(NamedTuple):
    """The states, and the moves of all but the recurrent causes."""

    names: list[str]
    moves: list[Move]
    final: list[int]  # the states that end follow-up


# (move, period, whether for those who arrive within it) → H (n, 1 or one for each earlier period of arrival, Q)
Hazard = Callable[[Move, int, bool], Array]


def diagram_of(formulas: Formulas) -> Diagram:
    """The states of the transitions, or else each set of illnesses, and then one state for each `Surv`."""
    causes, states, illnesses = formulas.causes, formulas.states, list(formulas.illnesses)
    sets = [set(compress(illnesses, flags[::-1])) for flags in product((0, 1), repeat=len(illnesses))]
    labels = ["event" if cause.name == "hazard" else cause.name for cause in causes]
    names = list(map(str, states)) or [
        " + ".join(labels[index] for index in sorted(own)) or ("healthy" if illnesses else "alive") for own in sets
    ]
    moves = [
        Move(index, states.index(source), states.index(cause.outcome.target))
        for index, cause in enumerate(causes)
        for source in cause.outcome.sources
    ]
    moves += [
        Move(new, place, sets.index(own | {new}))
        for place, own in enumerate(sets)
        for new in illnesses
        if new not in own
    ]
    final = list(dict.fromkeys(move.target for move in moves if formulas.ends(move.cause)))
    living = [state for state in range(len(names)) if state not in final]
    for index, cause in enumerate(causes):
        if cause.outcome.kind == "Surv":
            ill = [place for place, own in enumerate(sets) if cause.illness in (causes[each].name for each in own)]
            moves += [Move(index, own, len(names), own in ill) for own in living]
            final, names = [*final, len(names)], [*names, labels[index]]
    return Diagram(names, moves, final)


def states_that_reach(diagram: Diagram, cause: int) -> list[int]:
    """The states from which a cause's event can still come. A recurrent one can in any that is not final."""
    states = {move.source for move in diagram.moves if move.cause == cause}
    for _ in diagram.names:
        states |= {move.source for move in diagram.moves if move.target in states}
    return sorted(states or set(range(len(diagram.names))) - set(diagram.final))


def last_known_states(formulas: Formulas, cohort: Cohort) -> Array:
    """Each subject's state, as far as their rows tell."""
    history, last = cohort.history, cohort.spells.is_last
    if not formulas.states:
        return np.isfinite(history.first_seen[last]) @ 2 ** np.arange(len(formulas.illnesses))
    if (column := formulas.moves.at_risk) and column.text in formulas.covariates(formulas.hazard_factors):
        raise ValueError(
            f"A hazard reads '{column.text}' as a covariate, which a prediction would hold at its value at the "
            "landmark while the state changes. Give each state a Transition() of its own instead."
        )
    if (unknown := history.reached[last] < 0).any():
        raise DataError(
            f"At the landmark, ids {some(cohort.ids[unknown])} are in a state that no Transition() names, so the fit "
            f"says nothing of their future. Its states are {some(map(repr, formulas.states))}."
        )
    return history.reached[last]


def flow(
    moves: Sequence[Move], hazard: Hazard, timed: Sequence[int], start: Array, periods: range
) -> tuple[Array, Array]:
    """From chances (states, n, Q), those at the end of each period, and the moves so far: (periods + 1, ·, n, Q).

    A state's chance falls by exp(−H) in each period, and is shared among the moves in proportion to their hazards.
    Those who arrive may move twice more within the period. In a state whose hazards depend on the time spent in it,
    which is one of the `timed`, each period's arrivals are kept apart.
    """
    held = [np.zeros((len(own), 1 + len(periods) * (state in timed), own.shape[1])) for state, own in enumerate(start)]
    for own, chance in zip(held, start):
        own[:, 0] = chance
    chances, counts = (
        np.empty((len(periods) + 1, *start.shape)),
        np.zeros((len(periods) + 1, len(moves), *start.shape[1:])),
    )
    chances[0], exits = (
        start,
        [[place for place, move in enumerate(moves) if move.source == own] for own in range(len(start))],
    )

    def leave(masses: list[Array], step: int, arriving: bool, share: float) -> list[Array]:
        """Take those who move out of the masses, and return them by their new states."""
        arrived = [np.zeros_like(own[:, :1]) for own in masses]
        for mass, places in zip(masses, exits):
            if places:
                hazards = [hazard(moves[place], periods[step], arriving) for place in places]
                total = sum(hazards[1:], hazards[0] + 1e-300)
                left = -mass * np.expm1(-share * total)
                mass -= left
                left /= total
                for place, own in zip(places, hazards):
                    moved = (left * own).sum(axis=1)
                    arrived[moves[place].target][:, 0] += moved
                    counts[step + 1, place] += moved
        return arrived

    for step in range(len(periods)):
        first = leave([own[:, : step + 1] for own in held], step, False, 1.0)
        second = leave(first, step, True, 1.0)
        for state, (own, *waves) in enumerate(zip(held, first, second, leave(second, step, True, 2 / 3))):
            own[:, min(step + 1, own.shape[1] - 1)] += np.sum(waves, axis=0)[:, 0]
            chances[step + 1, state] = own[:, : step + 2].sum(axis=1)
    return chances, np.cumsum(counts, axis=0)
