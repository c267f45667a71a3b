"""The knots at which a prediction samples each subject's serial processes.

Beside those over the subject's past, events need some spread over the time ahead. A trajectory needs one at each time
that is asked for, and is then exact.
"""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.path_knots import KNOT_COUNTS, delays_of
from ltrc_pp.integration.sobol import MOST_DIRECTIONS
from ltrc_pp.prediction.request import Request

# The most times that have knots of their own in one pass.
TIMES_AT_ONCE = 16


def knot_counts(request: Request) -> list[int]:
    """Ever more knots for the past, and as many for the time ahead. Any will do if no hazard reads a process."""
    fewest, *others = KNOT_COUNTS
    if not request.fitted.design.sampled_paths:
        return [fewest]
    within_reach = (
        count for count in others if on_knots(request, count).fitted.structure.dimensions <= MOST_DIRECTIONS
    )
    return [fewest, *within_reach]


def on_knots(request: Request, count: int) -> Request:
    """The request with the values in b that its `needs` call for."""
    design = request.fitted.design
    if not design.formulas.has_series:
        return request
    if not design.sampled_paths:
        count = 0
    further = np.hstack([_at_times(request), _ahead(request, count)])
    design = design.with_sampling(knots=count, further_knots=further.shape[1], wanted=request.needs.paths)
    return replace(
        request, fitted=request.fitted.sampled_as(design), cohort=replace(request.cohort, further_knots=further)
    )


def _at_times(request: Request) -> Array:
    """The times at which each requested time reads a process, if it must do so exactly: (n, ·)."""
    design = request.fitted.design
    delays = delays_of(design.sampled_paths) if request.needs.is_hazard else []
    if any(design.formulas.processes_behind(path) for path in request.needs.paths):
        delays = [0.0]
    return np.hstack([request.times[:, :0], *(request.times - delay for delay in delays)])


def _ahead(request: Request, count: int) -> Array:
    """Evenly spaced knots after the landmark, up to the last time that the hazards are needed at: (n, ·)."""
    if request.needs.hazards_beyond is None:
        return request.times[:, :0]
    start = request.cohort.exit
    stop = np.maximum(request.times.max(axis=1) + request.needs.hazards_beyond, start)
    return np.linspace(start, stop, count + 1, axis=1)[:, 1:]


def reads_process_at_times(request: Request) -> bool:
    """Whether each time has knots of its own."""
    return _at_times(request).size > 0
