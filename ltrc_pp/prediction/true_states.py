"""The true states at the examinations, with b integrated out: the chance of each, and their likeliest sequence."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, closes_group, pad, take
from ltrc_pp.design.layout import Batch, in_order
from ltrc_pp.design.panel_rows import NOTHING_READ
from ltrc_pp.design.rows import Resolution
from ltrc_pp.errors import ConvergenceWarning, some, warn
from ltrc_pp.models.numeric import passages_at
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.prediction.arithmetic import slices_of
from ltrc_pp.prediction.averaging import Settings, prepared
from ltrc_pp.prediction.chunks import settings_for
from ltrc_pp.prediction.draws import Draws
from ltrc_pp.prediction.filtering import steps_of
from ltrc_pp.prediction.hidden_chains import MOST_BEGINNINGS, HiddenChains
from ltrc_pp.prediction.request import Needs, Request
from ltrc_pp.prediction.targets import Fineness, Outcomes, Target
from ltrc_pp.progress import counting, progress_bar

# Subjects × gaps × pairs of states × points that are held at once.
_MOST_CELLS = 4_000_000


class TrueStates(NamedTuple):
    """One row for each examination."""

    likeliest: Array  # the state on the subject's likeliest path
    path_chance: Array  # of that whole path
    chances: Array  # (·, states)


class _Gaps:
    """The gaps between some subjects' examinations, and any from the last to the landmark, each as a unit."""

    def __init__(self, request: Request, resolution: Resolution) -> None:
        cohort = request.cohort
        assert cohort.seen_states is not None
        self.structure = request.fitted.structure
        diagram = request.fitted.design.formulas.diagram
        self.states = len(diagram.names)
        self.sources = np.setdiff1d(np.arange(self.states), diagram.fatal)  # no examination follows a death
        rows = steps_of(request.fitted, cohort, resolution)
        self.first = rows.first_states
        steps = rows.steps
        is_end = (steps.code != NOTHING_READ) | closes_group(steps.unit)
        self.index, self.is_gap = pad(np.bincount(steps.unit[is_end], minlength=len(cohort)), np.arange(len(cohort)))
        self.is_read = self.is_gap.copy()
        self.is_read[self.is_gap] = steps.code[is_end] != NOTHING_READ
        if is_end.any():
            by_gap = steps._replace(unit=np.cumsum(is_end) - is_end)
            gaps = np.arange(is_end.sum())
            self.panel = replace(rows, first_states=np.zeros_like(gaps), steps=by_gap).panel(gaps)

    def chains(self, theta: Array, subjects: Array, frame: Array, points: Array) -> HiddenChains:
        """Those of some subjects at b = frame @ points."""
        is_gap = self.is_gap[subjects]
        matrices = np.empty((*is_gap.shape, self.states, self.states, points.shape[2]))
        matrices[~is_gap] = np.eye(self.states)[:, :, None]
        if is_gap.any():
            owner, _ = np.nonzero(is_gap)
            matrices[is_gap] = self._matrices(theta, self.index[subjects][is_gap], frame[owner], points[owner])
        return HiddenChains.given_readings(self.first[subjects], matrices, self.is_read[subjects])

    def _matrices(self, theta: Array, gaps: Array, frame: Array, points: Array) -> Array:
        """The chance of each state and the reading after some gaps, from each state before: (gaps, from, to, Q)."""
        panel = take(self.panel, gaps)
        matrices = np.zeros((self.states, self.states, len(gaps) * points.shape[2]))
        for source in self.sources:
            from_there = panel._replace(start=np.tile(np.eye(self.states)[source], (len(gaps), 1)))
            passages = passages_at(self.structure, theta, from_there, frame, points)
            matrices[source] = np.hstack([part.chances[-1] * np.exp(part.log_likelihood).ravel() for part in passages])
        return matrices.reshape(self.states, self.states, len(gaps), -1).transpose(2, 0, 1, 3)


def true_states(request: Request) -> TrueStates:
    """Those at all of a request's examinations, at its one x."""
    request = replace(request, needs=Needs(hazards_beyond=None))
    cohort = request.cohort
    assert cohort.seen_states is not None
    cells = int(np.bincount(cohort.seen_states.subject).max()) * len(request.fitted.design.formulas.diagram.names) ** 2
    with one_blas_thread(), progress_bar("Predicting", None, request.progressbar) as advance:
        settings, _ = settings_for(request, _chances, cells=cells, periods=[1], advance=advance)
        points = len(settings.rule) * len(settings.new_groups.log_weights) * cohort.class_count
        chunks = [np.arange(len(cohort))[part] for part in slices_of(len(cohort), most=_MOST_CELLS // (cells * points))]
        parts = [_of_chunk(request.select(chunk), settings) for chunk in counting(chunks, advance)]
    return TrueStates(*map(np.concatenate, zip(*parts)))


def _chances(request: Request, fineness: Fineness) -> Target:
    """The chance of each state at each examination, by which the settings are chosen."""
    gaps = _Gaps(request, fineness.rows)

    def prepare(x: Array) -> Outcomes:
        theta = request.fitted.theta_at(x)
        return lambda subjects, frame, points: gaps.chains(theta, subjects, frame, points).chances()

    def at_draws(draws: Draws) -> Array:
        raise NotImplementedError("The true states are given at one x, without intervals.")

    return Target(prepare, at_draws)


def _of_chunk(request: Request, settings: Settings) -> TrueStates:
    cohort = request.cohort
    assert cohort.seen_states is not None
    chains, weights = _mixture(request, settings)
    paths = chains.likeliest(weights)
    if not paths.is_proven.all():
        warn(
            f"Over {MOST_BEGINNINGS:,} paths of ids {some(cohort.ids[~paths.is_proven])} are about equally likely, and "
            "the one that is given may not be the likeliest. Go by the chances of the states.",
            ConvergenceWarning,
        )
    subject = cohort.seen_states.subject
    turn = np.arange(len(subject)) - np.searchsorted(subject, subject)
    chances = np.einsum("nsjq,nq->njs", chains.chances(), weights)[subject, turn]
    return TrueStates(
        likeliest=paths.states[subject, turn],
        path_chance=np.minimum(paths.chance, 1)[subject],
        chances=chances / chances.sum(axis=1, keepdims=True),
    )


def _mixture(request: Request, settings: Settings) -> tuple[HiddenChains, Array]:
    """The chains and their posterior weights, with a point for each value of b, class and new group's effect."""
    objective, _ = prepared(request, _chances, settings)
    applied = settings.applied_to(request)
    gaps = _Gaps(applied.augmented, settings.fineness.rows)
    classes = request.cohort.class_count

    def side_by_side(by_slice: tuple[Array, ...]) -> Array:
        """Some values of the units (·, …, Q), with the points of a subject's classes on one axis."""
        by_unit = in_order(objective.slices, by_slice)
        return np.concatenate([by_unit[level::classes] for level in range(classes)], axis=-1)

    def given_groups(x: Array) -> tuple[Array, tuple[Array, Array]]:
        theta = applied.fitted.theta_at(x)

        def of_slice(batch: Batch, values: Array, frame: Array, points: Array, weights: Array) -> tuple[Array, ...]:
            return values, gaps.chains(theta, batch.units, frame, points).steps, weights

        values, steps, weights = zip(*objective.posteriors(x, of_slice))
        log_likelihoods = objective.subject_totals(in_order(objective.slices, values))
        return log_likelihoods, (side_by_side(steps), side_by_side(weights))

    shares, by_node = settings.new_groups.at_nodes(request.mean_centre, len(request.cohort), given_groups)
    steps, weights = zip(*by_node)
    chains = HiddenChains(gaps.first[::classes], np.concatenate(steps, axis=-1))
    return chains, np.hstack(shares[:, :, None] * np.array(weights))
