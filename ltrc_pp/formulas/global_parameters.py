"""The parameters of curves that are the same for all subjects and at all times, and so are no trajectories.

They are a curve's vectors, the parameters of a weight of the past, and an estimated lag.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import count
from typing import NamedTuple

from ltrc_pp.formulas.nodes import Global

# The endings that the other variables of a marker or a cause may have.
_ENDINGS = ("coef", "smooth", "baseline", "event", "onset", "visit", "time", "term", "shape", "basis", "link")


class GlobalParameter(NamedTuple):
    """One of them, which is reported as `holder_name`."""

    call: str  # the text of the curve, or of the marker term, that has it
    argument: str
    curve: str = ""  # a lag has none
    size: int | None = None  # of a vector
    is_positive: bool = False
    limits: tuple[float, float] | None = None  # of a lag
    window: float = 0.0  # of an area that it weights, if that has one
    holder: str = ""  # the marker or the cause in whose formula it stands
    name: str = ""


@dataclass
class GlobalsOfFormula:
    """Enters one formula's global parameters in the list of all, under names that are not `taken`."""

    listed: list[GlobalParameter]
    holder: str
    taken: Collection[str]
    _places: dict[GlobalParameter, int] = field(default_factory=dict)

    def node(self, parameter: GlobalParameter) -> Global:
        """A parameter's node. Calls that are written alike share theirs."""
        if parameter not in self._places:
            self._places[parameter] = len(self.listed)
            self.listed.append(parameter._replace(holder=self.holder, name=self._free_name(parameter.argument)))
        return Global(self._places[parameter])

    def _free_name(self, argument: str) -> str:
        """`rate`, or `rate2` and so on if that is taken."""
        earlier = [parameter.name for parameter in self.listed if parameter.holder == self.holder]
        used = {*_ENDINGS, *self.taken, *earlier}
        if argument not in used:
            return argument
        return next(name for number in count(2) if (name := f"{argument}{number}") not in used)
