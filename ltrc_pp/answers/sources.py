"""Reading the arguments that say where uncertainty comes from."""

from typing import Any, get_args

from ltrc_pp.answers.bootstrap import Bootstrap, resampled
from ltrc_pp.bayes.draws import posterior_of
from ltrc_pp.errors import require_choice
from ltrc_pp.inference.results import Kind, Results
from ltrc_pp.inference.uncertainty import Asymptotic, Source


def source_of(results: Results, kind: str, bootstrap: Bootstrap | None, posterior: Any) -> Source:
    """The one that the user has chosen."""
    require_choice("kind", kind, get_args(Kind))
    if (kind != "information") + (bootstrap is not None) + (posterior is not None) > 1:
        raise ValueError("Each of `kind`, a `bootstrap` and a `posterior` is its own measure of uncertainty. Give one.")
    if posterior is not None:
        return posterior_of(results.fitted, posterior)
    return Asymptotic(results, kind) if bootstrap is None else resampled(bootstrap, results.fitted)
