"""Not calling it a maximum when a user's family or factor gives some subject's measurements no chance."""

from dataclasses import replace

import numpy as np

from ltrc_pp.design.inputs import IMPOSSIBLE
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.maximization.troubles import ImpossibleMeasurements
from ltrc_pp.models.families.own import OwnFamily


def with_impossible_subjects_reported(maximum: Maximum) -> Maximum:
    """The maximum, with a trouble if it has such subjects.

    The graph keeps their log-likelihoods finite, so the steps can settle without them.
    """
    structure = maximum.study.structure
    families = [marker.family for marker in structure.markers if isinstance(marker.family, OwnFamily)]
    if not structure.further and not any(family.has_impossible_points for family in families):
        return maximum
    subjects = int(np.count_nonzero(maximum.objective.by_subject(maximum.x) < IMPOSSIBLE / 2))
    if subjects == 0:
        return maximum
    return replace(maximum, trouble=ImpossibleMeasurements(subjects))
