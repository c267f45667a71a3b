"""A trajectory that nothing measures directly: a latent one, or a parameter of a curve."""

import numpy as np

from ltrc_pp.design.design import MarkerDesign
from ltrc_pp.models.marker import MarkerModel
from ltrc_pp.models.parameters.base import Block, FirstLook, Owner, Variable
from ltrc_pp.models.parameters.blocks import MarkerBlock
from ltrc_pp.models.parameters.prior import Prior

# For when a curve's parameter runs off to infinity.
_ADVICE = (
    "The data may not show that part of the curve. Give the parameter a value in the call, use a simpler curve, or fit "
    "with `priors`."
)


class HiddenMarker(MarkerModel):
    """A trajectory without measurements. Its family is never used."""

    @property
    def is_measured(self) -> bool:
        return False

    def coefs(self, index: int, owner: Owner, design: MarkerDesign) -> Block:
        block = MarkerBlock(index, owner, design) if design.formula.is_written else NumberBlock(index, owner)
        if design.formula.parameter:
            block.variables = [variable._replace(advice=_ADVICE) for variable in block.variables]
        return block


class NumberBlock(MarkerBlock):
    """A curve's parameter that is one number: an intercept, which is reported under the trajectory's own name."""

    def __init__(self, index: int, owner: Owner) -> None:
        self.index = index
        self.variables = [Variable(owner.stem, role="parameter", spelled=owner.name, entries=np.arange(1))]

    def priors(self, look: FirstLook) -> list[Prior]:
        """An intercept's, with numbers in place of vectors of one."""
        return [super().priors(look)[0].of_one_number()]
