"""The derivative of a total in one value of a tape, as a product that is not multiplied out until it must be.

Most factors of such a product, such as a point's weight, are far smaller than the value, and can stay outside a sum.
"""

from collections.abc import Sequence
from typing import NamedTuple

from ltrc_pp.graph.steps import Value
from ltrc_pp.graph.tape import Tape


class Branch(NamedTuple):
    """One side of a switch."""

    condition: Value
    is_true: bool


class Adjoint(NamedTuple):
    """The product of some factors, broadcast to the value's shape. Outside the branches it is zero, and never NaN."""

    factors: tuple[Value, ...]
    branches: tuple[Branch, ...] = ()

    def times(self, *factors: Value) -> "Adjoint":
        """With more factors."""
        return Adjoint((*self.factors, *[factor for factor in factors if factor.uniform != 1]), self.branches)

    def within(self, branch: Branch) -> "Adjoint":
        """With one more branch."""
        return Adjoint(self.factors, (*self.branches, branch))

    def apart(self, axes: Sequence[int]) -> tuple["Adjoint", "Adjoint"]:
        """What can stand outside a sum along some axes, and the rest."""
        outer_branches = tuple([branch for branch in self.branches if branch.condition.is_constant_along(axes)])
        if outer_branches != self.branches:
            return Adjoint((), outer_branches), self
        outer = tuple([factor for factor in self.factors if factor.is_constant_along(axes)])
        inner = tuple([factor for factor in self.factors if factor not in outer])
        return Adjoint(outer, outer_branches), Adjoint(inner)

    def product(self, tape: Tape) -> Value:
        """Multiplied out, from the smallest factor up. It may still need to be broadcast."""
        product = tape.multiply(_by_size(self.factors))
        for condition, is_true in self.branches:
            sides = (product, tape.number(0))
            product = tape.where(condition, *(sides if is_true else sides[::-1]))
        return product

    def in_full(self, tape: Tape, like: Value) -> Value:
        """Multiplied out, in the shape of the value that it belongs to."""
        return tape.declare(tape.fill(like, self.product(tape)), like.singles)

    def summed_for(self, tape: Tape, source: Value, result: Value) -> "Adjoint":
        """That of a `source` which was broadcast to the shape of a `result`, given the result's."""
        if source.singles == result.singles:
            return self
        singles = (True,) * (result.ndim - source.ndim) + source.singles
        axes = tuple([axis for axis, single in enumerate(singles) if single and not result.singles[axis]])
        total = self
        if axes:
            outer, inner = self.apart(axes)
            total = outer.times(tape.shuffle(inner._sum(tape, result, axes), with_axes_back(axes, result.ndim)))
        if source.ndim == result.ndim:
            return total
        product = total.product(tape)
        return Adjoint((tape.shuffle(product, range(product.ndim)[result.ndim - source.ndim :]),))

    def _sum(self, tape: Tape, like: Value, axes: tuple[int, ...]) -> Value:
        """Its sum along some axes of the value that it belongs to."""
        varies = [any(not factor.is_constant_along([axis]) for factor in self.factors) for axis in axes]
        if self.branches or not all(varies):
            return tape.sum(self.in_full(tape, like), axes)
        *others, largest = _by_size(self.factors)
        if not others:
            return tape.sum(largest, axes)
        return tape.sum_of_products(tape.multiply(others), largest, axes)


def sum_of_adjoints(tape: Tape, adjoints: Sequence[Adjoint]) -> Adjoint:
    """The sum of those that a value has from its several uses. Factors that they have in common stay apart."""
    by_branches: dict[tuple[Branch, ...], list[Adjoint]] = {}
    for adjoint in adjoints:
        by_branches.setdefault(adjoint.branches, []).append(adjoint)
    sums = [_sum_within_branches(tape, alike) for alike in by_branches.values()]
    if len(sums) == 1:
        return sums[0]
    return Adjoint((tape.add([adjoint.product(tape) for adjoint in sums]),))


def _sum_within_branches(tape: Tape, adjoints: Sequence[Adjoint]) -> Adjoint:
    first = adjoints[0]
    if len(adjoints) == 1:
        return first
    common = []
    rests = [list(adjoint.factors) for adjoint in adjoints]
    for factor in first.factors:
        if all(factor in rest for rest in rests):
            common.append(factor)
            for rest in rests:
                rest.remove(factor)
    terms = [tape.multiply(_by_size(rest)) for rest in rests]
    return Adjoint((*common, tape.add(_by_size(terms))), first.branches)


def with_axes_back(axes: Sequence[int], dimensions: int) -> list[int | str]:
    """The order that gives a sum along some axes so many dimensions again, with a length of 1 along those."""
    kept = iter(range(dimensions))
    return ["x" if axis in axes else next(kept) for axis in range(dimensions)]


def _by_size(values: Sequence[Value]) -> list[Value]:
    """In order of how many axes they vary along."""
    return sorted(values, key=lambda value: value.singles.count(False))
