"""Cross-validation by subject."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.times import read_times, snap
from ltrc_pp.errors import DataError
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.parallel import run_tasks
from ltrc_pp.inference.resampling import Refit, Refitter
from ltrc_pp.inference.results import Results
from ltrc_pp.prediction.forecast import forecast_incidence
from ltrc_pp.prediction.histories import as_of
from ltrc_pp.prediction.request import Request
from ltrc_pp.progress import counting, progress_bar


@dataclass(frozen=True, eq=False)
class Folds:
    """All that a worker needs to fit without any one fold."""

    refitter: Refitter
    fold: Array  # (n,)


def cross_validate(
    results: Results,
    cause: int,
    window: tuple[float, float],
    count: int,
    n_jobs: int | None,
    seed: int | None,
) -> pd.DataFrame:
    """Held-out risks over a (landmark, horizon] window, beside the outcomes that the metrics need."""
    fitted, cohort = results.fitted, results.cohort
    spells = cohort.spells
    window = tuple(snap(read_times("landmark", window), np.append(spells.start, spells.stop)))
    at_risk = spells.subject[(spells.start <= window[0]) & (spells.stop > window[0])]
    if not len(at_risk) or not window[1] > window[0]:
        raise DataError("Choose a `landmark` at which someone is at risk, and a later `horizon` on the same clock.")
    fold, risks = _assign_folds(cohort, count, seed), np.full(len(cohort), np.nan)
    with progress_bar("Cross-validation", count, results.progressbar) as advance:
        for index, (x, trouble, _) in counting(
            run_tasks(_fit_without, Folds(results.refitter(n_jobs), fold), count, n_jobs), advance
        ):
            if x is None:
                reason = trouble or "a coefficient ran off to infinity"
                raise ArithmeticError(
                    f"The fit without fold {index} failed: {reason}. Use more folds or a simpler model."
                )
            if len(chosen := at_risk[fold[at_risk] == index]):
                risks[chosen] = _risks(fitted, x, cohort, chosen, cause, *window)
    outcome = {"event": cohort.cause == cause, "competing": (cohort.cause >= 0) & (cohort.cause != cause)}
    columns = {"risk": risks, "entry": cohort.entry, "exit": cohort.exit, **outcome, "weights": cohort.weights}
    return pd.DataFrame(columns, cohort.ids).iloc[at_risk]


def _assign_folds(cohort: Cohort, count: int, seed: int | None) -> Array:
    """Deal subjects out at random, so that each fold has its share of every cause."""
    if not 2 <= count <= len(cohort):
        raise ValueError(f"`folds` must be between 2 and the number of subjects, {len(cohort)}.")
    order = np.lexsort((np.random.default_rng(seed).random(len(cohort)), cohort.cause))
    return np.argsort(order) % count


def _fit_without(folds: Folds, index: int) -> Refit:
    """Fit to all subjects outside one fold."""
    return folds.refitter(folds.refitter.objective.case * (folds.fold != index))


def _risks(
    fitted: FittedModel, x: Array, cohort: Cohort, chosen: Array, cause: int, landmark: float, horizon: float
) -> Array:
    marks, times = np.full(len(chosen), float(landmark)), np.full((len(chosen), 1), float(horizon))
    known = as_of(cohort, chosen, marks)
    return forecast_incidence(Request(fitted, known, marks, times, [x], [], 0.95, 0)).estimate[:, cause, 0]
