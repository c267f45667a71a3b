"""The arrays that the model's graph reads, with their shapes.

Throughout, n counts subjects, R rows of time, J visits, Q points, p a marker's fixed effects, q random effects and
c a hazard's columns. The graph is built by filling these same containers with symbolic tensors.
"""

from typing import NamedTuple

from ltrc_pp.arrays import Array


class Basis(NamedTuple):
    """Coordinates in which a marker's designs are orthonormal, so that sums of squares lose no digits."""

    anchor: Array  # (p,) least-squares coefficients
    fixed: Array  # (p, p) takes coefficients into these coordinates
    random: Array  # (q, q) the same for random effects


class Sums(NamedTuple):
    """All that matters of a Gaussian marker's visits. With r the residual at the anchor, W is [X, r]."""

    visits: Array  # (n,)
    squares: Array  # (n, (p + 1)²) W'W
    cross: Array  # (n, q (p + 1)) Z'W
    gram: Array  # (n, q²) Z'Z


class Path(NamedTuple):
    """The design of a trajectory, or of its slope, its area or the like."""

    fixed: Array  # (n, R, p)
    random: Array  # (n, R, q)


class Visits(NamedTuple):
    """Any other marker's visits, padded to one length."""

    response: Array  # (n, J)
    present: Array  # (n, J) 0 on padding
    path: Path
    offset: Array  # (n, J)
    given: tuple[Array, ...]  # (n, J) each: the further columns that the family reads


class Rows(NamedTuple):
    """What a hazard depends on, at some times for each subject."""

    time: Array  # (n, R)
    covariates: Array  # (n, R, c) with 1 in place of each marker term
    paths: tuple[Path, ...]
    offsets: tuple[Array, ...]  # (n, R) each


class Risk(NamedTuple):
    """One cause's part of the follow-up."""

    events: Array  # (n, E) 1 for each event at a known time, and 0 on padding
    at_events: Rows  # R is E
    at_risk: Rows  # H is a weighted sum over these


class Doubt(NamedTuple):
    """One cause's rows while it is unknown whether an illness has begun, as they are if it has."""

    at_risk: Rows
    before: Array  # (n, K, R) the share of each row that comes before each of the K times at which it may begin
    at_events: Rows  # as in `Risk`


class Onset(NamedTuple):
    """The times at which an illness may have begun, which are its own rows."""

    log_weights: Array  # (n, K)
    log_unseen: Array  # (n,) 0 if it need not have begun at all, and otherwise far below
    causes: tuple[Doubt, ...]  # the illness, then each cause whose hazard it changes


class Inputs(NamedTuple):
    """Some subjects, with all of their data."""

    markers: tuple[Sums | Visits, ...]
    causes: tuple[Risk, ...]
    onsets: tuple[Onset, ...] = ()


class StandIn(NamedTuple):
    """A Gaussian likeness, exp(h'b − b'Jb/2) with h = slope − Σ drift·γ, of all but the Gaussian markers."""

    slope: Array  # (n, q)
    bend: Array  # (n, q, q) J
    drifts: tuple[Array, ...]  # (n, q, p) per marker that is not Gaussian: what γ or a threshold takes on, b need not


class Moments(NamedTuple):
    """How the jumps of Λ become the weights of rows, for P compressed pieces of m nodes each."""

    direct: Array  # the jump behind each exact row
    source: Array  # (T,) the jump behind each entry of the running sums
    position: Array  # (T,) its time, measured within its cell
    first: Array  # (P,) where a piece starts in the running sums
    last: Array  # (P,) and where it ends
    centre: Array  # (P,) a piece's midpoint, measured within its cell
    zoom: Array  # (P,) the cell's width over the piece's
    lagrange: Array  # (m, m) each node's Lagrange polynomial, by rising powers
    fixed: Array  # the weights of the rows of any causes that have a smooth baseline
