"""An event that ends follow-up."""

from ltrc_pp.data.counting import CountingProcess, History, WindowedProcess
from ltrc_pp.data.events.base import EventKind, EventReader, Fault, Record
from ltrc_pp.data.events.interval import onset_process
from ltrc_pp.data.spells import Spells
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.states import StateDiagram


class SurvKind(EventKind):
    """Several of these compete, and an illness may change the hazard of each."""

    kind = "Surv"
    usage = "Surv(entry, exit, event) or Surv(exit, event)"
    at_risk_in_gaps = True

    def join(self, diagram: StateDiagram, cause: int) -> None:
        diagram.terminal.append(cause)

    def read(self, reader: EventReader, cause: int) -> None:
        if reader.fitting:
            super().read(reader, cause)

    def faults(self, spells: Spells, record: Record, formulas: Formulas, cause: int, closed: bool) -> list[Fault]:
        events = record.history.events
        return [
            Fault(
                events[:, cause] & ~spells.is_last,
                f"'{self.event.text}' is on a row that is not the id's last",
                "End follow-up there, or write Recurrent(start, stop, event) if it can happen more than once",
            ),
            Fault(
                events[:, formulas.diagram.terminal].sum(axis=1) > 1,
                "two causes' events are on one row",
                "Give each subject one cause at most",
            ),
        ]

    def process(self, diagram: StateDiagram, cause: int, spells: Spells, history: History) -> CountingProcess:
        process = super().process(diagram, cause, spells, history)
        if cause not in diagram.depends_on:
            return process
        illness = onset_process(diagram, diagram.depends_on[cause], spells, history)
        return WindowedProcess(**vars(process), onset_window=illness.onset_window, ill_from=illness.ill_from)

    def require_single(self, error: Exception) -> None:
        pass
