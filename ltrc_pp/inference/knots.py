"""Learning the knots and the centres of the functions that stand around marker terms in hazards."""

import numpy as np

from ltrc_pp.arrays import Array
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
        theta, marker_effects = markers_alone(study, threads=1)
    effects = with_frailties(study.structure, marker_effects)
    for cause in range(len(study.design.formulas.causes)):
        _learn_in_hazard(study, cause, theta, effects)


def _learn_in_hazard(study: Study, cause: int, theta: Array, effects: Array) -> None:
    """Let each such function in one hazard learn from its argument's values, and remember their range."""
    calls = _learned_calls(study, cause)
    if not calls:
        return
    context = study.design.formulas.context
    reads = study.design.formulas.causes[cause].reads
    subjects, rows = typical_rows(study.design, study.cohort.augmented, cause)
    arguments = tuple(resolved(reads, call.parts[0], context) for call in calls.values())
    values_of_arguments = hazard_nodes_at(study.structure, cause, arguments, theta, rows, effects[subjects])
    for place, values in zip(calls, values_of_arguments):
        expression = reads.learned[place]
        if not (np.isfinite(values).all() and np.ptp(values) > 0):
            raise DataError(f"The argument of '{expression.text}' is constant, or is not finite for some subjects.")
        learn(expression, {ARGUMENT: values}, context, is_term=True)
        expression.memory.levels = [float(values.min()), float(values.max())]


def _learned_calls(study: Study, cause: int) -> dict[int, Learned]:
    """The calls of such functions in one hazard, by their places in its `reads.learned`."""
    formula = study.design.formulas.causes[cause]
    calls = {}
    for term in formula.reads.nodes:
        for node in walk(term):
            if isinstance(node, Learned):
                calls[node.place] = node
    for call in calls.values():
        if any(isinstance(node, Learned) for node in walk(call.parts[0])):
            raise FormulaError(
                f"In '{formula.text}', a spline or a scaling of a marker term cannot stand inside another."
            )
    return calls
