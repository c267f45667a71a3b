"""The chance of each latent class, given what is known of a subject at some time."""

from dataclasses import replace

import numpy as np

from ltrc_pp.arrays import Array, pairs
from ltrc_pp.data.classes import with_known_classes
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.maximization.classes.labels import class_chances
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.prediction.averaging import placed, study_of
from ltrc_pp.prediction.landmarks import as_of
from ltrc_pp.prediction.request import Request

NO_VISITS = "There are no visits to follow the classes over. Give a `landmark`."


def chances_at_entry(fitted: FittedModel, maximum: Maximum, x: Array) -> Array:
    """Each fitted subject's chances (n, G), given their covariates, and survival to entry if that is conditioned on."""
    study, cohort = maximum.study, maximum.study.cohort
    if study.structure.classes == 1 or not len(study.before_entry):
        return class_chances(study, fitted.scaling.theta(x))
    latent = with_known_classes(cohort, cohort.class_column, np.full(len(cohort), -1), fitted.class_levels)
    unseen = as_of(fitted.design.formulas, latent, cohort.entry)
    unseen = replace(unseen, responses=tuple(np.full(len(own), np.nan) for own in unseen.responses))
    return placed(fitted, study_of(fitted, unseen), maximum.resolution, maximum.rule, x).by_class(x)[0]


def after_each_visit(request: Request) -> Request:
    """A request with a subject and a landmark for each time at which someone in another was measured."""
    cohort = request.cohort
    measured = ~np.isnan([np.full(len(cohort.visit_time), np.nan), *cohort.responses]).all(axis=0)
    visits = np.unique(pairs(cohort.visit_subject, cohort.visit_time)[measured])
    if not len(visits):
        raise ValueError(NO_VISITS)
    marks, repeated = visits.imag, cohort.select(visits.real.astype(int))
    cohort = as_of(request.fitted.design.formulas, repeated, marks)
    return replace(request, cohort=cohort, landmarks=marks, times=marks[:, None])
