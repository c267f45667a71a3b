"""A user's function that is elementwise in some arguments, and takes each of the others as a whole vector."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import pytensor.tensor as pt
from pytensor.graph.replace import vectorize_graph

from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.stability import stable_form
from ltrc_pp.graph.subroutines import subroutine
from ltrc_pp.graph.traced import Traced
from ltrc_pp.graph.users_functions import users_as_written


@subroutine
def with_vectors(traced: Traced, is_vector: tuple[bool, ...], *arguments: Tensor) -> Tensor:
    """Its values (n, R, Q or 1), from numbers that broadcast to that, and vectors (K,) or each unit's own (K, n)."""

    def on_rows(*blanks: Tensor) -> Tensor:
        return _on_rows(traced, is_vector, blanks)

    return users_as_written(on_rows, *arguments)


def _on_rows(traced: Traced, is_vector: Sequence[bool], arguments: Sequence[Tensor]) -> Tensor:
    """The function is given one long vector of rows, or each unit's own rows if the units have their own vectors.

    The points of b are a leading axis, and only of the arguments that vary along it. So a basis in time is computed
    once for each row.
    """
    numbers = [pt.atleast_Nd(argument, n=3) for argument, whole in zip(arguments, is_vector) if not whole]
    zeros = reduce(add, [pt.zeros_like(number[:, :, 0]) for number in numbers])
    is_by_unit = any(argument.ndim == 2 for argument, whole in zip(arguments, is_vector) if whole)

    def laid_out(number: Tensor) -> Tensor:
        number = pt.atleast_Nd(number, n=3)
        points_first = number[:, :, 0] if number.broadcastable[2] else number.transpose(2, 0, 1)
        rows = points_first + zeros
        return rows if is_by_unit else rows.flatten(rows.ndim - 1)

    given = [argument.T if whole else laid_out(argument) for argument, whole in zip(arguments, is_vector)]
    blanks = [pt.dvector() for _ in given]
    values = vectorize_graph(stable_form(traced, *blanks), dict(zip(blanks, given)))
    # A function need not read all of its arguments, and may give one number.
    values = sum((pt.zeros_like(rows) for rows, whole in zip(given, is_vector) if not whole), values)
    has_points = values.ndim > (2 if is_by_unit else 1)
    if not has_points:
        return values.reshape(zeros.shape, ndim=2)[:, :, None]
    return values.reshape((values.shape[0], zeros.shape[0], zeros.shape[1])).transpose(1, 2, 0)
