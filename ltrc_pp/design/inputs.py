"""The arrays that the model's graph reads, with their shapes.

Throughout, n counts subjects, R rows of time, J visits, Q points, p a marker's fixed effects, q random effects and
c a hazard's columns. The graph is built by filling these same containers with symbolic tensors.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array, map_leaves, take
from ltrc_pp.design.ties import NO_JUMPS, TiedJumps

IMPOSSIBLE = -1e8  # the logarithm of a chance of zero, kept finite so that zero times it is zero


class Basis(NamedTuple):
    """Coordinates in which a marker's designs are orthonormal, so that sums of squares lose no digits."""

    anchor: Array  # (p,) least-squares coefficients
    fixed: Array  # (p, p) takes coefficients into these coordinates
    random: Array  # (q, q) the same for random effects


class Sums(NamedTuple):
    """All that matters of a Gaussian marker's visits. With r the residual at the anchor, W is [U, r].

    U has k columns, and is X itself unless that is wide. Then it spans a constant and the columns that change within
    subjects, and each subject has X = UC.
    """

    visits: Array  # (n,)
    squares: Array  # (n, (k + 1)²) W'W
    cross: Array  # (n, q (k + 1)) Z'W
    gram: Array  # (n, q²) Z'Z
    coordinates: tuple[Array, ...] = ()  # one C (n, k, p), if X is wide

    @property
    def rows(self) -> int:
        """The rows that a subject takes in a batch: none, however many visits they had."""
        return 0

    def of(self, chosen: Array) -> "Sums":
        """Those of some subjects."""
        return Sums(*take(self, chosen))

    def padded(self, subjects: Array) -> "Sums":
        """The same, since sums need no padding."""
        return self.of(subjects)

    def summed(self, basis: Basis) -> "Sums":
        """Themselves."""
        return self

    def total_squares(self, weights: Array) -> Array:
        """[X, r]'[X, r], summed over the subjects with these weights: (p + 1, p + 1)."""
        squares = self.squares.reshape(len(weights), self._width, self._width)
        if not self.coordinates:
            return np.tensordot(weights, squares, axes=1)
        widening = self._widening()
        return np.tensordot(weights[:, None, None] * widening, squares @ widening, axes=([0, 1], [0, 1]))

    def cross_products(self) -> Array:
        """Each subject's Z'[X, r]: (n, q, p + 1)."""
        cross = self.cross.reshape(len(self.visits), math.isqrt(self.gram.shape[1]), self._width)
        return cross @ self._widening() if self.coordinates else cross

    @property
    def _width(self) -> int:
        """k + 1."""
        return math.isqrt(self.squares.shape[1])

    def _widening(self) -> Array:
        """The matrices that take W to [X, r]: (n, k + 1, p + 1)."""
        widening = np.pad(self.coordinates[0], ((0, 0), (0, 1), (0, 1)))
        widening[:, -1, -1] = 1.0
        return widening


class GroupRows(NamedTuple):
    """What one formula's effects of groups multiply."""

    columns: Array  # (n, R, ·)
    places: Array  # (n, R, ·) where in u the subject's own are


class Unchanging(NamedTuple):
    """The columns of a wide design that keep one value on all of a subject's rows. Those rows then hold v others."""

    values: Array  # (n, 1, c) with 0 in place of the others
    places: Array  # (n, 1, v) where the others are among the c, which is the same for all subjects


class PartRows(NamedTuple):
    """What the effects of a subject's parts multiply in one trajectory."""

    columns: Array  # (n, R, ·)
    slots: Array  # (n, R, P) marks the row's part among the subject's


class Path(NamedTuple):
    """The design of a trajectory, or of its slope, its area or the like.

    A slope or an area of a trajectory that reads others is a weighted sum of its values at K times. Then `fixed` holds
    the weights, and `reads` the one path of those values, with the K side by side along each array's last axis.
    So does a path across a subject's parts, with one path for each of those. One that weighs the past has, as its one
    column, how long ago the K times are.
    """

    fixed: Array  # (n, R, p) with 1 in place of each marker term
    random: Array  # (n, R, q)
    columns: tuple[Array, ...] = ()  # (n, R, 1) each: what its curves and functions take from the tables
    reads: tuple["Path", ...] = ()  # those of the trajectories that it reads
    groups: tuple[GroupRows, ...] = ()  # one, if groups share effects in it
    unchanging: tuple[Unchanging, ...] = ()  # one, if `compact_path` has taken columns out of `fixed`
    processes: tuple[Array, ...] = ()  # (n, R, ·) each: the weights of its values in b; none where it is not read
    parts: tuple[PartRows, ...] = ()  # one, if a subject's parts have effects in it

    @property
    def has_nodes(self) -> bool:
        """Whether its trajectory is more than x'γ + z'b."""
        return bool(self.reads or self.columns)


class Visits(NamedTuple):
    """Any other marker's visits, padded to one length."""

    response: Array  # (n, J)
    present: Array  # (n, J) 0 on padding
    path: Path
    offset: Array  # (n, J)
    given: tuple[Array, ...]  # (n, J) each: the further columns that the family reads

    def absent(self) -> "Visits":
        """With one row of padding for each subject, and nothing else."""
        unmeasured = self._replace(present=np.zeros_like(self.present))
        return Visits(*map_leaves(lambda array: array[:, :1].copy(), unmeasured))


class Series(NamedTuple):
    """The measurements of some markers whose errors are correlated, together and in order of time."""

    visits: tuple[Visits, ...]  # per marker, to which the others' rows are padding
    present: Array  # (n, J) 0 on the padding of all
    occasion: Array  # (n, J) a number that rows share if they were measured together
    slots: Array  # (n, J, P) as in `PartRows`
    clocks: tuple[Array, ...]  # (n, J) per process: its argument
    knots: tuple[Array, ...]  # (n, K) per process: that argument where b holds its values


class Rows(NamedTuple):
    """What a hazard depends on, at some times for each subject."""

    time: Array  # (n, R)
    covariates: Array  # (n, R, c) with 1 in place of each marker term
    baseline: Array  # (n, R, ·) what the baseline's expression reads
    paths: tuple[Path, ...]
    offsets: tuple[Array, ...]  # (n, R) each
    columns: tuple[Array, ...] = ()  # as in `Path`
    groups: tuple[GroupRows, ...] = ()
    unchanging: tuple[Unchanging, ...] = ()  # one, if `compact_rows` has taken columns out of `covariates`
    background: tuple[Array, ...] = ()  # one (n, R), if `with_background` has added a known rate


class Risk(NamedTuple):
    """One cause's part of the follow-up."""

    events: Array  # (n, E) 1 for each event at a known time, and 0 on padding
    at_events: Rows  # R is E
    at_risk: Rows  # H is a weighted sum over these
    expected: tuple[Array, ...] = ()  # one (n, 1) that a background adds to H, since those rows leave it out


class WindowRows(NamedTuple):
    """One cause's rows in an illness's onset window, for someone who is ill."""

    at_risk: Rows
    before: Array  # (n, K, R) the share of each row that comes before each of the K times at which it may begin
    events: Array  # as in `Risk`
    at_events: Rows
    at_events_as_seen: Rows  # those of `Risk`, in which only someone who was seen to be ill is


class Onset(NamedTuple):
    """The times at which an illness may have begun, which are its own rows."""

    log_weights: Array  # (n, K)
    log_unseen: Array  # (n,) 0 if it need not have begun at all, and otherwise far below
    causes: tuple[WindowRows, ...]  # the illness, then each cause whose hazard it changes


class MoveRows(NamedTuple):
    """One move's rows on the K nodes of each of T steps between examinations."""

    at_nodes: Rows  # R is T·K
    log_weights: Array  # (n, R) `IMPOSSIBLE` on padding
    at_entry: tuple[Rows, ...]  # one, with R = 1, if it leads to an exact state: at the time of any entry into that


class Panel(NamedTuple):
    """The examinations of s states. All but `by_mistake` and `moves` are as in `graph.passage.Course`."""

    start: Array
    readings: Array  # were there no mistakes
    by_mistake: tuple[Array, ...]  # (n, T, s) each: how the readings change with the chance of one mistake
    entered: Array
    steps: Array
    positions: Array
    moves: tuple[MoveRows, ...]


class Membership(NamedTuple):
    """Which of G latent classes each unit stands for. A subject's units are side by side, in order of class."""

    level: Array  # (n, G) 1 for its own class
    columns: Array  # (n, (G − 1) c) whose product with the coefficients is its log-odds against the first class
    closed: Array  # (n,) 0, or `IMPOSSIBLE` for a class that a search has not opened yet
    ruled_out: Array  # (n,) 0, or `IMPOSSIBLE` if the subject is known to be in another class
    held: Array  # (n,) the share that stands in for its posterior chance; −1 if none does


class Inputs(NamedTuple):
    """Some subjects, with all of their data."""

    factors: tuple[Any, ...]  # each factor's, such as `Sums`, `Risk` or `Onset`
    membership: tuple[Membership, ...] = ()  # one, if there are several latent classes
    entry: tuple[Array, ...] = ()  # one (n, ·) of `EntryBasis.columns`, if b depends on entry


class Approximation(NamedTuple):
    """A Gaussian approximation to all of the likelihood but the Gaussian markers' part, as a function of b.

    It is exp(h'b − b'Jb/2), with h = gradient − Σ drift·γ.
    """

    gradient: Array  # (n, q)
    hessian: Array  # (n, q, q) J, the negative Hessian
    drifts: tuple[Array, ...]  # (n, q, p) per marker that is not Gaussian: how h falls as γ or a threshold rises
    group_drifts: tuple[GroupRows, ...] = ()  # the same (n, q, ·) for each of those markers' effects of groups


class WeightPlan(NamedTuple):
    """How the jumps of Λ become the weights of rows: exact rows, P compressed pieces of m nodes, then fixed ones."""

    direct: Array  # the place among `ties.exposures` of each exact row's weight
    source: Array  # (T,) and of each entry of the running sums
    position: Array  # (T,) its time, measured within its cell
    first: Array  # (P,) where a piece starts in the running sums
    last: Array  # (P,) and where it ends
    centre: Array  # (P,) a piece's midpoint, measured within its cell
    zoom: Array  # (P,) the cell's width over the piece's
    lagrange: Array  # (m, m) each node's Lagrange polynomial, by rising powers
    fixed: Array  # the weights of the rows of any causes that have a smooth baseline
    ties: TiedJumps = NO_JUMPS

    @property
    def first_fixed(self) -> int:
        """The slot of the first fixed weight."""
        return len(self.direct) + len(self.first) * len(self.lagrange)


def fixed_weights(weights: Array) -> WeightPlan:
    """The plan for rows whose weights depend on no jump."""
    no_places = np.empty(0, int)
    no_numbers = np.empty(0)
    return WeightPlan(
        direct=no_places,
        source=no_places,
        position=no_numbers,
        first=no_places,
        last=no_places,
        centre=no_numbers,
        zoom=no_numbers,
        lagrange=np.eye(1),
        fixed=weights,
    )
