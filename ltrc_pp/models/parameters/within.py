"""The blocks of θ for serial processes, for the effects of a subject's parts, and for correlated errors."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.design import Design
from ltrc_pp.models.parameters.base import Block, FirstLook, Owner, Variable
from ltrc_pp.models.parameters.blocks import CORRELATION_PRIOR
from ltrc_pp.models.parameters.groups import TriangleBlock
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import FISHER, SPREAD, Correlation

if TYPE_CHECKING:
    from ltrc_pp.models.processes import ProcessForm

# The SD that a process or a part's effect starts from, as a share of its marker's spread.
_FIRST_SD = 0.4
# The SD of the logarithm of a range under its default prior, about a range that the visits can tell.
_LOG_RANGE_PRIOR_SD = 1.5


class ProcessBlock(Block):
    """The parameters of one serial process."""

    part = "within"

    def __init__(self, process: int, owner: Owner, name: str, form: "ProcessForm") -> None:
        self.process = process
        self.form = form
        variables = [
            owner.variable(f"{name}_{parameter}", "process", transform=transform, entries=np.array([place]))
            for place, (parameter, transform, _) in enumerate(form.parameters)
        ]
        self.is_sd = np.array([parameter.transform == SPREAD for parameter in form.parameters], bool)
        self.triangle = np.eye(self.is_sd.sum(), dtype=bool)  # as in a `TriangleBlock`
        super().__init__(variables)

    def factor(self, entries: Array) -> Array:
        """Any SD that its entries hold with a sign, as the factor of a variance."""
        return np.diag(entries[self.is_sd])

    def start(self, look: FirstLook) -> Array:
        return self._entries_for(look, _FIRST_SD)

    def root(self, look: FirstLook) -> Array:
        return np.diag(1 / np.where(self.is_sd, self._entries_for(look, 1.0), 1.0))

    def priors(self, look: FirstLook) -> list[Prior]:
        marker, _ = look.design.formulas.processes[self.process]
        fit = look.fits[marker]
        priors = []
        for variable, entry in zip(self.variables, self._entries_for(look, 1.0)):
            if self.form.has_own_code:
                priors.append(variable.transform.default_prior(entry, spread=1.0))
            elif variable.transform == SPREAD:
                priors.append(Prior("HalfNormal", {"sigma": entry * fit.sd_width / fit.spread}))
            else:
                priors.append(Prior("LogNormal", {"mu": entry, "sigma": _LOG_RANGE_PRIOR_SD}))
        return priors

    def _entries_for(self, look: FirstLook, share: float) -> Array:
        """Those with which the path varies by a share of its marker's spread."""
        marker, _ = look.design.formulas.processes[self.process]
        return np.array(self.form.starts(look.design.clock_scales[self.process], share * look.fits[marker].spread))


class PartBlock(TriangleBlock):
    """A factor of the covariance of the effects that each part of a subject has in one trajectory."""

    part = "within"

    def __init__(self, marker: int, owner: Owner, design: Design) -> None:
        self.marker = marker
        names = design.markers[marker].part_names
        triangle = np.tril(design.markers[marker].correlated_in_parts)
        pairs = [f"{names[first]}, {names[second]}" for first, second in np.argwhere(np.triu(triangle.T, 1))]
        sd = owner.variable("part_sd", "part_sd", "part_term", names, transform=SPREAD)
        correlation = owner.variable("part_corr", "part_corr", "part_pair", pairs, transform=Correlation())
        super().__init__(triangle, [sd, correlation])

    def start(self, look: FirstLook) -> Array:
        return np.diag(_FIRST_SD * self._units(look) / np.sqrt(len(self.triangle)))[self.triangle]

    def root(self, look: FirstLook) -> Array:
        rows, _ = self.triangle.nonzero()
        return np.diag(1 / self._units(look)[rows])

    def priors(self, look: FirstLook) -> list[Prior]:
        fit = look.fits[self.marker]
        return [Prior("HalfNormal", {"sigma": self._units(look) * fit.sd_width / fit.spread}), CORRELATION_PRIOR]

    def _units(self, look: FirstLook) -> Array:
        """Each effect's SD that would alone give its marker its spread."""
        fit = look.fits[self.marker]
        moments = np.where(self.triangle | self.triangle.T, fit.part_moments, 0.0)
        return fit.spread * np.sqrt(np.diag(np.linalg.inv(moments)))


class ErrorBlock(Block):
    """The correlations of the errors of some pairs of markers."""

    part = "errors"

    def __init__(self, pairs: Sequence[tuple[str, str]]) -> None:
        terms = tuple(f"{first}, {second}" for first, second in pairs)
        entries = np.arange(len(pairs))
        super().__init__([Variable("error_corr", "error_corr", "error_pair", terms, transform=FISHER, entries=entries)])

    def start(self, look: FirstLook) -> Array:
        return np.zeros(self.size)

    def priors(self, look: FirstLook) -> list[Prior]:
        return [Prior("Uniform", {"lower": -1.0, "upper": 1.0})]
