"""Computing a forecast of any target, with its draws, for the subjects in chunks that a team shares out."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.errors import require_memory
from ltrc_pp.parallel import Threads
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.prediction.arithmetic import slices_of
from ltrc_pp.prediction.averaging import Settings, TargetOf, average, chunks_of, prepared
from ltrc_pp.prediction.chains import posterior_draws
from ltrc_pp.prediction.draws import Draws
from ltrc_pp.prediction.new_groups import pilot_of, unknown_effects
from ltrc_pp.prediction.refinement import PILOT, RoughSettings, choose_settings, difficulty, rough_settings
from ltrc_pp.prediction.request import Request
from ltrc_pp.prediction.targets import MEASUREMENTS, Target
from ltrc_pp.progress import counting, progress_bar

# Draws are computed together until they hold so many predictions, or so many entries of x,
_VALUES_AT_ONCE = 500_000
# but no fewer than this many at a time.
_FEWEST_DRAWS_AT_ONCE = 10
# Chunks that are handed to the team at once.
_CHUNKS_AT_ONCE = 64
# The memory that is allowed for each drawn value, in bytes.
_BYTES_PER_VALUE = 24.0

Task = Callable[[Request, Any], Any]  # takes a chunk of the subjects, and its seed


class Forecast(NamedTuple):
    """Predictions with the quantiles of their draws, which are NaN if none were asked for."""

    estimate: Array  # (n, outcomes, T)
    quantiles: Array  # (probabilities, n, outcomes, T)

    @property
    def curves(self) -> Array:
        """The estimate, and then the quantiles: (1 + probabilities, n, outcomes, T)."""
        return np.concatenate([self.estimate[None], self.quantiles])


class _Chunk(NamedTuple):
    """The parts of a request that differ between chunks of its subjects."""

    cohort: Cohort
    landmarks: Array
    times: Array
    seed: np.random.SeedSequence


def forecast_in_chunks(request: Request, target_of: TargetOf, *, cells: int, periods: Sequence[int] = (1,)) -> Forecast:
    """Choose the settings on a pilot, and predict for everyone. Each chunk has its own stream of random numbers.

    A subject takes so many `cells`, besides their periods, whose number is one of `periods`.
    """
    count = len(request.cohort)
    with one_blas_thread(), progress_bar("Predicting", None, request.progressbar) as advance:
        settings, periods_held = settings_for(request, target_of, cells=cells, periods=periods, advance=advance)
        task = partial(_forecast_chunk, target_of, settings)
        chunks = chunks_of(count, cells + periods_held)
        if len(chunks) == 1:
            return task(request, request.seed, advance)
        forecasts = _for_each_chunk(request, chunks, task, advance)
    return Forecast(
        estimate=np.concatenate([forecast.estimate for forecast in forecasts]),
        quantiles=np.concatenate([forecast.quantiles for forecast in forecasts], axis=1),
    )


def settings_for(
    request: Request, target_of: TargetOf, *, cells: int, periods: Sequence[int], advance: Callable[..., None]
) -> tuple[Settings, int]:
    """The settings that a pilot of the subjects needs, and the periods that the target then holds for each."""
    return choose_settings(
        _pilot(request, target_of, cells=cells, periods=periods, advance=advance),
        target_of,
        periods=periods,
        subjects=len(request.cohort),
        unknown_effects=unknown_effects(request.fitted, request.cohort),
        advance=advance,
    )


def _pilot(
    request: Request, target_of: TargetOf, *, cells: int, periods: Sequence[int], advance: Callable[..., None]
) -> Request:
    """The subjects on whom the settings are chosen: all if they are few, and otherwise some, with the hardest."""
    count = len(request.cohort)
    if count <= PILOT:
        return request
    rough = rough_settings(request, periods, count)
    chunks = chunks_of(count, cells + rough.finer.fineness.periods)
    difficulties = _for_each_chunk(request, chunks, partial(_difficulty_of_chunk, target_of, rough), advance)
    return request.select(pilot_of(request.cohort, np.concatenate(difficulties), PILOT))


def _for_each_chunk(request: Request, chunks: Sequence[Array], task: Task, advance: Callable[..., None]) -> list[Any]:
    """task(request, seed) for each chunk of the subjects."""
    team = request.team if len(chunks) > 1 else Threads()
    seeds = np.random.SeedSequence(request.seed).spawn(len(chunks))
    # What all chunks share is sent once, as the request of a single subject.
    template = replace(request.select(chunks[0][:1]), team=Threads())
    results = []
    for handed_out in slices_of(len(chunks), most=_CHUNKS_AT_ONCE):
        held = []
        for subjects, seed in zip(chunks[handed_out], seeds[handed_out]):
            selected = request.select(subjects)
            held.append(_Chunk(selected.cohort, selected.landmarks, selected.times, seed))
        gathered = team.gather(_run_task, (template, task), team.hold(held))
        results += list(counting(gathered, advance))
    return results


def _run_task(shared: tuple[Request, Task], chunk: _Chunk) -> Any:
    template, task = shared
    request = replace(template, cohort=chunk.cohort, landmarks=chunk.landmarks, times=chunk.times)
    return task(request, chunk.seed)


def _difficulty_of_chunk(target_of: TargetOf, rough: RoughSettings, request: Request, seed: Any) -> Array:
    return difficulty(request, target_of, rough)


def _forecast_chunk(
    target_of: TargetOf, settings: Settings, request: Request, seed: Any, advance: Callable[..., None] = lambda: None
) -> Forecast:
    rng = np.random.default_rng(seed)
    objective, target = prepared(request, target_of, settings)
    estimate = average(objective, target, counting(request.centres, advance), settings.new_groups)
    draw_count = len(request.draws)
    if not draw_count:
        return Forecast(estimate, np.full((len(request.probabilities), *estimate.shape), np.nan))

    size = _BYTES_PER_VALUE * draw_count * estimate.size
    method: Any = "linear"
    if target.draw_measurements:
        size *= MEASUREMENTS
        method = "inverted_cdf"  # the limits for a measurement are values that it can have
    require_memory(size, f"{draw_count:,} draws of these predictions", "Ask for fewer `draws` or times.")
    xs = list(settings.new_groups.drawn(request.draws, objective.by_subject, len(request.cohort), rng))
    values_per_draw = max(len(objective.signed) * request.times.shape[1], len(xs[0]))
    at_once = min(max(_VALUES_AT_ONCE // values_per_draw, _FEWEST_DRAWS_AT_ONCE), target.most_draws)
    sets = posterior_draws(settings.applied_to(request), objective, xs, rng, at_once=at_once)
    values = np.concatenate([_reported(target, draws, rng) for draws in counting(sets, advance)])
    return Forecast(estimate, np.quantile(values, request.probabilities, axis=0, method=method))


def _reported(target: Target, draws: Draws, rng: np.random.Generator) -> Array:
    """What is reported at some draws, or new measurements: (·, n, outcomes, T).

    Every unit has a draw of b, and each subject then keeps the unit of the latent class that was drawn for them.
    """
    with np.errstate(all="ignore"):
        values = target.draw_measurements(draws, rng) if target.draw_measurements else target.at_draws(draws)[:, None]
    kept = np.take_along_axis(values, draws.units[:, None, :, None, None], axis=2)
    return kept.reshape(-1, *kept.shape[2:])
