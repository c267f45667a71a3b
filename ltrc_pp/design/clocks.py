"""The lengths of time that a cohort's visits can tell apart, from which a serial process gets its scales."""

from typing import NamedTuple

import numpy as np

from ltrc_pp.arrays import Array


class ClockScale(NamedTuple):
    """Typical values of a process's argument at the visits."""

    gap: float  # from one visit to the next
    span: float  # from a subject's first visit to their last
    first: float  # at a first visit
    least: float  # at any visit

    @classmethod
    def of(cls, clock: Array, is_real: Array, otherwise: float) -> "ClockScale":
        """From each subject's visits (n, J). A length that no two visits give is `otherwise`."""
        clock = clock[is_real[:, 0]]
        gaps = np.diff(clock, axis=1)[is_real[is_real[:, 0], 1:]]
        spans = np.where(is_real[is_real[:, 0]], clock, -np.inf).max(axis=1) - clock[:, 0]
        if not (gaps > 0).any():
            return cls(otherwise, otherwise, first=0.0, least=float(clock.min(initial=0.0)))
        gap = np.median(gaps[gaps > 0])
        span = np.median(spans[spans > 0])
        return cls(float(gap), float(span), first=float(np.median(clock[:, 0])), least=float(clock[:, 0].min()))
