"""A study under another likelihood, and what the adjusted one adds to a model."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import Array, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design, strata_at
from ltrc_pp.design.entry import EntryBasis, EntryDesign, learn_entry_basis
from ltrc_pp.design.measurements import measure, root_mean_square
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.truncation import Truncation
from ltrc_pp.models.study import Study

_ENOUGH = 20_000  # subjects, whose rows tell what a formula can express
# A column is taken to be one of a formula's own if this share of its length is left, as by rounding in a saved file.
_ROUNDING = 1e-3


def under(study: Study, truncation: Truncation) -> Study:
    """The same model and data under another likelihood."""
    entry = _learn_entry(study) if truncation.follows_entry else None
    if entry is None and study.design.entry is None:
        return replace(study, truncation=truncation)
    return replace(_with_entry(study, entry), truncation=truncation)


def adjusted_like(study: Study, smaller: Design) -> Study:
    """An adjusted study in which the random effects that a smaller model lacks do not depend on entry."""
    design = study.design
    assert design.entry is not None
    is_added = ~np.isin(design.random_names, smaller.random_names)
    added_owners = tuple(owner for owner in design.random_owners if owner not in smaller.random_owners)
    return _with_entry(study, design.entry.without(is_added, added_owners))


def _with_entry(study: Study, entry: EntryDesign | None) -> Study:
    design = study.design.with_entry(entry)
    structure = study.structure.with_parameters_of(design)
    prior = study.prior and study.prior.on(structure.table)
    return replace(study, structure=structure, design=design, prior=prior)


def entry_to_follow(study: Study) -> EntryBasis | None:
    """The basis, if subjects differ both in how they entered and in something unobserved that could depend on it."""
    if not study.structure.effects and study.structure.classes == 1:
        return None
    basis = learn_entry_basis(study.cohort)
    return basis if basis.width else None


def _learn_entry(study: Study) -> EntryDesign | None:
    """None if there is nothing to adjust."""
    basis = entry_to_follow(study)
    if basis is None:
        return None
    design = study.design
    cohort = study.cohort.select(spaced(len(study.cohort), _ENOUGH))
    cohort = cohort.in_classes(np.arange(len(cohort)) % cohort.class_count)
    parts = [_of_trajectory(study, cohort, basis, index) for index in range(len(design.markers))]
    parts += [_of_frailty(design, cohort, basis, cause) for cause in design.formulas.frail]
    moves = np.concatenate([np.empty(0, bool), *(is_new for is_new, _ in parts)]).reshape(-1, basis.width)
    root = linalg.block_diag(np.eye(0), *(root for _, root in parts))
    class_columns = np.empty(0, int)
    if design.classes and study.structure.classes > 1:
        of_formula = design.classes.formula_columns(study.cohort)
        class_columns = basis.linear[_new_columns(of_formula, basis.columns(study.cohort)[:, basis.linear])[0]]
    names = basis.labels([str(name) for name in design.formulas.diagram.recorded])
    return EntryDesign(basis, names, moves, root, class_columns, _copies_of_entry(study.cohort))


def _copies_of_entry(cohort: Cohort) -> list[str]:
    """The covariates whose values are the subjects' times of entry, under whatever name."""
    first_rows = cohort.spell_columns[cohort.spells.is_first].select_dtypes(float)
    rounding = _ROUNDING * np.std(cohort.entry)
    return [str(name) for name in first_rows if np.allclose(first_rows[name], cohort.entry, rtol=0, atol=rounding)]


def _of_trajectory(study: Study, cohort: Cohort, basis: EntryBasis, index: int) -> tuple[Array, Array]:
    """Marks the products of a random term and a column that the fixed terms cannot express, and gives their root."""
    marker = study.structure.markers[index]
    visits = measure(study.design, cohort, index)
    if not marker.random:
        return np.empty(0, bool), np.eye(0)
    is_plain = [not nodes for nodes in marker.shape.products]
    fixed = visits.path.fixed[:, is_plain]
    if marker.locations > marker.fixed:  # thresholds stand in for an intercept
        fixed = np.column_stack([fixed, np.ones(len(fixed))])
    columns = basis.columns(cohort)[visits.subject, :-1]
    products = (visits.path.random[:, :, None] * columns[:, None]).reshape(len(columns), -1)
    is_new, root = _new_columns(fixed, products)
    return is_new, root / study.first_fits[index].spread


def _of_frailty(design: Design, cohort: Cohort, basis: EntryBasis, index: int) -> tuple[Array, Array]:
    """The same for a frailty, which the hazard's covariates and its baseline may leave nothing to."""
    cause = design.causes[index]
    spells = cohort.processes[index].at_risk
    rows = rows_at(design, cause, cohort, spells.subject, spells.stop)
    stratum = strata_at(design, cause, cohort, spells.subject, spells.stop)
    covariates = rows.covariates[:, [not nodes for nodes in cause.products]]
    columns = np.column_stack([covariates, spells.stop, basis.columns(cohort)[spells.subject, :-1]])
    means = np.transpose([np.bincount(stratum, column) for column in columns.T])
    within_strata = columns - means[stratum] / np.bincount(stratum)[stratum, None]
    is_new = _new_columns(*np.hsplit(within_strata, [-basis.width]))[0]
    is_new &= np.abs(within_strata[:, -basis.width :]).max(axis=0) > _ROUNDING
    return is_new, np.diag(np.sqrt(np.diag(basis.covariance))[is_new])


def _new_columns(known: Array, candidates: Array) -> tuple[Array, Array]:
    """Marks the candidates that the known columns and the earlier candidates cannot express, and gives their root."""
    rows = root_mean_square(np.hstack([known, candidates]))
    rows = rows / np.maximum(np.linalg.norm(rows, axis=0), 1e-300)
    span = linalg.orth(rows[:, : known.shape[1]], 1e-10) if known.size else rows[:, :0]
    is_new = np.zeros(candidates.shape[1], bool)
    for place, column in enumerate(rows[:, known.shape[1] :].T):
        left = column - span @ (span.T @ column)
        is_new[place] = np.linalg.norm(left) > _ROUNDING
        if is_new[place]:
            span = np.column_stack([span, left / np.linalg.norm(left)])
    return is_new, root_mean_square(candidates[:, is_new]) if is_new.any() else np.eye(0)
