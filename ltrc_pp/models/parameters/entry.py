"""The block of θ that says how b depends on entry, under the adjusted likelihood."""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from ltrc_pp.arrays import TINY, Array
from ltrc_pp.design.design import Design
from ltrc_pp.design.penalties import Quadratic
from ltrc_pp.models.parameters.base import Block, FirstLook, Variable
from ltrc_pp.models.parameters.prior import JointNormal, Prior
from ltrc_pp.models.parameters.transforms import ops_for

# A faint normal prior keeps finite what the data leave open, such as the scale of effects that do not vary.
# Its SD for μ, in spreads of the marker.
MEAN_SD = 5.0
# Its SD for log ω, for each SD of the rank of entry.
LOG_SCALE_SD = 1.0


class AtEntry(NamedTuple):
    """Some subjects' b = mean + scale·Lu: (n, q) each."""

    mean: Any
    scale: Any


class EntryBlock(Block):
    """The coefficients of μ(e), and then each trajectory's or frailty's of log ω(e). It is empty unless adjusted."""

    part = "entry"

    def __init__(self, design: Design | None) -> None:
        self.design = None if design is None else design.entry
        self.effect = np.empty(0, int)  # the random effect that each coefficient of μ moves
        self.column = np.empty(0, int)  # and the column that it multiplies
        self.scaled = np.empty((0, 0))  # (scales, q) is 1 at the effects that each scale multiplies
        if design is None or design.entry is None:
            super().__init__([])
            return
        effects = design.random_names
        columns = design.entry.names
        self.effect, self.column = np.nonzero(design.entry.moves)
        terms = tuple(f"{effects[effect]}, {columns[column]}" for effect, column in zip(self.effect, self.column))
        means = Variable(
            "entry_mean", role="entry", dim="entry_term", terms=terms, entries=np.arange(len(terms)), is_last=True
        )

        owners: tuple[str, ...] = ()
        if design.entry.basis.has_times:
            owners = tuple(owner for owner in dict.fromkeys(design.random_owners) if owner not in design.entry.unscaled)
        is_scaled = [np.equal(design.random_owners, owner) for owner in owners]
        self.scaled = np.array(is_scaled, float).reshape(len(owners), len(effects))
        entries = len(terms) + np.arange(len(owners))
        scales = Variable(
            "entry_log_scale", role="entry", dim="entry_scaled", terms=owners, entries=entries, is_last=True
        )
        super().__init__([variable for variable in (means, scales) if variable.terms])

    @property
    def identity(self) -> tuple[tuple[float, ...], ...]:
        """All that its expressions depend on."""
        return tuple(tuple(part.ravel().tolist()) for part in (self.effect, self.column, self.scaled))

    @property
    def means_with_several_columns(self) -> list[tuple[Array, Array]]:
        """For each random effect whose μ has more than one: their coefficients among the entries, and the columns."""
        by_effect = (np.flatnonzero(self.effect == effect) for effect in np.unique(self.effect))
        return [(entries, self.column[entries]) for entries in by_effect if len(entries) > 1]

    def at(self, entries: Any, columns: Any) -> AtEntry:
        """μ and ω for some subjects' `EntryBasis.columns`. The entries may be a tensor, and each subject's own."""
        if not self.size:
            return AtEntry(mean=np.zeros((len(columns), 1)), scale=np.ones((len(columns), 1)))
        ops = ops_for(entries)
        by_subject = entries.T if entries.ndim == 2 else entries[None]
        count = len(self.effect)
        width = self.design.basis.width if self.design else 0
        picks_column = np.eye(width + 1)[:, self.column]
        adds_to_effect = np.eye(self.scaled.shape[1])[self.effect]
        terms = by_subject[:, :count] * ops.dot(columns, picks_column)
        mean = ops.dot(terms, adds_to_effect)
        if not len(self.scaled):
            return AtEntry(mean, scale=ops.ones_like(mean))
        log_scales = by_subject[:, count:] * columns[:, width:]  # the last column is the rank of entry
        return AtEntry(mean, scale=ops.exp(ops.dot(log_scales, self.scaled)))

    def among_the_enrolled(self, entries: Array, factor: Array) -> Array:
        """A factor of b's covariance over all times of entry together, from that of Σ: E[ωΣω] + Var μ.

        With a rank of entry that is standard normal, E[ω_j·ω_k] is exp((a_j + a_k)² / 2) for slopes a of log ω.
        """
        if self.design is None or not self.size:
            return factor
        count = len(self.effect)
        coefs = np.zeros(self.design.moves.shape)
        coefs[self.effect, self.column] = entries[:count]
        slopes = entries[count:] @ self.scaled
        within = (factor @ factor.T) * np.exp(np.add.outer(slopes, slopes) ** 2 / 2)
        between = coefs @ self.design.basis.covariance @ coefs.T
        covariance = within + between
        sds = np.sqrt(np.maximum(np.diag(covariance), TINY))
        spectrum, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
        correlation_root = (vectors * np.sqrt(np.maximum(spectrum, 0))) @ vectors.T
        return sds[:, None] * correlation_root

    def start(self, look: FirstLook) -> Array:
        return np.zeros(self.size)

    def root(self, look: FirstLook) -> Array:
        return self._root(mean_sd=1.0, log_scale_sd=1.0)

    def priors(self, look: FirstLook) -> list[Prior]:
        if self.design is None:
            return []
        priors = {
            "entry_mean": JointNormal.of(self.design.root / MEAN_SD, np.zeros(len(self.design.root))).as_prior(),
            "entry_log_scale": Prior("Normal", {"mu": 0.0, "sigma": LOG_SCALE_SD}),
        }
        return [priors[variable.name] for variable in self.variables]

    def penalties(self, design: Design) -> list[Quadratic]:
        if not self.size:
            return []
        root = self._root(MEAN_SD, LOG_SCALE_SD)
        return [Quadratic(root.T @ root).at(np.arange(self.size))]

    def _root(self, mean_sd: float, log_scale_sd: float) -> Array:
        """A root of the precision of a normal prior with these SDs."""
        assert self.design is not None
        return linalg.block_diag(self.design.root / mean_sd, np.eye(len(self.scaled)) / log_scale_sd)
