"""Refusing a serial process or a correlation of errors that has no meaning at the times of a cohort's visits."""

import numpy as np

from ltrc_pp.design.clocks import ClockScale
from ltrc_pp.design.path_knots import KNOT_COUNTS, earliest_read
from ltrc_pp.design.series import clock_at, have_shared_visit
from ltrc_pp.errors import DataError, FormulaError
from ltrc_pp.formulas.within import ProcessCall
from ltrc_pp.models.numeric_series import process_covariance
from ltrc_pp.models.study import Study
from ltrc_pp.models.within import SerialProcess

MOST_DIMENSIONS = 200  # of b: as many as `integration/sobol.py` has points for
# The times at which a user's covariance is tried.
_TRIED_TIMES = 12
# The asymmetry, or the negative eigenvalue, that rounding may leave, as a share of the largest covariance.
_ROUNDING = 1e-9


def check_series(study: Study) -> None:
    """Check a new model's processes and correlated errors."""
    design = study.design
    for index, process in enumerate(study.structure.processes):
        _, call = design.formulas.processes[index]
        scale = design.clock_scales[index]
        if process.form.starts_at_origin and scale.least < 0:
            raise DataError(
                f"{call.text} starts from zero at the origin, but there is a visit {-scale.least:g} before that. Give "
                f"the model an earlier `origin`, or write {call.name}({design.formulas.time} + …) with a shift."
            )
        if process.form.has_own_code:
            _check_covariance(process, call, scale, _earliest_clock(study, index))
    for pair in design.formulas.error_pairs:
        _require_shared_visits(study, pair)
    if design.formulas.has_series:
        _require_few_dimensions(study)


def _require_few_dimensions(study: Study) -> None:
    """Refuse a b that is too long for the points, once any knots have been doubled to measure their error."""
    dimensions = study.with_knots(KNOT_COUNTS[1]).structure.dimensions
    if dimensions > MOST_DIMENSIONS:
        raise FormulaError(
            f"The integral over a subject's random effects, parts and processes would have {dimensions} dimensions, "
            f"and the limit is {MOST_DIMENSIONS}. Give the parts fewer effects, or let a hazard read trend()."
        )


def _earliest_clock(study: Study, process: int) -> float:
    """The least argument at which a visit or a hazard reads a process."""
    design = study.design
    at_visits = design.clock_scales[process].least
    if not design.sampled_kinds(process):
        return at_visits
    cohort = study.cohort.augmented
    return float(clock_at(design, cohort, process, earliest_read(design, cohort)[:, None]).min(initial=at_visits))


def _require_shared_visits(study: Study, pair: tuple[int, int]) -> None:
    """Refuse a correlation of errors about which the data say nothing."""
    if not have_shared_visit(study.cohort.augmented, pair):
        first, second = (study.design.formulas.markers[index].name for index in pair)
        raise DataError(
            f"'{first}' and '{second}' are never measured at one visit, so their errors have no correlation. Give "
            "measurements that belong together the same time, or leave the pair out of `correlated_errors`."
        )


def _check_covariance(process: SerialProcess, call: ProcessCall, scale: ClockScale, earliest: float) -> None:
    """At its starting values, and from the `earliest` argument at which it is read."""
    times = np.linspace(earliest, scale.first + scale.span, _TRIED_TIMES)
    with np.errstate(all="ignore"):
        covariance = process_covariance(process, np.array(process.form.starts(scale, sd=1.0)), times, times)
    allowed = _ROUNDING * np.abs(covariance).max()
    if not np.isfinite(covariance).all():
        fault = "is not finite"
    elif np.abs(covariance - covariance.T).max() > allowed:
        fault = "is not symmetric in s and t"
    elif np.linalg.eigvalsh(covariance)[0] < -allowed:
        fault = "gives some sums of its values a negative variance"
    else:
        return
    raise FormulaError(
        f"The covariance of {call.text} {fault}, for times from {times[0]:g} to {times[-1]:g} and at the values that "
        "its parameters start from: their defaults, or else 1. Correct it, or give them other defaults."
    )
