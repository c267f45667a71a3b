"""An event that may happen again and again."""

from ltrc_pp.data.events.base import NEEDED_ON_ALL_ROWS, EventKind
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.states import StateDiagram


class RecurrentKind(EventKind):
    """`at_risk` marks the rows on which it can come. A clock that resets starts at entry and at each event."""

    kind = "Recurrent"
    usage = "Recurrent(start, stop, event), which may take at_risk= and clock="
    counts = (3,)
    settings = ("at_risk", "clock")
    on_missing = NEEDED_ON_ALL_ROWS

    def join(self, diagram: StateDiagram, cause: int) -> None:
        diagram.recurrent.append(cause)

    @property
    def episode_stops(self) -> list[Expression]:
        return [self.exit]
