"""One row of made-up covariates, on which a saved formula shows what columns and types it gives."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from ltrc_pp.data.columns import decoded


def made_up_row(names: Iterable[str], kinds: Mapping[str, Any], number: float) -> dict[str, Any]:
    """A row in which each flag is False, each factor has its first level, and any other column is `number`."""
    row = {}
    for name in names:
        kind = kinds.get(name, "number")
        if kind == "number":
            row[name] = np.full(1, number)
        elif kind == "flag":
            row[name] = np.zeros(1, bool)
        else:
            row[name] = decoded(np.zeros(1), kind)
    return row
