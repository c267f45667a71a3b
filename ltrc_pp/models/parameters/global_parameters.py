"""The block of θ for a curve's vector, for a parameter of a weight of the past, or for an estimated lag."""

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.formulas.global_parameters import GlobalParameter
from ltrc_pp.models.parameters.base import Block, FirstLook, Owner
from ltrc_pp.models.parameters.prior import Prior
from ltrc_pp.models.parameters.transforms import DURATION, UNBOUNDED, Between, Transform

_VECTOR_PRIOR_SD = 2.5  # of what a whole vector adds to a log-hazard, or in spreads of a marker

# For when each kind runs off.
_ABOUT_A_VECTOR = (
    "The data may not determine every entry, or the curve may hold a level that an intercept or the baseline has too. "
    "Give the vector a prior in `priors`, or fewer entries."
)
_ABOUT_A_WEIGHT = (
    "The hazard may follow the current value() or the plain area(), which are a weight's extremes, or the data may "
    "not tell one weight from another. Fix the parameter in the call, or fit with `priors`."
)
_ABOUT_A_LAG = "The best lag may be at a limit of between(), or the marker may hardly change over such times."


class GlobalBlock(Block):
    """One `GlobalParameter`."""

    part = "of_curves"

    def __init__(self, index: int, owner: Owner, parameter: GlobalParameter) -> None:
        self.index = index
        self.transform = transform_of(parameter)
        self.is_vector = parameter.size is not None
        entries = np.arange(parameter.size or 1)
        variable = owner.variable(
            parameter.name,
            role="vector" if self.is_vector else "parameter",
            dim=f"{parameter.name}_entry" if self.is_vector else None,
            terms=[str(entry) for entry in entries] if self.is_vector else (),
            transform=self.transform,
            entries=entries,
            advice=_advice_on(parameter),
        )
        super().__init__([variable])

    def start(self, look: FirstLook) -> Array:
        return look.of_curves[self.index].entries

    def root(self, look: FirstLook) -> Array:
        return np.diag(1 / look.of_curves[self.index].spreads)

    def priors(self, look: FirstLook) -> list[Prior]:
        entries, spreads = look.of_curves[self.index]
        if not self.is_vector:
            return [self.transform.default_prior(float(entries[0]), float(spreads[0]))]
        # So that all entries together move the curve as much as one parameter would, however many they are.
        return [Prior("Normal", {"mu": entries, "sigma": _VECTOR_PRIOR_SD * spreads / np.sqrt(self.size)})]


def transform_of(parameter: GlobalParameter) -> Transform:
    """The scale on which θ holds it."""
    if parameter.limits:
        return Between(*parameter.limits)
    return DURATION if parameter.is_positive else UNBOUNDED


def _advice_on(parameter: GlobalParameter) -> str:
    if parameter.limits:
        return _ABOUT_A_LAG
    return _ABOUT_A_VECTOR if parameter.size else _ABOUT_A_WEIGHT
