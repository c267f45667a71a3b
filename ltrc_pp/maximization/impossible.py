"""Not calling it a maximum when a user's family gives some subject's measurements no chance."""

from dataclasses import replace

from ltrc_pp.design.inputs import IMPOSSIBLE
from ltrc_pp.errors import counted
from ltrc_pp.maximization.estimate import Maximum
from ltrc_pp.models.families.own import OwnFamily


def with_impossible_subjects_reported(reached: Maximum) -> Maximum:
    """The graph keeps such a subject's log-likelihood finite, so the steps can settle without them."""
    families = (marker.family for marker in reached.study.structure.markers)
    if not any(isinstance(family, OwnFamily) and family.has_impossible_points for family in families):
        return reached
    count = (reached.objective.by_subject(reached.x) < IMPOSSIBLE / 2).sum()
    if not count:
        return reached
    trouble = (
        f"the family gives the measurements of {counted(count, 'subject')} no chance at any value of the random "
        "effects (give its arguments defaults at which all measurements are possible)"
    )
    return replace(reached, trouble=trouble)
