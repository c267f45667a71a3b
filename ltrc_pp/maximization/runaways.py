"""Finding the parameters that are on their way to infinity, or that the data do not determine."""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.ascent.newton import Iterate
from ltrc_pp.integration.objective import LogLikelihood
from ltrc_pp.maximization.converge import Ascent
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.structure import Structure

# A standard error, per SD of a term, at which nothing is known of its coefficient.
_FLAT_STANDARD_ERROR = 30.0
# A flat direction involves the entries that it moves by at least this share of the most that it moves any.
_INVOLVED_SHARE = 0.3
# A family's parameter has gone far once it is this many of its typical sizes from its start.
_FAR_FROM_START = 4.0
# It is then taken to be diverging if going back by one of those costs less log-likelihood than this.
_NEGLIGIBLE_LOSS = 0.01


def undetermined(ascent: Ascent) -> tuple[int, ...]:
    """The entries of θ that an ascent has left undetermined, or was taking to infinity."""
    if not np.isfinite(ascent.state.value):
        return ()
    flat = flat_entries(ascent.likelihood.scaling, ascent.curvature.covariance)
    levelled_off = _levelled_off(ascent.likelihood, ascent.state)
    return tuple(sorted({*flat, *levelled_off}))


def not_at_zero(ascent: Ascent, runaways: tuple[int, ...]) -> tuple[int, ...]:
    """The runaways, less those by which a mistake's chance, or the whole of a constant move's rate, has gone to zero.

    All else is determined there, so a resample that ends so is as good as any. To drop it would narrow the intervals.
    """
    scaling = ascent.likelihood.scaling
    structure = scaling.structure
    if structure.panel is None:
        return runaways
    may_vanish = [place.start for place in structure.places.hazards if place.stop - place.start == 1]
    for variable in structure.table.variables:
        if variable.role == "misread":
            may_vanish += variable.entries.tolist()
    fall = scaling.origin - scaling.theta(ascent.state.x)
    return tuple(entry for entry in runaways if not (entry in may_vanish and fall[entry] > _FAR_FROM_START))


def flat_entries(scaling: Scaling, covariance: Array) -> tuple[int, ...]:
    """The entries of θ along which the likelihood has gone flat, as it does on the way to infinity."""
    count = scaling.structure.places.group_factor.start  # a singular factor can turn without any effect
    variances, directions = np.linalg.eigh(covariance[:count, :count])
    flat_directions = directions[:, variances > _FLAT_STANDARD_ERROR**2]
    moves = np.abs(scaling.matrix[:count, :count] @ flat_directions) / scaling.sizes[:count, None]
    is_involved = moves > _INVOLVED_SHARE * moves.max(axis=0, initial=0)
    flat = np.flatnonzero(is_involved.any(axis=1)).tolist()
    may_be_zero = _errors_beside_processes(scaling.structure)
    return tuple(entry for entry in flat if entry not in may_be_zero)


def _errors_beside_processes(structure: Structure) -> list[int]:
    """The entries of log σ for the markers that have a serial process. For those, a σ of zero is a valid maximum."""
    processes = set(range(len(structure.processes)))
    markers = zip(structure.markers, structure.places.extras)
    return [place.start for marker, place in markers if marker.is_in_series and processes & set(marker.within_read)]


def _levelled_off(likelihood: LogLikelihood, state: Iterate) -> list[int]:
    """The families' parameters that have gone far, to where a step back costs nothing.

    Out there a log-density is a small difference of large terms, and its curvature is lost in their rounding error.
    """
    scaling = likelihood.scaling
    count = len(scaling.sizes)
    travelled = (scaling.theta(state.x) - scaling.origin)[:count] / scaling.sizes
    diverging = []
    for entry in _entries_that_may_level_off(scaling.structure):
        if abs(travelled[entry]) > _FAR_FROM_START:
            one_size = np.linalg.solve(scaling.matrix[:count, :count], np.eye(count)[entry]) * scaling.sizes[entry]
            step_back = -np.sign(travelled[entry]) * np.pad(one_size, (0, len(state.x) - count))
            value_there, _ = likelihood(state.x + step_back)
            if state.value - value_there < _NEGLIGIBLE_LOSS:
                diverging.append(entry)
    return diverging


def _entries_that_may_level_off(structure: Structure) -> list[int]:
    """The parameters of the families, the curves and b's distribution, and the coefficients of unmeasured markers."""
    places = [*structure.places.extras, *structure.places.of_curves, structure.places.shapes]
    for coefs, marker in zip(structure.places.coefs, structure.markers):
        if not marker.is_measured:
            places.append(coefs)
    entries = [entry for place in places for entry in range(place.start, place.stop)]
    may_be_zero = _errors_beside_processes(structure)
    return [entry for entry in entries if entry not in may_be_zero]
