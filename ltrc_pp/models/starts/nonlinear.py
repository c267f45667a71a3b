"""Rough coefficients and random effects, by least squares, for trajectories that hold curves or read one another."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice, product

import numpy as np
import scipy

from ltrc_pp.arrays import Array, group_totals, spaced, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Path, Rows
from ltrc_pp.design.measurements import Measurements
from ltrc_pp.design.paths import rows_at
from ltrc_pp.differences import forward_jacobian
from ltrc_pp.errors import FormulaError, some
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.formulas.nodes import Column, CurveCall, Global, MarkerTerm, Node, curves_in, paths_of, walk
from ltrc_pp.formulas.reads import Reads
from ltrc_pp.models.numeric import hazard_nodes_at, marker_nodes_at
from ltrc_pp.models.shape import Shape
from ltrc_pp.models.starts.global_starts import Size, default_start, size_beside, size_between_subjects, telling_spreads
from ltrc_pp.models.structure import FIRST_FRAILTY, Structure

# The most subjects on whose visits the curves are fitted.
_MOST_SUBJECTS = 1000
# The most visits at which a trajectory is made level.
_MOST_VISITS = 5000
# The most spells at risk at which a hazard's terms are evaluated.
_MOST_SPELLS = 20_000
# The most combinations of the curves' starting values that are tried.
_MOST_STARTS = 40
# From each start, least squares stops after so many evaluations,
_MOST_EVALUATIONS = 8
# or once its cost falls by less than this share.
_COST_TOLERANCE = 1e-3
# Each residual, in SDs of the response, at coefficients for which a curve is not finite.
_INFINITE_RESIDUAL = 1e3
# The SD of what a trajectory's random effects add to it, as a share of its spread.
_RANDOM_SHARE = 0.7
# The furthest that a random effect is placed from zero, in its SDs.
_FURTHEST_EFFECT = 2
# The step of a forward difference in a random effect, in its SDs.
_EFFECT_STEP = 1e-4
# The step of a forward difference in a curve's parameter, or its share of the parameter's spread if that is below 1.
_LEVEL_STEP = 1e-5
# A reader is linear in such a parameter if it moves as its derivative says, to within this share.
_NEARLY_LINEAR = 0.01

LevelsToTry = dict[int, Sequence[float] | Array]  # for each parameter of a curve, by the index of its trajectory
NodesAt = Callable[[tuple[Node, ...]], list[Array]]  # some nodes' values, at the current coefficients and effects


class RoughFit:
    """The coefficients and each subject's random effects, as far as the trajectories have been started.

    A trajectory has been started once it is in `spreads`, with the size of a change in it that would matter.
    """

    def __init__(self, structure: Structure, design: Design, cohort: Cohort, measured: Sequence[Measurements]) -> None:
        self.structure = structure
        self.design = design
        self.cohort = cohort
        self.measured = measured
        self.theta = np.zeros(structure.size)
        self.effects = np.zeros((len(cohort), structure.dimensions))
        self.spreads: dict[int, float] = {}
        self._unplaced: list[int] = []  # the started trajectories whose random effects are still zero
        self.global_starts = [
            default_start(parameter, structure.curves, design) for parameter in design.formulas.global_parameters
        ]
        for place, start in zip(structure.places.of_curves, self.global_starts):
            self.theta[place] = start.entries
        self._scaled_vectors: set[int] = set()

    def straightened(self, index: int, visits: Measurements) -> Measurements:
        """Visits with what a trajectory reads multiplied into its design and added to its offset.

        It is then linear in its own coefficients. The hidden trajectories behind it start from their guesses.
        """
        if self.structure.markers[index].shape.is_plain:
            return visits
        hidden, _ = self._guess_behind(index, visits)
        self._scale_vectors_behind(index, visits, reader_spread=1.0)
        return self._finish_behind(index, visits, hidden, reader_spread=1.0)

    def fitted_and_straightened(self, index: int, visits: Measurements) -> Measurements:
        """The same for a measured marker, whose responses the hidden trajectories are first fitted to."""
        if self.structure.markers[index].shape.is_plain:
            return visits
        hidden, levels_to_try = self._guess_behind(index, visits)
        spread = float(np.std(visits.response))
        vectors = self._scale_vectors_behind(index, visits, reader_spread=spread or 1.0)
        if hidden or vectors:
            self._fit_hidden(index, visits, hidden, vectors, levels_to_try)
        return self._finish_behind(index, visits, hidden, reader_spread=spread)

    def keep(self, index: int, coefs: Array, spread: float, visits: Measurements | None) -> None:
        """Note a trajectory's first fit. Any visits of its own place its random effects and those behind it."""
        self.theta[self.structure.places.coefs[index]] = coefs
        self.spreads[index] = spread
        trajectories = [index, *self._unplaced]
        self._unplaced = []
        if visits is not None:
            self._place_effects(index, visits, coefs, trajectories)

    def start_hazard(self, cause: int) -> None:
        """Give the parameters of a hazard's curves their starts."""
        shape = self.structure.causes[cause].shape
        if not curves_in(shape.nodes):
            return
        subject, rows = typical_rows(self.design, self.cohort, cause)
        marker_effects = self.effects[:, : self.structure.marker_effects]
        effects = with_frailties(self.structure, marker_effects)[subject]

        def nodes_at(nodes: tuple[Node, ...]) -> list[Array]:
            return hazard_nodes_at(self.structure, cause, nodes, theta=self.theta, rows=rows, effects=effects)

        def sum_of_nodes() -> Array:
            return np.sum(nodes_at(shape.nodes), axis=0)

        started_before = set(self.spreads)
        self._guess(shape, nodes_at)
        hidden = [index for index in self.spreads if index not in started_before]
        reads = self.design.causes[cause].formula.reads
        of_time_alone = [call for call in _curve_calls(shape) if _reads_time_alone(call, reads, self.design.formulas)]
        levels_in_time = [call for call in of_time_alone if call in shape.offsets]
        between_subjects = size_between_subjects(rows.time[:, 0])
        is_in_time_alone = len(of_time_alone) == len(_curve_calls(shape))
        self._fit_spreads(
            hidden, sum_of_nodes, size_beside(1.0) if is_in_time_alone else between_subjects, reader_spread=1.0
        )
        self._require_finite(nodes_at(shape.nodes), self.design.formulas.causes[cause].text, hidden)
        self._scale_vectors(levels_in_time, sum_of_nodes, size_beside(1.0))
        self._scale_vectors(_curve_calls(shape), sum_of_nodes, between_subjects)

    def _scale_vectors_behind(self, index: int, visits: Measurements, reader_spread: float) -> list[int]:
        """Give spreads to the vectors of the curves in a trajectory and behind it. Return those that had none."""
        shapes = [self.structure.markers[read].shape for read in self.design.formulas.behind(index)]
        calls = [call for shape in shapes for call in _curve_calls(shape)]
        return self._scale_vectors(calls, lambda: self._straight(index, visits).offset, size_beside(reader_spread))

    def _scale_vectors(self, calls: Sequence[CurveCall], reader: Callable[[], Array], size: Size) -> list[int]:
        """The same for some curves, by what each entry does to a reader."""
        vectors = {node.place for call in calls for node in call.parts if isinstance(node, Global)}
        unscaled = sorted(vectors - self._scaled_vectors)
        for vector in unscaled:
            place = self.structure.places.of_curves[vector]
            start = self.global_starts[vector]
            spreads = telling_spreads(partial(self._with_entries, reader, place), start, size)
            self.global_starts[vector] = start._replace(spreads=spreads)
            self.theta[place] = start.entries
        self._scaled_vectors.update(unscaled)
        return unscaled

    def _with_entries(self, reader: Callable[[], Array], place: slice, entries: Array) -> Array:
        self.theta[place] = entries
        return reader()

    def _guess_behind(self, index: int, visits: Measurements) -> tuple[list[int], LevelsToTry]:
        """Start the trajectories behind one that have no start yet. Return those, and the levels to try for them."""
        hidden = [read for read in self.design.formulas.behind(index)[1:] if read not in self.spreads]
        levels_to_try = self._guess(self.structure.markers[index].shape, self._nodes_of(index, visits))
        for read in hidden:
            self.spreads.setdefault(read, np.inf)
        return hidden, levels_to_try

    def _finish_behind(self, index: int, visits: Measurements, hidden: list[int], reader_spread: float) -> Measurements:
        """Give the newly started trajectories their spreads, and straighten the visits of the one that reads them."""
        if hidden:
            self._fit_spreads(
                hidden, lambda: self._straight(index, visits).offset, size_beside(reader_spread), reader_spread
            )
            self._unplaced += hidden
        straight = self._straight(index, visits)
        self._require_finite([straight.offset, straight.path.fixed], self.design.formulas.markers[index].text, hidden)
        return straight

    def _place_effects(self, index: int, visits: Measurements, coefs: Array, trajectories: Sequence[int]) -> None:
        """Move some trajectories' random effects from zero, by one step of ridge regression on a marker's visits."""
        spans = self.structure.spans
        places = [place for trajectory in trajectories for place in np.r_[spans[trajectory]]]
        if not places:
            return
        sds = np.array([sd for trajectory in trajectories for sd in self._effect_sds(trajectory)])
        error_sd = self.spreads[index] / 2

        def residuals(effects: Array) -> Array:
            """The marker's residuals, once every subject has been given these random effects."""
            self.effects[:, places] = effects
            straight = self._straight(index, visits)
            random_part = np.sum(visits.path.random * self.effects[visits.subject, spans[index]], axis=1)
            return visits.response - straight.offset - straight.path.fixed @ coefs - random_part

        zero = np.zeros(len(places))
        at_zero = residuals(zero)
        slopes = forward_jacobian(residuals, zero, step=_EFFECT_STEP, directions=np.diag(sds), value=at_zero)
        self.effects[:, places] = zero
        columns = np.nan_to_num(-slopes / error_sd)
        standardized = _ridge_by_subject(visits.subject, columns, response=(at_zero - at_zero.mean()) / error_sd)
        self.effects[: len(standardized), places] = np.clip(standardized, -_FURTHEST_EFFECT, _FURTHEST_EFFECT) * sds

    def _effect_sds(self, index: int) -> list[float]:
        """SDs of a trajectory's random effects, with which each adds as much to its variance."""
        random = self.measured[index].path.random
        sds = []
        for column in random.T:
            size = np.sqrt(random.shape[1] * np.mean(column**2))
            sds.append(_RANDOM_SHARE * self.spreads[index] / (size or 1.0))
        return sds

    def _nodes_of(self, index: int, visits: Measurements, subjects: Array | None = None) -> NodesAt:
        """A function that evaluates a trajectory's nodes at some visits, which may be those of some `subjects` only."""
        path = take(visits.path, np.s_[:, None])
        subject = visits.subject if subjects is None else subjects[visits.subject]

        def nodes_at(nodes: tuple[Node, ...]) -> list[Array]:
            effects = self.effects[subject]
            return marker_nodes_at(self.structure, index, nodes, theta=self.theta, path=path, effects=effects)

        return nodes_at

    def _straight(self, index: int, visits: Measurements, subjects: Array | None = None) -> Measurements:
        """The straightened visits, at the current coefficients and effects."""
        shape = self.structure.markers[index].shape
        if shape.is_plain:
            return visits
        nodes = tuple(dict.fromkeys(shape.nodes))
        nodes_at = self._nodes_of(index, visits, subjects)
        values = dict(zip(nodes, nodes_at(nodes)))
        fixed = visits.path.fixed.copy()
        for column, factors in enumerate(shape.products):
            fixed[:, column] *= np.prod([values[node] for node in factors], axis=0)
        offset = visits.offset + sum(values[node] for node in shape.offsets)
        return replace(visits, path=Path(fixed, visits.path.random), offset=offset)

    def _guess(self, shape: Shape, nodes_at: NodesAt) -> LevelsToTry:
        """Start the parameters of the curves in a formula and behind it, and give all the levels to try for them."""
        levels_to_try: LevelsToTry = {}
        for term in shape.paths:
            if isinstance(term, MarkerTerm) and term.marker not in self.spreads:
                read = term.marker
                read_shape = self.structure.markers[read].shape
                levels_to_try |= self._guess(read_shape, self._nodes_of(read, self.measured[read]))
        for call in reversed(_curve_calls(shape)):
            levels_to_try |= self._guess_curve(call, nodes_at)
        return levels_to_try

    def _guess_curve(self, call: CurveCall, nodes_at: NodesAt) -> LevelsToTry:
        """Start those of one curve's parameters that have no start yet, each at the first of its levels to try."""
        curve = self.structure.curves[call.name]
        arguments = dict(zip(curve.signature.arguments, call.parts))
        given = {name: node for name, node in arguments.items() if name not in call.parameters}
        given_values = dict(zip(given, nodes_at(tuple(given.values()))))
        levels_to_try: LevelsToTry = {}
        for name, (levels, spread) in curve.guess(given_values).items():
            if name not in call.parameters:
                continue
            term = arguments[name]
            if isinstance(term, MarkerTerm) and term.marker not in self.spreads:
                self._set_level(term.marker, levels[0])
                self.spreads[term.marker] = spread
                levels_to_try[term.marker] = levels
        return levels_to_try

    def _set_level(self, index: int, level: float) -> None:
        """Make a trajectory as near to one value as those of its columns allow that read no other."""
        visits = self.measured[index]
        is_plain = [not nodes for nodes in self.structure.markers[index].shape.products]
        columns = np.where(is_plain, visits.path.fixed[spaced(len(visits.time), _MOST_VISITS)], 0.0)
        self.theta[self.structure.places.coefs[index]] = np.linalg.lstsq(columns, np.full(len(columns), level))[0]

    def _fit_hidden(
        self, index: int, visits: Measurements, hidden: list[int], vectors: list[int], levels_to_try: LevelsToTry
    ) -> None:
        """Fit hidden trajectories' coefficients and curves' vectors to a marker's visits, from the best of some starts.

        The marker's own coefficients, in which it is linear, are projected out.
        """
        subjects = spaced(len(self.cohort), _MOST_SUBJECTS)
        visits = visits.of(subjects)
        marker = self.structure.markers[index]
        places = self.structure.places
        fitted_places = [*(places.coefs[read] for read in hidden), *(places.of_curves[vector] for vector in vectors)]
        entries = np.r_[tuple(fitted_places)].astype(int)
        if not len(entries) or len(visits.time) <= len(entries):
            return
        spread = float(np.std(visits.response))
        if not spread > 0:
            return
        # A light pull towards the start keeps what these visits do not determine where it is.
        pulls = [self._column_sizes(read) / self.spreads[read] for read in hidden]
        pull = np.concatenate([*pulls, *(1 / self.global_starts[vector].spreads for vector in vectors)])
        # Most of each subject's mean is taken out, as a random intercept would take it.
        share_of_mean = 1 - (1 + 2 * visits.counts) ** -0.5
        share_of_total = (share_of_mean / np.maximum(visits.counts, 1))[visits.subject, None]

        def residuals(coefs: Array, start: Array) -> Array:
            self.theta[entries] = coefs
            straight = self._straight(index, visits, subjects)
            table = np.column_stack([marker.regressors(straight.path).fixed, visits.response - straight.offset])
            if not np.isfinite(table).all():
                return np.full(len(table) + len(coefs), _INFINITE_RESIDUAL)
            table = table - share_of_total * group_totals(visits.subject, table)[visits.subject]
            columns = table[:, :-1]
            response = table[:, -1]
            unexplained = response - columns @ np.linalg.lstsq(columns, response)[0]
            return np.append(unexplained / spread, pull * (coefs - start))

        fits = []
        for levels in islice(product(*levels_to_try.values()), _MOST_STARTS):
            for read, level in zip(levels_to_try, levels):
                self._set_level(read, level)
            start = self.theta[entries].copy()
            fit = scipy.optimize.least_squares(
                residuals, start, args=(start,), x_scale="jac", ftol=_COST_TOLERANCE, max_nfev=_MOST_EVALUATIONS
            )
            fits.append(fit)
            self.theta[entries] = start
        self.theta[entries] = min(fits, key=lambda fit: fit.cost).x
        for vector in vectors:
            fitted_entries = self.theta[places.of_curves[vector]].copy()
            self.global_starts[vector] = self.global_starts[vector]._replace(entries=fitted_entries)

    def _column_sizes(self, index: int) -> Array:
        """The root mean square of each of a trajectory's fixed columns."""
        return np.sqrt(np.mean(self.measured[index].path.fixed ** 2, axis=0))

    def _fit_spreads(
        self, hidden: Sequence[int], reader: Callable[[], Array], size: Size, reader_spread: float
    ) -> None:
        """Make each hidden trajectory's spread the change in it that moves its reader by a `size` of 1.

        That of a curve's parameter grows beyond its guess only if the reader is linear in it so far.
        """
        unmoved = reader()
        for index in hidden:
            spread = self.spreads[index]
            if self.design.formulas.markers[index].parameter and self.structure.markers[index].fixed:
                spread = self._spread_of_parameter(index, lambda: reader() - unmoved, size)
            else:
                spread = min(spread, reader_spread)
            self.spreads[index] = spread if 0 < spread < np.inf else 1.0

    def _spread_of_parameter(self, index: int, change: Callable[[], Array], size: Size) -> float:
        place = self.structure.places.coefs[index]
        coefs = self.theta[place].copy()

        def effect_of(amount: float) -> float:
            self._set_level(index, amount)
            self.theta[place] += coefs
            with np.errstate(all="ignore"):
                effect = size(change())
            self.theta[place] = coefs
            return effect

        guess = self.spreads[index]
        step = _LEVEL_STEP * min(guess, 1.0)
        slope = effect_of(step) / step
        if not slope > 0:
            return guess
        if 1 / slope > guess and not np.allclose([effect_of(1 / slope), effect_of(-1 / slope)], 1, rtol=_NEARLY_LINEAR):
            return guess
        return 1 / slope

    def _require_finite(self, values: Sequence[Array], text: str, hidden: Sequence[int]) -> None:
        """Refuse the formula with this text, unless its values are finite where its hidden trajectories start."""
        if all(np.isfinite(array).all() for array in values):
            return
        starts = []
        for index in hidden:
            formula = self.design.formulas.markers[index]
            if formula.parameter:
                coefs = self.theta[self.structure.places.coefs[index]]
                starts.append(f"{formula.name} = {coefs[:1].sum():g}")
        where = f"where its parameters start ({some(starts)})" if starts else "for some of the subjects"
        raise FormulaError(
            f"In '{text}', a curve or a function of a marker term is not finite {where}. Give the curve's arguments "
            "defaults at which it is, and keep what must be positive so with exp(), as in `pt.exp(log_rate)`."
        )


def _ridge_by_subject(subject: Array, columns: Array, response: Array) -> Array:
    """(X'X + I)⁻¹X'y over each subject's rows: (subjects, columns)."""
    count = columns.shape[1]
    products = (columns[:, :, None] * columns[:, None]).reshape(len(columns), -1)
    gram = group_totals(subject, products).reshape(-1, count, count)
    cross = group_totals(subject, columns * response[:, None])
    return np.linalg.solve(gram + np.eye(count), cross[:, :, None])[:, :, 0]


def _curve_calls(shape: Shape) -> list[CurveCall]:
    """The curves in a formula, the outer ones first."""
    return [part for node in shape.nodes for part in walk(node) if isinstance(part, CurveCall)]


def _reads_time_alone(call: CurveCall, reads: Reads, formulas: Formulas) -> bool:
    """Whether a curve is the same for all subjects."""
    nodes = list(walk(call))
    columns = formulas.columns([reads.columns[node.place] for node in nodes if isinstance(node, Column)])
    return set(columns) <= {formulas.time} and not paths_of([call], formulas.needs)


def typical_rows(design: Design, cohort: Cohort, cause: int) -> tuple[Array, Rows]:
    """Some subjects, and a hazard's rows (·, 1) at the start, the middle and the end of their times at risk."""
    spells = cohort.processes[cause].at_risk.within(-np.inf, np.inf)
    spells = spells.select(spaced(len(spells), _MOST_SPELLS))
    just_after_start = np.nextafter(spells.start, np.inf)
    middle = (spells.start + spells.stop) / 2
    times = np.concatenate([just_after_start, middle, spells.stop])
    subject = np.tile(spells.subject, 3)
    return subject, rows_at(design, design.causes[cause], cohort, subject[:, None], times[:, None])


def with_frailties(structure: Structure, effects: Array) -> Array:
    """All of b, from that of the markers alone: with typical frailties, and with zeros for any values that it lacks."""
    normal = np.random.default_rng(0).standard_normal((len(effects), len(structure.frailties)))
    random_effects, values = np.hsplit(effects, [structure.marker_effects])
    known = np.hstack([random_effects, FIRST_FRAILTY * normal, values])
    return np.pad(known, ((0, 0), (0, structure.dimensions - known.shape[1])))
