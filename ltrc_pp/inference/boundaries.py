"""Naming the serial processes, parts' effects and correlations of errors whose estimates lie at a boundary."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.numeric_series import process_covariance
from ltrc_pp.models.parameters.within import PartBlock

# A variance is as good as zero below this share of the one that it is set against.
_NEGLIGIBLE = 1e-3
# A correlation below this, from one visit to the next, is as good as none.
_NO_CORRELATION = 0.01
# An eigenvalue of the parts' covariance, or of the errors' correlations, is zero under this share of a typical one.
_SINGULAR = 1e-5
# Two estimates lie along a ridge if their correlation is beyond this.
_RIDGE = 0.9


class Boundary(NamedTuple):
    """A valid maximum at which some parameters have no Wald intervals."""

    check: str
    finding: str
    labels: list[str]  # of those parameters


def boundaries_of(fitted: FittedModel) -> list[Boundary]:
    """All that a fit has."""
    by_process = [_of_process(fitted, index) for index in range(len(fitted.structure.processes))]
    return [*filter(None, by_process), *_of_parts(fitted), *_of_errors(fitted)]


def confusions_of(fitted: FittedModel, covariance: Array) -> Iterator[Boundary]:
    """The processes that are at no boundary, but whose SD the data trade against another along a ridge.

    `covariance` is that of the reported parameters.
    """
    labels = fitted.structure.table.labels
    errors = np.sqrt(np.diag(covariance))
    estimates = fitted.report(fitted.x)
    for index, (marker, call) in enumerate(fitted.design.formulas.processes):
        name = fitted.design.formulas.markers[marker].name
        sd = f"{name}_{call.name}_sd"
        if sd not in labels or _of_process(fitted, index):
            continue
        rivals = {
            f"{name}_{call.name}_range": fitted.structure.processes[index].form.without_range,
            f"{name}_sigma": "the noise",
            f"random_sd[{name}: Intercept]": "the random intercept",
        }
        for rival, what in rivals.items():
            if rival not in labels or not what:
                continue
            pair = [labels.index(sd), labels.index(rival)]
            correlation = covariance[pair[0], pair[1]] / errors[pair].prod()
            if correlation < -_RIDGE and (errors[pair] > estimates[pair]).any():
                finding = f"The data can hardly tell {call.text} in '{name}' from {what}."
                yield Boundary(f"serial process: {name}", finding, [sd, rival])
                break


def _of_process(fitted: FittedModel, index: int) -> Boundary | None:
    """Judged by the process's covariances at a typical first visit, the one after it, and the last."""
    structure = fitted.structure
    formulas = fitted.design.formulas
    marker, call = formulas.processes[index]
    scale = fitted.design.clock_scales[index]
    times = scale.first + scale.span / 2 + np.array([0, scale.gap, scale.span])
    covariance = process_covariance(structure.processes[index], fitted.parameters.within[index], times, times)
    variances = np.diag(covariance)
    _, to_next, to_last = (variances[0] + variances) / 2 - covariance[0]  # half the variances of the path's changes

    readers = [reader for reader in formulas.measured if index in structure.markers[reader].within_read]
    errors = {formulas.markers[reader].name: np.exp(2 * fitted.parameters.extras[reader][0]) for reader in readers}
    noise = min(errors.values(), default=1.0)
    name = formulas.markers[marker].name
    labels = [label for variable in _block(fitted, index).variables for label in variable.labels]
    sigmas = [f"{reader}_sigma" for reader in errors]
    process = f"{call.text} in '{name}'"

    if variances.max() < _NEGLIGIBLE * noise:
        finding = f"{process} has no variance: the data cannot tell it from the noise and the random effects."
    elif abs(covariance[0, 1]) < _NO_CORRELATION * np.sqrt(variances[0] * variances[1]):
        finding = f"{process} has faded by the next visit: the data cannot tell it from the noise."
        labels += sigmas
    elif to_last < _NEGLIGIBLE * max(variances[0], noise):
        finding = f"{process} stays constant during the visits: the data cannot tell it from a random intercept."
    elif limit := structure.processes[index].form.limit(fitted.parameters.within[index], scale):
        finding = f"{process} has a range at which the data cannot tell it from {limit}."
    elif noise < _NEGLIGIBLE * to_next:
        finding = f"{process} leaves no error of measurement: the data cannot tell the noise from it."
        labels = [f"{reader}_sigma" for reader, variance in errors.items() if variance == noise]
    elif _has_no_intercept_left(fitted, marker, variances[0]):
        finding = f"{process} leaves the random intercept no variance: the data cannot tell the two apart."
        labels = []
    else:
        return None
    return Boundary(f"serial process: {name}", finding, labels)


def _has_no_intercept_left(fitted: FittedModel, marker: int, of_process: float) -> bool:
    names = fitted.design.markers[marker].random_names
    if "Intercept" not in names:
        return False
    effect = fitted.structure.spans[marker].start + names.index("Intercept")
    return bool(fitted.random_cov[effect, effect] < _NEGLIGIBLE * of_process)


def _of_parts(fitted: FittedModel) -> Iterator[Boundary]:
    formulas = fitted.design.formulas
    for index, marker in enumerate(formulas.with_parts, start=len(formulas.processes)):
        block = _block(fitted, index)
        place = fitted.structure.places.within[index]
        scaled = block.factor(fitted.theta[place] / fitted.scaling.sizes[place])
        if np.linalg.eigvalsh(scaled @ scaled.T)[0] < _SINGULAR:
            name = formulas.markers[marker].name
            finding = f"Some combination of the effects of '{formulas.part}' in '{name}' does not vary within subjects."
            labels = [label for variable in block.variables for label in variable.labels]
            yield Boundary(f"parts: {name}", finding, labels)


def _of_errors(fitted: FittedModel) -> Iterator[Boundary]:
    table = fitted.structure.table
    (variable,) = table.by_part(table.blocks).errors.variables
    for label, entry in zip(variable.labels, fitted.parameters.errors):
        if 1 - abs(np.tanh(entry)) < _SINGULAR:
            yield Boundary("correlated errors", f"{label} is ±1: the two markers have one error between them.", [label])


def _block(fitted: FittedModel, index: int) -> PartBlock:
    table = fitted.structure.table
    return table.by_part(table.blocks).within[index]
