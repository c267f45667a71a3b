"""Noticing measurements that were probably meant to be at their limit."""

import numpy as np

from ltrc_pp.design.measurements import Measurements
from ltrc_pp.errors import DataWarning, counted, warn
from ltrc_pp.formulas.markers import MarkerFormula
from ltrc_pp.models.marker import MarkerModel

# A value is just inside a limit within this many SDs of the response.
_NEAR = 0.02
# A heap there is compared with the values out to this many times that distance.
_BESIDE = 5


def warn_of_rounded_limits(marker: MarkerModel, visits: Measurements, formula: MarkerFormula) -> None:
    """Warn of a heap of equal values just inside a limit, as there is when the limit was written with few digits."""
    columns = marker.columns(visits)
    near = _NEAR * np.std(marker.clipped(visits.response, columns))
    for limit in marker.limits:
        inward = 1 if limit == "lower" else -1
        distance = inward * (visits.response - columns[limit])
        values, counts = np.unique(visits.response[(distance > 0) & (distance < near)], return_counts=True)
        at_limit = int(np.count_nonzero(distance == 0))
        beside = int(np.count_nonzero((distance >= near) & (distance < _BESIDE * near)))
        if counts.max(initial=0) > max(2, 2 * beside, at_limit):
            warn(
                f"In `visits`, '{formula.response.text}' is {values[counts.argmax()]:.10g} at "
                f"{counted(counts.max(), 'visit')}, just inside the limit {formula.given[limit].text}, so none of "
                "those is censored. If they stand for the limit, write it as they do.",
                DataWarning,
            )
