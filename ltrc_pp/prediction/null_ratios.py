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
from ltrc_pp.prediction.drawn_outcomes import why_not_drawn
from ltrc_pp.prediction.people import LATENT
from ltrc_pp.prediction.replicates import replicate, with_drawn_visits
from ltrc_pp.progress import counting, progress_bar

# A class too many has no maximum to be precise about.
_OPTIONS = Options(max_iterations=150, tolerance=0.1)


@dataclass(frozen=True, eq=False)
class _NullBootstrap:
    """All that a worker needs."""

    small: Results
    large: FittedModel
    seed: int


def null_ratios(small: Results, large: Results, count: int, seed: int, n_jobs: int | None, progressbar: bool) -> Array:
    """Twice the larger model's gain in each of so many cohorts; NaN where one could not be fitted."""
    _require_drawable_null(small, large)
    in_one_piece = replace(small.maximum, reached=small.maximum.objective)
    portable = Results(small.fitted, small.status, in_one_piece)
    portable.progressbar = False
    bootstrap = _NullBootstrap(portable, large.fitted, seed)
    ratios = np.full(count, np.nan)
    with progress_bar("Bootstrap", count, progressbar) as advance:
        for index, ratio in counting(run_tasks(_ratio, bootstrap, count, n_jobs), advance):
            ratios[index] = ratio
    return ratios


def _require_drawable_null(small: Results, large: Results) -> None:
    """Refuse a smaller fit from which no cohorts can be drawn that the larger model could be fitted to."""
    if small.status.trouble:
        raise ValueError("The smaller fit has not converged, so there is no model to draw cohorts from.")
    if small.status.counts.weighted or (small.cohort.known_classes >= 0).any():
        raise ValueError("Cohorts cannot be drawn for this test if there are case weights or known classes. Use BIC.")
    for factor in small.fitted.structure.further:
        if reason := why_not_drawn(factor, small.fitted.design.formulas):
            raise ValueError(f"Cohorts cannot be drawn for this test, since {reason}. Use BIC.")
    outcomes = [[factor.code.state for factor in fit.fitted.structure.further] for fit in (small, large)]
    if outcomes[0] != outcomes[1]:
        raise ValueError("For this test both fits must have the same `factors`, in the same order.")
    large_design = large.fitted.design
    lacking = set(large_design.kinds) - set(small.fitted.design.kinds) - {large_design.formulas.class_column}
    if lacking or _markers_and_causes(small.fitted) != _markers_and_causes(large.fitted):
        named = f" ({some(sorted(lacking))})" if lacking else ""
        raise ValueError(
            f"The smaller fit must have the larger one's markers, causes and covariates{named}. Take both from "
            "compare_classes(), or write the same formulas with another number of classes."
        )


def _markers_and_causes(fitted: FittedModel) -> list[str]:
    return [part.formula.name for part in fitted.design.parts]


def _ratio(bootstrap: _NullBootstrap, index: int) -> float:
    """Twice the log-likelihood ratio in one drawn cohort."""
    small = bootstrap.small
    (drawn,) = replicate(small, count=1, posterior=None, seed=[bootstrap.seed, index])
    cohort = with_drawn_visits(small.fitted.design.formulas, small.cohort, drawn)
    try:
        of_small = _maximized_log_likelihood(small.fitted, cohort)
        of_large = _maximized_log_likelihood(bootstrap.large, cohort)
    except (ArithmeticError, DataError, np.linalg.LinAlgError):
        return np.nan
    return float(np.maximum(2 * (of_large - of_small), 0))


def _maximized_log_likelihood(fitted: FittedModel, cohort: Cohort) -> float:
    """The log-likelihood that a fit's model reaches on another cohort, with the same knots and levels."""
    if class_column := fitted.design.formulas.class_column:
        cohort = with_known_classes(cohort, class_column, np.full(len(cohort), LATENT), fitted.class_levels)
    study = assemble(fitted.structure, fitted.design, cohort, fitted.truncation)
    return attempt_fit(study, _OPTIONS).status.log_likelihood
