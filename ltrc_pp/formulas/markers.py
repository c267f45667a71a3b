"""The entries of `longitudinal` as formulas: markers, latent trajectories, and those of parameters."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ltrc_pp.formulas.brackets import RandomTerms
from ltrc_pp.formulas.expressions import Expression
from ltrc_pp.formulas.reads import Reads
from ltrc_pp.formulas.terms import Term, factors_in
from ltrc_pp.formulas.within import ProcessCall

CENSORING_SIDES = {"lower": -math.inf, "upper": math.inf}  # each side of `censored()`, with the end that lies beyond it


class Traits(NamedTuple):
    """What a formula's meaning depends on in its marker's family."""

    parameters: tuple[str, ...] = ()
    ordinal: bool = False


@dataclass(frozen=True)
class MarkerFormula:
    """The mixed model of one trajectory.

    That of a family's parameter, such as `sigma(y)`, counts as a marker too. It shares the response, and so the
    visits, of its `owner`. A `hidden` one, which is latent or a curve's parameter, also counts, and has neither.
    """

    name: str
    text: str
    response: Expression
    fixed: tuple[Term, ...]
    random: tuple[RandomTerms, ...]  # the brackets of a subject's effects
    groups: tuple[RandomTerms, ...]  # the brackets of effects that groups of subjects share
    offsets: tuple[Expression, ...] = ()
    given: Mapping[str, Expression] = field(default_factory=dict)  # what the family reads besides the response
    ordinal: bool = False
    owner: int | None = None  # the marker whose family's parameter it is
    parameter: str = ""  # the name of that parameter, or of a curve's
    reads: Reads = field(default_factory=Reads)
    hidden: str = ""  # what it is, in words, if it is never measured
    is_written: bool = True  # or else it stands for a curve's parameter that is one number
    link: Expression | None = None  # the knots of monotone(), as the formula gives them
    processes: tuple[ProcessCall, ...] = ()
    of_parts: tuple[RandomTerms, ...] = ()  # the brackets of effects that each part of a subject has

    @property
    def is_measured(self) -> bool:
        """Whether it has measurements of its own."""
        return self.owner is None and not self.hidden

    @property
    def dropped(self) -> int:
        """How many leading columns of the fixed terms are left out: the intercept, if thresholds take its place."""
        return 1 if self.ordinal else 0

    @property
    def term_lists(self) -> list[tuple[Term, ...]]:
        """The fixed terms, then those of each bracket of the subject, and of each bracket of their parts."""
        return [self.fixed, *(bracket.terms for bracket in (*self.random, *self.of_parts))]

    @property
    def clocks(self) -> list[Expression]:
        """What its serial processes are functions of."""
        return [process.clock for process in self.processes]

    @property
    def differs_by_subject(self) -> bool:
        """Whether it has anything random of its own."""
        return bool(self.random or self.processes or self.of_parts)

    @property
    def extras(self) -> list[Expression]:
        """The expressions that bear on a measurement, but are no part of the trajectory."""
        return [*self.offsets, *self.given.values()]

    @property
    def factors(self) -> list[Expression]:
        """Its expressions that are computed at each visit, the response aside."""
        return [*self.factors_of("value"), *self.extras]

    def factors_of(self, path: str) -> list[Expression]:
        """Its expressions that a value, a deviation, the population's mean or the like is computed from."""
        if path == "effect":
            return []
        random = [factor for bracket in self.random for factor in bracket.factors]
        if path == "deviation":
            return random
        fixed = [factor for factor in factors_in(self.fixed) if factor.text not in self.reads.factors]
        if path == "mean":
            return [*fixed, *self.reads.columns]
        of_others = [factor for bracket in (*self.groups, *self.of_parts) for factor in bracket.factors]
        return [*fixed, *random, *of_others, *self.reads.columns, *self.clocks]
