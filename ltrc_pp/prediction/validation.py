"""Cross-validation by subject, or by cluster."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ltrc_pp.arrays import TINY, Array, take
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
from ltrc_pp.prediction.landmarks import as_of, without_later_classes
from ltrc_pp.prediction.new_subjects import read_landmarks
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.switch_times import switch_times, without_later_switches
from ltrc_pp.progress import counting, progress_bar


@dataclass(frozen=True, eq=False)
class Folds:
    """All that a worker needs to fit without any one fold."""

    refitter: Refitter
    kept: Array  # (folds, n) the share of each subject's weight that is outside each fold


class Window(NamedTuple):
    """Each subject's (landmark, horizon]."""

    landmark: Array  # (n,)
    horizon: Array  # (n,)
    zero: Array  # (n,) the time from which their table counts


class HeldOutOutcomes(NamedTuple):
    """What became of each subject after their landmark."""

    exit: Array  # when that became known
    event: Array  # whether it was the event
    competing: Array  # whether it was one that competes with it


def read_window(results: Results, landmark: Any, horizon: Any, since_entry: bool) -> Window:
    """Read a landmark and a horizon, each one number, values by id or the name of a column."""
    cohort = results.cohort
    zero = cohort.entry if since_entry else np.zeros(len(cohort))
    known_times = np.append(cohort.spells.start, cohort.spells.stop)

    def read(given: Any, argument: str) -> Array:
        if isinstance(given, str):
            given = _column_at_entry(results, given, argument)
        try:
            return snap(zero + read_landmarks(given, cohort.ids), known_times)
        except DataError as error:
            raise DataError(str(error).replace("`landmark`", f"`{argument}`")) from None

    window = Window(read(landmark, "landmark"), read(horizon, "horizon"), zero)
    if not _holds_landmark(cohort, window).any() or not (window.horizon > window.landmark).all():
        raise DataError("Choose a `landmark` at which someone is at risk, and a later `horizon` on the same clock.")
    return window


def _column_at_entry(results: Results, name: str, argument: str) -> pd.Series:
    """The times of entry, or a covariate as each subject's first row has it, by id."""
    cohort = results.cohort
    if name == results.fitted.design.formulas.rows.entry.text:
        return pd.Series(cohort.entry, cohort.ids)
    if name not in cohort.spell_columns:
        raise DataError(f"The fit did not keep a column '{name}'. Give `{argument}` as a Series indexed by id.")
    return pd.Series(np.asarray(cohort.spell_columns[name][cohort.spells.is_first]), cohort.ids)


def assign_folds(cohort: Cohort, count: int, seed: int | None, by: str | None = None) -> Array:
    """Deal subjects out at random, so that each fold has its share of every cause; or clusters, likewise by size.

    The groups of the grouping `by` are dealt as clusters are. The result has a fold for each of `rows_of_people`.
    """
    cohort = cohort.written_out
    if by is not None:
        what = "groups"
        unit = _group_codes(cohort, by)
        strata = np.bincount(unit)
    elif cohort.clusters is not None:
        what = "clusters"
        unit = cohort.cluster
        strata = np.bincount(unit)
    else:
        what = "subjects"
        unit = cohort.cluster
        strata = cohort.cause if cohort.seen_states is None else cohort.ending
    if not 2 <= require_count("folds", count, 0) <= len(strata):
        raise ValueError(f"`folds` must be between 2 and the number of {what}, {len(strata)}.")
    shuffle = np.random.default_rng(seed).random(len(strata))
    rank = np.argsort(np.lexsort((shuffle, strata)))
    return (rank % count)[unit]


def _group_codes(cohort: Cohort, by: str) -> Array:
    """The number of each subject's group in one of the model's groupings, or of their cluster."""
    if by in cohort.memberships:
        return cohort.memberships[by].cat.codes.to_numpy()
    known = list(cohort.memberships)
    if cohort.cluster_name:
        known.append(cohort.cluster_name)
    if by not in known:
        advice = closest(by, known) if known else "The model has no groups and no `cluster`."
        raise ValueError(f"`by` names a column that effects or clusters are grouped by, not '{by}'. {advice}")
    return cohort.cluster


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
        self.fitted.follow_up.echoes.require_no_outcomes(self.fitted.design.kinds)
        self.switches = switch_times(self.fitted, results.cohort)
        self.xs = self._fit_without_each_fold(n_jobs)

    def table(self, window: Window) -> pd.DataFrame:
        """Held-out risks of the cause's first event in a window, beside the outcomes, for those at risk of it."""
        cohort = self.cohort
        window = take(window, self.rows)
        at_risk = self._at_risk(window)
        risks = np.full(len(cohort), np.nan)
        for x, chosen in self._by_fold(at_risk):
            risks[chosen] = self._risks(x, chosen, window)
        outcomes = self._outcomes(window.landmark)
        columns = {
            "risk": risks,
            "entry": cohort.entry - window.zero,
            "exit": outcomes.exit - window.zero,
            "event": outcomes.event,
            "competing": outcomes.competing,
            "weights": cohort.weights,
        }
        if self.cause in self.diagram.illnesses:
            columns |= self._chances_of_onset(window, at_risk)
        if cohort.clusters is not None:
            columns["cluster"] = cohort.clusters
        return pd.DataFrame(columns, self.results.cohort.ids[self.rows]).iloc[at_risk]

    def _fit_without_each_fold(self, n_jobs: int | None) -> dict[int, Array]:
        """The estimates x, by the fold that was left out."""
        count = int(self.fold.max()) + 1
        outside = [np.bincount(self.rows, self.fold != index) for index in range(count)]
        kept = np.array(outside) / np.bincount(self.rows)
        _require_every_stratum(self.results, kept)
        folds = Folds(self.results.refitter(n_jobs), kept)
        xs = {}
        with progress_bar("Cross-validation", count, self.results.progressbar) as advance:
            for index, refit in counting(run_tasks(_fit_without, folds, count, n_jobs), advance):
                if refit.x is None:
                    reason = refit.trouble or "a coefficient ran off to infinity"
                    raise ArithmeticError(
                        f"The fit without fold {index} failed: {reason}. Use more folds or a simpler model."
                    )
                xs[index] = refit.x
        return xs

    def _at_risk(self, window: Window) -> Array:
        """The subjects who are followed at their landmark, in a state from which the event can come."""
        history = self.cohort.history
        subject = self.cohort.spells.subject
        has_been_seen_ill = history.first_seen <= window.landmark[subject, None]
        state = self.diagram.state_of(history.state, has_been_seen_ill)
        can_have_event = np.isin(state, self.diagram.reaching(self.cause))
        return subject[_holds_landmark(self.cohort, window) & can_have_event]

    def _by_fold(self, subjects: Array) -> Iterator[tuple[Array, Array]]:
        """Some subjects in groups, each after the x that was fitted without them."""
        for index, x in sorted(self.xs.items()):
            chosen = subjects[self.fold[subjects] == index]
            if len(chosen):
                yield x, chosen

    def _risks(self, x: Array, chosen: Array, window: Window) -> Array:
        """The risks of some subjects of one fold, from what was known of them at their landmarks."""
        landmarks = window.landmark[chosen]
        known = _without_later_examinations(self._as_new_subjects(chosen), landmarks)
        known = as_of(self.fitted.design.formulas, known, landmarks)
        known = without_later_switches(known, landmarks, self.switches)
        horizons = window.horizon[chosen, None]
        request = Request.without_intervals(self.fitted, known, landmarks=landmarks, times=horizons, x=x)
        return self._forecast(request)[:, 0, 0]

    def _forecast(self, request: Request) -> Array:
        return forecast_risk(request, self.cause).estimate

    def _as_new_subjects(self, chosen: Array) -> Cohort:
        """Some subjects of one fold. A group that has nobody outside it is a new one."""
        cohort = without_later_classes(self.fitted, self.cohort, self.cohort.entry).select(chosen)
        is_outside_fold = self.fold != self.fold[chosen[0]]
        memberships = {}
        for name, groups in cohort.memberships.items():
            fitted_groups = self.cohort.memberships[name][is_outside_fold]
            memberships[name] = groups.where(groups.isin(fitted_groups))
        return replace(cohort, memberships=pd.DataFrame(memberships))

    def _outcomes(self, landmark: Array) -> HeldOutOutcomes:
        cohort = self.cohort
        process = cohort.processes[self.cause]
        is_later = process.seen_at > landmark[process.subject]
        first_event = np.full(len(cohort), np.inf)
        np.minimum.at(first_event, process.subject[is_later], process.seen_at[is_later])
        end, is_ended_by_event = self._end_of_risk(landmark)
        return HeldOutOutcomes(
            exit=np.minimum(first_event, end),
            event=first_event <= end,
            competing=is_ended_by_event & (first_event > end),
        )

    def _end_of_risk(self, landmark: Array) -> tuple[Array, Array]:
        """Until when each subject could be seen to have the event, and whether an event ended that, not censoring."""
        cohort = self.cohort
        diagram = self.diagram
        spells = cohort.spells
        end = cohort.exit.copy()
        is_ended_by_event = np.zeros(len(cohort), bool)
        for cause, process in enumerate(cohort.processes):
            if diagram.ends(cause):
                end[process.subject] = process.seen_at
                is_ended_by_event[process.subject] = True

        # A move to where the event can no longer come competes with it too.
        no_illnesses = np.zeros(cohort.history.first_seen.shape, bool)
        reached = diagram.state_of(cohort.history.reached, no_illnesses)
        moves_away = ~np.isin(reached, diagram.reaching(self.cause)) & (spells.stop > landmark[spells.subject])
        np.minimum.at(end, spells.subject[moves_away], spells.stop[moves_away])
        is_ended_by_event[spells.subject[moves_away]] = True
        return end, is_ended_by_event

    def _chances_of_onset(self, window: Window, at_risk: Array) -> dict[str, Array]:
        """For an illness, each subject's chance that it began in the window, given their whole record."""
        at_landmark = self._chance_still_free(window.landmark, at_risk)
        at_horizon = self._chance_still_free(window.horizon, at_risk)
        if not self.diagram.ends(self.cause):
            return {"case": np.maximum(at_landmark - at_horizon, 0)}
        # If nothing can follow it, a risk is for someone who is free of it, and each counts for the chance of that.
        stays_free = at_horizon / np.maximum(at_landmark, TINY)
        return {"weights": self.cohort.weights * at_landmark, "case": np.maximum(1 - stays_free, 0)}

    def _chance_still_free(self, time: Array, subjects: Array) -> Array:
        """The chance of no onset by a time: the likelihood had an examination found none then, over the real one."""
        cohort = self.cohort
        illness = self.diagram.illnesses.index(self.cause)
        last_free = cohort.history.last_free[cohort.spells.is_first, illness]
        first_seen = cohort.history.first_seen[cohort.spells.is_first, illness]
        time = np.minimum(time, cohort.exit)
        is_known_ill = np.isfinite(first_seen) & (time >= np.minimum(first_seen, cohort.exit))
        is_uncertain = (time > last_free) & ~is_known_ill

        chance = np.where(is_known_ill, 0.0, 1.0)
        for x, chosen in self._by_fold(subjects[is_uncertain[subjects]]):
            real = cohort.select(chosen)
            later_free = real.history.last_free.copy()
            later_free[:, illness] = time[chosen][real.spells.subject]
            examined = replace(real, history=real.history._replace(last_free=later_free))
            log_ratio = self._log_likelihoods(examined, x) - self._log_likelihoods(real, x)
            chance[chosen] = np.minimum(np.exp(log_ratio), 1)
        return chance

    def _log_likelihoods(self, cohort: Cohort, x: Array) -> Array:
        maximum = self.results.maximum
        with one_blas_thread():
            study = study_of(self.fitted, cohort)
            objective = placed(self.fitted, study, x, resolution=maximum.resolution, rule=maximum.rule)
            return objective.by_subject(x)


def paired(first: pd.DataFrame, second: pd.DataFrame) -> pd.DataFrame:
    """One model's table with another's risks as `versus`. Where the outcomes are unseen, both have a say in them."""
    outcomes = ["entry", "exit", "event", "competing"]
    has_same_subjects = first.index.equals(second.index)
    if not (has_same_subjects and np.allclose(first[outcomes].astype(float), second[outcomes].astype(float))):
        raise ValueError("The two fits must have the same subjects and events. Fit both to the same rows.")
    averaged = {}
    for name in ("case", "weights"):
        if name in first and name in second:
            averaged[name] = (first[name] + second[name]) / 2
    return first.assign(versus=second["risk"], **averaged)


def _require_every_stratum(results: Results, kept: Array) -> None:
    """Refuse a fold that takes all of a stratum with it, since the other folds say nothing of that baseline."""
    for cause, members in zip(results.fitted.design.causes, members_of_strata(results.study)):
        is_empty_without_a_fold = np.any([members.are_empty(weights) for weights in kept], axis=0)
        is_lost = is_empty_without_a_fold & ~members.are_empty(results.cohort.weights)
        if is_lost.any():
            lost = compress(cause.strata, is_lost)
            raise DataError(
                f"One fold holds all subjects of the stratum {some(lost)}, so the fit without it has no baseline for "
                "them. Join small strata. If the strata are the clusters, fit without `cluster` to validate within "
                "them, or write (1 | column) in place of strata() to predict for new ones."
            )


def _without_later_examinations(cohort: Cohort, landmarks: Array) -> Cohort:
    """With everyone in whom an illness has not been found taken as free of it at their last visit before the landmark.

    A table only has the last examination that found nothing, and that lies before the landmark for those who go on to
    fall ill or to leave. Reading it would tell them from the others.
    """
    history = cohort.history
    is_unseen = history.first_seen > landmarks[cohort.spells.subject, None]
    last_free = np.where(is_unseen, np.inf, history.last_free)
    return replace(cohort, history=history._replace(last_free=last_free))


def _holds_landmark(cohort: Cohort, window: Window) -> Array:
    """Marks the rows that hold a subject's landmark."""
    landmark = window.landmark[cohort.spells.subject]
    return (cohort.spells.start <= landmark) & (cohort.spells.stop > landmark)


def _fit_without(folds: Folds, index: int) -> Refit:
    """Fit to all subjects outside one fold."""
    return folds.refitter.with_case(folds.refitter.objective.case * folds.kept[index])
