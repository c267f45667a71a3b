"""A prior by its name and arguments, which can be printed and saved without PyMC."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np


class Prior(NamedTuple):
    """A PyMC distribution by name."""

    distribution: str
    parameters: Mapping[str, Any]

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={_show(value)}" for name, value in self.parameters.items())
        return f"{self.distribution}({arguments})"


def _show(value: Any) -> str:
    """Text as it is, and a number or nested lists of them to three digits."""
    if isinstance(value, str):
        return value
    if np.ndim(value) == 0:
        return f"{value:.3g}"
    entries = ", ".join(_show(entry) for entry in value)
    return f"[{entries}]"
