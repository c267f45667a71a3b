"""The block of θ for the chances that an examination takes one state for another."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.formulas.states import StateDiagram
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.parameters.base import Block, FirstLook, Variable
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import Probability, ops_for

# The odds of each mistake against a right reading that a fit starts from.
_FIRST_ODDS = 0.08
# The default prior of each chance is Beta(1, this). Its median is 0.13, and it keeps states from changing places.
_PRIOR_RIGHT_READINGS = 5.0

_ADVICE = (
    "The examinations may not show this mistake, or may not tell it from a move, such as a recovery. Leave one of them "
    "out, or say what is known of the mistake in `priors`."
)


@dataclass(frozen=True)
class Mistakes(Probability):
    """A multinomial logit for each true state: θ holds the log-odds of each mistake against the right reading."""

    true_states: tuple[int, ...]  # of each mistake

    name = "mistakes"

    def values(self, entries: Any) -> Any:
        odds = ops_for(entries).exp(entries)
        return odds / (1 + self._with_rivals(odds))

    def entries(self, values: Any) -> Any:
        ops = ops_for(values)
        return ops.log(values) - ops.log(1 - self._with_rivals(values))

    def log_jacobian(self, entries: Tensor) -> Tensor:
        """The sum of the log-chances of all readings, in which each state's right one counts once."""
        ops = ops_for(entries)
        chances = self.values(entries)
        rival_counts = self._with_rivals(np.ones(len(self.true_states)))
        return (ops.log(chances) + ops.log(1 - self._with_rivals(chances)) / rival_counts).sum()

    def _with_rivals(self, values: Any) -> Any:
        """Each value plus those of the same true state's other mistakes."""
        have_one_state = np.equal.outer(self.true_states, self.true_states).astype(float)
        return ops_for(values).dot(have_one_state, values)


class MisreadBlock(Block):
    """The chance of each mistake."""

    part = "further"
    name = "misread"

    def __init__(self, diagram: StateDiagram, mistakes: Mistakes) -> None:
        self.mistakes = mistakes
        self.terms = tuple(f"{diagram.names[true]} as {diagram.names[read]}" for true, read in diagram.mistakes)
        entries = np.arange(len(self.terms))
        variable = Variable(
            self.name, "misread", "mistake", self.terms, transform=mistakes, entries=entries, advice=_ADVICE
        )
        super().__init__([variable])

    def values(self, entries: Any) -> dict[str, Any]:
        """Each chance, by its term."""
        chances = self.mistakes.values(entries)
        return {term: chances[place] for place, term in enumerate(self.terms)}

    def start(self, look: FirstLook) -> Array:
        return np.full(self.size, np.log(_FIRST_ODDS))

    def priors(self, look: FirstLook) -> list[Prior]:
        return [Prior("Beta", {"alpha": 1.0, "beta": _PRIOR_RIGHT_READINGS})]
