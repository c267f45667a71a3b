"""The likelihood ratio of two fits in cohorts that are drawn from the smaller: a parametric bootstrap."""

from dataclasses import dataclass, replace

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.classes import with_known_classes
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.errors import DataError, some
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.fitting import attempt_fit
from ltrc_pp.inference.results import Results
from ltrc_pp.maximization.estimate import Options
from ltrc_pp.models.assembly import assemble
from ltrc_pp.parallel.tasks import run_tasks
from ltrc_pp.prediction.replicates import replicate, with_drawn_visits
from ltrc_pp.progress import counting, progress_bar

_OPTIONS = Options(max_iterations=150, tolerance=0.1)  # a class too many has no maximum to be precise about


@dataclass(frozen=True, eq=False)
class _Null:
    """All that a worker needs."""

    small: Results
    large: FittedModel
    seed: int


def null_ratios(small: Results, large: Results, count: int, seed: int, n_jobs: int | None, progressbar: bool) -> Array:
    """Twice the larger model's gain in each of so many cohorts; NaN where one could not be fitted."""
    if small.status.trouble:
        raise ValueError("The smaller fit has not converged, so there is no model to draw cohorts from.")
    if small.status.counts.weighted or (small.cohort.known_classes >= 0).any():
        raise ValueError("Cohorts cannot be drawn for this test if there are case weights or known classes. Use BIC.")
    inner, outer = small.fitted.design, large.fitted.design
    lacking = set(outer.kinds) - set(inner.kinds) - {outer.formulas.class_column}
    if lacking or _parts(small.fitted) != _parts(large.fitted):
        named = f" ({some(sorted(lacking))})" if lacking else ""
        raise ValueError(
            f"The smaller fit must have the larger one's markers, causes and covariates{named}. Take both from "
            "compare_classes(), or write the same formulas with another number of classes."
        )
    portable = Results(small.fitted, small.status, replace(small.maximum, reached=small.maximum.objective))
    portable.progressbar, ratios = False, np.full(count, np.nan)
    with progress_bar("Bootstrap", count, progressbar) as advance:
        for index, ratio in counting(run_tasks(_ratio, _Null(portable, large.fitted, seed), count, n_jobs), advance):
            ratios[index] = ratio
    return ratios


def _parts(fitted: FittedModel) -> list[str]:
    return [each.formula.name for each in fitted.design.parts]


def _ratio(null: _Null, index: int) -> float:
    (drawn,) = replicate(null.small, 1, None, [null.seed, index])
    cohort = with_drawn_visits(null.small.fitted.design.formulas, null.small.cohort, drawn)
    try:
        small, large = (_highest(fitted, cohort) for fitted in (null.small.fitted, null.large))
    except (ArithmeticError, DataError, np.linalg.LinAlgError):
        return np.nan
    return float(np.maximum(2 * (large - small), 0))


def _highest(fitted: FittedModel, cohort: Cohort) -> float:
    """The log-likelihood that a fit's model reaches on another cohort, with the same knots and levels."""
    if name := fitted.design.formulas.class_column:
        cohort = with_known_classes(cohort, name, np.full(len(cohort), -1), fitted.class_levels)
    study = assemble(fitted.structure, fitted.design, cohort, fitted.truncation)
    return attempt_fit(study, _OPTIONS).status.log_likelihood
