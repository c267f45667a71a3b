"""Refusing a serial process that has no meaning at the times of a cohort's visits."""

import numpy as np

from ltrc_pp.design.clocks import ClockScale
from ltrc_pp.design.design import Design
from ltrc_pp.design.path_knots import delays_of
from ltrc_pp.errors import DataError, FormulaError
from ltrc_pp.formulas.within import ProcessCall
from ltrc_pp.models.numeric_series import process_covariance
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.within import SerialProcess

# The times at which a user's covariance is tried.
_TRIED_TIMES = 12
# The asymmetry, or the negative eigenvalue, that rounding may leave, as a share of the largest covariance.
_ROUNDING = 1e-9


def check_processes(structure: Structure, design: Design) -> None:
    """Check a new model's processes."""
    for process, (_, call), scale in zip(structure.processes, design.formulas.processes, design.clock_scales):
        if process.form.starts_at_origin and scale.least < 0:
            raise DataError(
                f"{call.text} starts from zero at the origin, but there is a visit {-scale.least:g} before that. Give "
                f"the model an earlier `origin`, or write {call.name}({design.formulas.time} + …) with a shift."
            )
        if process.form.has_own_code:
            _check_covariance(process, call, scale, lead=max(delays_of(design), default=0.0))


def _check_covariance(process: SerialProcess, call: ProcessCall, scale: ClockScale, lead: float) -> None:
    """At its starting values, and from the `lead` by which a hazard may look back before the first visit."""
    times = np.linspace(scale.least - lead, scale.first + scale.span, _TRIED_TIMES)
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
