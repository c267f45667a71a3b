"""Reading the arguments that say where uncertainty comes from."""

from typing import Any

from ltrc_pp.answers.bootstrap import Bootstrap, resampled
from ltrc_pp.bayes.draws import posterior_of
from ltrc_pp.inference.results import Kind, Results
from ltrc_pp.inference.uncertainty import Asymptotic, Source


def source_of(results: Results, kind: Kind | None, bootstrap: Bootstrap | None, posterior: Any) -> Source:
    """The source of uncertainty that the user has chosen, or else the covariance that suits the design."""
    is_chosen = [kind == "sandwich", bootstrap is not None, posterior is not None]
    kind = results.kind_of(kind)
    if is_chosen.count(True) > 1:
        raise ValueError("Each of `kind`, a `bootstrap` and a `posterior` is its own measure of uncertainty. Give one.")
    if posterior is not None:
        return posterior_of(results, posterior)
    if bootstrap is not None:
        return resampled(bootstrap, results)
    return Asymptotic(results, kind)
