"""The logarithms of tail probabilities, for censored measurements."""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.graph.operations import Tensor

_FAR = -30.0  # standard deviations, beyond which erfc would soon underflow
_TINY = 1e-290
_STEP = 1e-4


def log_normal_cdf(z: Tensor) -> Tensor:
    """log Φ(z), which far out follows its asymptotic series."""
    far = pt.minimum(z, _FAR)
    beyond = (_FAR**2 - far * far) / 2 - pt.log(far / _FAR) + 1 / _FAR**2 - 1 / (far * far)
    return pt.log(pt.erfc(pt.maximum(z, _FAR) * -np.sqrt(0.5)) / 2) + beyond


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
    fixed, at = [_held(pt.as_tensor(each, dtype="float64")) for each in shapes], _held(x)

    def logarithm(*own: Tensor) -> Tensor:
        chance = tail(*own, pt.switch(where, at, np.nan))
        return pt.log(pt.maximum(pt.switch(where, chance, 1.0), _TINY))

    value = logarithm(*fixed)
    slope = sign * pt.exp(pt.minimum(_held(log_density) - value, 300.0))
    total = value + (x - at) * slope
    for place, (shape, own) in enumerate(zip(shapes, fixed)):
        if not isinstance(shape, float):
            step = _STEP * pt.minimum(own, pt.sqrt(own))
            up, down = (logarithm(*fixed[:place], own + side * step, *fixed[place + 1 :]) for side in (1, -1))
            total += (shape - own) * ((up - down) / (2 * step))
    return pt.switch(value > np.log(_TINY) + 1, total, pt.minimum(log_density, np.log(_TINY)))


def _held(x: Tensor) -> Tensor:
    """x with a derivative of zero. PyMC rewrites `disconnected_grad` away, but not rounding to far below x's digits."""
    return pt.floor(pt.clip(x, -1e150, 1e150) * 2.0**500) * 2.0**-500
