"""What the graph must know of one formula's terms."""

from collections.abc import Sequence
from itertools import chain
from typing import NamedTuple

from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign
from ltrc_pp.design.learned import resolved
from ltrc_pp.formulas.nodes import Node, RandomTerm


class Shape(NamedTuple):
    """A formula as Σ coefficient × column × Π nodes + Σ offsets, where a node is a marker term or a function of it."""

    products: tuple[tuple[Node, ...], ...] = ()  # for each column of the design, the nodes that multiply it
    offsets: tuple[Node, ...] = ()  # the nodes that have no coefficient
    paths: tuple[RandomTerm, ...] = ()  # the trajectories' values, slopes and so on that the nodes are computed from
    columns: int = 0  # the number of the tables' columns that the nodes are computed from
    held: tuple[Node, ...] = ()  # marker terms whose values are given, as further columns

    @property
    def is_plain(self) -> bool:
        """Whether all of its terms come from the tables."""
        return not self.offsets and not any(self.products)

    @property
    def nodes(self) -> tuple[Node, ...]:
        """The nodes of each product in turn, and then the offsets."""
        return (*chain(*self.products), *self.offsets)


def shape_of(design: Design, predictor: CauseDesign | MarkerDesign, products: Sequence[tuple[Node, ...]]) -> Shape:
    """The shape of a hazard's or a trajectory's formula."""
    reads = predictor.formula.reads
    offsets = tuple(resolved(reads, node, design.formulas.context) for node in reads.offsets.values())
    return Shape(products=tuple(products), offsets=offsets, paths=design.paths(predictor), columns=len(reads.columns))
