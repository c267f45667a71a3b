"""A trajectory that nothing measures directly: a latent one, or a parameter of a curve."""

import numpy as np

from ltrc_pp.design.design import MarkerDesign
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.parameters.base import Block, FirstLook, Owner, Variable
from ltrc_pp.models.parameters.blocks import MarkerBlock
from ltrc_pp.models.parameters.prior import Prior

_ADVICE = (
    "The data may not show that part of the curve. Give the parameter a value in the call, use a simpler curve, or fit "
    "with `priors`."
)


class HiddenMarker(MarkerModel):
    """Its family is never used."""

    @property
    def is_measured(self) -> bool:
        return False

    def coefs(self, index: int, owner: Owner, design: MarkerDesign) -> Block:
        block = MarkerBlock(index, owner, design) if design.formula.is_written else NumberBlock(index, owner)
        if design.formula.parameter:
            block.variables = [each._replace(advice=_ADVICE) for each in block.variables]
        return block


class NumberBlock(MarkerBlock):
    """A curve's parameter that is one number: an intercept, which is reported under the trajectory's own name."""

    def __init__(self, index: int, owner: Owner) -> None:
        self.index, self.variables = (
            index,
            [Variable(owner.stem, "parameter", spelled=owner.name, entries=np.arange(1))],
        )

    def priors(self, look: FirstLook) -> list[Prior]:
        name, parameters = super().priors(look)[0]
        return [Prior(name, {key: float(own[0]) for key, own in parameters.items()})]
