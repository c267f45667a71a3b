"""Refusing trajectories that read one another in a way that nothing could estimate."""

from collections.abc import Collection, Iterable, Sequence
from graphlib import CycleError, TopologicalSorter

from ltrc_pp.errors import FormulaError
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.formulas.nodes import MarkerTerm, Node, walk_all
from ltrc_pp.formulas.terms import INTERCEPT, Term, label_of


def read_by(formula: MarkerFormula) -> list[int]:
    """The trajectories that a formula reads directly."""
    return _trajectories_in(formula.reads.nodes)


def _trajectories_in(nodes: Iterable[Node]) -> list[int]:
    return list(dict.fromkeys(node.marker for node in walk_all(nodes) if isinstance(node, MarkerTerm)))


def reading_order(markers: Sequence[MarkerFormula]) -> list[int]:
    """The trajectories, each after those that it reads."""
    sources = {index: read_by(marker) for index, marker in enumerate(markers)}
    try:
        return list(TopologicalSorter(sources).static_order())
    except CycleError as error:
        cycle = " reads ".join(f"'{markers[index].name}'" for index in reversed(error.args[1]))
        raise FormulaError(
            f"The trajectories form a cycle: {cycle}. Leave one of those terms out, or let them all read one "
            "latent() trajectory."
        ) from None


def check_latent(markers: Sequence[MarkerFormula], read_by_factors: Collection[int]) -> None:
    """Refuse a latent trajectory whose scale nothing fixes, or one of whose terms all of its readers have too.

    It is for a user's factor to fix the scale and the terms of one that it reads.
    """
    scaled = _with_fixed_scale(markers, read_by_factors)
    for index, marker in enumerate(markers):
        if index not in scaled:
            raise FormulaError(
                f"Nothing fixes the scale of the latent '{marker.name}'. In one marker's formula, write "
                f"offset(value({marker.name})), which gives it that marker's units."
            )
        if marker.offsets and marker.hidden:
            raise FormulaError(f"'{marker.text}' is never measured, so an offset of the tables has nothing to enter.")
        if marker.hidden == "latent" and index not in read_by_factors:
            _check_shared_terms(markers, index)


def _with_fixed_scale(markers: Sequence[MarkerFormula], read_by_factors: Collection[int]) -> set[int]:
    """The trajectories that have units: all but the latent ones, and those that are an offset in one with units."""
    scaled = {index for index, marker in enumerate(markers) if marker.hidden != "latent"}
    scaled.update(read_by_factors)
    for index in reversed(reading_order(markers)):
        if index in scaled:
            scaled.update(_trajectories_in(markers[index].reads.offsets.values()))
    return scaled


def _check_shared_terms(markers: Sequence[MarkerFormula], index: int) -> None:
    """If all readers are linear in a latent trajectory's value, refuse a term of it that they all have too."""
    latent = markers[index]
    readers = [marker for marker in markers if index in read_by(marker)]
    value = MarkerTerm("value", index)
    if not all(value in reader.reads.nodes for reader in readers):
        return
    for term in latent.fixed:
        if not all(_has_term(reader, term) for reader in readers):
            continue
        if term == INTERCEPT:
            shared = "an intercept"
            advice = f"Write latent({latent.name}) ~ 0 + …"
        else:
            shared = f"the term '{label_of(term)}'"
            advice = "Leave it out of one of them"
        raise FormulaError(
            f"'{latent.name}' has {shared}, and so has every marker that reads it, so they cannot be told apart. "
            f"{advice}."
        )


def _has_term(marker: MarkerFormula, term: Term) -> bool:
    """Whether a marker has a fixed term with these factors, in any order."""
    return any(set(term) == set(fixed_term) for fixed_term in marker.fixed)
