"""What is standardized of a hazard with a background or a cure: net and crude chances, and the share who are cured."""

from dataclasses import replace
from functools import partial

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.cure import cured_classes
from ltrc_pp.design.truncation import Conditional
from ltrc_pp.errors import choose
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.prediction import events, targets
from ltrc_pp.prediction.averaging import TargetOf
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.standardized import MEASURES, Measure, read_start
from ltrc_pp.prediction.targets import Fineness, Target


def require_background(formulas: Formulas, what: str) -> None:
    """Refuse to take away a background, or to set it apart, in a model that has none."""
    if not any(cause.background for cause in formulas.causes):
        raise ValueError(f"{what} needs a hazard with background(rate), and this model has none.")


def measure_named(formulas: Formulas, name: str) -> Measure:
    """One of the `MEASURES`, or the crude one: the events of each cause, with those of any background set apart."""
    if name != "crude":
        return MEASURES[name]
    require_background(formulas, "measure='crude'")
    labels = []
    for label, cause in zip(formulas.diagram.labels, formulas.causes):
        labels += [f"{label}: excess", f"{label}: background"] if cause.background else [label]
    places = {label: place for place, label in enumerate(labels)}
    if all(formulas.diagram.ends(cause) for cause in range(len(formulas.causes))):
        counted = MEASURES["chance"]
    else:
        counted = MEASURES["events"]
    return MEASURES["events"]._replace(target_of=events.crude, outcomes=lambda _: places, greatest=counted.greatest)


def without_background(measure: Measure) -> Measure:
    """The same measure in a world without the backgrounds."""
    return measure._replace(target_of=partial(_net_target, measure.target_of))


def _net_target(target_of: TargetOf, request: Request, fineness: Fineness) -> Target:
    return target_of(replace(request, is_net=True), fineness)


def share_cured(fitted: FittedModel, cause: str | None) -> Measure:
    """The chance of being in a class that is cured of a cause, which needs no name if it is the only such."""
    curable = {design.formula.name: design for design in fitted.design.causes if design.formula.cure}
    if not curable:
        raise ValueError(
            "The model has no cure. Add '+ cure(cured == 1)' to a hazard, and declare classes='cured(2) ~ 1'."
        )
    design = list(curable.values())[choose("cause", cause, list(curable))]
    target_of = partial(_in_classes, cured_classes(fitted.design, design))
    return Measure(target_of, outcomes=lambda _: {"cured": 0}, greatest=np.ones_like, causes=lambda _: ())


def _in_classes(is_marked: Array, request: Request, fineness: Fineness) -> Target:
    return targets.by_class(request, values=is_marked[:, None].astype(float))


def start_of_cure(fitted: FittedModel, start: float | None) -> float:
    """When the people enter whose share is asked for. By default that is as early as the likelihood knows of."""
    origin = fitted.design.formulas.origin or 0.0
    if isinstance(fitted.truncation, Conditional) and start in (None, origin):
        return origin
    return read_start(fitted, start)
