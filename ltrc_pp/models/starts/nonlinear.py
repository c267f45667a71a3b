"""Rough coefficients and random effects, by least squares, for trajectories that hold curves or read one another."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, product

import numpy as np
from scipy import optimize

from ltrc_pp.arrays import Array, group_totals, spaced, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Path, Rows
from ltrc_pp.design.measurements import Measurements
from ltrc_pp.design.paths import rows_at
from ltrc_pp.errors import FormulaError, some
from ltrc_pp.formulas.nodes import CurveCall, MarkerTerm, Node, walk
from ltrc_pp.models.numeric import hazard_nodes_at, marker_nodes_at
from ltrc_pp.models.shape import Shape
from ltrc_pp.models.structure import FIRST_FRAILTY, Structure

_SOME = 1000  # subjects, on whose visits the curves are fitted
_MOST_STARTS = 40
Options = dict[int, Sequence[float] | Array]  # the levels to try for each parameter of a curve
NodesAt = Callable[[tuple[Node, ...]], list[Array]]  # at the current coefficients and effects


class Rough:
    """What is known so far. A trajectory that has been given a start has a spread: a change in it that would matter."""

    def __init__(self, structure: Structure, design: Design, cohort: Cohort, measured: Sequence[Measurements]) -> None:
        self.structure, self.design, self.cohort, self.measured = structure, design, cohort, measured
        self.theta, self.effects = np.zeros(structure.size), np.zeros((len(cohort), structure.effects))
        self.spreads: dict[int, float] = {}
        self._unplaced: list[int] = []  # the trajectories whose random effects are still zero

    def straightened(self, index: int, visits: Measurements, fitting: bool = True) -> Measurements:
        """Visits with what a trajectory reads multiplied into its design and added to its offset.

        The hidden trajectories behind it get their starts first, if `fitting` from these visits' responses.
        """
        if (shape := self.structure.markers[index].shape).is_plain:
            return visits
        new = [each for each in self.design.formulas.behind(index)[1:] if each not in self.spreads]
        options = self._guess(shape, self._nodes_of(index, visits))
        if new:
            spread = float(np.std(visits.response)) if fitting else 1.0
            self.spreads |= {each: np.inf for each in new if each not in self.spreads}
            if fitting:
                self._fit(index, visits.of(chosen := spaced(len(self.cohort), _SOME)), chosen, new, options)
            self._measure(new, lambda: self._straight(index, visits).offset, spread)
            self._unplaced += new
        straight = self._straight(index, visits)
        self._require_finite([straight.offset, straight.path.fixed], self.design.formulas.markers[index].text, new)
        return straight

    def keep(self, index: int, coefs: Array, spread: float, visits: Measurements | None) -> None:
        """Note a trajectory's coefficients, and place the new random effects by one ridge step on its visits."""
        self.theta[self.structure.places.coefs[index]], self.spreads[index] = coefs, spread
        places = [(place, own) for own in [index, *self._unplaced] for place in np.r_[self.structure.spans[own]]]
        self._unplaced = []
        if visits is None or not places:
            return

        def residuals() -> Array:
            straight = self._straight(index, visits)
            own = self.effects[visits.subject, self.structure.spans[index]]
            return (
                visits.response
                - straight.offset
                - straight.path.fixed @ coefs
                - np.sum(visits.path.random * own, axis=1)
            )

        before, sds, columns = residuals(), np.array([self._effect_sd(*each) for each in places]), []
        for (place, _), sd in zip(places, sds):
            self.effects[:, place] += 1e-4 * sd
            columns.append((before - residuals()) / 1e-4 / (spread / 2))
            self.effects[:, place] -= 1e-4 * sd
        design, before = np.nan_to_num(np.transpose(columns)), (before - before.mean()) / (spread / 2)
        gram = group_totals(visits.subject, (design[:, :, None] * design[:, None]).reshape(len(design), -1))
        pull = group_totals(visits.subject, design * before[:, None])
        steps = np.linalg.solve(gram.reshape(-1, len(sds), len(sds)) + np.eye(len(sds)), pull[:, :, None])[:, :, 0]
        self.effects[: len(steps), [place for place, _ in places]] = np.clip(steps, -2, 2) * sds

    def start_hazard(self, cause: int) -> None:
        """Give the parameters of a hazard's curves their starts."""
        shape, known = self.structure.causes[cause].shape, set(self.spreads)
        nodes = (*chain(*shape.products), *shape.offsets)
        if not any(isinstance(each, CurveCall) for node in nodes for each in walk(node)):
            return
        subject, rows = typical_rows(self.design, self.cohort, cause)
        effects = with_frailties(self.structure, self.effects[:, : self.structure.marker_effects])[subject]

        def nodes_at(nodes: tuple[Node, ...]) -> list[Array]:
            return hazard_nodes_at(self.structure, cause, nodes, self.theta, rows, effects)

        self._guess(shape, nodes_at)
        new = [each for each in self.spreads if each not in known]
        self._measure(new, lambda: np.sum(nodes_at(nodes), axis=0), 1.0)
        self._require_finite(nodes_at(nodes), self.design.formulas.causes[cause].text, new)

    def _nodes_of(self, index: int, visits: Measurements, chosen: Array | None = None) -> NodesAt:
        path, subject = take(visits.path, np.s_[:, None]), visits.subject if chosen is None else chosen[visits.subject]
        return lambda nodes: marker_nodes_at(self.structure, index, nodes, self.theta, path, self.effects[subject])

    def _straight(self, index: int, visits: Measurements, chosen: Array | None = None) -> Measurements:
        if (shape := self.structure.markers[index].shape).is_plain:
            return visits
        nodes = tuple(dict.fromkeys([*chain(*shape.products), *shape.offsets]))
        values, fixed = dict(zip(nodes, self._nodes_of(index, visits, chosen)(nodes))), visits.path.fixed.copy()
        for column, own in enumerate(shape.products):
            fixed[:, column] *= np.prod([values[node] for node in own], axis=0)
        offset = visits.offset + sum(values[node] for node in shape.offsets)
        return replace(visits, path=Path(fixed, visits.path.random), offset=offset)

    def _guess(self, shape: Shape, nodes_at: NodesAt) -> Options:
        """Start the parameters of the curves in a formula and behind it, and give the other values to try."""
        options: Options = {}
        for index in (term.marker for term in shape.paths if isinstance(term, MarkerTerm)):
            if index not in self.spreads:
                options |= self._guess(self.structure.markers[index].shape, self._nodes_of(index, self.measured[index]))
        for call in reversed(list(_curves_in(shape))):
            curve = self.structure.curves[call.name]
            parts = dict(zip(curve.signature.arguments, call.parts))
            given = {name: node for name, node in parts.items() if name not in call.parameters}
            for name, (values, spread) in curve.guess(dict(zip(given, nodes_at(tuple(given.values()))))).items():
                if (
                    name in call.parameters
                    and isinstance(term := parts[name], MarkerTerm)
                    and term.marker not in self.spreads
                ):
                    self._set_level(term.marker, values[0])
                    options[term.marker], self.spreads[term.marker] = values, spread
        return options

    def _set_level(self, index: int, level: float) -> None:
        """Make a trajectory as near to one value as its own columns allow."""
        design = self.measured[index].path.fixed[spaced(len(self.measured[index].time), 5 * _SOME)]
        design = design * [not own for own in self.structure.markers[index].shape.products]
        self.theta[self.structure.places.coefs[index]] = np.linalg.lstsq(design, np.full(len(design), level))[0]

    def _fit(self, index: int, visits: Measurements, chosen: Array, new: list[int], options: Options) -> None:
        """Fit the new trajectories' coefficients from each start, with the marker's own ones projected out."""
        marker, places = self.structure.markers[index], self.structure.places.coefs
        entries = np.concatenate([np.r_[places[each]] for each in new]).astype(int)
        sizes = np.concatenate([np.sqrt(np.mean(self.measured[each].path.fixed ** 2, axis=0)) for each in new])
        if not len(entries) or len(visits.time) <= len(entries) or not (spread := float(np.std(visits.response))) > 0:
            return
        # A light pull towards the start keeps what these visits do not determine where it is.
        pull = sizes / np.repeat(
            [self.spreads[each] for each in new], [self.structure.markers[each].fixed for each in new]
        )
        # Most of each subject's mean is taken out, as a random intercept would take it.
        shares = ((1 - (1 + 2 * visits.counts) ** -0.5) / np.maximum(visits.counts, 1))[visits.subject, None]

        def residuals(values: Array, start: Array) -> Array:
            self.theta[entries] = values
            straight = self._straight(index, visits, chosen)
            both = np.column_stack([marker.regressors(straight.path).fixed, visits.response - straight.offset])
            if not np.isfinite(both).all():
                return np.full(len(both) + len(values), 1e3)
            both = both - shares * group_totals(visits.subject, both)[visits.subject]
            left = both[:, -1] - both[:, :-1] @ np.linalg.lstsq(both[:, :-1], both[:, -1])[0]
            return np.append(left / spread, pull * (values - start))

        found = []
        for levels in islice(product(*options.values()), _MOST_STARTS):
            for each, level in zip(options, levels):
                self._set_level(each, level)
            start = self.theta[entries].copy()
            found.append(optimize.least_squares(residuals, start, args=(start,), x_scale="jac", ftol=1e-3, max_nfev=8))
            self.theta[entries] = start
        self.theta[entries] = min(found, key=lambda each: each.cost).x

    def _measure(self, new: Sequence[int], reader: Callable[[], Array], spread: float) -> None:
        """Narrow each new trajectory's spread to the change in it that moves its reader by that one's own spread."""
        before = reader()
        for index in new:
            place, limit = self.structure.places.coefs[index], self.spreads[index]
            kept, step, sensitivity = self.theta[place].copy(), 1e-5 * min(limit, 1.0), 1.0
            if self.design.formulas.markers[index].parameter and len(kept):
                self._set_level(index, step)
                self.theta[place] += kept
                sensitivity = float(np.sqrt(np.mean((reader() - before) ** 2)) / step)
                self.theta[place] = kept
            own = min(limit, spread / sensitivity) if sensitivity > 0 else limit
            self.spreads[index] = own if 0 < own < np.inf else 1.0

    def _effect_sd(self, place: int, index: int) -> float:
        design = self.measured[index].path.random
        column = design[:, place - self.structure.spans[index].start]
        return 0.7 * self.spreads[index] / (np.sqrt(design.shape[1] * np.mean(column**2)) or 1.0)

    def _require_finite(self, values: Sequence[Array], text: str, new: Sequence[int]) -> None:
        if all(np.isfinite(each).all() for each in values):
            return
        formulas, places = self.design.formulas.markers, self.structure.places.coefs
        starts = [
            f"{formulas[each].name} = {self.theta[places[each]][:1].sum():g}"
            for each in new
            if formulas[each].parameter
        ]
        where = f"where its parameters start ({some(starts)})" if starts else "for some of the subjects"
        raise FormulaError(
            f"In '{text}', a curve or a function of a marker term is not finite {where}. Give the curve's arguments "
            "defaults at which it is, and keep what must be positive so with exp(), as in `pt.exp(log_rate)`."
        )


def _curves_in(shape: Shape) -> Iterator[CurveCall]:
    """The curves in a formula, the outer ones first."""
    nodes = (each for node in (*chain(*shape.products), *shape.offsets) for each in walk(node))
    return (each for each in nodes if isinstance(each, CurveCall))


def typical_rows(design: Design, cohort: Cohort, cause: int) -> tuple[Array, Rows]:
    """Some subjects, and a hazard's rows (·, 1) at the start, the middle and the end of their times at risk."""
    spells = cohort.processes[cause].at_risk.within(-np.inf, np.inf)
    spells = spells.select(spaced(len(spells), 20 * _SOME))
    times = np.concatenate([np.nextafter(spells.start, np.inf), (spells.start + spells.stop) / 2, spells.stop])
    subject = np.tile(spells.subject, 3)
    return subject, rows_at(design, design.causes[cause], cohort, subject[:, None], times[:, None])


def with_frailties(structure: Structure, effects: Array) -> Array:
    """The markers' random effects, followed by typical frailties."""
    normal = np.random.default_rng(0).standard_normal((len(effects), len(structure.frailties)))
    return np.hstack([effects, FIRST_FRAILTY * normal])
