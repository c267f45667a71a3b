"""The likelihood and one EM step on five subjects, written out from the model's definition.

Subject 1 is at risk at t = 2 and dies then, tied with subject 2. Subject 3 enters at exactly 2, so is at risk only at
3, when they die. Subject 4 is censored at 2.5. Subject 5 has no visits and outlives both event times.
"""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ltrc_pp as lp
from ltrc_pp.design.rows import EXACT
from ltrc_pp.em.steps import e_step, m_step
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.objective import Objective
from ltrc_pp.integration.points import unadapted
from ltrc_pp.integration.rules import gauss_hermite
from ltrc_pp.maximization.start import first_guess

SUBJECTS = pd.DataFrame(
    {"id": [1, 2, 3, 4, 5], "entry": [0, 1, 2, 0.5, 1.5], "exit": [2, 2, 3, 2.5, 4], "event": [1, 1, 1, 0, 0]}
)
VISITS = pd.DataFrame({"id": [1, 1, 2, 3, 3, 4], "time": [0, 1, 1, 2, 2.5, 0.5], "y": [1.4, 2.1, 0.9, 0.7, 1.2, 0.1]})
ALPHA, MEAN, SIGMA, SD, JUMP_2, JUMP_3 = 0.7, 1.0, 0.5, 0.8, 0.2, 0.35

# The trajectory is a constant, the paper's A. Integrals over it are sums over a fine grid.
A, STEP = np.linspace(-8, 10, 18001, retstep=True)
PRIOR, RISK = stats.norm.pdf(A, MEAN, SD) * STEP, np.exp(ALPHA * A)


def seen(*values):
    return np.prod([stats.norm.pdf(y, A, SIGMA) for y in values], axis=0)


JOINT = PRIOR * np.array(
    [
        seen(1.4, 2.1) * JUMP_2 * RISK * np.exp(-JUMP_2 * RISK),
        seen(0.9) * JUMP_2 * RISK * np.exp(-JUMP_2 * RISK),
        seen(0.7, 1.2) * JUMP_3 * RISK * np.exp(-JUMP_3 * RISK),
        seen(0.1) * np.exp(-JUMP_2 * RISK),
        np.exp(-(JUMP_2 + JUMP_3) * RISK),
    ]
)


def prepare(likelihood):
    formulas = "y ~ 1 + (1 | id)", "Surv(entry, exit, event) ~ value(y)"
    study = lp.JointModel(*formulas, VISITS, SUBJECTS, time="time", likelihood=likelihood, ties="breslow")._study
    scaling = first_guess(study, 1)[0]
    fitted = FittedModel(
        study.design, study.truncation, study.bases, study.grid, np.empty(0), np.empty(0), None, scaling, np.ones(6)
    )
    fitted = replace(fitted, x=fitted.from_report(np.array([ALPHA, MEAN, SIGMA, SD]), np.log([JUMP_2, JUMP_3])))
    layout = study.layout(EXACT)
    objective = Objective(layout, scaling, np.ones(5), unadapted(len(layout.sign), gauss_hermite([40])))
    return study, fitted, adapted(objective, fitted.x)


def test_the_modified_likelihood_is_the_one_worked_by_hand():
    _, fitted, objective = prepare("modified")
    np.testing.assert_allclose(objective.by_subject(fitted.x), np.log(JOINT.sum(axis=1)), atol=1e-9)
    assert objective(fitted.x)[0] == pytest.approx(np.log(JOINT.sum(axis=1)).sum(), abs=1e-9)


def test_the_conditional_likelihood_differs_only_for_the_subject_who_outlived_an_event_before_entry():
    _, fitted, objective = prepare("conditional")
    expected, entering = JOINT.sum(axis=1), np.exp(-JUMP_2 * RISK)
    expected[2] = JOINT[2] @ entering / (PRIOR @ entering)
    np.testing.assert_allclose(objective.by_subject(fitted.x), np.log(expected), atol=1e-9)


def test_one_em_step_is_the_one_worked_by_hand():
    posterior = JOINT / JOINT.sum(axis=1, keepdims=True)
    at_2, at_3 = posterior[[0, 1, 3, 4]].sum(axis=0), posterior[[2, 4]].sum(axis=0)
    mean = np.mean(posterior @ A)
    sd = np.sqrt(np.mean(posterior @ (A - mean) ** 2))
    sigma = np.sqrt(np.mean([posterior[id - 1] @ (y - A) ** 2 for id, y in zip(VISITS["id"], VISITS["y"])]))
    tilted = [(deaths, mass * RISK / (mass @ RISK)) for deaths, mass in [(2, at_2), (1, at_3)]]
    score = posterior[:3].sum(axis=0) @ A - sum(deaths * mass @ A for deaths, mass in tilted)
    alpha = ALPHA + score / sum(deaths * (mass @ A**2 - (mass @ A) ** 2) for deaths, mass in tilted)
    jumps = [2 / (at_2 @ np.exp(alpha * A)), 1 / (at_3 @ np.exp(alpha * A))]

    _, fitted, objective = prepare("modified")
    x = m_step(objective, e_step(objective, fitted.x))[0]
    np.testing.assert_allclose(fitted.report(x), [alpha, mean, sigma, sd], rtol=1e-5)
    np.testing.assert_allclose(np.exp(fitted.log_jumps(x)), jumps, rtol=1e-5)
