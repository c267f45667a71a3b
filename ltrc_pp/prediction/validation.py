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
from ltrc_pp.prediction.landmarks import as_of
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.states import diagram_of, states_that_reach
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
    """Held-out risks of a cause's first event in a (landmark, horizon] window, beside its outcomes."""
    fitted, cohort = results.fitted, results.cohort
    spells, formulas = cohort.spells, fitted.design.formulas
    window = tuple(snap(read_times("landmark", window), np.append(spells.start, spells.stop)))
    at_risk = spells.subject[present := (spells.start <= window[0]) & (spells.stop > window[0])]
    if not len(at_risk) or not window[1] > window[0]:
        raise DataError("Choose a `landmark` at which someone is at risk, and a later `horizon` on the same clock.")
    if cause in formulas.illnesses:
        raise ValueError(
            f"The accuracy measures need the times of the events, and those of '{formulas.causes[cause].name}' are "
            "only known to lie in intervals. Compare models of it by likelihood, or by az.loo."
        )
    if formulas.states:
        reaching = states_that_reach(diagram_of(formulas), cause)
        at_risk = at_risk[np.isin(cohort.history.state[present], reaching)]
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
    course, first = cohort.courses[cause], np.full(len(cohort), np.inf)
    np.minimum.at(first, course.subject, np.where(course.time > window[0], course.time, np.inf))
    exit, ended = cohort.exit.copy(), np.zeros(len(cohort), bool)
    for index, other in enumerate(cohort.courses):
        if formulas.ends(index):
            exit[other.subject], ended[other.subject] = other.time, True
    if formulas.states:  # a move to where the event can no longer come competes with it too
        away = ~np.isin(cohort.history.reached, reaching) & (spells.stop > window[0])
        np.minimum.at(exit, spells.subject[away], spells.stop[away])
        ended[spells.subject[away]] = True
    outcome = {"exit": np.minimum(first, exit), "event": first <= exit, "competing": ended & (first > exit)}
    columns = {"risk": risks, "entry": cohort.entry, **outcome, "weights": cohort.weights}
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
    known = as_of(fitted.design.formulas, cohort.select(chosen), marks)
    return forecast_incidence(Request(fitted, known, marks, times, [x], [], 0.95, 0)).estimate[:, cause, 0]
