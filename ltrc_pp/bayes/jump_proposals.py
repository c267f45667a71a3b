"""Proposing a step baseline's jumps, given the parameters: where they are centred, and how they vary about that."""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.density import PosteriorDensity
from ltrc_pp.inference.information import Information

# The most Breslow steps for a proposal's jumps. What is left after them only makes the weights less even.
_MOST_BRESLOW_STEPS = 3
# The squared length of a Breslow step, in standard errors, after which the next would be negligible.
_SHORT_STEP = 1.0
# The floor of the ratio of expected to seen events, which under the conditional likelihood can be negative.
_LEAST_RATIO = 0.05


class Centre(NamedTuple):
    """Some parameters, with the jumps that a proposal's are drawn about."""

    x: Array
    squared_move: float  # the squared length, in standard errors, of the Breslow steps that led there


def following_linearly(density: PosteriorDensity, information: Information, step: Array) -> Centre:
    """The parameters a step from the mode, with the jumps where the normal approximation expects them."""
    return Centre(density.mode + information.with_jumps(step), squared_move=0.0)


def after_breslow_steps(density: PosteriorDensity, information: Information, step: Array) -> Centre:
    """The same with the jumps moved on to about their best.

    Each Breslow step is corrected along V for what not seeing b does to the information. It is the step that is
    corrected and not the gradient, which grows exponentially with a log-jump that is too high.
    """
    x, total = following_linearly(density, information, step)
    if not density.objective.layout.jumps:
        return Centre(x, total)
    events = np.where(density.objective.deaths > 0, density.objective.deaths, 1.0)
    for _ in range(_MOST_BRESLOW_STEPS):
        gradient = np.nan_to_num(density.gradient_in_jumps(x), posinf=0, neginf=0)
        expected_over_seen = np.maximum(1 - gradient / events, _LEAST_RATIO)
        breslow = -np.log(expected_over_seen) * np.sqrt(events)
        corrected = breslow + information.basis @ (information.excess * (breslow @ information.basis))
        x[len(step) :] += corrected / np.sqrt(events)
        squared_length = density.mean_weight * corrected @ breslow
        total += squared_length
        if squared_length < _SHORT_STEP:
            break
    return Centre(x, total)


def jump_noise(information: Information, rng: np.random.Generator) -> tuple[Array, float]:
    """One draw of the log-jumps less their best values, and its log-density up to a constant.

    A jump of d events is its best value times g ~ Gamma(d, d), which is exact in a Cox model. Where not seeing b has
    lost information, along V, the logarithms are moved on by V·diag(stretch)·V'·√d(g − 1) / √d.
    """
    spread = information.spread  # 1/√d, or 0 for a jump without events
    has_events = spread > 0
    events = np.where(has_events, spread, 1.0) ** -2
    gamma = np.maximum(rng.gamma(events, 1 / events), np.finfo(float).tiny)
    gamma = np.where(has_events, gamma, 1.0)
    log_gamma_density = events @ (np.log(gamma) - gamma + 1)

    is_lost = information.excess > 0
    basis = information.basis[:, is_lost]
    stretch = np.sqrt(1 + information.excess[is_lost]) - 1
    standardized = np.sqrt(events) * (gamma - 1)
    shared = basis @ (stretch * (standardized @ basis))
    _, log_jacobian = np.linalg.slogdet(np.eye(len(stretch)) + stretch[:, None] * ((basis.T * gamma) @ basis))
    return np.log(gamma) + spread * shared, float(log_gamma_density - log_jacobian)
