"""Refusing trajectories that read one another in a way that nothing could estimate."""

from collections.abc import Sequence
from graphlib import CycleError, TopologicalSorter

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.formulas.nodes import MarkerTerm, walk


def read_by(formula: MarkerFormula) -> list[int]:
    """The trajectories that a formula reads itself."""
    nodes = (each for node in formula.reads.nodes for each in walk(node))
    return list(dict.fromkeys(each.marker for each in nodes if isinstance(each, MarkerTerm)))


def reading_order(markers: Sequence[MarkerFormula]) -> list[int]:
    """The trajectories, each after those that it reads."""
    try:
        return list(TopologicalSorter({index: read_by(own) for index, own in enumerate(markers)}).static_order())
    except CycleError as error:
        cycle = " reads ".join(f"'{markers[index].name}'" for index in reversed(error.args[1]))
        raise FormulaError(
            f"The trajectories form a cycle: {cycle}. Leave one of those terms out, or let them all read one "
            "latent() trajectory."
        ) from None


def check_latent(markers: Sequence[MarkerFormula]) -> None:
    """Refuse a latent trajectory whose scale nothing fixes, or one of whose terms all of its readers have too."""
    scaled = {index for index, own in enumerate(markers) if own.hidden != "latent"}
    for index in reversed(reading_order(markers)):
        if index in scaled:
            nodes = (each for node in markers[index].reads.offsets.values() for each in walk(node))
            scaled |= {each.marker for each in nodes if isinstance(each, MarkerTerm)}
    for index, own in enumerate(markers):
        if index not in scaled:
            raise FormulaError(
                f"Nothing fixes the scale of the latent '{own.name}'. In one marker's formula, write "
                f"offset(value({own.name})), which gives it that marker's units."
            )
        if own.offsets and own.hidden:
            raise FormulaError(f"'{own.text}' is never measured, so an offset of the tables has nothing to enter.")
        if own.hidden != "latent":
            continue
        readers = [marker for marker in markers if index in read_by(marker)]
        value = MarkerTerm("value", index)
        if all(value in reader.reads.nodes for reader in readers):
            for term in (term for term in own.fixed if all(set(term) in map(set, each.fixed) for each in readers)):
                what = f"the term '{':'.join(each.text for each in term)}'" if term else "an intercept"
                advice = "Leave it out of one of them" if term else f"Write latent({own.name}) ~ 0 + …"
                raise FormulaError(
                    f"'{own.name}' has {what}, and so has every marker that reads it, so they cannot be told apart. "
                    f"{advice}."
                )
