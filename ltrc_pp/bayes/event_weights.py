"""The least that each event adds to H, which keeps a sampler out of regions where the rows of time miss the hazard.

A fit takes finer rows as it moves, but a chain has those of the guiding fit throughout. No row is at the event itself.
So under a hazard that shoots up after the last row, η(event) − H would grow without bound, and hold any chain that
strayed there. `Graph` therefore takes H to be at least a small weight times the hazard at the event. Wherever the rows
follow the hazard, their sum is larger than that, and nothing changes.
"""

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array, take
from ltrc_pp.design.inputs import Risk
from ltrc_pp.design.layout import Layout
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.study import Study

# An event's weight, as a share of its own jump's or of the nearest row's. The time between the last node of a
# Gauss-Legendre rule and the end of its piece is about this share of that node's weight.
SHARE = 0.4


def log_event_weights(study: Study, layout: Layout, log_jumps_by_time: Tensor) -> dict[int, Tensor]:
    """By cause, the sum of log weight over each unit's events: (n,).

    A cause is left out if an illness that begins unseen holds a part of its H.
    """
    batch = layout.batches[0]
    sums = {}
    for cause, risk in enumerate(batch.inputs.causes):
        if any(cause in group for group in study.structure.illnesses):
            continue
        if cause in study.jumps.causes:
            subject, place = take(layout.events, study.steps.cause[layout.events.place] == cause)
            by_subject = pt.inc_subtensor(pt.zeros(len(study.cohort))[subject], log_jumps_by_time[place])
            whole = by_subject[layout.subject[batch.units]]
        else:
            whole = pt.as_tensor(_of_nearest_rows(risk, _fixed_weights(layout)[batch.slots[cause]]))
        sums[cause] = whole + risk.events.sum(axis=1) * np.log(SHARE)
    return sums


def _fixed_weights(layout: Layout) -> Array:
    """The rows' weights by slot, with zero for those of a step baseline and for padding."""
    plan = layout.source
    of_steps = len(plan.direct) + len(plan.first) * len(plan.lagrange)
    return np.concatenate([np.zeros(of_steps), plan.fixed, [0.0]])


def _of_nearest_rows(risk: Risk, weights: Array) -> Array:
    """Σ over each unit's events of the log weight of the row that is nearest in time."""
    total = np.zeros(len(weights))
    if not weights.size:
        return total
    for time, is_event in zip(risk.at_events.time.T, risk.events.T):
        distance = np.where(weights > 0, np.abs(risk.at_risk.time - time[:, None]), np.inf)
        nearest = weights[np.arange(len(weights)), distance.argmin(axis=1)]
        total += is_event * np.log(np.maximum(nearest, np.finfo(float).tiny))
    return total
