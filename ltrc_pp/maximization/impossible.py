"""Not calling it a maximum when a user's family gives some subject's measurements no chance."""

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
    families = [marker.family for marker in maximum.study.structure.markers]
    if not any(isinstance(family, OwnFamily) and family.has_impossible_points for family in families):
        return maximum
    subjects = int(np.count_nonzero(maximum.objective.by_subject(maximum.x) < IMPOSSIBLE / 2))
    if subjects == 0:
        return maximum
    return replace(maximum, trouble=ImpossibleMeasurements(subjects))
