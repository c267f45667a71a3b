"""A hazard whose marker terms are held at values that the user chooses."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.design import CauseDesign, Design
from ltrc_pp.design.inputs import Rows
from ltrc_pp.design.paths import rows_at
from ltrc_pp.formulas.nodes import Column, MarkerTerm, Node
from ltrc_pp.formulas.reads import Reads
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.models.numeric import as_points, features_at, predictor_at, relative_risk_at
from ltrc_pp.models.structure import Structure
from ltrc_pp.prediction.profiles import Profiles

_STEP = 1e-5


def held_design(design: Design, stratified: Sequence[int]) -> Design:
    """The design with no path but those of its curves' parameters, and with strata for some causes alone."""

    def hold(index: int, cause: CauseDesign) -> CauseDesign:
        reads = cause.formula.reads
        parameters = {str(own): own for node in reads.nodes for own in _leaves(node, reads) if _is_free(own, reads)}
        formula = replace(cause.formula, reads=Reads(offsets=parameters, columns=reads.columns), after={})
        if index in stratified:
            return replace(cause, formula=formula)
        return replace(cause, formula=replace(formula, strata=()), strata=("",), baselines=cause.baselines[:1])

    return replace(design, causes=tuple(hold(*pair) for pair in enumerate(design.causes)))


def _leaves(node: Node, reads: Reads) -> Iterator[Node]:
    """What a node is computed from, short of what its marker terms are."""
    if node in reads.terms.values() or not node.parts:
        yield node
    else:
        for part in node.parts:
            yield from _leaves(part, reads)


def _is_free(node: Node, reads: Reads) -> bool:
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
        self.fitted, self.design, self.cause = fitted, design, cause
        self.formula, own = fitted.design.formulas.causes[cause], fitted.structure.causes[cause]
        held, paths = tuple(self.formula.reads.terms.values()), design.paths(design.causes[cause])
        self.own = own._replace(shape=own.shape._replace(held=held, paths=paths), has_frailty=False)
        self.structure = self._with_own()

    def inputs(self, node: Node) -> set[str]:
        """The marker terms and the columns that a node needs values of."""
        formulas, reads, names = self.design.formulas, self.formula.reads, set[str]()
        for leaf in _leaves(node, reads):
            names |= {text for text, own in reads.terms.items() if own == leaf}
            if isinstance(leaf, Column):
                names |= set(formulas.columns([reads.columns[leaf.place]]))
            elif isinstance(leaf, MarkerTerm) and _is_free(leaf, reads):
                names |= set(formulas.columns(formulas.path_factors(leaf)))
        return names

    def keep_moving(self, changed: Collection[str]) -> tuple[Array, set[str]]:
        """Drop the nodes of terms that read nothing that changes. Mark the other columns, and name all they need."""
        formulas, matrix, shape = self.design.formulas, self.design.causes[self.cause].covariates, self.own.shape
        of_factors = {each.text: set(formulas.columns([each])) for each in matrix.factors}
        of_factors |= {text: {text} for text in self.formula.after}
        of_factors |= {text: self.inputs(node) for text, node in self.formula.reads.factors.items()}
        columns = [set().union(*(of_factors[text] for text in texts)) for texts in matrix.column_factors[1:]]
        moving = np.array([not names.isdisjoint(changed) for names in columns], dtype=bool)
        products = tuple(own if moves else () for own, moves in zip(shape.products, moving))
        offsets = tuple(node for node in shape.offsets if not self.inputs(node).isdisjoint(changed))
        self.own = self.own._replace(shape=shape._replace(products=products, offsets=offsets))
        self.structure = self._with_own()
        every = [*columns, *map(self.inputs, offsets), *(set(formulas.columns([own])) for own in self.formula.offsets)]
        return moving, set().union(*(names for names in every if not names.isdisjoint(changed)))

    def rows(self, at: Profiles, subject: Array, time: Array, kept: Array | float = 1.0) -> HeldRows:
        """One row (·, 1) for each time, with zeros in the columns that are not `kept`."""
        fitted = self.fitted
        cause = self.design.causes[self.cause]
        rows = rows_at(self.design, cause, at.cohort, subject[:, None], time[:, None])
        covariates = rows.covariates * kept
        for column, texts in enumerate(cause.covariates.column_factors[1:]):
            for text in set(texts) & set(self.formula.after):
                covariates[:, 0, column] *= at.term(text, fitted, fitted.theta)[subject]

        def terms(theta: Array) -> tuple[Array, ...]:
            return tuple(at.term(text, fitted, theta)[subject, None, None] for text in self.formula.reads.terms)

        measured = [at.measured[text] for text in self.formula.reads.terms if text in at.measured]
        linked = sorted({term.node.marker for term in measured if term.reads_parameters(fitted)})
        at_estimates = terms(fitted.theta)
        return HeldRows(rows._replace(covariates=covariates), terms if linked else lambda _: at_estimates, linked)

    def relative_risk(self, theta: Array, held: HeldRows) -> Array:
        """η, without the baseline."""
        rows = held.at(theta)
        return relative_risk_at(self.structure, self.cause, theta, rows, *self._no_effects(rows))[:, 0, 0]

    def predictor(self, theta: Array, held: HeldRows) -> Array:
        """η, with the logarithm of a smooth baseline."""
        rows = held.at(theta)
        return predictor_at(self.structure, self.cause, theta, rows, *self._no_effects(rows))[:, 0, 0]

    def gradients(self, held: HeldRows) -> tuple[Array, Array]:
        """The entries of θ that the predictor depends on, and its derivatives in them at the estimates: (rows, ·)."""
        fitted, cause, theta, places = self.fitted, self.cause, self.fitted.theta, self.structure.places
        rows = held.at(theta)
        features = features_at(self.structure, cause, theta, rows, *self._no_effects(rows))[:, 0, :, 0]
        baseline = fitted.design.causes[cause].baseline_gradient(rows.baseline[:, 0], fitted.parameters.hazards[cause])
        markers = [own.marker for own in self.own.shape.paths if isinstance(own, MarkerTerm)]
        behind = dict.fromkeys(each for own in markers for each in self.design.formulas.behind(own))
        entries, slopes = [entry for index in behind for entry in np.r_[places.coefs[index]]], []
        entries += [entry for index in held.linked for entry in np.r_[places.extras[index]]]
        for entry in entries:
            step = _STEP * np.abs(fitted.scaling.matrix[entry]).max() * (np.arange(len(theta)) == entry)
            slopes.append((self.predictor(theta + step, held) - self.predictor(theta - step, held)) / (2 * step[entry]))
        every = np.array([*np.r_[places.hazards[cause]], places.levels.start + cause, *entries])
        return every, np.column_stack([features, baseline, np.ones(len(features)), *slopes])

    def _with_own(self) -> Structure:
        causes = self.fitted.structure.causes
        return replace(self.fitted.structure, causes=(*causes[: self.cause], self.own, *causes[self.cause + 1 :]))

    def _no_effects(self, rows: Rows) -> tuple[Array, Array]:
        return as_points(np.zeros((len(rows.time), self.structure.effects)))
