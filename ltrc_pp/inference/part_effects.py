"""The posterior means of the effects that each part of a subject has.

Where b holds them, the fit has their means. Otherwise they are normal given b and the measurements, with a mean that is
linear in b.
"""

import numpy as np
import pandas as pd

from ltrc_pp.arrays import Array
from ltrc_pp.data.cohort import NO_PART
from ltrc_pp.data.parts import as_labelled, in_order_of_labels, names_of_parts
from ltrc_pp.formulas.nodes import MarkerTerm
from ltrc_pp.inference.paths import with_other_means
from ltrc_pp.inference.results import Results
from ltrc_pp.models.structure import Structure
from ltrc_pp.models.within import PartEffects


def _means_of_all_parts(results: Results) -> tuple[Structure, Array]:
    """A structure whose b holds the effects of all parts, and each subject's posterior mean of that b."""
    fitted = results.fitted
    wanted = tuple(MarkerTerm("value", marker, is_trend=True) for marker in fitted.design.formulas.with_parts)
    wider = fitted.sampled_as(fitted.design.with_sampling(wanted=wanted))
    structure = wider.structure
    cohort = results.cohort.augmented

    is_known = np.ones(structure.dimensions, bool)
    for term, span in zip(fitted.structure.within, structure.spans_of_within):
        is_known[span] = term.size > 0
    effects = np.zeros((len(cohort), structure.dimensions))
    effects[:, is_known] = results.class_effects.reshape(len(cohort), is_known.sum())
    by_class = with_other_means(wider, cohort, effects, is_known).reshape(*results.class_shares.shape, -1)
    return structure, np.einsum("ng,ngk->nk", results.class_shares, by_class)


def part_effect_table(results: Results) -> pd.DataFrame:
    """One row for each part of each fitted subject, and one column for each of its effects."""
    design = results.fitted.design
    if not design.formulas.with_parts:
        raise AttributeError("The model has no effects of a subject's parts, such as those of (1 | id:eye).")
    cohort = results.cohort
    structure, effects = _means_of_all_parts(results)

    names = names_of_parts(cohort)
    listed = in_order_of_labels(cohort)
    listed = listed[names[listed] != NO_PART]
    subject = cohort.parts.subject[listed]
    columns = {}
    for term, span in zip(structure.within, structure.spans_of_within):
        if not isinstance(term, PartEffects):
            continue
        marker = design.markers[term.marker]
        by_slot = effects[:, span].reshape(len(cohort), term.parts, term.columns)
        for name, values in zip(marker.part_names, by_slot[subject, cohort.parts.slot[listed]].T):
            columns[f"{marker.formula.name}: {name}"] = values
    keys = [cohort.ids[subject], as_labelled(cohort, names[listed])]
    return pd.DataFrame(columns, pd.MultiIndex.from_arrays(keys, names=[cohort.ids.name, design.formulas.part]))
