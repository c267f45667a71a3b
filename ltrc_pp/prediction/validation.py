"""Cross-validation by subject, or by cluster."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.data.times import snap
from ltrc_pp.errors import DataError, closest, require_count, some
from ltrc_pp.inference.resampling import Refit, Refitter
from ltrc_pp.inference.results import Results
from ltrc_pp.inference.strata import members_of_strata
from ltrc_pp.parallel.tasks import run_tasks
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.prediction.averaging import placed, study_of
from ltrc_pp.prediction.forecast import forecast_risk
from ltrc_pp.prediction.landmarks import as_of
from ltrc_pp.prediction.new_subjects import landmarks
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.switch_times import switch_times, without_later_switches
from ltrc_pp.progress import counting, progress_bar


@dataclass(frozen=True, eq=False)
class Folds:
    """All that a worker needs to fit without any one fold."""

    refitter: Refitter
    kept: Array  # (folds, n) the share of each subject's weight that is outside each fold


class Window(NamedTuple):
    """Each subject's (landmark, horizon], and the time from which their table counts: (n,) each."""

    landmark: Array
    horizon: Array
    zero: Array


def read_window(results: Results, landmark: Any, horizon: Any, since_entry: bool) -> Window:
    """Read a landmark and a horizon, each one number, values by id or the name of a column."""
    cohort, entry = results.cohort, results.fitted.design.formulas.rows.entry.text
    zero, known = cohort.entry * since_entry, np.append(cohort.spells.start, cohort.spells.stop)

    def read(given: Any, argument: str) -> Array:
        if isinstance(given, str):
            own = {**dict(cohort.spell_columns[cohort.spells.is_first].items()), entry: cohort.entry}
            if given not in own:
                raise DataError(
                    f"The fit did not keep a column '{given}'. Give `{argument}` as a Series indexed by id."
                )
            given = pd.Series(np.asarray(own[given]), cohort.ids)
        try:
            return snap(zero + landmarks(given, cohort.ids), known)
        except DataError as error:
            raise DataError(str(error).replace("`landmark`", f"`{argument}`")) from None

    window = Window(read(landmark, "landmark"), read(horizon, "horizon"), zero)
    if not _present(cohort, window).any() or not (window.horizon > window.landmark).all():
        raise DataError("Choose a `landmark` at which someone is at risk, and a later `horizon` on the same clock.")
    return window


def assign_folds(cohort: Cohort, count: int, seed: int | None, by: str | None = None) -> Array:
    """Deal subjects out at random, so that each fold has its share of every cause; or clusters, likewise by size.

    The groups of the grouping `by` are dealt as clusters are. The result has a fold for each of `rows_of_people`.
    """
    cohort = cohort.written_out
    units, unit = "subjects" if cohort.clusters is None else "clusters", cohort.cluster
    if by is not None:
        if by not in (known := [*cohort.memberships, *filter(None, [cohort.cluster_name])]):
            advice = closest(by, known) if known else "The model has no groups and no `cluster`."
            raise ValueError(f"`by` names a column that effects or clusters are grouped by, not '{by}'. {advice}")
        units, unit = "groups", cohort.memberships[by].cat.codes.to_numpy() if by in cohort.memberships else unit
    strata = cohort.cause if units == "subjects" else np.bincount(unit)
    if not 2 <= require_count("folds", count, 0) <= len(strata):
        raise ValueError(f"`folds` must be between 2 and the number of {units}, {len(strata)}.")
    order = np.lexsort((np.random.default_rng(seed).random(len(strata)), strata))
    return (np.argsort(order) % count)[unit]


class HeldOut:
    """The fits that each leave one fold out, and what they predict of one cause."""

    def __init__(self, results: Results, cause: int, fold: Array, n_jobs: int | None) -> None:
        self.results = results
        self.fitted = results.fitted
        self.diagram = results.fitted.design.formulas.diagram
        self.cause = cause
        self.cohort = results.cohort.written_out
        self.rows = results.cohort.rows_of_people
        self.fold = fold
        self.xs: dict[int, Array] = {}
        self.fitted.follow_up.echoes.require_no_outcomes(self.fitted.design.kinds)
        self.switches = switch_times(self.fitted, results.cohort)
        count = int(fold.max()) + 1
        kept = np.array([np.bincount(self.rows, fold != index) for index in range(count)]) / np.bincount(self.rows)
        _require_every_stratum(results, kept)
        folds = Folds(results.refitter(n_jobs), kept)
        with progress_bar("Cross-validation", count, results.progressbar) as advance:
            for index, (x, trouble, _) in counting(run_tasks(_fit_without, folds, count, n_jobs), advance):
                if x is None:
                    reason = trouble or "a coefficient ran off to infinity"
                    raise ArithmeticError(
                        f"The fit without fold {index} failed: {reason}. Use more folds or a simpler model."
                    )
                self.xs[index] = x

    def table(self, window: Window) -> pd.DataFrame:
        """Held-out risks of the cause's first event in a window, beside the outcomes, for those at risk of it."""
        cohort = self.cohort
        history = cohort.history
        subject = cohort.spells.subject
        window = take(window, self.rows)
        state = self.diagram.state_of(history.state, history.first_seen <= window.landmark[subject, None])
        at_risk = subject[_present(cohort, window) & np.isin(state, self.diagram.reaching(self.cause))]
        risks = np.full(len(cohort), np.nan)
        for x, chosen in self._by_fold(at_risk):
            marks = window.landmark[chosen]
            known = _without_later_examinations(self._held_out(chosen), marks)
            known = as_of(self.fitted.design.formulas, known, marks)
            known = without_later_switches(known, marks, self.switches)
            request = Request.without_intervals(self.fitted, known, marks, window.horizon[chosen, None], x)
            forecast = forecast_risk(request, self.cause)
            risks[chosen] = forecast.estimate[:, 0, 0]
        exit, event, competing = self._outcomes(window.landmark)
        columns = {"risk": risks, "entry": cohort.entry - window.zero, "exit": exit - window.zero}
        columns |= {"event": event, "competing": competing, "weights": cohort.weights}
        if self.cause in self.diagram.illnesses:
            columns |= self._unseen(window, at_risk)
        if cohort.clusters is not None:
            columns["cluster"] = cohort.clusters
        return pd.DataFrame(columns, self.results.cohort.ids[self.rows]).iloc[at_risk]

    def _held_out(self, chosen: Array) -> Cohort:
        """Some subjects of one fold. A group that has nobody outside it is a new one."""
        cohort, others = self.cohort.select(chosen), self.cohort.memberships
        known = {
            name: own.where(own.isin(others[name][self.fold != self.fold[chosen[0]]]))
            for name, own in cohort.memberships.items()
        }
        return replace(cohort, memberships=pd.DataFrame(known))

    def _by_fold(self, subjects: Array) -> Iterator[tuple[Array, Array]]:
        """Some subjects in groups, each with the x that was fitted without them."""
        for index, x in sorted(self.xs.items()):
            if len(chosen := subjects[self.fold[subjects] == index]):
                yield x, chosen

    def _outcomes(self, landmark: Array) -> tuple[Array, Array, Array]:
        """When each subject's outcome became known, and whether it was the event, or one that competes with it."""
        cohort, diagram, spells = self.cohort, self.diagram, self.cohort.spells
        process, first = cohort.processes[self.cause], np.full(len(cohort), np.inf)
        later = process.seen_at > landmark[process.subject]
        np.minimum.at(first, process.subject[later], process.seen_at[later])
        exit, ended = cohort.exit.copy(), np.zeros(len(cohort), bool)
        for index, other in enumerate(cohort.processes):
            if diagram.ends(index):
                exit[other.subject], ended[other.subject] = other.seen_at, True
        # A move to where the event can no longer come competes with it too.
        reached = diagram.state_of(cohort.history.reached, np.zeros(cohort.history.first_seen.shape, bool))
        away = ~np.isin(reached, diagram.reaching(self.cause)) & (spells.stop > landmark[spells.subject])
        np.minimum.at(exit, spells.subject[away], spells.stop[away])
        ended[spells.subject[away]] = True
        return np.minimum(first, exit), first <= exit, ended & (first > exit)

    def _unseen(self, window: Window, at_risk: Array) -> dict[str, Array]:
        """For an illness, each subject's chance that it began in the window, given their whole record."""
        before, after = (self._still_free(time, at_risk) for time in (window.landmark, window.horizon))
        if not self.diagram.ends(self.cause):
            return {"case": np.maximum(before - after, 0)}
        # If nothing can follow it, a risk is for someone who is free of it, and each counts for the chance of that.
        return {"weights": self.cohort.weights * before, "case": np.maximum(1 - after / np.maximum(before, 1e-300), 0)}

    def _still_free(self, time: Array, subjects: Array) -> Array:
        """The chance of no onset by a time: the likelihood had an examination found none then, over the real one."""
        cohort, place, maximum = self.cohort, self.diagram.illnesses.index(self.cause), self.results.maximum
        free, seen = (
            own[cohort.spells.is_first, place] for own in (cohort.history.last_free, cohort.history.first_seen)
        )
        time = np.minimum(time, cohort.exit)
        chance = np.where(np.isfinite(seen) & (time >= np.minimum(seen, cohort.exit)), 0.0, 1.0)
        for x, chosen in self._by_fold(subjects[((time > free) & (chance > 0))[subjects]]):
            real = cohort.select(chosen)
            later = real.history.last_free.copy()
            later[:, place] = time[chosen][real.spells.subject]
            studies = (
                study_of(self.fitted, own)
                for own in (replace(real, history=real.history._replace(last_free=later)), real)
            )
            with one_blas_thread():
                values = [
                    placed(self.fitted, own, maximum.resolution, maximum.rule, x).by_subject(x) for own in studies
                ]
            chance[chosen] = np.minimum(np.exp(values[0] - values[1]), 1)
        return chance


def paired(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """One model's table with another's risks as `versus`. Where the outcomes are unseen, both have a say in them."""
    outcomes = ["entry", "exit", "event", "competing"]
    if not (
        first.index.equals(second.index) and np.allclose(first[outcomes].astype(float), second[outcomes].astype(float))
    ):
        raise ValueError("The two fits must have the same subjects and events. Fit both to the same rows.")
    shared = {
        name: (first[name] + second[name]) / 2 for name in ("case", "weights") if name in first and name in second
    }
    return first.assign(versus=second["risk"], **shared)


def _require_every_stratum(results: Results, kept: Array) -> None:
    """Refuse a fold that takes all of a stratum with it, since the other folds say nothing of that baseline."""
    for cause, members in zip(results.fitted.design.causes, members_of_strata(results.study)):
        is_lost = np.any([members.are_empty(weights) for weights in kept], axis=0)
        if lost := list(compress(cause.strata, is_lost & ~members.are_empty(results.cohort.weights))):
            raise DataError(
                f"One fold holds all subjects of the stratum {some(lost)}, so the fit without it has no baseline for "
                "them. Join small strata. If the strata are the clusters, fit without `cluster` to validate within "
                "them, or write (1 | column) in place of strata() to predict for new ones."
            )


def _without_later_examinations(cohort: Cohort, marks: Array) -> Cohort:
    """With everyone in whom an illness has not been found taken as free of it at their last visit before the landmark.

    A table only has the last examination that found nothing, and that lies before the landmark for those who go on to
    fall ill or to leave. Reading it would tell them from the others.
    """
    history = cohort.history
    is_unseen = history.first_seen > marks[cohort.spells.subject, None]
    return replace(cohort, history=history._replace(last_free=np.where(is_unseen, np.inf, history.last_free)))


def _present(cohort: Cohort, window: Window) -> Array:
    """Marks the rows that hold a subject's landmark."""
    marks = window.landmark[cohort.spells.subject]
    return (cohort.spells.start <= marks) & (cohort.spells.stop > marks)


def _fit_without(folds: Folds, index: int) -> Refit:
    """Fit to all subjects outside one fold."""
    return folds.refitter.with_case(folds.refitter.objective.case * folds.kept[index])
