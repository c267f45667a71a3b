"""The measurements of some markers as one series for each subject, in order of time, for those that are correlated."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, map_leaves, pad, take
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.design import Design, columns_at
from ltrc_pp.design.inputs import Path, Series, Visits
from ltrc_pp.design.matrices import numbers_of
from ltrc_pp.design.measurements import Measurements
from ltrc_pp.design.path_knots import Knots
from ltrc_pp.design.wide import compact_path
from ltrc_pp.errors import DataError, some


class Places(NamedTuple):
    """Where each row of some series comes from. Each is (n, J), and padding repeats a real row."""

    marker: Array  # its place among the series' markers, or −1 on padding
    measurement: Array  # its place among that marker's measurements
    visit: Array  # its place among the cohort's visits


def places_in_series(cohort: Cohort, markers: Sequence[int]) -> Places:
    """The rows of some markers' measurements, by subject, time and part."""
    is_measured = np.array([~np.isnan(cohort.responses[marker]) for marker in markers], bool)
    is_measured = is_measured.reshape(len(markers), len(cohort.visit_time))
    visit_order = np.lexsort((cohort.visit_slots, cohort.visit_time, cohort.visit_subject))
    in_order, marker = np.nonzero(is_measured[:, visit_order].T)
    visit = visit_order[in_order]
    measurement = (np.cumsum(is_measured, axis=1) - 1)[marker, visit]

    counts = np.bincount(cohort.visit_subject[visit], minlength=len(cohort))
    rows, is_real = pad(counts, np.arange(len(cohort)))
    marker, measurement, visit = (np.append(values, 0)[rows] for values in (marker, measurement, visit))
    return Places(np.where(is_real, marker, -1), measurement, visit)


def times_in_series(cohort: Cohort, places: Places) -> Array:
    """The time of each row (n, J), with the subject's exit on padding."""
    return np.where(places.marker >= 0, _of_rows(cohort.visit_time, places), cohort.exit[:, None])


def have_shared_visit(cohort: Cohort, pair: tuple[int, int]) -> bool:
    """Whether two markers are ever measured at one visit."""
    places = places_in_series(cohort, pair)
    occasions = _occasions(cohort, pair, places)
    return bool(np.isin(occasions[places.marker == 0], occasions[places.marker == 1]).any())


def series_of(design: Design, cohort: Cohort, measured: Mapping[int, Measurements], processes: Sequence[int]) -> Series:
    """The series of a cohort's `measured` markers, with the clocks of some processes."""
    places = places_in_series(cohort, list(measured))
    is_real = places.marker >= 0
    time = times_in_series(cohort, places)
    slot = _of_rows(cohort.visit_slots, places)
    clocks = []
    knots = []
    for process in processes:
        clocks.append(_without_falls(design, cohort, process, clock_at(design, cohort, process, time), is_real))
        knot_times = Knots(design, cohort).times if design.sampled_kinds(process) else time[:, :0]
        knots.append(clock_at(design, cohort, process, knot_times))
    return Series(
        visits=tuple(_on_rows(visits, places, place) for place, visits in enumerate(measured.values())),
        present=is_real.astype(float),
        occasion=_occasions(cohort, list(measured), places).astype(float),
        slots=np.eye(design.sampling.parts)[slot],
        clocks=tuple(clocks),
        knots=tuple(knots),
    )


def clock_at(design: Design, cohort: Cohort, process: int, time: Array) -> Array:
    """A process's argument at each subject's times (n, ·). The running time itself counts from the origin."""
    formulas = design.formulas
    clock = formulas.processes[process][1].clock
    if clock.column == formulas.time:
        return time - (formulas.origin or 0.0)
    if not time.size:
        return time
    subject = np.repeat(np.arange(len(time)), time.shape[1])
    columns = columns_at(formulas, cohort.for_markers, [clock], subject, time.ravel())
    return numbers_of(clock, columns, formulas.context, time.size).reshape(time.shape)


def _without_falls(design: Design, cohort: Cohort, process: int, clock: Array, is_real: Array) -> Array:
    """A clock that stands still on the padding. One that runs backwards is refused."""
    last_real = np.maximum(is_real.sum(axis=1, keepdims=True) - 1, 0)
    clock = np.where(is_real, clock, np.take_along_axis(clock, last_real, axis=1))
    is_faulty = (np.diff(clock, axis=1) < 0).any(axis=1) | ~np.isfinite(clock).all(axis=1)
    if is_faulty.any():
        text = design.formulas.processes[process][1].text
        raise DataError(
            f"The argument of '{text}' must be finite and must not fall from one visit to the next, but it does for "
            f"ids {some(cohort.ids[is_faulty])}."
        )
    return clock


def _of_rows(by_visit: Array, places: Places) -> Array:
    """Something of each visit on the series' rows. There may be no visit at all."""
    return np.append(by_visit, np.zeros(1, by_visit.dtype))[places.visit]


def _occasions(cohort: Cohort, markers: Sequence[int], places: Places) -> Array:
    """A number that rows share if they were measured together: (n, J).

    Those are the measurements of one part at one time. Where a marker has several such, they are those of one row of
    the table.
    """
    keys = np.column_stack([cohort.visit_subject, cohort.visit_time, cohort.visit_slots])
    _, first_visit, moment = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    moment = moment.ravel()
    has_repeats = np.zeros(len(first_visit), bool)
    for marker in markers:
        has_repeats |= np.bincount(moment, ~np.isnan(cohort.responses[marker]), len(first_visit)) > 1
    occasion = np.where(has_repeats[moment], np.arange(len(moment)), first_visit[moment])
    return _of_rows(occasion, places)


def _on_rows(visits: Measurements, places: Places, place: int) -> Visits:
    """One marker's measurements on the rows of a series. The other markers' rows are padding to it."""
    is_own = places.marker == place
    flat = Visits(visits.response, np.ones(len(visits.time)), visits.path, visits.offset, visits.given)
    if len(visits.time):
        own_first = np.minimum(np.cumsum(visits.counts) - visits.counts, len(visits.time) - 1)
        on_rows = Visits(*take(flat, np.where(is_own, places.measurement, own_first[:, None])))
    else:
        on_rows = map_leaves(lambda array: np.zeros((*is_own.shape, *array.shape[1:])), flat)
    return on_rows._replace(present=is_own.astype(float), path=compact_path(_with_one_term_each(on_rows.path)))


def _with_one_term_each(path: Path) -> Path:
    """A path in which each process, and each effect of a part, stands as itself and not as values in b."""
    one = np.ones((*path.fixed.shape[:2], 1))
    return path._replace(
        processes=(one,) * len(path.processes),
        parts=tuple(rows._replace(slots=one) for rows in path.parts),
        reads=tuple(map(_with_one_term_each, path.reads)),
    )
