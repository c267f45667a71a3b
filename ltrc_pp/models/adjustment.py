"""A study under another likelihood, and what the adjusted one adds to a model."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import TINY, Array, spaced
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design, strata_at
from ltrc_pp.design.entry import EntryBasis, EntryDesign, learn_entry_basis
from ltrc_pp.design.measurements import measure, root_mean_square
from ltrc_pp.design.paths import rows_at
from ltrc_pp.design.truncation import Conditional, Truncation
from ltrc_pp.models.study import Study

# The most subjects whose rows are read to tell what a formula can express.
_MOST_SUBJECTS = 20_000
# A column is taken to be one of a formula's own if this share of its length is left, as by rounding in a saved file.
_ROUNDING = 1e-3
# A formula's own columns are taken to be dependent along a singular value below this share of the largest.
_RANK_TOLERANCE = 1e-10


class _NewColumns(NamedTuple):
    """Which of some candidate columns add to a formula."""

    is_new: Array
    root: Array  # of the new ones' mean products


def under(study: Study, truncation: Truncation) -> Study:
    """The same model and data under another likelihood."""
    if study.design.sampled_paths:
        study = replace(study, design=study.design.with_sampling(from_origin=isinstance(truncation, Conditional)))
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
    prior = None if study.prior is None else study.prior.on(structure.table)
    return replace(study, structure=structure, design=design, prior=prior)


def entry_to_follow(study: Study) -> EntryBasis | None:
    """The basis, if subjects differ both in how they entered and in something unobserved that could depend on it."""
    if not study.structure.effects and study.structure.classes == 1:
        return None
    basis = learn_entry_basis(study.cohort)
    return basis if basis.width else None


def _learn_entry(study: Study) -> EntryDesign | None:
    """Which functions of entry each random effect's mean and the classes' logit gain. None if nothing is to adjust."""
    basis = entry_to_follow(study)
    if basis is None:
        return None
    design = study.design
    cohort = study.cohort.select(spaced(len(study.cohort), _MOST_SUBJECTS))
    cohort = cohort.in_classes(np.arange(len(cohort)) % cohort.class_count)
    parts = [_of_trajectory(study, cohort, basis, index) for index in range(len(design.markers))]
    parts += [_of_frailty(design, cohort, basis, cause) for cause in design.formulas.causes_with_frailty]
    is_new = np.concatenate([np.empty(0, bool), *(part.is_new for part in parts)])
    moves = is_new.reshape(-1, basis.width)
    root = linalg.block_diag(np.eye(0), *(part.root for part in parts))
    names = basis.labels([str(name) for name in design.formulas.diagram.recorded])
    return EntryDesign(
        basis=basis,
        names=names,
        moves=moves,
        root=root,
        class_columns=_class_columns(study, basis),
        covariates=_copies_of_entry(study.cohort),
    )


def _class_columns(study: Study, basis: EntryBasis) -> Array:
    """Those of the basis's linear columns that the formula of the latent classes cannot express."""
    classes = study.design.classes
    if not classes or study.structure.classes == 1:
        return np.empty(0, int)
    candidates = basis.columns(study.cohort)[:, basis.linear]
    return basis.linear[_new_columns(classes.formula_columns(study.cohort), candidates).is_new]


def _copies_of_entry(cohort: Cohort) -> list[str]:
    """The covariates whose values are the subjects' times of entry, under whatever name."""
    first_rows = cohort.spell_columns[cohort.spells.is_first].select_dtypes(float)
    rounding = _ROUNDING * np.std(cohort.entry)
    return [str(name) for name in first_rows if np.allclose(first_rows[name], cohort.entry, rtol=0, atol=rounding)]


def _of_trajectory(study: Study, cohort: Cohort, basis: EntryBasis, index: int) -> _NewColumns:
    """The products of a random term and a column of the basis that the fixed terms cannot express."""
    marker = study.structure.markers[index]
    visits = measure(study.design, cohort, index)
    if not marker.random:
        return _NewColumns(np.empty(0, bool), np.eye(0))
    is_plain = [not nodes for nodes in marker.shape.products]
    fixed = visits.path.fixed[:, is_plain]
    if marker.locations > marker.fixed:  # thresholds stand in for an intercept
        fixed = np.column_stack([fixed, np.ones(len(fixed))])
    columns = basis.columns(cohort)[visits.subject, :-1]
    products = (visits.path.random[:, :, None] * columns[:, None]).reshape(len(columns), -1)
    is_new, root = _new_columns(fixed, products)
    return _NewColumns(is_new, root / study.first_fits[index].spread)


def _of_frailty(design: Design, cohort: Cohort, basis: EntryBasis, index: int) -> _NewColumns:
    """The same for a frailty, which the hazard's covariates and its baseline may leave nothing to."""
    cause = design.causes[index]
    spells = cohort.processes[index].at_risk
    rows = rows_at(design, cause, cohort, spells.subject, spells.stop)
    stratum = strata_at(design, cause, cohort, spells.subject, spells.stop)
    is_plain = [not nodes for nodes in cause.products]
    of_basis = basis.columns(cohort)[spells.subject, :-1]
    columns = np.column_stack([rows.covariates[:, is_plain], spells.stop, of_basis])
    totals = np.transpose([np.bincount(stratum, weights=column) for column in columns.T])
    within_strata = columns - totals[stratum] / np.bincount(stratum)[stratum, None]
    known, candidates = np.hsplit(within_strata, [-basis.width])
    varies_within_strata = np.abs(candidates).max(axis=0) > _ROUNDING
    is_new = _new_columns(known, candidates).is_new & varies_within_strata
    sds = np.sqrt(np.diag(basis.covariance))
    return _NewColumns(is_new, np.diag(sds[is_new]))


def _new_columns(known: Array, candidates: Array) -> _NewColumns:
    """The candidates that the known columns and the earlier candidates cannot express, by Gram-Schmidt."""
    # The columns of this small root have the same angles between them as the long ones.
    root = root_mean_square(np.hstack([known, candidates]))
    unit_columns = root / np.maximum(np.linalg.norm(root, axis=0), TINY)
    of_known, of_candidates = np.hsplit(unit_columns, [known.shape[1]])
    span = linalg.orth(of_known, rcond=_RANK_TOLERANCE) if known.size else unit_columns[:, :0]
    is_new = np.zeros(candidates.shape[1], bool)
    for place, column in enumerate(of_candidates.T):
        residual = column - span @ (span.T @ column)
        length = np.linalg.norm(residual)
        if length > _ROUNDING:
            is_new[place] = True
            span = np.column_stack([span, residual / length])
    if not is_new.any():
        return _NewColumns(is_new, np.eye(0))
    return _NewColumns(is_new, root_mean_square(candidates[:, is_new]))
