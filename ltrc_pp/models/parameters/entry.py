"""The block of θ that says how b depends on entry, under the adjusted likelihood."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from ltrc_pp.arrays import Array
from ltrc_pp.design.design import Design
from ltrc_pp.design.penalties import Quadratic
from ltrc_pp.models.parameters.base import Block, FirstLook, Variable
from ltrc_pp.models.parameters.blocks import per_unit
from ltrc_pp.models.parameters.prior import Prior

# A faint normal prior keeps finite what the data leave open, such as the scale of effects that do not vary.
MEAN_SD = 5.0  # of μ, in spreads of the marker
LOG_SCALE_SD = 1.0  # of log ω, for each SD of the rank of entry


class AtEntry(NamedTuple):
    """Some subjects' b = mean + scale·Lu: (n, q) each."""

    mean: Any
    scale: Any


class EntryBlock(Block):
    """The coefficients of μ(e), and then each trajectory's or frailty's of log ω(e). It is empty unless adjusted."""

    part = "entry"

    def __init__(self, design: Design | None) -> None:
        self.design = None if design is None else design.entry
        self.effect = self.column = np.empty(0, int)  # of each coefficient of μ
        self.scaled = np.empty((0, 0))  # (scales, q) marks the effects that each scale multiplies
        if design is None or design.entry is None:
            super().__init__([])
            return
        basis = design.entry.basis
        effects = design.random_names
        columns = design.entry.names
        self.effect, self.column = np.nonzero(design.entry.moves)
        owners = list(dict.fromkeys(design.random_owners)) if basis.has_times else []
        owners = [owner for owner in owners if owner not in design.entry.unscaled]
        self.scaled = np.array([np.equal(design.random_owners, owner) for owner in owners], float)
        self.scaled = self.scaled.reshape(len(owners), len(effects))
        terms = tuple(f"{effects[effect]}, {columns[column]}" for effect, column in zip(self.effect, self.column))
        means = Variable("entry_mean", "entry", "entry_term", terms, entries=np.arange(len(terms)), is_last=True)
        entries = len(terms) + np.arange(len(owners))
        scales = Variable("entry_log_scale", "entry", "entry_scaled", tuple(owners), entries=entries, is_last=True)
        super().__init__([variable for variable in (means, scales) if variable.terms])

    @property
    def identity(self) -> tuple[tuple[float, ...], ...]:
        """All that its expressions depend on."""
        return tuple(tuple(part.ravel().tolist()) for part in (self.effect, self.column, self.scaled))

    def at(self, entries: Any, columns: Any) -> AtEntry:
        """μ and ω for some subjects' `EntryBasis.columns`. The entries may be a tensor, and each subject's own."""
        if not self.size:
            return AtEntry(np.zeros((len(columns), 1)), np.ones((len(columns), 1)))
        ops = pt if isinstance(entries, pt.TensorVariable) else np
        by_subject = entries.T if entries.ndim == 2 else entries[None]
        count = len(self.effect)
        width = self.design.basis.width if self.design else 0
        terms = by_subject[:, :count] * ops.dot(columns, np.eye(width + 1)[:, self.column])
        mean = ops.dot(terms, np.eye(self.scaled.shape[1])[self.effect])
        if not len(self.scaled):
            return AtEntry(mean, ops.ones_like(mean))
        return AtEntry(mean, ops.exp(ops.dot(by_subject[:, count:] * columns[:, width:], self.scaled)))

    def among_the_enrolled(self, entries: Array, factor: Array) -> Array:
        """A factor of b's covariance over all entries together, given that at one."""
        if self.design is None or not self.size:
            return factor
        coefs = np.zeros(self.design.moves.shape)
        coefs[self.effect, self.column] = entries[: len(self.effect)]
        log_scales = entries[len(self.effect) :] @ self.scaled
        within = factor @ factor.T * np.exp(np.add.outer(log_scales, log_scales) ** 2 / 2)
        covariance = within + coefs @ self.design.basis.covariance @ coefs.T
        sds = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        spectrum, vectors = np.linalg.eigh(covariance / np.outer(sds, sds))
        return sds[:, None] * (vectors * np.sqrt(np.maximum(spectrum, 0)) @ vectors.T)

    def start(self, look: FirstLook) -> Array:
        return np.zeros(self.size)

    def root(self, look: FirstLook) -> Array:
        return self._root(mean_sd=1.0, log_scale_sd=1.0)

    def priors(self, look: FirstLook) -> list[Prior]:
        if self.design is None:
            return []
        sigmas = {"entry_mean": per_unit(self.design.root, MEAN_SD), "entry_log_scale": LOG_SCALE_SD}
        return [Prior("Normal", {"mu": 0.0, "sigma": sigmas[variable.name]}) for variable in self.variables]

    def penalties(self, design: Design) -> list[Quadratic]:
        if not self.size:
            return []
        root = self._root(MEAN_SD, LOG_SCALE_SD)
        return [Quadratic(root.T @ root).at(np.arange(self.size))]

    def _root(self, mean_sd: float, log_scale_sd: float) -> Array:
        assert self.design is not None
        return linalg.block_diag(self.design.root / mean_sd, np.eye(len(self.scaled)) / log_scale_sd)
