"""A log-likelihood whose subjects are shared out among a team. The shards depend on the data alone."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.layout import Layout
from ltrc_pp.design.rows import Resolution
from ltrc_pp.integration.laplace import Groups
from ltrc_pp.integration.objective import LogLikelihood, Objective, Result
from ltrc_pp.integration.points import Points, unadapted
from ltrc_pp.integration.rules import Rule, is_product
from ltrc_pp.models.scaling import Scaling
from ltrc_pp.models.study import Study
from ltrc_pp.parallel import Cluster, Held, Team, Threads

_LEAST_CHEAP, _LEAST_COSTLY = 10_000, 2_500  # subjects in a shard, by what each of them costs
_MOST_SHARDS = 256
_JUMPS_PER_SUBJECT = 12  # every shard works through the jumps, which must not come to outweigh its subjects


class _Shard(NamedTuple):
    number: int
    study: Study
    case: Array
    deaths: Array  # of the whole cohort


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
    """Its own layout has no rows. The team holds each shard's data, rows and points."""

    team: Team
    members: Sequence[Array]  # each shard's subjects
    shards: Held
    layouts: Held
    places: Held  # each shard's `Points`, or None until they have been placed
    nodes: Rule
    spare: Sequence[Points | None] | None = None  # a copy of the places, for when the team is gone

    def __getstate__(self) -> dict[str, Any]:
        if isinstance(self.team, Threads):
            return vars(self)
        return vars(self) | {"shards": (), "layouts": (), "places": ()}  # they are the workers'

    @property
    def rule(self) -> Rule:
        """The rule for b."""
        return self.nodes

    def each(self, task: Callable[..., Result], *arguments: Any, kept: Held | None = None) -> list[Result]:
        """task(shard, *arguments) for each shard."""
        return self.team.gather(_on_shard, self._step(task, arguments), *self._held, *([] if kept is None else [kept]))

    def keep(self, task: Callable[..., Any], *arguments: Any, kept: Held | None = None) -> Held:
        """The same, with each result left with its shard."""
        held = self._held if kept is None else (*self._held, kept)
        return self.team.keep(_on_shard, self._step(task, arguments), *held)

    def joined(self, parts: Sequence[Array]) -> Array:
        """The shards' values for their subjects, in the order of all subjects."""
        return np.concatenate(parts)[np.argsort(np.concatenate(self.members))]

    def dealt(self, values: Array) -> Held:
        """Values for all subjects, with each shard's own left with it."""
        return self.team.hold([values[own] for own in self.members])

    def with_points(self, task: Callable[..., Points], *arguments: Any, kept: Held | None = None) -> Self:
        """With the points that task(shard, *arguments) gives."""
        return replace(self, places=self.keep(task, *arguments, kept=kept))

    def with_rule(self, rule: Rule) -> Self:
        """With another rule, in the same places."""
        return replace(self, nodes=rule)

    def with_rows(self, study: Study, resolution: Resolution) -> Self:
        """With other rows of time."""
        return replace(self, layout=study.outline(resolution), layouts=_lay_out(self.team, self.shards, resolution))

    def with_study(self, study: Study) -> Self:
        """With the same subjects and rows, under other designs."""
        shards = _hold(self.team, study, self.members, self.case, self.deaths)
        return replace(self, shards=shards).with_rows(study, self.layout.resolution)

    @property
    def is_held(self) -> bool:
        """Whether the team still has the shards."""
        return self.team.holds(*self._held)

    def settled(self) -> Self:
        """With all that is needed to go on without the team."""
        return (
            self if isinstance(self.team, Threads) else replace(self, spare=self.team.gather(_own, None, self.places))
        )

    def moved(self, study: Study, team: Threads) -> LogLikelihood:
        """The same likelihood in this process, from what `settled` kept."""
        made = share_out(study, self.layout.resolution, self.rule, team, team.count)(self.scaling)
        made = replace(made, groups=self.groups, cells=self.cells)
        places = self.spare or [None] * len(self.members)
        if isinstance(made, Sharded):
            return replace(made, places=places)
        return made.with_points(lambda own: places[0] or own.points).with_rule(self.rule)

    @property
    def _held(self) -> tuple[Held, ...]:
        return self.shards, self.layouts, self.places

    def _step(self, task: Callable[..., Any], arguments: tuple[Any, ...]) -> _ShardTask:
        threads = max(self.team.count // len(self.members), 1) if isinstance(self.team, Threads) else 1
        return _ShardTask(task, arguments, self.scaling, self.rule, threads, self.groups)


def share_out(
    study: Study, resolution: Resolution, rule: Rule, team: Team | None, threads: int
) -> Callable[[Scaling], LogLikelihood]:
    """Lay a study out, and give its likelihood in any coordinates. A cluster gets even a single shard."""
    case, members = study.cohort.weights / study.cohort.weights.mean(), split_subjects(study) if team else []
    if team is None or (len(members) == 1 and not isinstance(team, Cluster)):
        layout = study.layout(resolution)
        return lambda scaling: Objective(layout, scaling, case, unadapted(len(layout.sign), rule), threads)
    outline = study.outline(resolution)
    shards = _hold(team, study, members, case, outline.deaths(case))
    held = shards, _lay_out(team, shards, resolution), team.hold([None] * len(members))
    return lambda scaling: Sharded(outline, scaling, case, team, members, *held, rule)


def split_subjects(study: Study) -> list[Array]:
    """Halve the subjects by entry and by exit in turn, so that each shard reads a short stretch of the jumps."""
    cohort, structure, members = study.cohort, study.structure, [np.arange(len(study.cohort))]
    least = _LEAST_CHEAP if structure.is_conjugate and is_product(structure) else _LEAST_COSTLY
    most = min(len(cohort) / least, _JUMPS_PER_SUBJECT * len(cohort) / max(len(study.jumps.time), 1), _MOST_SHARDS)
    times = cohort.exit, cohort.entry
    while 2 * len(members) <= most:
        ordered = (own[np.lexsort([time[own] for time in times])] for own in members)
        members, times = [half for own in ordered for half in np.array_split(own, 2)], times[::-1]
    return [np.sort(own) for own in members]


def _hold(team: Team, study: Study, members: Sequence[Array], case: Array, deaths: Array) -> Held:
    return team.hold([_Shard(number, study.part(part), case[part], deaths) for number, part in enumerate(members)])


def _lay_out(team: Team, shards: Held, resolution: Resolution) -> Held:
    return team.keep(_rows, (resolution, 1 if isinstance(team, Cluster) else len(shards)), shards)


def _rows(shared: tuple[Resolution, int], shard: _Shard) -> Layout:
    return shard.study.layout(shared[0], alike=shared[1])


def _own(shared: None, value: Any) -> Any:
    return value


def _on_shard(step: _ShardTask, shard: _Shard, layout: Layout, points: Points | None, *kept: Any) -> Any:
    # Subjects who share a scrambling share its error, and in a large cohort many would.
    rule = step.rule.scrambled(shard.number) if step.rule.scrambled else step.rule
    points = unadapted(len(layout.sign), rule) if points is None else replace(points, rule=rule)
    objective = Objective(layout, step.scaling, shard.case, points, step.threads, shard.deaths, groups=step.groups)
    return step.task(objective, *kept, *step.arguments)
