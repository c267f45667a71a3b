"""Where else a fit must start, since a user's function may leave the likelihood flat at a point that is no maximum.

A skew of 0 is such a point, and so is a curve whose parameters multiply one another and all start at 0. Steps that come
to one stop there. The information is then singular, which is how it is told from an ordinary maximum. So is a serial
process with an SD of zero, since its range then stays wherever it was, though another range might suit the data.
"""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.curvature import exact_curvature
from ltrc_pp.ascent.newton import evaluate
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.models.own_code import own_entries
from ltrc_pp.models.processes import OrnsteinUhlenbeck
from ltrc_pp.parallel.threads import one_blas_thread

# In the scaled coordinates one subject's information is about 1. A parameter with under this may be at a flat point.
_LITTLE_INFORMATION = 0.03
# An undetermined parameter that has moved by this many of its typical sizes is on its way to infinity.
_FAR_FROM_START = 8.0
# A process has vanished if its SD is under this share of one that would give its marker its spread.
_NO_SD = 0.01
# It is then tried with the logarithm of its first range moved by this much.
_OTHER_RANGE = 2.0


def other_start(maximum: Maximum, side: int) -> Array | None:
    """θ with each parameter that may be stuck moved to one `side` (±1), or None if there is no such parameter."""
    structure = maximum.study.structure
    theta = maximum.theta.copy()
    shapes = structure.distribution.other_start(theta[structure.places.shapes], side)
    flat_entries = _flat_entries(maximum)
    vanished = _vanished_processes(maximum)
    if shapes is None and not len(flat_entries) and not vanished:
        return None
    for place in vanished:
        theta[place] = maximum.reached.scaling.origin[place] + [0, side * _OTHER_RANGE]
    if shapes is not None:
        theta[structure.places.shapes] = shapes
    theta[flat_entries] += side * maximum.reached.scaling.sizes[flat_entries]
    return theta


def _vanished_processes(maximum: Maximum) -> list[slice]:
    """Where θ has the SD and the range of each built-in process whose SD has gone to zero."""
    structure = maximum.study.structure
    sizes = maximum.reached.scaling.sizes
    vanished = []
    for process, place in zip(structure.processes, structure.places.within):
        has_range = process.form.parameters == OrnsteinUhlenbeck.parameters
        if has_range and abs(maximum.theta[place.start]) < _NO_SD * sizes[place.start]:
            vanished.append(place)
    return vanished


def _flat_entries(maximum: Maximum) -> Array:
    """The entries of θ in a user's functions that the likelihood hardly determines where the fit has stopped."""
    likelihood = maximum.reached
    scaling = likelihood.scaling
    entries = own_entries(maximum.study.structure, maximum.study.design)
    if not len(entries) or not np.isfinite(maximum.value):
        return entries[:0]
    with one_blas_thread(), np.errstate(all="ignore"):
        covariance = exact_curvature(likelihood, evaluate(likelihood, maximum.x)).covariance
    gradients = scaling.matrix[entries] / scaling.sizes[entries, None]
    variances = np.sum(gradients @ covariance * gradients, axis=1)
    information_per_subject = 1 / variances / len(likelihood.case)
    travelled = np.abs(maximum.theta - scaling.origin)[entries] / scaling.sizes[entries]
    has_run_off = np.isin(entries, maximum.runaways) & (travelled > _FAR_FROM_START)
    return entries[(information_per_subject < _LITTLE_INFORMATION) & ~has_run_off]
