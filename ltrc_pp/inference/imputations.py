"""What must match before the fits of imputed tables can be pooled."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.inference.results import Results


def require_one_model(fits: Sequence[Results]) -> None:
    """Refuse fits that differ in anything but their tables' values."""
    first = _aspects(fits[0])
    for place, other in enumerate(map(_aspects, fits)):
        for what, own in first.items():
            if own != other[what]:
                raise ValueError(
                    f"These fits cannot be pooled: those at 0 and {place} in the list have different {what}. Fit one "
                    "model to each imputed table."
                )


def coded_differently(fits: Sequence[FittedModel]) -> list[str]:
    """The terms whose knots, centres or scales are not the same in all fits."""
    learned = [
        [repr((each.memory.calls, each.memory.summaries)) for each in own.design.formulas.expressions] for own in fits
    ]
    return [each.text for each, *own in zip(fits[0].design.formulas.expressions, *learned) if len(set(own)) > 1]


def _aspects(results: Results) -> dict[str, Any]:
    fitted, counts = results.fitted, results.status.counts
    formulas, structure = fitted.design.formulas, fitted.structure
    constants = {name for each in formulas.expressions for name in each.names} & set(formulas.context)
    return {
        "markers": [(each.name, "".join(each.text.split())) for each in formulas.markers],
        "hazards": [(each.name, "".join(each.text.split())) for each in formulas.causes],
        "latent classes": formulas.classes and "".join(formulas.classes.text.split()),
        "likelihoods": fitted.truncation.name,
        "origins": formulas.origin,
        "families": [marker.family.name for marker in structure.markers],
        "baselines": [cause.form.name for cause in fitted.design.causes],
        "rules for ties": [cause.form.breaks_ties for cause in fitted.design.causes],
        "parameters": results.labels,
        "levels of a covariate": dict(fitted.design.kinds),
        "distributions of the random effects, or code of your own": structure.meaning,
        "constants in `context`": {name: repr(np.asarray(formulas.context[name]).tolist()) for name in constants},
        "uses of `priors`": fitted.prior is None,
        "uses of `weights` or `cluster`": (counts.weighted, counts.cluster),
        "numbers of subjects": counts.subjects,
    }
