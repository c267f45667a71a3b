"""The chance of each latent class, given what is known of a subject at some time."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.classes import with_known_classes
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.rows import Resolution
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.integration.rules import Rule
from ltrc_pp.maximization.classes.labels import class_chances
from ltrc_pp.models.study import Study
from ltrc_pp.prediction.averaging import placed, study_of
from ltrc_pp.prediction.landmarks import as_of
from ltrc_pp.prediction.people import LATENT
from ltrc_pp.prediction.request import Request

NO_VISITS = "There are no visits to follow the classes over. Give a `landmark`."


class LaidOut(Protocol):
    """A study, with how finely its likelihood is computed. A fit's `Maximum` is one."""

    @property
    def study(self) -> Study: ...

    @property
    def resolution(self) -> Resolution: ...

    @property
    def rule(self) -> Rule: ...


def with_latent_classes(fitted: FittedModel, cohort: Cohort) -> Cohort:
    """The cohort with nobody's class known."""
    return with_known_classes(cohort, cohort.class_column, np.full(len(cohort), LATENT), fitted.class_levels)


def chances_at_entry(fitted: FittedModel, laid_out: LaidOut, x: Array) -> Array:
    """Each fitted subject's chances (n, G), given their covariates, and survival to entry if that is conditioned on."""
    study = laid_out.study
    if study.structure.classes == 1 or not len(study.before_entry):
        return class_chances(study, fitted.scaling.theta(x))

    cohort = study.cohort
    at_entry = as_of(fitted.design.formulas, with_latent_classes(fitted, cohort), cohort.entry)
    no_responses = tuple(np.full(len(responses), np.nan) for responses in at_entry.responses)
    unmeasured = study_of(fitted, replace(at_entry, responses=no_responses, further=()))
    objective = placed(fitted, unmeasured, x, resolution=laid_out.resolution, rule=laid_out.rule)
    return objective.by_class(x)[0]


def after_each_visit(request: Request) -> Request:
    """A request with a subject and a landmark for each time at which someone in another was measured."""
    cohort = request.cohort
    is_measured = np.zeros(len(cohort.visit_time), bool)
    for responses in cohort.responses:
        is_measured |= ~np.isnan(responses)
    visits = np.unique(pairs(cohort.visit_subject, cohort.visit_time)[is_measured])
    for rows in cohort.further:
        visits = np.union1d(visits, pairs(rows.subject, rows.time))
    if cohort.seen_states is not None:  # an examination counts too, and nothing is predicted before the first
        is_followed = visits.imag >= cohort.entry[visits.real.astype(int)]
        visits = np.union1d(visits[is_followed], pairs(cohort.seen_states.subject, cohort.seen_states.time))
    if not len(visits):
        raise ValueError(NO_VISITS)
    subjects = visits.real.astype(int)
    landmarks = visits.imag
    at_visits = as_of(request.fitted.design.formulas, cohort.select(subjects), landmarks)
    return replace(request, cohort=at_visits, landmarks=landmarks, times=landmarks[:, None])
