"""A log-likelihood whose subjects are shared out among a team. The shards depend on the data alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.layout import Layout
from ltrc_pp.design.rows import Resolution
from ltrc_pp.integration.adaptation import adapted
from ltrc_pp.integration.laplace import Groups
from ltrc_pp.integration.objective import LogLikelihood, Objective, Result
from ltrc_pp.integration.points import Points, unadapted
from ltrc_pp.integration.rules import Rule, is_product
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.study import Study
from ltrc_pp.parallel import Cluster, Held, Processes, Team, Threads
from ltrc_pp.parallel.threads import available_threads, one_blas_thread

# The fewest subjects in a shard, if the model is conjugate and its rule for b is a product rule.
_LEAST_CHEAP = 10_000
# The fewest under any other model, in which each subject costs more.
_LEAST_COSTLY = 2_500
# No cohort is split in more shards than this.
_MOST_SHARDS = 256
# Every shard works through all jumps, so it has at least one subject for every so many of them.
_JUMPS_PER_SUBJECT = 12


class _Shard(NamedTuple):
    """One shard's data."""

    number: int
    study: Study
    case: Array  # its subjects' weights
    deaths: Array  # of the whole cohort, at each jump


class _ShardTask(NamedTuple):
    """What every shard is sent for one task."""

    task: Callable[..., Any]
    arguments: tuple[Any, ...]
    scaling: Scaling
    rule: Rule
    threads: int
    groups: Groups


@dataclass(frozen=True)
class Sharded(LogLikelihood):
    """A log-likelihood in shards, whose data, rows and points a team holds. Its `layout` has no rows."""

    team: Team
    members: Sequence[Array]  # each shard's subjects
    shards: Held
    layouts: Held
    places: Held  # each shard's `Points`, or None until they have been placed
    nodes: Rule  # the rule for b
    spare: Sequence[Points | None] | None = None  # a copy of the places, for when the team is gone

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self.team, Threads):
            return vars(self)
        return vars(self) | {"shards": (), "layouts": (), "places": ()}  # they are the workers'

    @property
    def rule(self) -> Rule:
        """The rule for b."""
        return self.nodes

    def on_shards(self, task: Callable[..., Result], *arguments: Any, kept: Held | None = None) -> list[Result]:
        """task(shard, *arguments) for each shard."""
        return self.team.gather(_on_shard, self._shard_task(task, arguments), *self._held(kept))

    def keep(self, task: Callable[..., Any], *arguments: Any, kept: Held | None = None) -> Held:
        """The same, with each result left with its shard."""
        return self.team.keep(_on_shard, self._shard_task(task, arguments), *self._held(kept))

    def joined(self, parts: Sequence[Array]) -> Array:
        """The shards' values for their subjects, in the order of all subjects."""
        order = np.argsort(np.concatenate(self.members))
        return np.concatenate(parts)[order]

    def dealt(self, values: Array) -> Held:
        """Values for all subjects, with each shard's part left with it."""
        return self.team.hold([values[subjects] for subjects in self.members])

    def with_points(self, task: Callable[..., Points], *arguments: Any, kept: Held | None = None) -> Self:
        """With the points that task(shard, *arguments) gives."""
        return replace(self, places=self.keep(task, *arguments, kept=kept), placed_for=None)

    def with_layouts(self, task: Callable[..., Layout], *arguments: Any, kept: Held | None = None) -> Self:
        """With the layouts that task(shard, *arguments) gives."""
        return replace(self, layouts=self.keep(task, *arguments, kept=kept))

    def with_rule(self, rule: Rule) -> Self:
        """With another rule, in the same places."""
        return replace(self, nodes=rule)

    def with_rows(self, study: Study, resolution: Resolution) -> Self:
        """With other rows of time."""
        outline = study.outline(resolution)
        return replace(self, layout=outline, layouts=_lay_out(self.team, self.shards, resolution))

    def with_study(self, study: Study) -> Self:
        """With the same subjects and rows, under other designs."""
        shards = _hold(self.team, study, self.members, case=self.case, deaths=self.deaths)
        return replace(self, shards=shards).with_rows(study, self.layout.resolution)

    @property
    def is_held(self) -> bool:
        """Whether the team still has the shards."""
        return self.team.holds(*self._held())

    def settled(self) -> Self:
        """With all that is needed to go on without the team."""
        if isinstance(self.team, Threads):
            return self
        return replace(self, spare=self.team.gather(_fetch, None, self.places))

    def without_rows(self) -> Self:
        """The same, but the shards are given up for their memory. `in_this_process` makes them again."""
        spare = self.team.gather(_fetch, None, self.places)
        return replace(self, team=Processes(0), shards=(), layouts=(), places=(), spare=spare)

    def in_this_process(self, study: Study) -> LogLikelihood:
        """The same likelihood without any workers, from what `settled` kept."""
        team = Threads(available_threads())
        in_coordinates = share_out(study, self.layout.resolution, self.rule, team, threads=team.count)
        likelihood = replace(in_coordinates(self.scaling), groups=self.groups, cells=self.cells)
        if not self.spare:
            return likelihood
        return replace(likelihood.with_places(self.spare), placed_for=self.placed_for)

    def with_places(self, places: Sequence[Points | None]) -> Self:
        """With each shard's points, where those are known."""
        return replace(self, places=places, placed_for=None)

    def gathered(self, study: Study, x: Array) -> Objective:
        """The same likelihood with all subjects at hand, and with points that suit x."""
        if len(self.members) == 1:
            return self.in_this_process(study).gathered(study, x)
        whole = Objective(
            layout=study.layout(self.layout.resolution),
            scaling=self.scaling,
            case=self.case,
            points=unadapted(len(self.signed), self.rule),
            threads=available_threads(),
            groups=self.groups,
            cells=self.cells,
        )
        with one_blas_thread():
            return adapted(whole, x)

    def _held(self, kept: Held | None = None) -> tuple[Held, ...]:
        """What the team holds for each shard, in the order that `_on_shard` takes it."""
        if kept is None:
            return self.shards, self.layouts, self.places
        return self.shards, self.layouts, self.places, kept

    def _shard_task(self, task: Callable[..., Any], arguments: tuple[Any, ...]) -> _ShardTask:
        threads = 1
        if isinstance(self.team, Threads):  # any threads beyond one for each shard work inside the shards
            threads = max(self.team.count // len(self.members), 1)
        return _ShardTask(task, arguments, scaling=self.scaling, rule=self.rule, threads=threads, groups=self.groups)


def share_out(
    study: Study, resolution: Resolution, rule: Rule, team: Team | None, threads: int
) -> Callable[[Scaling], LogLikelihood]:
    """Lay a study out, and give its likelihood in any coordinates. A cluster gets even a single shard."""
    case = study.cohort.weights / study.cohort.weights.mean()
    members = split_subjects(study) if team else []
    if team is None or (len(members) == 1 and not isinstance(team, Cluster)):
        layout = study.layout(resolution)

        def whole(scaling: Scaling) -> LogLikelihood:
            points = unadapted(len(layout.sign), rule)
            return Objective(layout, scaling, case, points=points, threads=threads)

        return whole

    outline = study.outline(resolution)
    shards = _hold(team, study, members, case=case, deaths=outline.deaths(case))
    layouts = _lay_out(team, shards, resolution)
    places = team.hold([None] * len(members))

    def sharded(scaling: Scaling) -> LogLikelihood:
        return Sharded(
            layout=outline,
            scaling=scaling,
            case=case,
            team=team,
            members=members,
            shards=shards,
            layouts=layouts,
            places=places,
            nodes=rule,
        )

    return sharded


def split_subjects(study: Study) -> list[Array]:
    """Halve the subjects by entry and by exit in turn, so that each shard reads a short stretch of the jumps."""
    cohort = study.cohort
    most_shards = _most_shards(study)
    members = [np.arange(len(cohort))]
    sort_keys = [cohort.exit, cohort.entry]  # the last is the one that `lexsort` sorts by first
    while 2 * len(members) <= most_shards:
        halves = []
        for subjects in members:
            order = np.lexsort([times[subjects] for times in sort_keys])
            halves.extend(np.array_split(subjects[order], 2))
        members = halves
        sort_keys.reverse()
    return [np.sort(subjects) for subjects in members]


def _most_shards(study: Study) -> float:
    """The most shards that are each still worth their overhead."""
    subject_count = len(study.cohort)
    jump_count = max(len(study.jumps.time), 1)
    is_cheap = study.structure.is_conjugate and is_product(study.structure)
    least_subjects = _LEAST_CHEAP if is_cheap else _LEAST_COSTLY
    return min(subject_count / least_subjects, _JUMPS_PER_SUBJECT * subject_count / jump_count, _MOST_SHARDS)


def _hold(team: Team, study: Study, members: Sequence[Array], case: Array, deaths: Array) -> Held:
    """Hand each shard's data to the team."""
    shards = [_Shard(number, study.part(subjects), case[subjects], deaths) for number, subjects in enumerate(members)]
    return team.hold(shards)


def _lay_out(team: Team, shards: Held, resolution: Resolution) -> Held:
    """Have the team make and keep each shard's rows. Except on a cluster, one machine's memory must hold them all."""
    sharing_memory = 1 if isinstance(team, Cluster) else len(shards)
    return team.keep(_layout_of, (resolution, sharing_memory), shards)


def _layout_of(shared: tuple[Resolution, int], shard: _Shard) -> Layout:
    resolution, sharing_memory = shared
    return shard.study.layout(resolution, alike=sharing_memory)


def _fetch(shared: None, value: Any) -> Any:
    """The task that gathers a held value as it is."""
    return value


def _on_shard(request: _ShardTask, shard: _Shard, layout: Layout, points: Points | None, *kept: Any) -> Any:
    """Run a task on one shard's `Objective`."""
    rule = request.rule
    if rule.scrambled:
        # Subjects who share a scrambling share its error, and in a large cohort many would.
        rule = rule.scrambled(shard.number)
    points = unadapted(len(layout.sign), rule) if points is None else replace(points, rule=rule)
    objective = Objective(
        layout=layout,
        scaling=request.scaling,
        case=shard.case,
        points=points,
        threads=request.threads,
        all_deaths=shard.deaths,
        groups=request.groups,
    )
    return request.task(objective, *kept, *request.arguments)
