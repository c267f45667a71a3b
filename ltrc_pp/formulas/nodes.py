"""The terms that depend on trajectories or on a curve's parameters, as trees. The graph computes them."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

PATHS = ("value", "slope", "area")  # of the whole trajectory; a user's association may read these
EFFECT_PATHS = ("deviation", "effect")  # of the random effects alone
EVENT_TERMS = ("frailty", "after")  # of another cause
WINDOWED = {"slope", "area"}  # the paths that may be taken over a window of time

Needs = Mapping[str, tuple[str, ...]]  # the paths that each kind of marker term reads
Entry = TypeVar("Entry")  # of a list by marker, or of a dict by cause


@dataclass(frozen=True)
class Constant:
    """A number."""

    value: float
    parts: tuple["Node", ...] = ()


@dataclass(frozen=True)
class Global:
    """A parameter of a curve that is no trajectory, by its place among the model's `GlobalParameter`s."""

    place: int
    parts: tuple["Node", ...] = ()


class Weight(NamedTuple):
    """What a trajectory's past counts for in its mean: a curve of how long ago, with these further arguments."""

    curve: str
    arguments: tuple[Constant | Global, ...]
    turns: tuple[float, ...] = ()  # how long ago it jumps or bends


class MarkerTerm(NamedTuple):
    """A function of one marker's trajectory, such as `value(bili)`. A path is such a term that is linear in b."""

    function: str
    marker: int
    lag: float = 0.0
    window: float = 0.0  # 0 if it has none
    effect: int | str = 0  # which one `effect()` takes, by place or by name
    is_trend: bool = False  # whether it leaves the serial processes out
    across: str = ""  # how it sums up a subject's parts, if they have any
    weight: Weight | None = None  # of an area
    estimated_lag: Global | None = None  # of a value. It lies between `lag` and `lag + window`

    def paths(self, needs: Needs) -> list["MarkerTerm"]:
        """The paths that it reads."""
        paths = []
        for kind in needs[self.function]:
            window = self.window if kind in WINDOWED or self.estimated_lag else 0.0
            weight = self.weight if kind == "area" else None
            paths.append(self._replace(function=kind, window=window, weight=weight))
        return paths

    @property
    def parts(self) -> tuple["Node", ...]:
        """The arguments of any weight, or any lag that is estimated."""
        if self.weight:
            return self.weight.arguments
        return (self.estimated_lag,) if self.estimated_lag else ()

    @property
    def is_current_value(self) -> bool:
        """Whether it is m(t) itself."""
        return self.function == "value" and not self.lag and not self.estimated_lag

    @property
    def weighs_past(self) -> bool:
        """Whether it is a sum of earlier values, with weights that the graph computes."""
        return bool(self.weight or self.estimated_lag)

    @property
    def current_value(self) -> "MarkerTerm":
        """The value of the same trajectory, of which a slope, an area or an estimated lag is a sum."""
        return MarkerTerm("value", self.marker, is_trend=self.is_trend)

    def pick(self, markers: Sequence[Entry], frailties: Mapping[int, Entry]) -> Entry:
        """Its marker's entry, given one for each marker and one for each cause that has a frailty."""
        return markers[self.marker]


class FrailtyTerm(NamedTuple):
    """A cause's frailty, as a term of a hazard."""

    cause: int
    function: str = "frailty"
    lag: float = 0.0
    window: float = 0.0

    def paths(self, needs: Needs) -> list["FrailtyTerm"]:
        """Itself, as it is linear in b."""
        return [self]

    @property
    def parts(self) -> tuple["Node", ...]:
        """It is computed from no other node."""
        return ()

    def pick(self, markers: Sequence[Entry], frailties: Mapping[int, Entry]) -> Entry:
        """Its frailty's entry, given one for each marker and one for each cause that has a frailty."""
        return frailties[self.cause]


RandomTerm = MarkerTerm | FrailtyTerm  # a term of a hazard that depends on b


@dataclass(frozen=True)
class Column:
    """An expression of the tables alone, by its place among those of its formula."""

    place: int
    parts: tuple["Node", ...] = ()


@dataclass(frozen=True)
class Operation:
    """An operator or an elementwise function, by name."""

    name: str
    parts: tuple["Node", ...]


@dataclass(frozen=True)
class CurveCall:
    """A curve, with a node for each of its arguments. A parameter is a trajectory's value, or is `Global`."""

    name: str
    parts: tuple["Node", ...]
    parameters: tuple[str, ...]  # the arguments that are estimated


@dataclass(frozen=True)
class Mean:
    """A marker's expected measurement, from its own value and then those of its family's `modelled` parameters."""

    marker: int
    parts: tuple["Node", ...]
    modelled: tuple[str, ...]


@dataclass(frozen=True)
class Learned:
    """A spline, a polynomial or a scaling of one node, by its place among those of its formula."""

    place: int
    parts: tuple["Node", ...]


@dataclass(frozen=True)
class PiecewisePolynomial:
    """One column of such a function, once it has been learned: a continuous function that is polynomial in pieces."""

    parts: tuple["Node", ...]
    knots: tuple[float, ...]
    level: float  # at the first knot
    # For the piece below the first knot and each later one: the coefficients of the first and higher powers of the
    # distance from the knot before it, or from the first.
    powers: tuple[tuple[float, ...], ...]


Node = (
    MarkerTerm | FrailtyTerm | Column | Constant | Global | Operation | CurveCall | Mean | Learned | PiecewisePolynomial
)


def walk(node: Node) -> Iterator[Node]:
    """A node and all that it is computed from."""
    yield node
    for part in node.parts:
        yield from walk(part)


def walk_all(nodes: Iterable[Node]) -> Iterator[Node]:
    """Some nodes, and all that they are computed from."""
    for node in nodes:
        yield from walk(node)


def curves_in(nodes: Iterable[Node]) -> list[str]:
    """The names of the curves that some nodes call, or that weight their areas."""
    names = []
    for node in walk_all(nodes):
        if isinstance(node, CurveCall):
            names.append(node.name)
        elif isinstance(node, MarkerTerm) and node.weight:
            names.append(node.weight.curve)
    return list(dict.fromkeys(names))


def paths_of(nodes: Sequence[Node], needs: Needs) -> list[RandomTerm]:
    """The paths that some nodes read."""
    paths: list[RandomTerm] = []
    for node in walk_all(nodes):
        if isinstance(node, MarkerTerm | FrailtyTerm):
            paths += node.paths(needs)
    return list(dict.fromkeys(paths))
