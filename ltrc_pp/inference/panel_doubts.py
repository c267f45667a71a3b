"""What a fit of states at examinations leaves in doubt, though its maximum is finite."""

import numpy as np

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.errors import some
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.maximization.estimate import Maximum

# A move's rate, or a mistake's odds, has hardly any support if its logarithm has a larger standard error than this.
# Its 95% interval then spans a factor of 350, and a rate of zero is within one standard error on its own scale.
_LARGEST_ERROR = 1.5
# A mistake cannot be told from a move if their estimates are correlated by more than this,
_LARGEST_CORRELATION = 0.85
# unless the data are so many that the logarithm of the move's rate still has a standard error below this.
_SMALL_ERROR = 0.35

ABOUT_MOVES = (
    "The examinations may not show this move, or other moves and mistakes may explain them as well. Leave it out, "
    "give it fewer terms or a simpler baseline, let it share a hazard as in Move([1, 2], 3), or say what is known of "
    "its baseline in `priors`."
)


def panel_doubts(fitted: FittedModel, maximum: Maximum) -> list[str]:
    """Name the moves that the data hardly support, and the mistakes that they cannot tell from moves."""
    diagram = fitted.design.formulas.diagram
    if diagram.panel is None:
        return []
    table = fitted.structure.table
    entries = [entry for variable in table.variables if variable.role == "misread" for entry in variable.entries]
    mistakes = np.array([table.entry(entry)[1] for entry in entries], str)
    moves = np.array([f"'{label}'" for label in diagram.labels])

    gradients = np.vstack([_of_mean_log_hazards(fitted), fitted.scaling.matrix[entries]])
    covariance = gradients @ maximum.curvature.covariance @ gradients.T / maximum.study.cohort.weights.mean()
    errors = np.sqrt(np.diag(covariance))
    correlations = covariance / np.maximum(np.outer(errors, errors), TINY)
    is_vague_move, is_vague_mistake = np.split(errors > _LARGEST_ERROR, [len(moves)])
    are_confused = np.abs(correlations[len(moves) :, : len(moves)]) > _LARGEST_CORRELATION
    are_confused &= errors[: len(moves)] > _SMALL_ERROR

    doubts = []
    if is_vague_move.any():
        doubts.append(f"The rate of {some(moves[is_vague_move])} may as well be zero. {ABOUT_MOVES}")
    for mistake, is_vague, with_move in zip(mistakes, is_vague_mistake, are_confused):
        if with_move.any():
            doubts.append(
                f"The examinations hardly tell {mistake} from the move {some(moves[with_move])}, so both rest on the "
                "model's form. Leave one out, or say what is known of the mistake in `priors`."
            )
        elif is_vague:
            doubts.append(f"The chance {mistake} may as well be zero. Leave it out of `misread`, or fit with `priors`.")
    return doubts


def _of_mean_log_hazards(fitted: FittedModel) -> Array:
    """The gradient of each move's mean log-hazard in the scaled parameters.

    Those are orthonormal over the move's typical rows, so it lies along the direction that adds 1 to all of them. It is
    zero for a user's own baseline, which has no such direction.
    """
    scaling = fitted.scaling
    gradients = np.zeros((len(fitted.design.causes), scaling.size))
    for gradient, cause, place in zip(gradients, fitted.design.causes, fitted.structure.places.hazards):
        rise = cause.first_entries(log_rate=1.0) - cause.first_entries(log_rate=0.0)
        direction = np.linalg.solve(scaling.matrix[place, place], rise)
        gradient[place] = direction / max(direction @ direction, TINY)
    return gradients
