"""What the graph must know of one formula's terms."""

from collections.abc import Sequence
from typing import NamedTuple

from ltrc_pp.design.design import CauseDesign, Design, MarkerDesign
from ltrc_pp.design.learned import resolved
from ltrc_pp.formulas.nodes import Node, RandomTerm


class Shape(NamedTuple):
    """The nodes that each column multiplies and those that have no coefficient, with what they are computed from."""

    products: tuple[tuple[Node, ...], ...] = ()
    offsets: tuple[Node, ...] = ()
    paths: tuple[RandomTerm, ...] = ()
    columns: int = 0
    held: tuple[Node, ...] = ()  # marker terms whose values are given, as further columns

    @property
    def is_plain(self) -> bool:
        """Whether all of its terms come from the tables."""
        return not self.offsets and not any(self.products)


def shape_of(design: Design, own: CauseDesign | MarkerDesign, products: Sequence[tuple[Node, ...]]) -> Shape:
    """That of a hazard or a trajectory."""
    reads = own.formula.reads
    offsets = tuple(resolved(reads, node, design.formulas.context) for node in reads.offsets.values())
    return Shape(tuple(products), offsets, design.paths(own), len(reads.columns))
