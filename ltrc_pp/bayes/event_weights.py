"""The least that each event adds to H, which keeps a sampler out of regions where the rows of time miss the hazard.

A fit takes finer rows as it moves, but a chain has those of the guiding fit throughout. No row is at the event itself.
So under a hazard that shoots up after the last row, η(event) − H would grow without bound, and hold any chain that
strayed there. `EventFactor` therefore takes H to be at least a small weight times the hazard at the event. Wherever the
rows follow the hazard, their sum is larger than that, and nothing changes.
"""

import numpy as np
import pytensor.tensor as pt

from ltrc_pp.arrays import Array
from ltrc_pp.design.inputs import Risk
from ltrc_pp.design.layout import Layout
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.factors.base import bind
from ltrc_pp.models.study import Study

# An event's weight, as a share of its own jump's or of the nearest row's. The time between the last node of a
# Gauss-Legendre rule and the end of its piece is about this share of that node's weight.
SHARE = 0.4


def log_event_weights(study: Study, layout: Layout, log_jumps_by_time: Tensor) -> dict[int, Tensor]:
    """By cause, the sum of log weight over each unit's events: (n,).

    A cause is left out if an illness that begins unseen holds a part of its H.
    """
    batch = layout.batches[0]
    smooth_weights = _fixed_weights(layout)
    with_unseen_part = {cause for group in study.structure.illnesses for cause in group}
    sums = {}
    for factor, data, slots in bind(study.structure.factors, batch.inputs.factors, batch.slots):
        for cause, risk in factor.risks(data).items():
            if cause in with_unseen_part:
                continue
            # One of these two is zero: the first for a smooth baseline, and the second for a step function.
            of_jumps = log_jumps_at_events(study, cause, log_jumps_by_time)[layout.subject[batch.units]]
            of_rows = _of_nearest_rows(risk, smooth_weights[slots[0]])
            sums[cause] = of_jumps + of_rows + risk.events.sum(axis=1) * np.log(SHARE)
    return sums


def log_jumps_at_events(study: Study, cause: int, log_jumps_by_time: Tensor) -> Tensor:
    """The sum of log λ over each subject's events at a step baseline's jumps: (n,)."""
    subject, place = study.at_jumps_of(cause)
    totals = pt.zeros(len(study.cohort))
    if not len(subject):
        return totals
    return pt.inc_subtensor(totals[subject], log_jumps_by_time[place])


def _fixed_weights(layout: Layout) -> Array:
    """The rows' weights by slot, with zero for those of a step baseline and for padding."""
    return np.concatenate([np.zeros(layout.source.first_fixed), layout.source.fixed, [0.0]])


def _of_nearest_rows(risk: Risk, weights: Array) -> Array:
    """Σ over each unit's events of the log weight of the row that is nearest in time; 0 if no row has a weight."""
    total = np.zeros(len(weights))
    if not weights.any():
        return total
    for time, is_event in zip(risk.at_events.time.T, risk.events.T):
        distance = np.where(weights > 0, np.abs(risk.at_risk.time - time[:, None]), np.inf)
        nearest = weights[np.arange(len(weights)), distance.argmin(axis=1)]
        total += is_event * np.log(np.maximum(nearest, np.finfo(float).tiny))
    return total
