"""A prior by its name and arguments, which can be printed and saved without PyMC."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Prior(NamedTuple):
    """A PyMC distribution by name."""

    distribution: str
    parameters: Mapping[str, Any]

    def __repr__(self) -> str:
        return f"{self.distribution}({', '.join(f'{name}={_show(value)}' for name, value in self.parameters.items())})"


def _show(value: Any) -> str:
    if isinstance(value, str):
        return value
    return f"[{', '.join(map(_show, value))}]" if np.ndim(value) else f"{value:.3g}"
