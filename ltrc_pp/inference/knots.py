"""Learning the knots and the centres of the functions that stand around marker terms in hazards."""

import numpy as np

from ltrc_pp.design.learned import resolved
from ltrc_pp.errors import DataError, FormulaError
from ltrc_pp.formulas.evaluation import learn
from ltrc_pp.formulas.nodes import Learned, walk
from ltrc_pp.formulas.reads import ARGUMENT
from ltrc_pp.maximization.start import markers_alone
from ltrc_pp.models.numeric import hazard_nodes_at
from ltrc_pp.models.starts.nonlinear import typical_rows, with_frailties
from ltrc_pp.models.study import Study
from ltrc_pp.parallel.threads import one_blas_thread


def learn_knots(study: Study) -> None:
    """Learn them from the trajectories that a fit of the markers alone gives, at times when the subjects are at risk.

    In this study each such function still stands for its argument.
    """
    with one_blas_thread(), np.errstate(all="ignore"):
        theta, effects = markers_alone(study, 1)
    context, effects = study.design.formulas.context, with_frailties(study.structure, effects)
    for index, cause in enumerate(study.design.formulas.causes):
        calls = {each.place: each for node in cause.reads.nodes for each in walk(node) if isinstance(each, Learned)}
        if any(isinstance(each, Learned) for call in calls.values() for each in walk(call.parts[0])):
            raise FormulaError(
                f"In '{cause.text}', a spline or a scaling of a marker term cannot stand inside another."
            )
        if not calls:
            continue
        subject, rows = typical_rows(study.design, study.cohort.augmented, index)
        arguments = tuple(resolved(cause.reads, call.parts[0], context) for call in calls.values())
        for place, values in zip(
            calls, hazard_nodes_at(study.structure, index, arguments, theta, rows, effects[subject])
        ):
            expression = cause.reads.learned[place]
            if not (np.isfinite(values).all() and np.ptp(values) > 0):
                raise DataError(f"The argument of '{expression.text}' is constant, or is not finite for some subjects.")
            learn(expression, {ARGUMENT: values}, context, is_term=True)
            expression.memory.levels = [float(values.min()), float(values.max())]
