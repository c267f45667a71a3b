"""The likelihood as a list of factors."""

from collections.abc import Sequence

from ltrc_pp.models.factors.base import LikelihoodFactor
from ltrc_pp.models.factors.correlated import SeriesMember
from ltrc_pp.models.factors.events import EventFactor
from ltrc_pp.models.factors.gaussian import GaussianSumsFactor, GaussianVisitsFactor
from ltrc_pp.models.factors.markers import MarkerFactor, TrajectoryFactor
from ltrc_pp.models.factors.onset import OnsetFactor
from ltrc_pp.models.factors.panel import PanelFactor
from ltrc_pp.models.marker import MarkerModel

__all__ = ["LikelihoodFactor", "built_in_factors"]


def built_in_factors(
    markers: Sequence[MarkerModel], causes: int, illnesses: Sequence[Sequence[int]], panel: PanelFactor | None = None
) -> list[LikelihoodFactor]:
    """Those of the markers, of so many causes, and of the illnesses, each given with the causes that it changes.

    If the causes are moves, they have one factor together, which is the `panel`.
    """
    factors: list[LikelihoodFactor] = [_of_marker(index, marker) for index, marker in enumerate(markers)]
    if panel is not None:
        return [*factors, panel]
    illness_of = {cause: group[0] for group in illnesses for cause in group}
    factors += [EventFactor(cause, illness_of.get(cause)) for cause in range(causes)]
    factors += [OnsetFactor(illness, tuple(others)) for illness, *others in illnesses]
    return factors


def _of_marker(index: int, marker: MarkerModel) -> LikelihoodFactor:
    if marker.is_in_series:
        return SeriesMember(index, marker)
    if marker.has_sums:
        return GaussianSumsFactor(index, marker)
    if marker.is_gaussian:
        return GaussianVisitsFactor(index, marker)
    if marker.is_measured:
        return MarkerFactor(index, marker)
    return TrajectoryFactor(index, marker)
