"""What a block of θ is: it states in one place all that a fit, a report, a file and PyMC need to know of it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.design.design import Design
from ltrc_pp.design.inputs import Basis
from ltrc_pp.design.penalties import Quadratic
from ltrc_pp.graph.operations import Tensor
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import UNBOUNDED, Transform, ops_for

# The spreads that are added to the widths of a binary marker's default priors.
_WIDER_COEFS = 4.0
_WIDER_SDS = 1.5


class DensityFit(NamedTuple):
    """What a fit to its outcomes alone says of the parameters of a user's factor or family."""

    entries: Array
    root: Array  # of the information in one outcome


class FirstFit(NamedTuple):
    """What least squares on the link scale says of a marker."""

    spread: float  # about that fit
    extras: Array  # starting values of the family's entries in θ
    centre: Array = np.empty(0)  # (p,) the mean design, if thresholds take the intercept's place
    part_moments: Array = np.eye(0)  # the mean products of the columns that the effects of a subject's parts multiply
    coarseness: float = 0.5  # the share of its measurements at the least or the greatest value; half if it has none
    of_own_family: Callable[[], DensityFit] | None = None  # fits its parameters at that m, once a prior asks

    @property
    def coef_width(self) -> float:
        """The SD of the default prior of its mean, about least squares. Coarse measurements understate its spread."""
        return self.spread * (1 + _WIDER_COEFS * self.coarseness)

    @property
    def sd_width(self) -> float:
        """The scale of the default priors of its SDs."""
        return self.spread * (1 + _WIDER_SDS * self.coarseness)


class TypicalTimes(NamedTuple):
    """When a cause's subjects were at risk, on its baseline's clock. The first three are for the rows of `features`."""

    stratum: Array
    start: Array
    stop: Array
    of_events: Sequence[Array]  # per stratum
    reach_origin: bool  # whether the likelihood reads the hazard from the origin on


class AddedTerms(NamedTuple):
    """What a hazard's curves and marker terms without a coefficient add to η, on the rows of `features`."""

    at_start: Array  # (rows,)
    slopes: Array  # (rows, entries) in the curves' parameters, if it is linear in those
    centre: Array = np.empty(0)  # where those start
    variables: tuple[str, ...] = ()  # their names
    doubt: float = 0.0  # or else the SD of its mean, under their default priors


class GlobalStart(NamedTuple):
    """Where a curve's global parameter starts, on the scale of θ."""

    entries: Array
    spreads: Array  # for each entry, a change that would matter


class FirstLook(NamedTuple):
    """What is known of the data before a fit. Starts, scales and default priors come from it."""

    design: Design
    bases: Sequence[Basis]  # per marker
    fits: Sequence[FirstFit]  # per marker
    events: Sequence[float]  # per cause, their weighted number
    log_rates: Sequence[float]  # per cause, the logarithm of the crude rate
    group_moments: Array  # (m, m) as in `Cells`
    class_root: Array  # (c, c) a root of the mean products of the columns of the classes' formula
    features: Sequence[Array] = ()  # per cause, typical derivatives of η in its entries: (rows, entries)
    factor_fits: Sequence[DensityFit] = ()  # per factor of the user's. They come with the `features`
    added: Sequence[AddedTerms] = ()  # per cause
    of_curves: Sequence[GlobalStart] = ()  # per `GlobalParameter`
    times: Sequence[TypicalTimes] = ()  # per cause, if default priors are wanted


class Variable(NamedTuple):
    """A reported parameter, or a vector of them along a named dimension."""

    name: str  # in PyMC and ArviZ
    role: str  # "hazard" or "coef" for coefficients, "smooth", "baseline", "sd", "corr", "group_sd" and so on
    dim: str | None = None
    terms: tuple[str, ...] = ()
    spelled: str = ""  # in labels, with the user's own text
    transform: Transform = UNBOUNDED
    entries: Array = np.empty(0, int)  # where it is in its block, or once it is in a table, in θ
    is_last: bool = False  # whether it is reported after all others, as a baseline is
    advice: str = ""  # for when it runs off to infinity

    @property
    def labels(self) -> list[str]:
        """Its entries' labels, as ArviZ writes them."""
        name = self.spelled or self.name
        return [name] if self.dim is None else [f"{name}[{term}]" for term in self.terms]


class Owner(NamedTuple):
    """A marker or a cause: its name, and the stem of its variables' names in PyMC."""

    name: str
    stem: str

    def variable(
        self, ending: str, role: str, dim: str | None = None, terms: Sequence[str] = (), **more: Any
    ) -> Variable:
        """One of its variables."""
        if dim is not None:
            dim = f"{self.stem}_{dim}"
        return Variable(f"{self.stem}_{ending}", role, dim, tuple(terms), f"{self.name}_{ending}", **more)


class Parameters(NamedTuple):
    """The parts of θ, in the user's units and in their order."""

    hazards: tuple[Any, ...]  # per cause: α and β, then the entries of each stratum's baseline
    coefs: tuple[Any, ...]  # per marker: γ
    extras: tuple[Any, ...]  # per marker: its family's parameters
    further: tuple[Any, ...]  # the chances of any mistakes in reading states
    factors: tuple[Any, ...]  # per factor of the user's: its parameters
    of_curves: tuple[Any, ...]  # per `GlobalParameter`: a curve's vector, a parameter of a weight, or a lag
    membership: Any  # the coefficients of the latent classes' multinomial logit
    shapes: Any  # the parameters of the random effects' distribution
    entry: Any  # how b depends on entry, under the adjusted likelihood
    group_factor: Any  # the free entries of the factor of the covariance of the groups' effects
    within: tuple[Any, ...]  # per `WithinTerm`: the parameters of a serial process, or of the parts' effects
    errors: Any  # the correlations of the markers' errors, on Fisher's scale
    class_factor: Any  # those from which each latent class but the first gets its own L
    factor: Any  # L, with Σ = LL'
    levels: Any  # per cause: added to η, so that the jumps are of ordinary size
    group_effects: Any = ()  # u, which is no parameter, but follows θ where the graph needs it


class Block(ABC):
    """Consecutive entries of θ, and the variables that they are reported as."""

    part: ClassVar[str]  # its field in `Parameters`

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = variables

    @property
    def size(self) -> int:
        """The number of entries."""
        return sum(len(variable.entries) for variable in self.variables)

    def report(self, entries: Any) -> list[Any]:
        """Each variable's values, as a vector. The entries may be a tensor."""
        return [variable.transform.values(entries[variable.entries]) for variable in self.variables]

    def unreport(self, values: Sequence[Any]) -> Any:
        """The entries for each variable's values, which may be tensors."""
        pieces = [
            variable.transform.entries(value)
            for variable, value in zip(self.variables, values)
            if len(variable.entries)
        ]
        if not pieces:
            return np.empty(0)
        joined = ops_for(pieces[0]).concatenate(pieces) if len(pieces) > 1 else pieces[0]
        order = np.argsort(np.concatenate([variable.entries for variable in self.variables]))
        is_in_order = (np.diff(order) > 0).all()
        return joined if is_in_order else joined[order]

    def log_jacobian(self, entries: Tensor) -> Any:
        """What a prior gains by being a density of the entries, and not of the values."""
        return sum(variable.transform.log_jacobian(entries[variable.entries]) for variable in self.variables)

    @abstractmethod
    def start(self, look: FirstLook) -> Array:
        """The entries at which the optimizer's coordinates are zero."""

    def root(self, look: FirstLook) -> Array:
        """A matrix R, for which R times a change of the entries has length 1 if that change would matter."""
        return np.eye(self.size)

    def follows(self, look: FirstLook, places: Parameters) -> list[tuple[int, slice, Array]]:
        """(entry, other, weights) for each entry that moves by weights·Δ when the `other` part of θ moves by Δ."""
        return []

    @abstractmethod
    def priors(self, look: FirstLook) -> list[Prior]:
        """Each variable's default prior."""

    def penalties(self, design: Design) -> list[Quadratic]:
        """The penalties on its entries."""
        return []
