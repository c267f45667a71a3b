"""What a report says of states that are seen only at examinations."""

from collections.abc import Iterable, Iterator

from ltrc_pp.errors import counted, listed
from ltrc_pp.formulas.panel import State, States


def on_examinations(states: States, examinations: int) -> str:
    """A model's line on them: how many there were, and how they record the states."""
    details = [counted(examinations, "examination")]
    if states.exact:
        details.append(f"entry into {_either(states.exact)} is timed exactly")
    details += [f"{code} stands for {_either(covered)}" for code, covered in states.one_of.items()]
    details += [f"{true} may be read as {_either(readings)}" for true, readings in states.misread.items()]
    return f"{states.column}  [{'; '.join(details)}]"


def notes_on_mistakes(states: States) -> Iterator[str]:
    """How to read the chances of mistakes in a table of estimates."""
    if states.mistakes:
        true, read = states.mistakes[0]
        yield (
            f"misread[{true} as {read}] is the chance that an examination records {read} when the true state is "
            f"{true}. The hazards are those of the true states, of which a subject's first is taken as known."
        )


def methods_for_states(states: States, *, has_effects: bool) -> Iterator[str]:
    """The sentences that a paper's methods need."""
    given = ", given the random effects," if has_effects else ""
    yield (
        f"The states{given} followed a Markov process in continuous time. They were seen only at examinations, whose "
        "times were taken to be uninformative and between which any moves may have happened. Each subject's first "
        "state was taken as given."
    )
    if states.exact:
        yield f"The time of entry into state {_either(states.exact)} was known, but not the state just before it."
    for code, covered in states.one_of.items():
        yield f"A record of {code} was taken to mean state {_either(covered)}."
    if states.mistakes:
        mistakes = listed([f"{true} as {read}" for true, read in states.mistakes])
        yield (
            f"Later examinations could misread the state ({mistakes}), independently of one another and with chances "
            "that were estimated, as in a hidden Markov model."
        )


def _either(states: Iterable[State]) -> str:
    """Such as "1, 2 or 3"."""
    *others, last = map(str, states)
    return f"{', '.join(others)} or {last}" if others else last
