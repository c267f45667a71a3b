"""What figures call the state that no event has ended. Tables call it "alive", though the event need not be death."""

from collections.abc import Sequence

from ltrc_pp.errors import listed
from ltrc_pp.formulas.states import StateDiagram

# An axis or a legend has no room for the names of more causes.
MOST_NAMED = 3


def state_labels(diagram: StateDiagram) -> list[str]:
    """Each state's label in a figure. The states that the user has named keep their names."""
    if diagram.recorded:
        return diagram.names
    leaving = sorted([*diagram.illnesses, *diagram.terminal])
    first = _free_of(diagram, leaving) if leaving else "at risk"
    return [first, *diagram.names[1:]]


def survival_label(diagram: StateDiagram) -> str:
    """What survival is the chance of: no event that ends follow-up, or no event at all if none does."""
    causes = range(len(diagram.causes))
    ending = [cause for cause in causes if diagram.ends(cause)]
    label = _free_of(diagram, ending or causes)
    return label[0].upper() + label[1:]


def _free_of(diagram: StateDiagram, causes: Sequence[int]) -> str:
    """The words for having had none of these causes' events."""
    if diagram.labels == ["event"]:
        return "event-free"
    names = [diagram.labels[cause] for cause in causes]
    if len(names) <= MOST_NAMED:
        return f"free of {listed(names)}"
    return "event-free" if len(names) == len(diagram.causes) else "free of any final event"
