"""The Gaussian terms of a trajectory besides z'b: its serial processes, and the effects of each part of the subject.

Gaussian measurements have them in their covariance. Where anything else reads one, b holds its values after the random
effects: those of a process at the subject's knots, and the effects of each of their parts.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Series
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.graph.covariances import Separated
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.parameters.base import Block, Owner
from ltrc_pp.models.parameters.groups import group_factor
from ltrc_pp.models.parameters.transforms import split
from ltrc_pp.models.parameters.within import PartBlock, ProcessBlock
from ltrc_pp.models.processes import ProcessForm
from ltrc_pp.models.trajectory import by_subject


class TermInSeries(NamedTuple):
    """What one term's covariances are computed from, for some subjects' series."""

    entries: Tensor  # its own in θ
    loading: Tensor  # (n, J, columns) what multiplies it in each measurement; 0 on padding
    series: Series
    place: int  # its own among the series' terms, of which the processes come first


@dataclass(frozen=True)
class WithinTerm(ABC):
    """One such term. Its methods give covariances: among the measurements, and with and among its values in b."""

    marker: int  # the trajectory that it stands in

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of its values in b."""

    @property
    @abstractmethod
    def columns(self) -> int:
        """The number of its loadings in a measurement."""

    @property
    def is_markov(self) -> bool:
        """Whether it has `separated`."""
        return True

    @abstractmethod
    def block(self, index: int, owner: Owner, design: Design) -> Block:
        """Its parameters, if it is the model's term with this index."""

    @abstractmethod
    def among_visits(self, term: TermInSeries) -> Tensor:
        """(n, J, J)."""

    @abstractmethod
    def separated(self, term: TermInSeries) -> list[Separated]:
        """The same as a sum of semiseparable matrices."""

    @abstractmethod
    def with_values(self, term: TermInSeries) -> Tensor:
        """(n, J, size)."""

    @abstractmethod
    def among_values(self, term: TermInSeries) -> Tensor:
        """(n, size, size)."""


@dataclass(frozen=True)
class SerialProcess(WithinTerm):
    """A process w(t). b holds its path's `kinds`, the value or the slope, at so many knots."""

    form: ProcessForm
    kinds: tuple[str, ...]
    knots: int

    @property
    def size(self) -> int:
        return len(self.kinds) * self.knots

    @property
    def columns(self) -> int:
        return 1

    @property
    def is_markov(self) -> bool:
        return self.form.is_markov

    def block(self, index: int, owner: Owner, design: Design) -> Block:
        _, call = design.formulas.processes[index]
        return ProcessBlock(index, owner, call.name, self.form)

    def values(self, entries: Any) -> list[Any]:
        """Its parameters, shaped to broadcast against three axes."""
        shares = split(self.form.parameters, entries)
        return [by_subject(parameter.transform.values(entry), dimensions=3) for parameter, entry in shares]

    def among_visits(self, term: TermInSeries) -> Tensor:
        clock = term.series.clocks[term.place]
        covariance = self.form.covariance(clock[:, :, None], clock[:, None], *self.values(term.entries))
        return covariance * (term.loading @ term.loading.transpose(0, 2, 1))

    def separated(self, term: TermInSeries) -> list[Separated]:
        clock = term.series.clocks[term.place][:, :, None]
        gap = clock - pt.concatenate([clock[:, :1], clock[:, :-1]], axis=1)
        pieces = self.form.separated(clock, gap, *self.values(term.entries))
        return [Separated(left * term.loading, decay, right * term.loading) for left, decay, right in pieces]

    def with_values(self, term: TermInSeries) -> Tensor:
        return self._with_knots("value", term.series.clocks[term.place], term) * term.loading

    def among_values(self, term: TermInSeries) -> Tensor:
        knots = term.series.knots[term.place]
        return pt.concatenate([self._with_knots(kind, knots, term) for kind in self.kinds], axis=1)

    def _with_knots(self, kind: str, times: Tensor, term: TermInSeries) -> Tensor:
        """The covariances of the path's value or slope at some times (n, T) with its values in b: (n, T, size)."""
        knots = term.series.knots[term.place][:, None]
        values = self.values(term.entries)
        blocks = [self.form.between(kind, times[:, :, None], other, knots, *values) for other in self.kinds]
        return pt.concatenate(blocks, axis=2)


@dataclass(frozen=True)
class PartEffects(WithinTerm):
    """z'c, where each part of a subject has its own c, independently. b holds those of so many `parts`."""

    triangle: tuple[tuple[bool, ...], ...]  # marks the free entries of a factor of their covariance
    parts: int
    is_ranked: bool  # whether anything reads the largest or the smallest of the parts

    @property
    def size(self) -> int:
        return self.parts * self.columns

    @property
    def columns(self) -> int:
        return len(self.triangle)

    def block(self, index: int, owner: Owner, design: Design) -> Block:
        return PartBlock(self.marker, owner, design)

    def covariance(self, entries: Tensor) -> Tensor:
        """That of one part's effects: (n or 1, columns, columns)."""
        factor = group_factor(np.array(self.triangle), entries)
        factor = factor.transpose(2, 0, 1) if factor.ndim == 3 else factor[None]
        return factor @ factor.transpose(0, 2, 1)

    def among_visits(self, term: TermInSeries) -> Tensor:
        slots = term.series.slots
        in_one_part = term.loading @ self.covariance(term.entries) @ term.loading.transpose(0, 2, 1)
        return in_one_part * (slots @ slots.transpose(0, 2, 1))

    def separated(self, term: TermInSeries) -> list[Separated]:
        left = in_slots(term.series.slots, term.loading)
        return [Separated(left, decay=pt.ones_like(left), right=self.with_values(term))]

    def with_values(self, term: TermInSeries) -> Tensor:
        return in_slots(term.series.slots, term.loading @ self.covariance(term.entries))

    def among_values(self, term: TermInSeries) -> Tensor:
        by_effect = np.tile(np.eye(self.columns), (self.parts, 1))[None]
        is_same_part = np.kron(np.eye(self.parts), np.ones((self.columns, self.columns)))
        repeated = by_effect @ self.covariance(term.entries) @ by_effect.transpose(0, 2, 1)
        return repeated * is_same_part + pt.zeros_like(term.series.present[:, 0])[:, None, None]


def in_slots(slots: Tensor, columns: Tensor) -> Tensor:
    """Columns (n, R, c) in the place of each row's part among P, which `slots` (n, R, P) mark: (n, R, P·c)."""
    count, rows, parts = slots.shape
    return (slots[:, :, :, None] * columns[:, :, None]).reshape((count, rows, parts * columns.shape[2]))


def within_terms(
    design: Design, markers: Sequence[MarkerModel], forms: Mapping[str, ProcessForm]
) -> tuple[WithinTerm, ...]:
    """A model's processes, and then its parts' effects, with as many values in b as the design samples."""
    formulas = design.formulas
    terms: list[WithinTerm] = [
        SerialProcess(marker, forms[call.name], design.sampled_kinds(index), design.sampling.all_knots)
        for index, (marker, call) in enumerate(formulas.processes)
    ]
    at_points = [index for index in formulas.measured if not markers[index].is_gaussian]
    readers = [MarkerTerm("value", source) for index in at_points for source in formulas.owned_by(index)]
    read = {marker for path in (*design.paths_read, *readers) for marker in formulas.parts_behind(path)}
    extremes = [path for path in design.paths_read if isinstance(path, MarkerTerm) and path.across in ("max", "min")]
    ranked = {marker for path in extremes for marker in formulas.parts_behind(path)}
    for marker in formulas.with_parts:
        triangle = np.tril(design.markers[marker].correlated_in_parts).tolist()
        parts = design.sampling.parts if marker in read else 0
        terms.append(PartEffects(marker, tuple(map(tuple, triangle)), parts, is_ranked=marker in ranked))
    return tuple(terms)
