"""The model and the data that a set of draws came from, so that they are not read as another fit's."""

import hashlib
import json
import re
from collections.abc import Mapping, Set
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from ltrc_pp.data.life_tables import life_tables_in
from ltrc_pp.design.design import CauseDesign
from ltrc_pp.formulas.formulas import Formulas
from ltrc_pp.graph.probes import Record
from ltrc_pp.inference.code_record import changed_functions, code_record, is_constant
from ltrc_pp.inference.results import Results


class Provenance(NamedTuple):
    """A fit's model and data.

    Priors and the way of fitting are no part of it, since they leave the meaning of a parameter as it is.
    """

    aspects: Mapping[str, str]  # texts and digests, under the names that messages use
    code: Mapping[str, Record]

    @classmethod
    def of(cls, results: Results) -> Self:
        """That of a fit."""
        return cls(aspects_of(results), code_record(results.fitted))

    @classmethod
    def from_text(cls, text: str) -> Self:
        """Undo `text`."""
        return cls(**json.loads(text))

    @property
    def text(self) -> str:
        """As JSON, which any file of draws can hold as an attribute."""
        return json.dumps(self._asdict())

    def difference_from(self, results: Results) -> str:
        """The first thing in which a fit differs; empty if there is none."""
        for name, value in aspects_of(results).items():
            if self.aspects.get(name, value) != value:
                return name
        changed = changed_functions(results.fitted, self.code)
        return changed[0] if changed else ""


def aspects_of(results: Results) -> dict[str, str]:
    """All that gives a fit's parameters their meaning and their uncertainty, but for the user's functions."""
    design = results.fitted.design
    formulas = design.formulas
    counts = results.status.counts
    written = [marker for marker in formulas.markers if marker.is_written]
    texts = [*(marker.text for marker in written), *(cause.text for cause in formulas.causes)]
    if formulas.classes:
        texts.append(f"{formulas.classes.text}, {formulas.classes.count} {formulas.classes.covariance}")
    aspects = {"their formulas": "; ".join(re.sub(r"\s", "", text) for text in texts)}
    for formula, marker in zip(written, results.fitted.structure.markers):
        aspects[f"the family of '{formula.name}'"] = marker.family.name
    for cause in design.causes:
        aspects[f"the baseline of '{cause.formula.name}'"] = _baseline_text(cause)
    aspects |= constant_digests(formulas)
    if results.fitted.structure.further:
        aspects["their factors"] = json.dumps([factor.code.state for factor in results.fitted.structure.further])
    if states := formulas.diagram.panel:
        aspects["their mistakes in `misread`"] = str(states.mistakes)
    aspects["their origins"] = str(float(formulas.origin or 0))
    aspects["which random effects are correlated"] = str(np.asarray(results.fitted.structure.correlated).tolist())
    aspects["their clusters"] = f"{counts.cluster} {counts.clusters}"
    aspects["their types of weight"] = counts.weight_type
    return aspects | {f"their {name}": digest for name, digest in results.fingerprints.items()}


def constant_digests(formulas: Formulas) -> dict[str, str]:
    """A digest of each value that the formulas take from `context`."""
    constants = {name: value for name, value in formulas.constants.items() if is_constant(value)}
    return {f"the value of '{name}'": _digest(value) for name, value in constants.items()} | life_table_digests(
        formulas
    )


def life_table_digests(formulas: Formulas) -> dict[str, str]:
    """A digest of each life table that the formulas call."""
    tables = life_tables_in(formulas.context)
    return {f"the life table '{name}'": _digest(table.state()) for name, table in tables.items()}


def _digest(value: Any) -> str:
    return hashlib.sha256(repr(_plain(value)).encode()).hexdigest()[:16]


def _baseline_text(cause: CauseDesign) -> str:
    knots = [[f"{knot:.8g}" for knot in baseline.knots] for baseline in cause.baselines]
    name = "own" if cause.form.has_own_code else cause.form.name
    return f"{name} {knots}"


def _plain(value: Any) -> Any:
    """A constant in a form that is the same once it has been saved, and in every version of NumPy and pandas."""
    if isinstance(value, Mapping | pd.Series | pd.DataFrame):
        return [(_plain(key), _plain(entry)) for key, entry in value.items()]
    if isinstance(value, Set):
        return sorted(map(_plain, value), key=repr)
    if isinstance(value, int | float | np.number | np.bool_):
        return float(value)
    if isinstance(value, str) or not np.iterable(value):
        return str(value)
    return [_plain(entry) for entry in value]
