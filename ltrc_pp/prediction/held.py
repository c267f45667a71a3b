"""A hazard whose marker terms are held at values that the user chooses."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.cure import as_if_uncured
from ltrc_pp.design.design import CauseDesign, Design
from ltrc_pp.design.inputs import Rows
from ltrc_pp.design.paths import rows_at
from ltrc_pp.differences import central_jacobian
from ltrc_pp.formulas.nodes import Column, MarkerTerm, Node
from ltrc_pp.formulas.reads import Reads
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.numeric import as_points, features_at, predictor_at, relative_risk_at
from ltrc_pp.models.structure import Structure
from ltrc_pp.prediction.profiles import Profiles

# The step of a central difference in an entry of θ, as a share of that entry's scale.
_STEP = 1e-5


def held_design(design: Design, stratified: Sequence[int]) -> Design:
    """The design with no path but those of its curves' parameters, and with strata for some causes alone."""
    causes = []
    for index, cause in enumerate(design.causes):
        held = _with_terms_held(cause)
        causes.append(held if index in stratified else _without_strata(held))
    return replace(design, causes=tuple(causes))


def _with_terms_held(cause: CauseDesign) -> CauseDesign:
    """A cause whose rows have no path for a marker term, and no column that waits for an illness."""
    reads = cause.formula.reads
    curve_parameters: dict[str, Node] = {}
    for node in reads.nodes:
        for leaf in _leaves(node, reads):
            if _is_curve_parameter(leaf, reads):
                curve_parameters[str(leaf)] = leaf
    formula = replace(cause.formula, reads=Reads(offsets=curve_parameters, columns=reads.columns), after={})
    return replace(cause, formula=formula)


def _without_strata(cause: CauseDesign) -> CauseDesign:
    return replace(cause, formula=replace(cause.formula, strata=()), strata=("",), baselines=cause.baselines[:1])


def _leaves(node: Node, reads: Reads) -> Iterator[Node]:
    """What a node is computed from, down to the marker terms that a profile sets and no further."""
    if node in reads.terms.values() or not node.parts:
        yield node
    else:
        for part in node.parts:
            yield from _leaves(part, reads)


def _is_curve_parameter(node: Node, reads: Reads) -> bool:
    """Whether a node is a trajectory that no profile can set."""
    return isinstance(node, MarkerTerm) and node not in reads.terms.values()


class HeldRows(NamedTuple):
    """A hazard's rows for some profiles. A measured value reaches the model's scale through any estimated link."""

    of_tables: Rows
    terms: Callable[[Array], tuple[Array, ...]]  # the marker terms, at a θ
    linked: Sequence[int]  # the markers whose families' parameters those depend on

    def at(self, theta: Array) -> Rows:
        """The rows with their marker terms."""
        return self.of_tables._replace(columns=self.of_tables.columns + self.terms(theta))


class HeldHazard:
    """One cause's η for profiles. A frailty is zero, as is any effect of a group or of a curve's parameter."""

    def __init__(self, fitted: FittedModel, design: Design, cause: int) -> None:
        self.fitted = fitted
        self.design = design
        self.cause = cause
        self.formula = fitted.design.formulas.causes[cause]
        self.shape = fitted.structure.causes[cause].shape._replace(
            held=tuple(self.formula.reads.terms.values()), paths=design.paths(design.causes[cause])
        )
        self.structure = self._held_structure()

    def inputs(self, node: Node) -> set[str]:
        """The marker terms and the columns that a node needs values of."""
        formulas = self.design.formulas
        reads = self.formula.reads
        names: set[str] = set()
        for leaf in _leaves(node, reads):
            names.update(text for text, term in reads.terms.items() if term == leaf)
            if isinstance(leaf, Column):
                names.update(formulas.columns([reads.columns[leaf.place]]))
            elif isinstance(leaf, MarkerTerm) and _is_curve_parameter(leaf, reads):
                names.update(formulas.columns(formulas.path_factors(leaf)))
        return names

    def keep_only_changing(self, changed: Collection[str]) -> tuple[Array, set[str]]:
        """Drop from η the terms that read none of the `changed` names, since they cancel in a hazard ratio.

        Returns the marks of the design's columns that are left, and the names of all that is still needed.
        """

        def changes(names: set[str]) -> bool:
            return not names.isdisjoint(changed)

        inputs_of_columns = self._inputs_of_columns()
        is_changing = np.array([changes(names) for names in inputs_of_columns], dtype=bool)
        products = tuple(nodes if is_kept else () for nodes, is_kept in zip(self.shape.products, is_changing))
        offsets = tuple(node for node in self.shape.offsets if changes(self.inputs(node)))
        self.shape = self.shape._replace(products=products, offsets=offsets)
        self.structure = self._held_structure()

        inputs_of_offsets = [self.inputs(node) for node in offsets]
        inputs_of_offsets += [set(self.design.formulas.columns([offset])) for offset in self.formula.offsets]
        needed: set[str] = set()
        for names in [*inputs_of_columns, *inputs_of_offsets]:
            if changes(names):
                needed |= names
        return is_changing, needed

    def rows(self, at: Profiles, subject: Array, time: Array, kept: Array | bool = True) -> HeldRows:
        """One row (·, 1) for each time, with zeros in the columns that are not `kept`."""
        fitted = self.fitted
        cause = self.design.causes[self.cause]
        rows = rows_at(self.design, cause, at.cohort, subject[:, None], time[:, None])
        covariates = np.where(kept, rows.covariates, 0.0)
        for column, texts in enumerate(cause.covariates.column_factors[1:]):
            for text in set(texts) & set(self.formula.after):
                covariates[:, 0, column] *= at.term(text, fitted, fitted.theta)[subject]
        rows = rows._replace(covariates=covariates)

        def terms(theta: Array) -> tuple[Array, ...]:
            return tuple(at.term(text, fitted, theta)[subject, None, None] for text in self.formula.reads.terms)

        measured = [at.measured[text] for text in self.formula.reads.terms if text in at.measured]
        linked = sorted({term.node.marker for term in measured if term.reads_parameters(fitted)})
        at_estimates = terms(fitted.theta)
        if linked:
            return HeldRows(rows, terms, linked)
        return HeldRows(rows, terms=lambda theta: at_estimates, linked=[])

    def relative_risk(self, theta: Array, held: HeldRows) -> Array:
        """η, without the baseline, of someone who is not cured."""
        rows = as_if_uncured(self.formula, held.at(theta))
        return relative_risk_at(self.structure, self.cause, theta, rows, *self._no_effects(rows))[:, 0, 0]

    def is_finite(self, held: HeldRows) -> bool:
        """Whether η is finite in every row, at the estimates."""
        return bool(np.isfinite(self.relative_risk(self.fitted.theta, held)).all())

    def predictor(self, theta: Array, held: HeldRows) -> Array:
        """η, with the logarithm of a smooth baseline, and without any background."""
        rows = held.at(theta)
        return predictor_at(self.structure, self.cause, theta, rows, *self._no_effects(rows))[:, 0, 0]

    def gradients(self, held: HeldRows) -> tuple[Array, Array]:
        """The entries of θ that the predictor depends on, and its derivatives in them at the estimates: (rows, ·)."""
        fitted = self.fitted
        cause = self.cause
        theta = fitted.theta
        places = self.structure.places
        rows = held.at(theta)
        by_coefficient = features_at(self.structure, cause, theta, rows, *self._no_effects(rows))[:, 0, :, 0]
        by_baseline = fitted.design.causes[cause].baseline_gradient(
            rows.baseline[:, 0], fitted.parameters.hazards[cause]
        )
        by_level = np.ones(len(by_coefficient))

        nonlinear = self._nonlinear_entries(held)
        by_nonlinear = central_jacobian(
            lambda moved: self.predictor(moved, held),
            theta,
            step=np.array([_STEP * np.abs(fitted.scaling.matrix[entry]).max() for entry in nonlinear]),
            directions=np.eye(len(theta))[nonlinear],
        )
        entries = np.array([*np.r_[places.hazards[cause]], places.levels.start + cause, *nonlinear])
        return entries, np.column_stack([by_coefficient, by_baseline, by_level, by_nonlinear])

    def _nonlinear_entries(self, held: HeldRows) -> list[int]:
        """The entries of θ that reach η through a curve's parameters, or through an estimated link."""
        places = self.structure.places
        markers: list[int] = []
        for term in self.shape.paths:
            if isinstance(term, MarkerTerm):
                markers.extend(self.design.formulas.behind(term.marker))
        entries: list[int] = []
        for marker in dict.fromkeys(markers):
            entries.extend(np.r_[places.coefs[marker]])
        for place in places.of_curves:
            entries.extend(np.r_[place])
        for marker in held.linked:
            entries.extend(np.r_[places.extras[marker]])
        return entries

    def _inputs_of_columns(self) -> list[set[str]]:
        """For each column of the design, the marker terms and the covariates that it needs values of."""
        matrix = self.design.causes[self.cause].covariates
        of_factors = {factor.text: set(self.design.formulas.columns([factor])) for factor in matrix.factors}
        of_factors |= {text: {text} for text in self.formula.after}
        of_factors |= {text: self.inputs(node) for text, node in self.formula.reads.factors.items()}
        of_columns = []
        for texts in matrix.column_factors[1:]:
            of_columns.append({name for text in texts for name in of_factors[text]})
        return of_columns

    def _held_structure(self) -> Structure:
        """The fit's structure, with this hazard in its present shape and without a frailty."""
        causes = list(self.fitted.structure.causes)
        causes[self.cause] = causes[self.cause]._replace(shape=self.shape, has_frailty=False)
        return replace(self.fitted.structure, causes=tuple(causes))

    def _no_effects(self, rows: Rows) -> tuple[Array, Array]:
        return as_points(np.zeros((len(rows.time), self.structure.dimensions)))
