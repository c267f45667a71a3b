"""Each subject's latent class, random effects and events, drawn for several cohorts at once."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.design.rows import Resolution
from ltrc_pp.inference.effects import draw_classes
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results
from ltrc_pp.integration.rules import Rule
from ltrc_pp.models.study import Study
from ltrc_pp.prediction.classes import chances_at_entry
from ltrc_pp.prediction.walks import DrawnEvents, Walker, merged

# Cohorts are drawn together until they hold so many subjects, counted once in each latent class.
_SUBJECTS_AT_ONCE = 20_000
# Larger ones still come so many at a time, since that takes little memory beside the rows that they share.
_FEWEST_AT_ONCE = 8


class Template(NamedTuple):
    """What cohorts are drawn from: a model, the real subjects, and how finely their hazards are summed."""

    fitted: FittedModel
    study: Study
    resolution: Resolution
    rule: Rule
    walker: type[Walker] = Walker

    @classmethod
    def of(cls, results: Results) -> Self:
        """That of a fit."""
        return cls(results.fitted, results.study, results.maximum.resolution, results.maximum.rule)


class Lives(NamedTuple):
    """What happens to one cohort's subjects, before any censoring or visit."""

    classes: Array  # (n,)
    effects: Array  # (n, q)
    events: DrawnEvents
    drawn_until: Array  # (n,) the last event of a subject who has the most that are drawn, and ∞ for all others


class LifeDrawer:
    """Draws the lives of `count` cohorts. A walker is costly to make, and so serves as many of them as it can.

    Each latent class has a walker that holds all subjects, and a cohort takes each subject from that of their drawn
    class. If those would take too much memory, or serve too few cohorts, each cohort gets a walker of its own.
    """

    def __init__(self, template: Template, fitted: FittedModel, cohort: Cohort, count: int) -> None:
        self.template = template
        self.fitted = fitted  # with the knots of a simulation
        self.cohort = cohort
        class_count = fitted.structure.classes
        units = class_count * len(cohort)
        self.shared_walkers: list[Walker] = []
        self.at_once = 1  # the most cohorts that one call draws
        if class_count == 1 or (units <= _SUBJECTS_AT_ONCE and count > class_count):
            self.shared_walkers = [self._walker(np.full(len(cohort), level)) for level in range(class_count)]
            self.at_once = max(_SUBJECTS_AT_ONCE // units, _FEWEST_AT_ONCE)

    def draw(self, x: Array, generators: Sequence[np.random.Generator]) -> list[Lives]:
        """One cohort at x from each generator. None of them depends on which others are drawn with it."""
        template = self.template
        chances = chances_at_entry(template.fitted, template, x)[template.study.cohort.rows_of_people]
        classes = [draw_classes(chances, rng) for rng in generators]
        walkers = self.shared_walkers or [self._walker(classes[0])]

        effects = np.zeros((len(generators), len(self.cohort), self.fitted.structure.dimensions))
        events: list[list[DrawnEvents]] = [[] for _ in generators]
        for walker in walkers:
            members = [drawn_classes == walker.classes for drawn_classes in classes]
            for number, rng in enumerate(generators):
                effects[number, members[number]] = walker.effects(x, members[number], rng)
            hazards = walker.hazards(x, effects.transpose(1, 2, 0).copy())
            for number, rng in enumerate(generators):
                events[number].append(walker.events(hazards[number], members[number], rng))
        by_cohort = [merged(parts) for parts in events]
        ends = [walkers[0].drawn_until(of_cohort) for of_cohort in by_cohort]
        return [Lives(*parts) for parts in zip(classes, effects, by_cohort, ends)]

    def _walker(self, classes: Array) -> Walker:
        return self.template.walker(self.fitted, self.cohort, classes, self.template.resolution)
