"""PyTensor's `Blockwise`, which repeats an operation along leading axes. PyTensor itself would compile it for that."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array

Kernel = Callable[..., Any]


def blockwise_kernel(node: Any, kernel_of: Callable[[Any], Kernel]) -> Kernel:
    """The function of such a node's inputs, given a way to make that of its operation on one block.

    Looking one number up in a vector, as `pt.interp` does for every element, is done for all blocks at once.
    """
    core = node.op.core_op
    axes = [len(signature) for signature in node.op.inputs_sig]
    takes_one_entry = len(getattr(core, "idx_list", ())) == 1 and not isinstance(core.idx_list[0], slice)
    match type(core).__name__, axes:
        case "Subtensor", [1, 0] if takes_one_entry:
            return _entries_at
        case "IncSubtensor", [1, 0, 0] if takes_one_entry and not core.set_instead_of_inc:
            return _added_at
        case "SearchsortedOp", [1, 0]:
            return partial(_places_among, np.less if core.side == "left" else np.less_equal)
    blanks = [
        source.type.clone(shape=source.type.shape[source.ndim - count :])() for source, count in zip(node.inputs, axes)
    ]
    leading_axes = node.inputs[0].ndim - axes[0]
    return partial(_block_by_block, kernel_of(core.make_node(*blanks)), leading_axes, len(node.outputs))


def _block_by_block(kernel: Kernel, leading_axes: int, outputs: int, *arrays: Array) -> Any:
    blocks = np.broadcast_shapes(*(array.shape[:leading_axes] for array in arrays))
    in_full = [np.broadcast_to(array, blocks + array.shape[leading_axes:]) for array in arrays]
    results = [kernel(*(array[block] for array in in_full)) for block in np.ndindex(blocks)]

    def stacked(by_block: Any) -> Array:
        values = np.array(by_block)
        return values.reshape(blocks + values.shape[1:])

    return stacked(results) if outputs == 1 else [stacked(by_block) for by_block in zip(*results)]


def _entries_at(vectors: Array, places: Array) -> Array:
    return np.take_along_axis(vectors, places[..., None], axis=-1)[..., 0]


def _added_at(vectors: Array, amounts: Array, places: Array) -> Array:
    length = vectors.shape[-1]
    is_at_place = places[..., None] % length == np.arange(length)
    return vectors + np.where(is_at_place, amounts[..., None], 0.0)


def _places_among(comes_before: Callable[[Array, Array], Array], sorted_vectors: Array, values: Array) -> Array:
    return comes_before(sorted_vectors, values[..., None]).sum(axis=-1)
