"""The `log_likelihood` group of some draws: each subject's, with b integrated out, as a new subject's would be."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ltrc_pp.arrays import Array
from ltrc_pp.bayes.draws import NEEDS_KNOWN_EFFECTS
from ltrc_pp.data.cohort import Cohort
from ltrc_pp.inference.fitted import FittedModel
from ltrc_pp.parallel.threads import one_blas_thread
from ltrc_pp.progress import counting, progress_bar

# The most draws times people for which the log-likelihoods are kept. They take 400 MB.
_MOST_VALUES = 50_000_000


def why_none(fitted: FittedModel, has_known_effects: bool = True) -> str:
    """The reason that the draws can have no log-likelihood per subject, or "" if they can."""
    for baseline in fitted.design.baselines:
        if baseline.no_density:
            return baseline.no_density
    return "" if has_known_effects else NEEDS_KNOWN_EFFECTS


def why_too_many(cohort: Cohort, draws: int) -> str:
    """The reason that so many draws have none, or "" if there is room for them."""
    if draws * _people(cohort).sum() <= _MOST_VALUES:
        return ""
    return f"There would be over {_MOST_VALUES:,} of them, one for each draw and person. Ask for fewer `draws`."


def at_draws(by_subject: Callable[[Array], Array], xs: Sequence[Array], progressbar: bool) -> Array:
    """A function of x at each draw: (draws, subjects). One that repeats the draw before it is not computed again."""
    rows: list[Array] = []
    with one_blas_thread(), progress_bar("Log-likelihoods", len(xs), progressbar) as advance:
        for index, x in enumerate(counting(xs, advance)):
            is_repeat = index > 0 and np.array_equal(x, xs[index - 1])
            rows.append(rows[-1] if is_repeat else by_subject(x))
    return np.array(rows)


def as_group(cohort: Cohort, by_draw: Array, posterior: Any) -> Any:
    """Those log-likelihoods as a dataset with the chains and draws of a `posterior` group.

    A row with a frequency weight has an entry for each of its people, so that `az.loo` leaves out one of them.
    """
    import xarray as xr

    ids = cohort.ids
    if cohort.is_weighted:
        people = _people(cohort)
        rows = np.repeat(np.arange(len(cohort)), people)
        by_draw = by_draw[:, rows] * (cohort.weights[rows] / people[rows])
        ids = cohort.numbered_ids(rows)
    by_chain = by_draw.reshape(posterior.sizes["chain"], -1, len(ids))
    coords = {"chain": posterior.coords["chain"], "draw": posterior.coords["draw"], "subject": ids.to_numpy()}
    return xr.Dataset({"joint": (tuple(coords), by_chain)}, coords)


def _people(cohort: Cohort) -> Array:
    """How many entries each row has. A weight that is not whole is shared among the next whole number."""
    return np.ceil(cohort.weights).astype(int)
