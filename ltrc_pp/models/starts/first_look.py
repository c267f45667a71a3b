"""A first look at a study's data, from which its parameters get their starts, scales and default priors."""

import numpy as np

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.counting import CountingProcess
from ltrc_pp.data.spells import Spells
from ltrc_pp.design.design import strata_at
from ltrc_pp.design.inputs import Rows
from ltrc_pp.design.measurements import root_mean_square
from ltrc_pp.design.paths import rows_at
from ltrc_pp.models.numeric import as_points, features_at
from ltrc_pp.models.parameters.base import FirstLook, TypicalTimes
from ltrc_pp.models.starts.factors import first_factor_fit
from ltrc_pp.models.starts.hazard_offsets import added_terms
from ltrc_pp.models.starts.nonlinear import with_frailties
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.study import Study

# The most subjects at whom a hazard's columns are evaluated, for their typical sizes.
_TYPICAL_ROWS = 20_000


def first_look(study: Study) -> FirstLook:
    """The markers' first fits and each cause's crude rate. `with_features` adds what needs values of b."""
    cohort = study.cohort.augmented
    case_weights = cohort.weights / cohort.weights.mean() / study.structure.classes
    events = []
    log_rates = []
    for cause, process in zip(study.design.causes, cohort.processes):
        spells = process.probably_at_risk
        exposure = case_weights[spells.subject] * (spells.stop - spells.start)
        if cause.formula.offsets or cause.formula.cure:
            rows = rows_at(study.design, cause, cohort, spells.subject, spells.stop)
            exposure *= np.exp(sum(rows.offsets))
        event_count = process.crude_count(case_weights)
        events.append(event_count)
        log_rates.append(np.log(event_count / exposure.sum()))
    return FirstLook(
        design=study.design,
        bases=study.bases,
        fits=study.first_fits,
        of_curves=study.global_starts,
        events=events,
        log_rates=log_rates,
        group_moments=study.group_moments,
        class_root=root_mean_square(study.class_columns),
    )


def with_features(study: Study, look: FirstLook, theta: Array, effects: Array) -> FirstLook:
    """The look with each cause's derivatives of η in its entries of θ, at some subjects' last times at risk.

    It has a first fit of each of the user's factors too.
    `effects` are the markers' random effects, with a row for each subject of the augmented cohort.
    """
    structure = study.structure
    effects = _all_effects(study, theta, effects)
    hazard_entries = structure.unpack(theta).hazards
    features = []
    for index, cause in enumerate(study.design.causes):
        subject, rows = _rows_at_last_times(study, index)
        frame, points = as_points(effects[subject])
        of_terms = features_at(structure, index, theta, rows, frame, points)[:, 0, :, 0]
        of_baseline = cause.baseline_gradient(rows.baseline[:, 0], hazard_entries[index])
        features.append(np.hstack([of_terms, of_baseline]))
    factor_fits = [first_factor_fit(study, factor, theta, effects) for factor in structure.further]
    return look._replace(features=features, factor_fits=factor_fits)


def _all_effects(study: Study, theta: Array, effects: Array) -> Array:
    """All of b, with typical values of the frailties and of the effects that only factors measure."""
    structure = study.structure
    formulas = study.design.formulas
    seen = {trajectory for marker in formulas.measured for trajectory in formulas.seen_through(marker)}
    root = structure.unpack(theta).factor
    effects = effects.copy()
    for index, span in enumerate(structure.spans):
        if index not in seen and formulas.factors_reading(index) and not effects[:, span].any():
            effects[:, span] = np.random.default_rng(index).standard_normal((len(effects), len(root))) @ root[span].T
    return with_frailties(structure, effects)


def with_times(study: Study, look: FirstLook) -> FirstLook:
    """The look with the times of those features, and of each cause's events."""
    cohort = study.cohort.augmented
    by_cause = []
    for index, (cause, process) in enumerate(zip(study.design.causes, cohort.processes)):
        spells = _typical_spells(process)
        on_clock = process.on_clock(spells, study.grid.times_of(index))
        first = process.on_clock(process.at_risk, study.grid.times_of(index)).start.min()
        times = TypicalTimes(
            stratum=strata_at(study.design, cause, cohort, spells.subject, spells.stop),
            start=on_clock.start,
            stop=on_clock.stop,
            of_events=[study.grid.times_of(index, stratum) for stratum in range(len(cause.strata))],
            reach_origin=bool(first <= cause.form.origin or len(study.before_entry)),
        )
        by_cause.append(times)
    return look._replace(times=by_cause)


def with_added_terms(study: Study, look: FirstLook, theta: Array, effects: Array) -> FirstLook:
    """The look with what each hazard's terms without a coefficient add, on the rows of those features."""
    effects = _all_effects(study, theta, effects)
    by_cause = []
    for index in range(len(study.design.causes)):
        subject, rows = _rows_at_last_times(study, index)
        by_cause.append(added_terms(study.structure, look, index, theta, rows, effects[subject]))
    return look._replace(added=by_cause)


def _rows_at_last_times(study: Study, cause: int) -> tuple[Array, Rows]:
    """Some subjects, and a hazard's rows (·, 1) at the end of their time at risk."""
    cohort = study.cohort.augmented
    spells = _typical_spells(cohort.processes[cause])
    rows = rows_at(study.design, study.design.causes[cause], cohort, spells.subject[:, None], spells.stop[:, None])
    return spells.subject, rows


def _typical_spells(process: CountingProcess) -> Spells:
    """Some subjects' last times at risk."""
    spells = process.at_risk.within(-np.inf, np.inf)
    last_spells = np.flatnonzero(spells.is_last)
    return spells.select(last_spells[spaced(len(last_spells), _TYPICAL_ROWS)])


def even_shares(structure: Structure) -> Array:
    """SDs of the orthonormal random terms that share each marker's variance evenly: 1/√q for each of its q terms."""
    counts = [marker.random for marker in structure.markers]
    return np.repeat(counts, counts) ** -0.5
