"""The logarithms of tail probabilities, for censored measurements."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.graph.operations import Tensor
from ltrc_pp.graph.stability import SHAPE_STEP

# The z below which erfc would soon underflow.
_FAR = -30.0
# A tail's chance is taken to have underflowed near this.
_LEAST_CHANCE = 1e-290
# The cap on the logarithm of density / tail, so that it does not overflow.
_LARGEST_LOG_SLOPE = 300.0
# A value is held constant by rounding it down to a multiple of 2 to the minus this power,
_HELD_BITS = 500
# after it is clipped to this size, so that scaling it does not overflow.
_LARGEST_HELD = 1e150


def log_normal_cdf(z: Tensor) -> Tensor:
    """log Φ(z). Far out it follows the asymptotic series −z²/2 − log(−z) − 1/z², from where erfc leaves off."""
    near = pt.maximum(z, _FAR)
    far = pt.minimum(z, _FAR)
    fall_beyond = (_FAR**2 - far * far) / 2 - pt.log(far / _FAR) + 1 / _FAR**2 - 1 / (far * far)
    return pt.log(pt.erfc(near * -np.sqrt(0.5)) / 2) + fall_beyond


def log_tail(
    tail: Callable[..., Tensor],
    shapes: tuple[Tensor, ...],
    x: Tensor,
    log_density: Tensor,
    where: Tensor,
    sign: float = 1.0,
) -> Tensor:
    """log tail(*shapes, x), whose derivative in x is sign·density / tail. It has first derivatives only.

    PyTensor differentiates the incomplete beta and gamma functions in their shapes by a loop for each value, which is
    far too slow here. So all is computed as a constant, and terms that are zero carry the derivatives, of which those
    in the shapes are central differences. Where the tail underflows, the density takes its place. Outside
    `where` the result is not needed, and the tail is given a NaN, which it returns at once.
    """
    held_shapes = [_held(pt.as_tensor(shape, dtype="float64")) for shape in shapes]
    held_x = _held(x)

    def log_chance(shapes: list[Tensor]) -> Tensor:
        chance = tail(*shapes, pt.switch(where, held_x, np.nan))
        return pt.log(pt.maximum(pt.switch(where, chance, 1.0), _LEAST_CHANCE))

    def slope_in_shape(place: int) -> Tensor:
        shape = held_shapes[place]
        before = held_shapes[:place]
        after = held_shapes[place + 1 :]
        step = SHAPE_STEP * pt.minimum(shape, pt.sqrt(shape))
        up, down = (log_chance([*before, shape + side * step, *after]) for side in (1, -1))
        return (up - down) / (2 * step)

    value = log_chance(held_shapes)
    slope_in_x = sign * pt.exp(pt.minimum(_held(log_density) - value, _LARGEST_LOG_SLOPE))
    total = value + (x - held_x) * slope_in_x
    for place, shape in enumerate(shapes):
        if not isinstance(shape, float):
            total += (shape - held_shapes[place]) * slope_in_shape(place)
    floor = np.log(_LEAST_CHANCE)
    return pt.switch(value > floor + 1, total, pt.minimum(log_density, floor))


def _held(x: Tensor) -> Tensor:
    """x with a derivative of zero. PyMC rewrites `disconnected_grad` away, but not rounding to far below x's digits."""
    clipped = pt.clip(x, -_LARGEST_HELD, _LARGEST_HELD)
    return pt.floor(clipped * 2.0**_HELD_BITS) * 2.0**-_HELD_BITS
